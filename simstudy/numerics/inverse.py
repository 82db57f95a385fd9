"""The inverse and log-determinant of positive definite matrices, cheap to differentiate twice.

Their derivatives are written in terms of the inverse itself, so a Hessian that passes through
them factorises once and otherwise only multiplies. That keeps compiled likelihoods small.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

Matrices = Float[Array, "*batch n n"]

_LARGEST_WRITTEN_OUT = 3
_LARGEST_WITHOUT_LAPACK = 16  # beyond this LAPACK's blocking beats its cost per call
_NO_CURVATURE = 1e-11  # of a pivot, beside its diagonal entry


def gauss_jordan(
    matrix: Float[Array, "n n *batch"], *, guarded: bool = False
) -> tuple[Float[Array, "n n *batch"], Float[Array, "*batch"]]:
    """The inverse and the log-determinant, which is NaN unless the matrix is positive definite.

    `guarded` makes the pivots positive, and leaves out a direction whose pivot vanishes.
    """
    n, matrix = len(matrix), jnp.asarray(matrix)

    def eliminate(k: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, logdet = state
        here = (jnp.arange(n) == k).reshape(n, *(1,) * (matrix.ndim - 2))
        pivot = jnp.abs(done[k, k]) if guarded else done[k, k]
        scale = 1 / pivot
        if guarded:
            scale = jnp.where(pivot > _NO_CURVATURE * jnp.abs(matrix[k, k]), scale, 0)
        row, column = jnp.where(here, 1, done[k]), jnp.where(here, -1, done[:, k])
        rest = jnp.where(here[:, None] | here, 0, done)
        return rest - column[:, None] * (row * scale), logdet + jnp.log(pivot)

    state = matrix, jnp.zeros(matrix.shape[2:], matrix.dtype)
    if guarded or n > _LARGEST_WRITTEN_OUT:
        return jax.lax.fori_loop(0, n, eliminate, state)
    for k in range(n):
        state = eliminate(k, state)
    return state


@jax.custom_batching.sequential_vmap
def _by_cholesky(a: Float[Array, "n n"]) -> tuple[Array, Array]:
    """One matrix a call: LAPACK calls on a batch can deadlock XLA's threads (jaxlib 0.10)."""
    factor = jnp.linalg.cholesky(a)
    root = solve_triangular(factor, jnp.eye(len(a)), lower=True)
    return root.T @ root, 2 * jnp.log(jnp.diagonal(factor)).sum()


@jax.custom_jvp
def inverse_and_logdet(a: Matrices) -> tuple[Matrices, Float[Array, "*batch"]]:
    """a^-1 and log|a|, with the batch first. The latter is NaN unless `a` is positive definite."""
    size = a.shape[-1]
    if size == 1:
        return 1 / a, jnp.log(a[..., 0, 0])
    if size > _LARGEST_WITHOUT_LAPACK:
        inverse, logdet = jax.lax.map(_by_cholesky, a.reshape(-1, size, size))
        return inverse.reshape(a.shape), logdet.reshape(a.shape[:-2])
    inverse, logdet = gauss_jordan(jnp.moveaxis(a, (-2, -1), (0, 1)))
    return jnp.moveaxis(inverse, (0, 1), (-2, -1)), logdet


@inverse_and_logdet.defjvp
def _differentiate(
    primals: tuple[Matrices], tangents: tuple[Matrices]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, logdet = inverse_and_logdet(*primals)
    (change,) = tangents
    return (inverse, logdet), (-inverse @ change @ inverse, (inverse * change).sum((-2, -1)))
