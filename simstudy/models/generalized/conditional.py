"""The model at given parameters, as a function of the spherical effects u, and its mode.

With b = Lambda u, the mode maximises sum_i l_i(eta_i) - |u|^2 / 2. Data sets lie on the last axis,
which has length one in an array that they share.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simstudy.families.family import Expansion, Family, Predictors
from simstudy.families.ordinal import Ordinal
from simstudy.families.zeros import WithZeros
from simstudy.models.generalized.elimination import Eliminated, eliminate, solve
from simstudy.models.generalized.layout import Effects, Groups, Shape
from simstudy.models.generalized.thresholds import Cuts
from simstudy.numerics.compile.barrier import unfused

_MOST_STEPS = 60
_TOLERANCE = 1e-16  # on the Newton decrement, for each effect


class Further(NamedTuple):
    """The columns of a further predictor."""

    x: Any  # [columns, depth, tiles, lanes]
    offset: Any


class Data(NamedTuple):
    """In tiles, with X and Z whitened. The arrays are NumPy's until a kernel gets them."""

    y: Any
    x: Any  # [p, depth, tiles, lanes]
    z: tuple[Any, ...]  # by bundle
    offset: Any
    trials: Any
    weights: Any
    further: dict[str, Further]  # in the order of their names, as JAX keeps them
    origin: Any  # the coefficients at the point 0
    unit: Any  # of the coefficients and of theta
    cuts: Cuts | None = None


class Natural(NamedTuple):
    """The parameters, as the rows meet them."""

    fixed: Array  # offset + X beta
    lambdas: list[Array]  # by bundle, [width, width, lanes]
    further: dict[str, Array]  # the family's other predictors, by name


def n_theta(shape: Shape) -> int:
    return sum(pattern.size for pattern in shape.patterns)


def dispersion_at(family: Family, coordinate: Any, xp: Any) -> Any:
    """Where the dispersion may be zero, that is an ordinary point, as it is for theta."""
    vanishes = family.dispersion is not None and family.dispersion.may_vanish
    return xp.sinh(coordinate) ** 2 if vanishes else xp.exp(2 * coordinate)


def natural(family: Family, shape: Shape, data: Data, point: Array) -> Natural:
    """A point is the coefficients, arcsinh(theta), any dispersion, and further coordinates."""
    p, k = len(data.x), n_theta(shape)
    fixed = data.offset + combine(data.x, data.origin + data.unit * point[:p])
    lambdas = _lambdas(shape, jnp.sinh(point[p : p + k]), data.unit)
    further, start = {}, p + k
    if family.dispersed and "dispersion" not in data.further:
        further["dispersion"] = dispersion_at(family, point[start], jnp)
        start += 1
    for name, (x, offset) in data.further.items():
        linear = offset + combine(x, point[start : start + len(x)])
        further[name] = family.further_value(name, linear)
        start += len(x)
    if isinstance(family, Ordinal) and data.cuts is not None:
        cuts = data.cuts.ends + (data.cuts.of_gaps * jax.nn.softplus(point[start:])).sum(1)
        below, above = family.neighbours(data.y, list(cuts))
        # A row that is left out may be in an empty category.
        further["below"] = jnp.where(data.weights > 0, below, -1)
        further["above"] = jnp.where(data.weights > 0, above, 1)
    return Natural(fixed, lambdas, further)


def _lambdas(shape: Shape, theta: Array, unit: Array) -> list[Array]:
    """For each bundle, with its terms' Lambdas on the diagonal."""
    lambdas, used = [], 0
    for bundle in shape.bundles:
        width, corner = sum(factor.width for factor in bundle), 0
        places, structured = np.zeros((width, width, len(theta))), []
        for pattern in (pattern for factor in bundle for pattern in factor.terms):
            if pattern.structured:
                root = jnp.moveaxis(pattern.root(theta[used : used + pattern.size].T), 0, -1)
                margins = corner, width - corner - pattern.width
                structured.append(unit * jnp.pad(root, (margins, margins, (0, 0))))
            else:
                row, column = np.tril_indices(pattern.width)
                places[corner + row, corner + column, used + np.arange(len(row))] = 1
            corner, used = corner + pattern.width, used + pattern.size
        lambdas.append(sum(structured, jnp.tensordot(places, unit * theta, 1)))
    return lambdas


def combine(columns: Array, coef: Array) -> Array:
    if columns.shape[-1] == 1:
        return jnp.tensordot(columns[..., 0], coef, (0, 0))
    return (columns * coef[:, None, None]).sum(0)


def inner(left: Any, right: Any) -> Array:
    """The scalar product of two sets of effects, in each lane."""
    return sum(((a * b).sum((0, 1)) for a, b in zip(left, right, strict=True)), jnp.zeros(()))


class Conditional:
    """`a` holds the rows of A = Z Lambda, by bundle."""

    def __init__(self, family: Family, groups: Groups, data: Data, at: Natural) -> None:
        self.family, self.groups, self.data, self.at = family, groups, data, at
        self.a = [
            unfused((z[:, None] * factor[:, :, None, None]).sum(0))
            for z, factor in zip(data.z, at.lambdas, strict=True)
        ]

    def along(self, bundles: list[Array]) -> Array:
        """Each row of A times that row's entries of `bundles`."""
        products = [
            a[k] * b[k] for a, b in zip(self.a, bundles, strict=True) for k in range(len(a))
        ]
        return sum(products[1:], products[0])

    def at_rows(self, u: Effects) -> list[Array]:
        return self.groups.at_rows(u)

    def times(self, u: Effects) -> Array:
        """A u."""
        return self.along(self.at_rows(u))

    def eta(self, u: Effects) -> Array:
        return unfused(self.at.fixed + self.times(u))

    def rows_at(self, eta: Array, **changed: Array) -> Expansion:
        """`changed` has further predictors that differ from the model's."""
        data, at = self.data, Predictors(eta, **self.at.further | changed)
        if self.groups.shape.copies == 1:
            unweighted = self.family.expansion(data.y, at, data.trials)
        else:
            unweighted = self._of_copies(at)
        return Expansion(*(data.weights * each for each in unweighted))

    def _of_copies(self, at: Predictors) -> Expansion:
        """See `layout.py`. The third copy carries the cross derivative, and nothing else."""
        assert isinstance(self.family, WithZeros)
        copies = self.groups.shape.copies
        effects = jnp.split(at.eta, copies)[1]
        y, trials, at = jax.tree.map(
            lambda rows: rows[: len(effects)] if jnp.ndim(rows) == 3 else rows,
            (self.data.y, self.data.trials, at),
        )
        at = at._replace(zeros=at.zeros + effects)
        own, zeros = self.family.expansion(y, at, trials), self.family.in_zeros(y, at, trials)
        (own, zeros), nothing = unfused((own, zeros)), jnp.zeros_like(effects)
        return Expansion(
            jnp.concatenate([own.value, nothing, nothing][:copies]),
            jnp.concatenate([own.first, zeros.first, nothing][:copies]),
            jnp.concatenate(
                [own.second - zeros.cross, zeros.second - zeros.cross, zeros.cross][:copies]
            ),
        )

    def transposed(self, rows: Array) -> Effects:
        """A' rows."""
        return self.groups.totals([a * rows for a in self.a])

    def score(self, u: Effects, first: Array) -> Effects:
        return tuple(total - own for total, own in zip(self.transposed(first), u, strict=True))

    def penalty(self, u: Effects) -> Array:
        return inner(u, u) / 2

    def eliminate(self, weight: Array) -> Eliminated:
        return eliminate(self.groups, self.a, weight)

    def solve(self, eliminated: Eliminated, right: Effects) -> Effects:
        return solve(self.groups, eliminated, right)


class Mode(NamedTuple):
    u: Effects
    eliminated: Eliminated  # H at u
    found: Array


class _Ascent(NamedTuple):
    u: Effects  # the next trial
    step: Effects  # that led to it
    merit: Array  # of the point that the step left
    clipped: Array  # whether the trial leaves out the rows whose log-likelihood is convex
    eliminated: Eliminated
    found: Array
    steps: Array


def find_mode(model: Conditional, start: Effects) -> Mode:
    """Newton's method. A step that does not help is cut back, and an ended lane stands still."""
    concave = model.family.concave
    tolerance = _TOLERANCE * sum(u.shape[0] * u.shape[1] for u in start)

    def ascend(state: _Ascent) -> _Ascent:
        u, rows = state.u, model.rows_at(model.eta(state.u))
        first, weight = unfused((rows.first, -rows.second))
        score = model.score(u, first)
        if concave:  # the score's length serves as well, and needs no logarithms
            merit = inner(score, score)
        else:
            merit = model.penalty(u) - rows.value.sum((0, 1))
            weight = jnp.where(state.clipped, jnp.maximum(weight, 0), weight)
        eliminated = model.eliminate(weight)
        newton = model.solve(eliminated, score)
        decrement = inner(newton, score)
        definite = jnp.isfinite(decrement)
        if not concave:
            definite &= jnp.concatenate(eliminated.all_pivots()).min(0) > 0
        better = merit <= state.merit + 1e-9 * (1 + jnp.abs(merit))
        found = state.found | (better & definite & ~state.clipped & (decrement < tolerance))
        onward = better & definite
        move = jnp.where(found | (better & ~definite), 0, jnp.where(onward, 1, -0.7))
        step = [jnp.where(onward, new, old) for new, old in zip(newton, state.step, strict=True)]
        return _Ascent(
            tuple(own + move * each for own, each in zip(u, step, strict=True)),
            tuple(jnp.where(better, 1, 0.3) * each for each in step),
            jnp.where(onward, merit, state.merit),
            better & ~definite,
            eliminated,
            found,
            state.steps + 1,
        )

    def unfinished(state: _Ascent) -> Array:
        failed_at_once = jnp.isinf(state.merit) & (state.steps > 1)
        return (~state.found & ~failed_at_once).any() & (state.steps < _MOST_STEPS)

    blank = jax.eval_shape(lambda: model.eliminate(model.at.fixed))
    zeros = jax.tree.map(lambda each: jnp.zeros(each.shape), (start, blank))
    no = jnp.zeros(start[0].shape[-1], bool)
    first = _Ascent(start, zeros[0], jnp.full(no.shape, jnp.inf), no, zeros[1], no, jnp.asarray(0))
    last = lax.while_loop(unfinished, ascend, first)
    return Mode(last.u, last.eliminated, last.found)
