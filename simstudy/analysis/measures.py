"""Performance measures and their Monte Carlo standard errors (MCSEs).

Definitions follow Morris, White and Crowther (2019), applied to the errors `estimate - truth` so
that the truth may vary. Where a replicate has several records, MCSEs come from per-replicate
totals. docs/measures.md gives each formula.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from simstudy.analysis.decisions import FALSE_REJECTION, NULL_REJECTED
from simstudy.analysis.moments import Centre, Estimate, Moments
from simstudy.analysis.records import Records
from simstudy.analysis.rejections import Rejections

HEADLINE = ("coverage", "width", "bias", "mse", "interval_score")
MEASURES = (
    *HEADLINE,
    *("miss_below", "miss_above", "bias_eliminated_coverage", "unbounded_rate"),
    *("power", "type_i_error", "familywise_error"),
    *("mean_estimate", "mean_truth", "relative_bias", "empirical_se", "model_se"),
    *("relative_se_error", "coverage_failures_as_misses", "failure_rate", "boundary_rate"),
    "error_correlation",
)
Row = tuple[str, float, float, int, int]
"""measure, estimate, mcse, n_replicates, n_failed"""

_UNDEFINED = Estimate(math.nan, math.nan)


def limits(records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lower and upper limits, and where both are absent. One absent limit is an open end."""
    no_lower, no_upper = np.isnan(records.lower), np.isnan(records.upper)
    if not (no_lower.any() or no_upper.any()):
        return records.lower, records.upper, no_lower
    lower = np.where(no_lower, -np.inf, records.lower)
    return lower, np.where(no_upper, np.inf, records.upper), no_lower & no_upper


def interval_quantities(
    truth: np.ndarray, lower: np.ndarray, upper: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """What each interval adds to the measures of the same names.

    The interval score (Gneiting and Raftery 2007) is the width plus 2 / (1 - level) times the
    distance by which the interval misses the truth.
    """
    below = truth < lower
    above = (truth > upper) & ~below
    width = np.fmax(upper - lower, 0.0)  # an empty interval has no width
    distance = np.fmax(np.fmax(lower - truth, truth - upper), 0.0)
    return {
        "coverage": ~(below | above),
        "miss_below": below,
        "miss_above": above,
        "width": width,
        "interval_score": width + 2 / (1 - level) * distance,
        "power": (lower > 0) | (upper < 0),
    }


def count_replicates(replicate: np.ndarray) -> int:
    return int(np.count_nonzero(replicate[1:] != replicate[:-1])) + 1 if len(replicate) else 0


def variance(moments: Moments, name: str) -> tuple[float, dict[str, float]]:
    """The variance of `name`, from the means of it and `name^2`, and its gradient in them.

    Adding the variance of the mean removes the bias; for one record a replicate this is the
    usual divisor n - 1.
    """
    mean = moments.mean(name)
    spread = np.maximum(moments[f"{name}^2"] - mean.value**2, 0.0)
    return spread + mean.mcse**2, {name: -2 * mean.value, f"{name}^2": 1.0}


def correlation(moments: Moments) -> Estimate:
    """corr(a, b) from the means of a, b, a^2, b^2 and ab."""
    a, b = moments["a"], moments["b"]
    var_a, var_b = moments["a^2"] - a**2, moments["b^2"] - b**2
    scale = 1 / np.sqrt(var_a * var_b)
    rho = np.clip((moments["ab"] - a * b) * scale, -1.0, 1.0)
    gradient = {
        "a": rho * a / var_a - b * scale,
        "b": rho * b / var_b - a * scale,
        "a^2": -rho / (2 * var_a),
        "b^2": -rho / (2 * var_b),
        "ab": scale,
    }
    return Estimate(rho, moments.mcse(gradient))


def products(a: np.ndarray, b: np.ndarray) -> dict[str, np.ndarray]:
    return {"a": a, "b": b, "a^2": a * a, "b^2": b * b, "ab": a * b}


class Measures:
    """All measures of one target."""

    def __init__(self, level: float) -> None:
        self.outcomes = Moments()
        self.n_failed = 0
        self.intervals = _Intervals(level)
        self.rejections = Rejections(level)
        self.errors = _Errors()
        self.diagnostics = _Diagnostics()

    def add(self, records: Records) -> None:
        scored = records.scored()
        covered = np.zeros(len(records.failed), bool)
        covered[slice(None) if scored is records else ~records.failed] = self.intervals.add(scored)
        outcomes = {"failed": records.failed, "boundary": records.boundary, "covered": covered}
        self.outcomes.add(records.replicate, outcomes)
        self.n_failed += count_replicates(records.replicate[records.failed])
        self.rejections.add(scored)
        self.errors.add(scored)
        self.diagnostics.add(scored)

    def merge(self, other: "Measures") -> None:
        self.outcomes.merge(other.outcomes)
        self.n_failed += other.n_failed
        self.intervals.moments.merge(other.intervals.moments)
        self.intervals.absent |= other.intervals.absent
        self.rejections.merge(other.rejections)
        self.errors.merge(other.errors)
        self.diagnostics.merge(other.diagnostics)

    def rows(self, unbiased: Moments) -> list[Row]:
        """`unbiased` is the records' `bias_eliminated_coverage`."""
        found = dict(self.intervals.measures(unbiased))
        found.update([*self.rejections.measures(), *self.errors.measures()])
        if self.outcomes["failed"] == 1:
            found = dict.fromkeys(HEADLINE, _UNDEFINED)
        if "coverage" in found:
            found["coverage_failures_as_misses"] = self.outcomes.proportion("covered")
        found["failure_rate"] = self.outcomes.proportion("failed")
        found["boundary_rate"] = self.outcomes.proportion("boundary")
        found.update(self.diagnostics.measures())
        order = dict.fromkeys([*(name for name in HEADLINE if name in found), *found])
        return [(name, *found[name], self.outcomes.replicates, self.n_failed) for name in order]


class _Intervals:
    def __init__(self, level: float) -> None:
        self.level = level
        self.moments = Moments()
        self.absent = False  # whether a record had no limits

    def add(self, records: Records) -> np.ndarray:
        """Returns which records cover the truth."""
        lower, upper, missing = limits(records)
        self.absent |= bool(missing.any())
        missing |= np.isnan(records.truth)
        if missing.all():
            return ~missing
        quantities = interval_quantities(records.truth, lower, upper, self.level)
        quantities["unbounded_rate"] = np.isinf(quantities["width"])
        self.moments.add(records.replicate, quantities, missing)
        return quantities["coverage"] & ~missing

    def measures(self, unbiased: Moments) -> Iterator[tuple[str, Estimate]]:
        moments = self.moments
        if not moments.replicates:
            return
        yield "coverage", moments.proportion("coverage")
        yield "width", moments.mean("width")
        yield "interval_score", moments.mean("interval_score")
        yield "miss_below", moments.proportion("miss_below")
        yield "miss_above", moments.proportion("miss_above")
        if unbiased.replicates:
            yield "bias_eliminated_coverage", unbiased.proportion("covered")
        yield "power", moments.proportion("power")
        if moments["unbounded_rate"]:
            yield "unbounded_rate", moments.proportion("unbounded_rate")


class _Errors:
    def __init__(self) -> None:
        self.centre = Centre()
        self.moments = Moments()
        self.with_se = Moments()
        self.lowest_truth, self.highest_truth = math.inf, -math.inf

    def add(self, records: Records) -> None:
        error = self.centre(records.estimate - records.truth)
        missing = np.isnan(error)
        if missing.all():
            return
        errors = {"error": error, "error^2": error * error}
        self.moments.add(records.replicate, {**errors, "truth": records.truth}, missing)
        self.lowest_truth = min(self.lowest_truth, np.fmin.reduce(records.truth))
        self.highest_truth = max(self.highest_truth, np.fmax.reduce(records.truth))
        missing |= np.isnan(records.se)
        if not missing.all():
            self.with_se.add(records.replicate, {**errors, "se^2": records.se**2}, missing)

    def merge(self, other: "_Errors") -> None:
        step = self.centre.join(other.centre)
        self.moments.merge(other.moments.recentred("error", step))
        self.with_se.merge(other.with_se.recentred("error", step))
        self.lowest_truth = min(self.lowest_truth, other.lowest_truth)
        self.highest_truth = max(self.highest_truth, other.highest_truth)

    @property
    def offset(self) -> float:
        return 0.0 if math.isnan(self.centre.offset) else self.centre.offset

    @property
    def bias(self) -> float:
        return self.moments["error"] + self.offset

    def measures(self) -> Iterator[tuple[str, Estimate]]:
        moments, offset = self.moments, self.offset
        if not moments.replicates:
            return
        bias, truth = self.bias, moments["truth"]
        yield "bias", Estimate(bias, moments.mcse({"error": 1.0}))
        mse = moments["error^2"]
        if math.isfinite(mse):
            mse += offset * (2 * moments["error"] + offset)
        yield "mse", Estimate(mse, moments.mcse({"error^2": 1.0, "error": 2 * offset}))
        yield "mean_estimate", Estimate(truth + bias, moments.mcse({"error": 1.0, "truth": 1.0}))
        if self.lowest_truth < self.highest_truth:
            yield "mean_truth", moments.mean("truth")
        if self.lowest_truth > 0 or self.highest_truth < 0:
            gradient = {"error": 1 / truth, "truth": -bias / truth**2}
            yield "relative_bias", Estimate(bias / truth, moments.mcse(gradient))
        yield "empirical_se", self._empirical_se()
        if self.with_se.replicates:
            yield from self._model_se()

    def _empirical_se(self) -> Estimate:
        spread, gradient = variance(self.moments, "error")
        sd = np.sqrt(spread)
        if self.moments.independent:
            return Estimate(sd, sd / np.sqrt(2 * (self.moments.replicates - 1)))
        return Estimate(sd, self.moments.mcse(gradient) / (2 * sd) if sd else 0.0)

    def _model_se(self) -> Iterator[tuple[str, Estimate]]:
        moments = self.with_se
        claimed = moments.mean("se^2")
        se = np.sqrt(claimed.value)
        yield "model_se", Estimate(se, claimed.mcse / (2 * se) if se else 0.0)
        spread, gradient = variance(moments, "error")
        if moments.independent:
            of_spread = np.sqrt(np.divide(2, moments.replicates - 1))
            relative_mcse = np.hypot(claimed.mcse / claimed.value, of_spread)
        else:
            gradient = {name: -slope / spread for name, slope in gradient.items()}
            relative_mcse = moments.mcse({**gradient, "se^2": 1 / claimed.value})
        ratio = se / np.sqrt(spread)
        yield "relative_se_error", Estimate(100 * (ratio - 1), 50 * ratio * relative_mcse)


class _Diagnostics:
    def __init__(self) -> None:
        self.means: dict[str, Moments] = defaultdict(Moments)
        self.error_terms = Moments()
        self.centres = Centre(), Centre()

    def add(self, records: Records) -> None:
        for name, values in records.diagnostics.items():
            if name == "ideal":
                a = self.centres[0](records.truth - values)
                b = self.centres[1](values - records.estimate)
                self.error_terms.add(records.replicate, products(a, b), np.isnan(a + b))
            elif name not in (NULL_REJECTED, FALSE_REJECTION):
                self.means[name].add(records.replicate, {name: values}, np.isnan(values))

    def merge(self, other: "_Diagnostics") -> None:
        for name, moments in other.means.items():
            self.means[name].merge(moments)
        a, b = map(Centre.join, self.centres, other.centres)
        self.error_terms.merge(other.error_terms.recentred("a", a, "b").recentred("b", b, "a"))

    def measures(self) -> Iterator[tuple[str, Estimate]]:
        if self.error_terms.replicates:
            yield "error_correlation", correlation(self.error_terms)
        for name, moments in self.means.items():
            if moments.replicates:
                yield f"mean_{name}", moments.mean(name)
