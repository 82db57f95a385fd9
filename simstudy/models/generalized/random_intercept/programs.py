"""One design's `simulate`, `fit` and predictors, from NumPy, for any number of data sets.

Each kernel is called on a padded design and a fixed number of data sets. One compiled program
therefore serves replicates, bootstrap draws and a user's own data, of every nearby size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.families.effects import DISTRIBUTIONS
from simstudy.families.family import Predictors
from simstudy.families.pooled import PooledFamily
from simstudy.families.sampling import draw_responses
from simstudy.models.generalized.random_intercept import (
    blp,
    expected,
    hpd,
    laplace,
    oracle,
    pseudo_likelihood,
    recommended,
    totals,
)
from simstudy.models.generalized.random_intercept.arrays import (
    Arrays,
    Counts,
    Prediction,
    Targets,
    Theta,
    row_targets,
)
from simstudy.models.generalized.random_intercept.best_predictor import best_effects, best_predictor
from simstudy.models.generalized.random_intercept.expected import DEFAULT_DRAWS, Expected
from simstudy.models.generalized.random_intercept.fit import Estimates, fit
from simstudy.models.generalized.random_intercept.padding import Padded, pad, pad_targets, unpadded
from simstudy.numerics import threefry
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.compile.sizes import in_batches, padded
from simstudy.numerics.lanes import map_lanes
from simstudy.numerics.samplers import MOST_INVERTED_TRIALS

# A few milliseconds of work: long beside the cost of a call, and short for one data set.
_NUMBERS_A_CALL = 2**14
_NUMBERS_A_POSTERIOR_ROW = 32
_COUNT_LIMITS_A_CALL = 64


def _modes(model: Arrays, total: Any, theta: Theta, pseudo: bool) -> Any:
    solve = pseudo_likelihood.mixed_model_solution if pseudo else laplace.conditional_modes
    return map_lanes(partial(solve, model), total, theta, numbers_each=len(model.size))


_fit = compiled(fit, "method")
_conditional_modes = compiled(_modes, "pseudo")
_best_effects = compiled(best_effects)
_exact_sums = compiled(expected.exact_sums)
_by_simulation = compiled(expected.by_simulation, "draws")
_blp_from_one_total = compiled(blp.from_one_total)
_blp_from_all_totals = compiled(blp.from_all_totals, "draws")
_posterior_summary = compiled(oracle.posterior_summary)
_recommended = compiled(recommended.recommended)
_hpd = compiled(hpd.hpd, "draws")
_count_limits = compiled(totals.count_limits, "family")


class Draws(NamedTuple):
    """Bootstrap data sets, and the targets' true values in each."""

    counts: Counts
    w: NDArray


@dataclass(frozen=True, eq=False)
class RandomIntercept:
    """Keys, data and parameters have the data sets on their first axis."""

    model: Arrays
    trials: NDArray  # of each observation

    @property
    def family(self) -> PooledFamily:
        return self.model.family

    @cached_property
    def _padded(self) -> Padded:
        return pad(self.model)

    @cached_property
    def _to_draw_from(self) -> Padded:
        """Padding would change the draws of a binomial with very many trials."""
        many = self.model.largest_size > MOST_INVERTED_TRIALS
        return unpadded(self.model) if many else self._padded

    @cached_property
    def _distinct(self) -> Arrays:
        """Where the clusters are alike, one stands for all."""
        model = self._padded.model
        return model.repeated(1) if model.alike else model

    def draw_effects(self, keys: NDArray, theta: Theta, n: int, shape: str = "normal") -> NDArray:
        return np.sqrt(theta.variance)[:, None] * DISTRIBUTIONS[shape].standard(keys, n)

    def simulate(self, keys: NDArray, theta: Theta, effects: NDArray) -> NDArray:
        """Every observation, given the clusters' effects."""
        at = Predictors(self._eta(theta, effects)[:, self.model.row], theta.dispersion[:, None])
        return draw_responses(self.family, keys, at, self.trials)

    def resample(
        self,
        keys: NDArray,
        theta: Theta,
        effects: NDArray | None,
        targets: Targets,
        singly: bool = False,
    ) -> Draws:
        """Steps 2 and 4 of Algorithm 1, at the given effects; without them, they are redrawn.

        A new cluster's effect has no estimate to be held at, so it is always drawn.
        singly: draw and keep every observation, even where the totals are sufficient.
        """
        model, (for_effects, for_counts) = self.model, threefry.split(keys, 2)
        drawn = self.draw_effects(for_effects, theta, 1 + model.m * (effects is None))
        held: Any = drawn[:, 1:] if effects is None else effects
        w: Any = targets.value(theta.beta, held) + targets.fresh * drawn[:, :1]
        if singly or self.family.dispersed:
            y: Any = self.simulate(for_counts, theta, held)
            return Draws(model.pool(y)._replace(y=y), w)
        # A row's total costs one draw, however many observations it pools.
        at = Predictors(self._eta(theta, held))
        total: Any = draw_responses(self.family, for_counts, at, model.size)
        return Draws(Counts(total), w)

    def _eta(self, theta: Theta, effects: NDArray) -> Any:
        return self.model.fixed_part(theta.beta) + effects[:, self.model.cluster]

    def fit(self, counts: Counts, method: str) -> Estimates:
        model = self._padded.model
        numbers = max(len(model.size), len(model.row) // 8)
        return self._counted(lambda *some: _fit(model, *some, method), numbers, counts)

    def fit_with_scale(self, counts: Counts) -> Estimates:
        """Pseudo-likelihood by (2.2) as printed. `counts` must have the single observations.

        A negative binomial keeps phi = 1: at sigma = 0, (2.2) cannot tell phi from kappa.
        """
        if self.family.dispersed:
            return self.fit(counts, "pl")
        design, y = self._padded, np.asarray(counts.y)
        scatter = self.model.pool(y**2 / self.trials).total - counts.total**2 / self.model.size

        def call(total: Any, scatter: Any, real: NDArray) -> Estimates:
            arrays: list = [design.totals(scatter), np.full(len(real), 1.0 * y.shape[1])]
            count, spread = int(real[-1] - real[0]) + 1, pseudo_likelihood.Spread(*arrays)
            return _fit(design.model, design.counts(Counts(total)), count, "pl", spread)

        size = _sets_a_call(len(design.model.size))
        return in_batches(call, size, counts.total, scatter, np.arange(len(y)))

    def conditional_mode(
        self, counts: Counts, fitted: Estimates, targets: Targets, method: str
    ) -> Prediction:
        """With the MSE of (2.4) for `pl`, and of (2.8) otherwise."""
        found = self._on_totals(_conditional_modes, counts, fitted.theta, method == "pl")
        effects, covariance = found if method == "pl" else (found, fitted.covariance)
        return effects.predict(targets, fitted.theta, covariance)

    def best_effects(self, counts: Counts, theta: Theta) -> Any:
        return self._on_totals(_best_effects, counts, theta)[:, : self.model.m]

    def best_linear_effects(
        self, keys: NDArray, counts: Counts, theta: Theta, covariance: Any
    ) -> Any:
        """Step 1 of Algorithm 1: the eBLP of each effect, with lambda = 0."""
        effects = row_targets(np.zeros((self.model.m, self.model.p)), np.arange(self.model.m))
        return self.best_linear_predictor(keys, counts, theta, covariance, effects).estimate

    def best_predictor(
        self, counts: Counts, theta: Theta, means: Expected, targets: Targets
    ) -> Prediction:
        return best_predictor(self.best_effects(counts, theta), theta, means, targets)

    def expectations(self, keys: NDArray, theta: Theta, draws: int | None = None) -> Expected:
        """Exact where the design allows. With `draws`, always by Algorithm 2."""
        m = self.model.m
        if draws is None and expected.has_exact_sums(self.model):
            model = self._distinct
            copies = np.full(1, 1.0 * m) if model.alike else 1.0 * (np.arange(model.m) < m)
            size = _sets_a_call(max(totals.nodes_for(model) * model.m, len(model.size)))
            found = in_batches(partial(_exact_sums, model, copies), size, theta)
            clusters = np.zeros(m, int) if model.alike else slice(m)
        else:
            model, draws, clusters = self._to_draw_from.model, draws or DEFAULT_DRAWS, slice(m)
            size = _sets_a_call(draws * len(model.size))
            found = in_batches(lambda k, t: _by_simulation(k, model, t, draws), size, keys, theta)
        return Expected._make([*(part[:, clusters] for part in found[:-1]), found.covariance])

    def best_linear_predictor(
        self,
        keys: NDArray,
        counts: Counts,
        theta: Theta,
        covariance: Any,
        targets: Targets,
        draws: int | None = None,
    ) -> Prediction:
        if draws is None and self.model.one_row_each and targets.cluster.shape[1] == 1:
            return self._blp_from_one_total(counts, theta, covariance, targets)
        design, wide, draws = self._to_draw_from, pad_targets(targets, 1), draws or DEFAULT_DRAWS

        def call(keys: NDArray, total: Any, *given: Any) -> Prediction:
            return _blp_from_all_totals(
                keys, design.model, wide, design.totals(total), *given, draws
            )

        size = _sets_a_call(draws * len(design.model.size))
        return _real(in_batches(call, size, keys, counts.total, theta, covariance), targets)

    def _blp_from_one_total(
        self, counts: Counts, theta: Theta, covariance: Any, targets: Targets
    ) -> Prediction:
        model, kinds, kind = self._distinct, targets, np.arange(len(targets.offset))
        if model.alike:  # targets that differ only in their cluster share a predictor
            table = np.column_stack([targets.lam, targets.offset, targets.weight, targets.fresh])
            _, first, kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
            kinds = Targets(*(part[first] for part in targets))
            kinds = kinds._replace(cluster=0 * kinds.cluster)
        kinds = pad_targets(kinds, model.m)
        size = _sets_a_call(totals.nodes_for(model) * len(kinds.offset))
        found = in_batches(partial(_blp_from_one_total, model, kinds), size, theta, covariance)
        intercept, coefficient, mean, m1, m2 = (part[:, kind.ravel()] for part in found)
        predicted = intercept + coefficient * counts.total[:, targets.cluster[:, 0]]
        return Prediction(blp.on_link_scale(self.family, predicted, mean), m1, m2)

    def posterior_at(self, counts: Counts, theta: Theta, level: float) -> Any:
        """[sets, (mean, lower, upper, sd), m] of each effect, at known parameters."""
        return self._on_totals(_posterior_summary, counts, theta, float(level))[..., : self.model.m]

    def recommended(
        self, counts: Counts, targets: Targets, level: float, below: NDArray | None = None
    ) -> recommended.Recommended:
        model, wide = self._padded.model, pad_targets(targets)
        tails = padded(np.array([(1 - level) / 2]) if below is None else below, len(wide.offset))
        rows = max(len(model.size), len(wide.offset), len(model.row))

        def call(counts: Counts, count: int) -> recommended.Recommended:
            return _recommended(model, counts, count, wide, float(level), tails)

        return _real(self._counted(call, _NUMBERS_A_POSTERIOR_ROW * rows, counts), targets)

    def hpd(
        self,
        keys: NDArray,
        counts: Counts,
        targets: Targets,
        level: float,
        draws: int,
        shape: float,
        scale: float,
    ) -> hpd.Hpd:
        # Further clusters would change the chains' random numbers.
        design, wide = pad(self.model, add_clusters=False), pad_targets(targets, 1)
        options = float(level), int(draws), float(shape), float(scale)

        def call(keys: NDArray, counts: Counts) -> hpd.Hpd:
            return _hpd(keys, design.model, design.counts(counts), wide, *options)

        return _real(in_batches(call, hpd.sets_a_call(design.model, draws), keys, counts), targets)

    def count_limits(
        self, lower: NDArray, upper: NDArray, trials: Any, dispersion: Any, level: float
    ) -> tuple[NDArray, NDArray]:
        """For a future count, from the limits of its linear predictor."""
        given = np.broadcast_arrays(lower, upper, np.asarray(trials, float), 1.0 * dispersion)
        limits = in_batches(
            lambda *some: _count_limits(self.family, *some, float(level)),
            _COUNT_LIMITS_A_CALL,
            *(part.ravel() for part in given),
        )
        return limits[:, 0].reshape(lower.shape), limits[:, 1].reshape(lower.shape)

    def _on_totals(
        self, kernel: Callable[..., Any], counts: Counts, theta: Theta, *rest: Any
    ) -> Any:
        design = self._padded

        def call(total: Any, theta: Theta) -> Any:
            return kernel(design.model, design.totals(total), theta, *rest)

        return in_batches(call, _sets_a_call(len(design.model.size)), counts.total, theta)

    def _counted(self, kernel: Callable[[Counts, int], Any], numbers: int, counts: Counts) -> Any:
        """For a kernel that can be told how many of its data sets are real, and skips the rest."""

        def call(counts: Counts, real: NDArray) -> Any:
            return kernel(self._padded.counts(counts), int(real[-1] - real[0]) + 1)

        return in_batches(call, _sets_a_call(numbers), counts, np.arange(len(counts.total)))


def _sets_a_call(numbers_each: int) -> int:
    return 1 << (max(_NUMBERS_A_CALL // numbers_each, 1).bit_length() - 1)


def _real(found: Any, targets: Targets) -> Any:
    """Without the padding of the targets, which are on the second axis where there is one."""
    return jax.tree.map(
        lambda part: part[:, : len(targets.offset)] if part.ndim > 1 else part, found
    )
