"""A GLMM's design, data, parameters and targets, as arrays.

Observations of one cluster that share their covariates and offset are pooled into one *row*, so an
intercept-only design has one row a cluster, and its data are the cluster totals. Work and memory
are linear in the number of rows, however unequal the clusters.

The axis "sets" runs over data sets (replicates or bootstrap draws) of one design.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from simstudy.families.pooled import PooledFamily
from simstudy.numerics.arrays import namespace
from simstudy.numerics.distinct import distinct_rows
from simstudy.numerics.lanes import sum_runs


class Counts(NamedTuple):
    """The sufficient statistics. Only the negative binomial needs the single observations."""

    total: Float[Array, "*sets rows"]
    y: Float[Array, "*sets observations"] | None = None


class Theta(NamedTuple):
    """beta, sigma^2 and 1 / kappa (zero unless the family is negative binomial)."""

    beta: Float[Array, "*sets p"]
    variance: Float[Array, "*sets"]
    dispersion: Float[Array, "*sets"]

    @classmethod
    def unpack(cls, vector: Float[Array, "parameters ..."], p: int) -> "Theta":
        """From (beta, sigma^2[, 1 / kappa]) on the first axis."""
        dispersion = vector[p + 1] if len(vector) > p + 1 else jnp.zeros_like(vector[p])
        return cls(vector[:p], vector[p], dispersion)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Arrays:
    """A family and a design. Rows are sorted by cluster.

    size: the observations (binomial: trials) in each row. A row of size 0 is padding, and so is a
        cluster with no others.
    row: the row of each observation. One past the last row, the observation is padding.
    largest_size: of a binomial row.
    alike: every real cluster is one and the same row, so all have the same distribution.
    rows_each: the rows of every cluster, or 0 if they differ.
    place: each row's number before padding, which decides its random numbers.
    """

    x: Float[Array, "rows p"]
    offset: Float[Array, " rows"]
    size: Float[Array, " rows"]
    cluster: Int[Array, " rows"]
    row: Int[Array, " observations"]
    family: PooledFamily = field(metadata={"static": True})
    m: int = field(metadata={"static": True})
    largest_size: int = field(metadata={"static": True})
    alike: bool = field(metadata={"static": True})
    rows_each: int = field(metadata={"static": True})
    place: Int[Array, " rows"] | None = None

    @property
    def p(self) -> int:
        return self.x.shape[1]

    @property
    def n_parameters(self) -> int:
        """The length of (beta, sigma^2[, 1 / kappa]), the order of every gradient and matrix."""
        return self.p + 1 + self.family.dispersed

    @property
    def one_row_each(self) -> bool:
        return self.rows_each == 1

    @property
    def sizes(self) -> Float[Array, "rows #lanes"]:
        """`size`, to broadcast against arrays that have the data sets on the last axis."""
        return self.size.reshape(len(self.size), -1)

    @property
    def present(self) -> Bool[Array, "m #lanes"]:
        """The clusters that are not padding."""
        return self.by_cluster(self.sizes) > 0

    def by_cluster(self, values: Float[Array, "rows ..."]) -> Float[Array, "m ..."]:
        """Sum over the rows of each cluster."""
        if self.one_row_each:
            return values
        if self.rows_each:
            return sum_runs(values, self.rows_each)
        return jax.ops.segment_sum(values, self.cluster, self.m, indices_are_sorted=True)

    def to_rows(self, values: Float[Array, "m ..."]) -> Float[Array, "rows ..."]:
        """Repeat each cluster's value for its rows."""
        if self.one_row_each:
            return values
        if self.rows_each:
            return jnp.repeat(values, self.rows_each, axis=0)
        return jnp.asarray(values)[self.cluster]

    def by_row(self, values: Float[Array, "observations ..."]) -> Float[Array, "rows ..."]:
        return jax.ops.segment_sum(values, self.row, len(self.size))

    def with_columns(self, x: Any) -> "Arrays":
        return replace(self, x=x)

    def repeated(self, m: int) -> "Arrays":
        """m copies of the first row, each a cluster."""
        x, offset, size = (part[np.zeros(m, int)] for part in (self.x, self.offset, self.size))
        index: Any = np.arange(m)
        rows = {"x": x, "offset": offset, "size": size, "cluster": index, "row": index}
        return replace(self, **rows, m=m, rows_each=1, place=None)

    def pool(self, y: Float[Array, "sets observations"]) -> Counts:
        rows = len(self.size)
        if namespace(y, self.row) is np:
            cells = self.row + rows * np.arange(len(y))[:, None]
            total: Any = np.bincount(cells.ravel(), y.ravel(), rows * len(y)).reshape(-1, rows)
        else:
            y = jnp.where(self.row < rows, y, 0.0)
            total = self.by_row(y.T).T
        return Counts(total, y if self.family.dispersed else None)

    def fixed_part(self, beta: Float[Array, "*sets p"]) -> Float[Array, "*sets rows"]:
        return _times(beta, self.x) + self.offset

    def predictor(self, beta: Float[Array, "p lanes"]) -> Float[Array, "rows lanes"]:
        """`fixed_part` with the data sets on the last axis."""
        return (self.x * beta if self.p == 1 else self.x @ beta) + self.offset[:, None]


def _times(beta: Any, x: Any) -> Any:
    """beta x'. BLAS would round a data set's sum according to how many come with it."""
    return np.einsum("...p,tp->...t", beta, x) if namespace(beta, x) is np else beta @ x.T


def build_model(
    family: PooledFamily,
    x: NDArray,
    cluster: NDArray,
    offset: NDArray | None = None,
    trials: NDArray | None = None,
) -> Arrays:
    """Pool observations, given in any order. `cluster` takes every value from 0 to m - 1."""
    offset = np.zeros(len(x)) if offset is None else offset
    row, first = distinct_rows(np.column_stack([cluster, offset, x]))
    size = np.bincount(row, weights=trials).astype(float)
    m = int(cluster.max()) + 1
    x, offset = x[first].astype(float, copy=False), offset[first].astype(float, copy=False)
    arrays: dict = {"x": x, "offset": offset, "size": size, "cluster": cluster[first], "row": row}
    alike = len(size) == m and all((part == part[0]).all() for part in (size, offset, x))
    each = np.bincount(arrays["cluster"])
    return Arrays(
        **arrays,
        family=family,
        m=m,
        largest_size=int(size.max()) if family.bounded else 0,
        alike=alike,
        rows_each=int(each[0]) if (each == each[0]).all() else 0,
    )


class Targets(NamedTuple):
    """Quantities w = lambda' beta + offset + delta' s + fresh * s_new, on the link scale.

    delta is sparse: it has `weight[t, k]` at `cluster[t, k]`, with no cluster twice at a nonzero
    weight. s_new is the effect of a cluster that is not in the data.
    """

    lam: Float[Array, "targets p"]
    offset: Float[Array, " targets"]
    cluster: Int[Array, "targets k"]
    weight: Float[Array, "targets k"]
    fresh: Float[Array, " targets"]

    def value(
        self, beta: Float[Array, "*sets p"], effects: Float[Array, "*sets m"]
    ) -> Float[Array, "*sets targets"]:
        """w without the new cluster's effect."""
        random = (effects[..., self.cluster] * self.weight).sum(-1)
        return _times(beta, self.lam) + self.offset + random

    def variance(self, variances: Float[Array, "*sets m"]) -> Float[Array, "*sets targets"]:
        """Of delta' s, for independent effects."""
        return (variances[..., self.cluster] * self.weight**2).sum(-1)


def row_targets(x: NDArray, cluster: NDArray, offset: NDArray | None = None) -> Targets:
    """The linear predictor at each row of `x`. A cluster of -1 is a new one."""
    known = cluster >= 0
    arrays: list = [
        x.astype(float),
        np.zeros(len(x)) if offset is None else offset.astype(float),
        np.where(known, cluster, 0)[:, None],
        known.astype(float)[:, None],
        (~known).astype(float),
    ]
    return Targets(*arrays)


class Prediction(NamedTuple):
    """A predictor of w and the two terms of its mean squared error, as in Yang's (3.3).

    m1 is the error at known theta, and m2 what estimating theta adds.
    """

    estimate: Float[Array, "*sets targets"]
    m1: Float[Array, "*sets targets"]
    m2: Float[Array, "*sets targets"]


class Effects(NamedTuple):
    """Predicted cluster effects, their variances at known theta, and their derivatives in theta.

    The kernels return these, and `predict` is NumPy.
    """

    estimate: Float[Any, "sets m"]
    variance: Float[Any, "sets m"]
    slope: Float[Any, "sets m parameters"]

    def predict(
        self, targets: Targets, theta: Theta, covariance: Float[Array, "sets parameters parameters"]
    ) -> Prediction:
        """m1 = delta' Var(s) delta and m2 = C' Cov(theta) C with C = dw / dtheta: (2.6), (2.7)."""
        c = (self.slope[:, targets.cluster] * targets.weight[..., None]).sum(2)
        c[..., : targets.lam.shape[1]] += targets.lam
        return Prediction(
            targets.value(theta.beta, self.estimate),
            targets.variance(self.variance) + targets.fresh**2 * theta.variance[:, None],
            np.einsum("sti,sti->st", c @ covariance, c),
        )
