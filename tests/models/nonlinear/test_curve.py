import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy.errors import SimstudyError
from simstudy.models.nonlinear.curve import Curve
from simstudy.numerics.compile.kernel import compiled

X, A, B = np.array([0.0, 0.5, 3.0]), 0.7, 1.3
FACTORS = {
    "a": A,
    "x^b": X**B,
    "exp(-a * x)": np.exp(-A * X),
    "exp(b)": np.exp(B),
    "(1 + x)": 1 + X,
    "2 / b": 2 / B,
}


@given(st.lists(st.sampled_from(list(FACTORS)), min_size=2, max_size=6))
def test_rearranging_a_product_keeps_its_value(factors):
    curve = Curve.from_formula(f"y ~ a * x + b + {' * '.join(factors)}", ["a", "b"])
    expected = A * X + B + np.prod(np.broadcast_arrays(*map(FACTORS.get, factors)), axis=0)
    np.testing.assert_allclose(curve.at([A, B], {"x": X}), expected, rtol=1e-12)


SETTINGS = {}


def in_a_loop(total, _):
    return total * SETTINGS["dose"], None


jitted = jax.jit(lambda x: SETTINGS["dose"] * x)
SCALINGS = {
    "number": lambda x: SETTINGS["dose"] * x,
    "array": lambda x: jnp.interp(x, np.arange(3.0), SETTINGS["dose"] * np.arange(3.0)),
    "jitted helper": lambda x: jitted(x),
    "loop": lambda x: jax.lax.scan(in_a_loop, x, length=1)[0],
}


def value_of(curve, a, x):
    return curve([a], [x])


@pytest.mark.parametrize("scaled", SCALINGS.values(), ids=list(SCALINGS))
def test_a_function_is_compiled_again_when_what_it_uses_has_changed(scaled):
    def mean(x, a):
        return a * scaled(x)

    curves = []
    for dose in (1.0, 1 + 1e-9, 2.0, 1.0):
        SETTINGS["dose"] = dose
        curves.append(Curve.from_function(mean, "y", ["a"]))
        value = compiled(value_of, "curve")(curves[-1], 3.0, np.ones(4))
        np.testing.assert_allclose(value, 3 * dose, rtol=1e-13)
    assert curves[0] == curves[-1]  # so they share their kernels
    with pytest.raises(SimstudyError, match="mean no longer computes what it did"):
        curves[2].at([3.0], {"x": X})


@pytest.mark.long
def test_a_second_fit_sees_a_changed_global():
    rng = np.random.default_rng(0)
    t, g = np.tile(np.arange(1.0, 7), 6), np.repeat(range(6), 6)
    y = (10 + rng.normal(size=6)[g]) * np.exp(-0.3 * t) + rng.normal(0, 0.1, 36)
    data = pd.DataFrame({"t": t, "g": g, "y": y})

    def decay(t, a, k):
        return SETTINGS["dose"] * a * jnp.exp(-k * t)

    keywords = {"group": "g", "response": "y", "start": {"a": 8, "k": 0.2}, "random": ["a"]}
    for dose, expected in [(1.0, 10.08), (2.0, 5.04)]:
        SETTINGS["dose"] = dose
        fit = simstudy.fit_nonlinear(decay, data, **keywords)
        assert fit.coef["a"] == pytest.approx(expected, abs=0.005)
