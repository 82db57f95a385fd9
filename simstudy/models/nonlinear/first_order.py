"""Fits that linearise the model: Lindstrom-Bates, FOCE and FO.

All rest on the deviance of the working model, and differ in two choices:

                            expanded at the modes    expanded at u = 0
    design matrices held    lindstrom_bates
    true minimum            foce                     fo

The first row solves the working model's likelihood equations, which is where the alternation of
Lindstrom and Bates (1990) ends. The second also follows how the design matrices move with the
parameters. One damped Newton iteration in (β, L), with D = σ² L L', serves them all.
Far from the optimum it holds the design matrices in any case, which is much the safer path.

The minimiser of `numerics` cannot serve here: the Lindstrom-Bates estimate minimises no function,
and the deviance jumps when a group moves to another mode.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from simstudy.models.nonlinear import least_squares, modes, updates
from simstudy.models.nonlinear import working_model as working
from simstudy.models.nonlinear.deviance import Approximation, Effort, Point, evaluate, pack, unpack
from simstudy.models.nonlinear.panel import Panel
from simstudy.models.nonlinear.parts import Mean, MixedFit, Series
from simstudy.numerics import linalg
from simstudy.study import Status

APPROXIMATIONS = {
    "lindstrom_bates": Approximation(conditional=True, minimum=False),
    "foce": Approximation(conditional=True, minimum=True),
    "fo": Approximation(conditional=False, minimum=True),
}

_MAX_ITERATIONS = 200
_SCORING_STEPS = 3
_SEARCHES = 3
_SEARCH_TOLERANCE = 1e-5
# Falls in the deviance that a full Newton step promises.
_NEAR = 10.0
_CLOSE = 1.0
_STALLED_TOLERANCE = 0.25
_TOLERANCE = 1e-8
# A root of the likelihood equations is not the deviance's minimum, so a step to it may go uphill.
_UPHILL = 10.0
_LONGEST_APPROACH = 25  # iterations
# Lengths of a step, in standard errors.
_SMALLEST_RADIUS = 1e-4
_EDGE, _LEAP, _SHORT = 1e-2, 0.5, 2.0
_MOST_LEAPS = 3
_VECTOR = 8  # doubles an instruction
_PATIENCE = 60  # further evaluations for the modes
_SECOND_START = 0.1  # of the first L


class _State(NamedTuple):
    """`noise` bounds the error in the point's deviance, from modes that are not yet exact.

    FOCE's deviance jumps where a group's mode vanishes. Steps shrink against such an edge, so the
    fit then leaps over it, uphill if need be. It is `patient` once a mode that was not reached has
    thrown the deviance up.
    """

    point: Point
    noise: Float[Array, ""]
    step: updates.Step
    radius: Float[Array, ""]
    missing_curvature: Float[Array, "k k"]
    searches_left: Int[Array, ""]
    follows: Bool[Array, ""]
    leaping: Bool[Array, ""]
    leaps: Int[Array, ""]
    patient: Bool[Array, ""]
    iterations: Int[Array, ""]

    def converged(self, approximation: Approximation) -> Bool[Array, ""]:
        limit = jnp.where(self.radius < _SMALLEST_RADIUS, _STALLED_TOLERANCE, _TOLERANCE)
        ready = self.point.at_modes & (self.searches_left == 0)
        return ready & (self.follows == approximation.minimum) & (self.step.full_fall < limit)


def lindstrom_bates(
    mean: Mean,
    series: Series,
    start: Float[Array, " p"] | MixedFit,
    random: tuple[int, ...] | None = None,
) -> MixedFit:
    """Maximum likelihood by the LME approximation (Emdadi Fard 2018, section 3.2.1)."""
    return fit_first_order(mean, series, start, "lindstrom_bates", random)


def fit_first_order(
    mean: Mean,
    series: Series,
    start: Float[Array, " p"] | MixedFit,
    method: str,
    random: tuple[int, ...] | None = None,
    diagonal: bool = False,
) -> MixedFit:
    """Fit from starting values of β, or from an earlier fit to the same groups.

    With `diagonal` the random effects are independent: L starts diagonal, and no step leaves that
    form. Batch it with `lax.map`: under `vmap` every fit would wait for the slowest.
    """
    approximation, warm = APPROXIMATIONS[method], isinstance(start, MixedFit)
    p = len(start.coef if isinstance(start, MixedFit) else start)
    groups, series = len(series.y), _in_whole_vectors(series)
    if isinstance(start, MixedFit):
        start = start._replace(effects=jnp.pad(start.effects, ((0, -groups % _VECTOR), (0, 0))))
    panel = Panel.of(mean, series, random or range(p))
    count = series.observed.sum()
    scoring_steps = 0 if warm else _SCORING_STEPS

    def iterate(state: _State) -> _State:
        old, step, iteration = state.point, state.step, state.iterations
        final_search = (step.full_fall < _CLOSE) & (state.searches_left > 0)
        implausible = old.misfit > modes.IMPLAUSIBLE
        search = final_search | (implausible & ((iteration == 2) | (iteration % 8 == 7)))
        loosest = jnp.where(search, _SEARCH_TOLERANCE, 0.1)
        tolerance = jnp.clip(1e-2 * step.fall, modes.TOLERANCE, loosest)
        restarts = search * modes.restarts(len(panel.random), far=implausible)
        near = (step.full_fall < _NEAR) | (state.radius < _EDGE) | (iteration > _LONGEST_APPROACH)
        follows = approximation.minimum & (state.follows | near)
        effort = Effort(tolerance, 4 + iteration + state.patient * _PATIENCE, restarts, follows)
        trial, moved = evaluate(panel, approximation, old.theta + step.change, old, effort)

        fell = old.deviance - trial.deviance
        comparable = (iteration > scoring_steps) & old.at_modes & ~moved
        comparable &= (follows == state.follows) & ~state.leaping
        must_fall = follows & comparable
        accept = (fell >= -jnp.where(must_fall, state.noise, _UPHILL)) | moved
        # Short of the modes the deviance can be far too low, and would bar every step.
        accept |= ~old.at_modes & (step.length < _SHORT)
        hasty = ~(trial.at_modes | state.patient | (fell >= -_UPHILL))
        accept &= ~hasty & jnp.isfinite(trial.deviance) & jnp.isfinite(trial.gradient).all()
        point = jax.tree.map(partial(jnp.where, accept), trial, old)
        poor = ~(accept | hasty) | (must_fall & (fell < step.fall / 10 - modes.TOLERANCE))
        radius = jnp.where(poor, step.length / 4, jnp.maximum(state.radius, 2 * step.length))
        leaping = must_fall & (radius < _EDGE) & (state.leaps < _MOST_LEAPS)
        radius = jnp.where(leaping, _LEAP, radius)
        follows = state.follows | (follows & accept)

        basis = updates.standard_errors(point, panel.random, count, diagonal)
        learnt = updates.learn_curvature(state.missing_curvature, old, trial, basis)
        missing = jnp.where(comparable & (jnp.abs(fell) < _UPHILL), learnt, state.missing_curvature)
        missing *= ~leaping & (follows == state.follows)
        step = jax.lax.cond(
            accept & (iteration < scoring_steps),
            lambda: updates.scoring(point, panel.random, count, radius / 2, diagonal),
            lambda: updates.newton(point, missing, basis, radius),
        )
        # The first L is large, which can put a mode where the mean is too steep to linearise.
        step = jax.tree.map(partial(jnp.where, jnp.isfinite(point.deviance)), step, second_start)
        noise = jnp.where(accept, tolerance * approximation.conditional, state.noise)
        noise = jnp.maximum(noise, 1e-11 * count)
        left = jnp.where(final_search, (state.searches_left - 1) * moved, state.searches_left)
        progress = (
            left,
            follows,
            leaping,
            state.leaps + leaping,
            state.patient | hasty,
            iteration + 1,
        )
        return _State(point, noise, step, radius, missing, *progress)

    def unfinished(state: _State) -> Array:
        started = (state.iterations < 2) | jnp.isfinite(state.point.deviance)
        spent = (state.radius < _SMALLEST_RADIUS) | (state.iterations >= _MAX_ITERATIONS)
        return started & ~state.converged(approximation) & ~spent

    first, zero, unknown = (
        _first_point(panel, series, start, diagonal),
        jnp.array(0),
        jnp.array(jnp.inf),
    )
    radius = jnp.sqrt(float(groups))
    stay = updates.Step(first.gradient, radius / 2, unknown, unknown)
    second_start = stay._replace(change=(_SECOND_START - 1) * first.theta.at[:p].set(0))
    no = jnp.array(False)
    searches = zero + _SEARCHES * (approximation.conditional and not warm)
    state = _State(first, unknown, stay, radius, first.hessian, searches, no, no, zero, no, zero)
    end = jax.lax.while_loop(unfinished, iterate, state)
    fit = _finish(end, end.converged(approximation), panel.random, count)
    return fit._replace(effects=fit.effects[:groups])


def reasons(fit: MixedFit) -> dict[str, Array]:
    """The causes of a status other than `OK`, as `Interval.reasons` takes them."""
    return {
        "the mean is not finite at the starting values": ~(abs(fit.loglik) < np.inf),
        "singular gradient: the data or the starting values do not determine every parameter": (
            fit.status == Status.ERROR
        ),
        "the fit did not converge: try other starting values or fewer random effects": (
            fit.status == Status.NOT_CONVERGED
        ),
        "the covariance of the random effects is singular": fit.status == Status.BOUNDARY,
    }


def _in_whole_vectors(series: Series) -> Series:
    """With empty groups added: a loop's remainder runs one number at a time."""
    groups = len(series.y)

    def pad(array: Array, mode: str = "edge") -> Array:
        shared = array.ndim < 2 or len(array) < groups
        return array if shared else jnp.pad(array, ((0, -groups % _VECTOR), (0, 0)), mode)

    return Series(jax.tree.map(pad, series.x), pad(series.y), pad(series.observed, "constant"))


def _first_point(panel: Panel, series: Series, start: Array | MixedFit, diagonal: bool) -> Point:
    """A point that holds only what `evaluate` needs of its predecessor."""
    q, groups, count = len(panel.random), panel.y.shape[1], series.observed.sum()
    if isinstance(start, MixedFit):
        coef, rss = start.coef, start.residual_variance * count
        model = working.expand(panel, coef, start.effects.T)
        z = working.random_columns(model.rows, panel.random)
        # A singular D is a stationary point in L, so step off it.
        nudge = 1e-3 * updates.regular_inverse(jnp.einsum("kim,kjm->ij", z, z) / groups)
        psi = start.cov / start.residual_variance + nudge
    else:
        pooled = least_squares.search(panel.mean, series, start, 1e-4)
        coef, rss = pooled.coef, pooled.gram[-1, -1]
        # As if the population told a tenth as much about a group as one observation does.
        information = pooled.gram[np.ix_(panel.random, panel.random)] / count
        psi = 10 * updates.regular_inverse(updates.restricted(information, diagonal))
        model = working.WorkingModel(
            jnp.zeros((q, len(coef) + 1, groups)), jnp.zeros_like(pooled.gram)
        )
    theta = pack(coef, linalg.cholesky(updates.restricted(psi, diagonal)))
    gram = jnp.full_like(model.rest, rss)
    marginal = working.Marginal(jnp.zeros(()), gram, jnp.zeros_like(model.rows))
    flat, no = jnp.zeros((len(theta), len(theta))), jnp.array(False)
    return Point(theta, model, marginal, jnp.array(jnp.inf), flat[0], flat, no, jnp.zeros(()))


def _finish(state: _State, converged: Array, random: tuple[int, ...], count: Array) -> MixedFit:
    point, marginal = state.point, state.point.marginal
    coef, factor = unpack(point.theta, len(random))
    variance, psi = marginal.rss / count, factor @ factor.T
    unscaled = linalg.inverse(marginal.gram[:-1, :-1])
    determined = jnp.all(jnp.diag(unscaled) * jnp.diag(marginal.gram)[:-1] < 1e12)
    # L'Z'V⁻¹Z L is the share of the effects' variance that the data resolve, in each direction.
    resolved = factor.T @ working.random_columns(marginal.cross, random).mean(-1) @ factor
    regular = jnp.isfinite(linalg.cholesky(resolved - 1e-6 * jnp.eye(len(random)))).all()
    status = jnp.select(
        [~determined, ~converged, ~regular],
        [Status.ERROR, Status.NOT_CONVERGED, Status.BOUNDARY],
        Status.OK,
    )
    effects = (psi @ marginal.cross[:, -1]).T
    return MixedFit(
        coef,
        variance * psi,
        variance,
        variance * unscaled,
        effects,
        -point.deviance / 2,
        state.iterations,
        status,
    )
