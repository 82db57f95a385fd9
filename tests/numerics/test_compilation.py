import jax
import jax.numpy as jnp
import numpy as np

from simstudy.numerics.compilation import ELEMENTWISE_OPTIONS, unfused


def test_unfused_values_get_a_loop_of_their_own_and_do_not_change():
    """It rests on an experimental attribute, which another XLA may ignore."""
    x = np.linspace(-1, 1, 60).reshape(3, 20)

    def compiled(between):
        kernel = jax.vmap(lambda row: jnp.exp(1 - between(jnp.exp(2 * row))))
        return jax.jit(kernel, compiler_options=ELEMENTWISE_OPTIONS).lower(x).compile()

    fused, apart = compiled(lambda values: values), compiled(unfused)
    assert [kernel.as_text().count(" fusion(") for kernel in (fused, apart)] == [1, 2]
    np.testing.assert_allclose(apart(x), np.exp(1 - np.exp(2 * x)), rtol=1e-5)
