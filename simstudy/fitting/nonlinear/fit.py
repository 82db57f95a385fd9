"""`simstudy.fit_nonlinear`: from a formula or a function to a fitted model."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.expression import variables
from simstudy.data.read import as_table
from simstudy.errors import SimstudyError, raise_problems
from simstudy.fitting.nonlinear import covariates, fitters
from simstudy.fitting.nonlinear.model import NonlinearModel
from simstudy.fitting.nonlinear.rows import Layout, Rows, read_rows
from simstudy.fitting.nonlinear.serial import Errors
from simstudy.fitting.nonlinear.specification import (
    ALL_RANDOM,
    Formula,
    Specification,
    named_values,
    specify,
)
from simstudy.models.nlme.model import Series
from simstudy.numerics.precision import in_float64

_MOST_SLOTS = 30_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 20, 100_000
_LOW_ESS = 10


class NonlinearFit(NonlinearModel):
    """The result of `simstudy.fit_nonlinear`."""

    data: pd.DataFrame

    def __init__(
        self,
        specification: Specification,
        data: Any,
        start: Mapping[str, float],
        fixed: Mapping[str, str],
        seed: int,
        draws: int | None,
    ) -> None:
        """`fixed` holds the terms of each parameter that has covariates."""
        specification = specification._replace(random=tuple(sorted(specification.random)))
        raise_problems(_option_problems(specification, fixed, seed, draws))
        self._fit_again = partial(
            NonlinearFit, specification, start=start, fixed=fixed, seed=seed, draws=draws
        )
        self.data, self.group = as_table(data).copy(), specification.group
        group = self.group
        if group is not None:
            columns.find_column(self.data, group)
        groups = self._groups(self.data)
        self._fixed, self._designs = fixed, covariates.make_designs(fixed, specification, self.data)
        specification = covariates.expanded(specification, self._designs)
        curve, at = specification.curve, " at the starting values"
        self._start = covariates.starting_values(start, self._designs, curve.parameters)
        rows = read_rows(
            curve, self._start, self.data, groups.codes, measured=True, at=at, designs=self._designs
        )
        groups = groups.take(rows.position)
        self._fitted_rows = rows._replace(group=groups.codes).in_order()
        self._labels = groups.levels
        raise_problems(_data_problems(specification, self._fitted_rows, groups.levels))

        self._series = _series(self._fitted_rows, pooled=not specification.random)
        fit, message, ess = fitters.estimate(specification, self._series, self._start, seed, draws)
        super().__init__(
            specification,
            fit.population,
            Errors(),
            cov=fit.coef_cov,
            loglik=fit.loglik,
            n_parameters=specification.n_parameters,
            status=fit.status,
            message=message,
            n_observations=len(rows.y),
            n_dropped=len(self.data) - len(rows.y),
            groups={} if group is None else {group: len(groups.levels)},
        )
        self.ess = None if ess is None else pd.Series(ess[: len(self._labels)], self._labels)
        if not specification.random:
            self.title = "Nonlinear model"
            self._degrees_of_freedom = len(rows.y) - len(self.coef)

    @property
    def bic(self) -> float:
        """A mixed model's sample size is its number of groups (Huang, Meng and Yang 2013)."""
        size = len(self._labels) if len(self.random_cov) else self.n_observations
        return float(self.n_parameters * np.log(size) - 2 * self.loglik)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The effects that `predict` uses. Their `se` takes the parameters as known."""
        return self._effects.copy() if len(self.random_cov) else super().random_effects

    @cached_property
    def _effects(self) -> pd.DataFrame:
        rows = self._fitted_rows
        one_each = rows.take(np.unique(rows.group, return_index=True)[1])
        answer = self._forecaster()(rows, one_each, 0.95, response=False)
        index = pd.MultiIndex.from_product([[self.group], self._labels, self.random_cov.index])
        table = index.to_frame(index=False, name=["group", "level", "term"])
        known = np.where(answer.converged, 1.0, np.nan)[:, None]
        estimate, se = ((known * a).ravel() for a in (answer.effects, answer.effects_se))
        return table.assign(estimate=estimate, se=se)

    def refit(self, data: Any) -> "NonlinearFit":
        return self._fit_again(data)

    def fitted(self) -> pd.Series:
        """Each group's own curve at the rows that were fitted, with their index."""
        used = self.data.iloc[np.sort(self._fitted_rows.position)]
        return self.predict(used, target="mean")["estimate"].rename("fitted")

    @in_float64
    def simulate(self, n: int = 1, seed: int = 1) -> pd.DataFrame:
        """`n` new responses for the rows that were fitted, a column each, with new random effects.

        They follow the nonlinear curve, whatever approximation was fitted.
        """
        raise_problems(
            f"{name} must be a whole number of {least} or more, not {value!r}."
            for name, value, least in (("n", n, 1), ("seed", seed, 0))
            if not isinstance(value, Integral) or value < least
        )
        if self.status == "error":
            raise SimstudyError(f"The fit failed, so it cannot simulate: {self.message}.")
        rows, specification = self._fitted_rows, self._specification
        variances, axes = np.linalg.eigh(self.random_cov.to_numpy())
        root, rng = axes * np.sqrt(variances.clip(0)), np.random.default_rng(seed)
        draws = np.empty((len(rows.y), n))
        for draw in draws.T:
            effects = root @ rng.standard_normal((len(root), len(self._labels)))
            phi = np.repeat(self.coef.to_numpy()[:, None], len(rows.y), 1)
            phi[list(specification.random)] += effects[:, rows.group]
            mean = specification.curve.at(phi, rows.values)
            draw[:] = rng.normal(mean, np.sqrt(self.residual_variance))
        order, names = np.argsort(rows.position), [f"sim_{k + 1}" for k in range(n)]
        return pd.DataFrame(draws[order], self.data.index[rows.position[order]], names)

    def _preamble(self) -> list[str]:
        formulas = "; ".join(f"{name} ~ {terms}" for name, terms in self._fixed.items())
        return [f"Fixed: {formulas}"] * bool(formulas)

    def _notes(self) -> list[str]:
        if self.ess is None:
            return []
        line = f"Effective sample size: median {self.ess.median():.1f}, least {self.ess.min():.1f}."
        warning = " The estimates rest on very few draws." * bool(self.ess.median() < _LOW_ESS)
        return [line + warning]

    def _missing(self) -> Mapping[str, int]:
        names = *variables(self._specification.curve.response), *self.covariates
        counts = {name: np.isnan(columns.numbers(self.data, name)).sum() for name in names}
        for design in self._designs.values():
            counts = design.missing | counts
        counts[str(self.group)] = (self._groups(self.data).codes < 0).sum()
        return {name: int(count) for name, count in counts.items() if count}

    def _lacks_response(self) -> np.ndarray:
        return np.isnan(self._responses(self.data))


def fit_nonlinear(
    formula: Formula,
    data: Any,
    *,
    group: str | None = None,
    start: Mapping[str, float],
    method: str = "lindstrom_bates",
    random: str | Iterable[str] | None = None,
    response: str | None = None,
    seed: int = 1,
    draws: int | None = None,
    fixed: str | Iterable[str] | Mapping[str, str] | None = None,
    covariance: str = "unstructured",
) -> NonlinearFit:
    """Fit a nonlinear model whose parameters vary between groups.

    formula: such as "y ~ a + b * x^c". Or a function written with jax.numpy, such as
        `lambda x, a, b, c: a + b * x**c`, with the name of the `response`. Every name is a
        parameter in `start` or a column.
    data: a DataFrame or a file's path. Rows with a missing value are dropped and counted.
    group: the column that names each series.
    start: each parameter's starting value.
    method: "lindstrom_bates", "foce", "fo", or "nls" for least squares with no random effects.
        With every parameter random, also "swamy", "liski_nummi", "mcem" and "mcem_prior".
    random: the parameters that vary; by default all.
    seed, draws: for Monte Carlo EM. `draws` is the most for each group in an E step.
    fixed: makes parameters linear in covariates: "a + b ~ arm * dose", a list of such formulas, or
        {"a": "arm"}. The coefficients are named as `a.armB`, and `start` may name them too.
    covariance: of the random effects: "unstructured", or "diagonal" for independent ones.
    """
    values, formulas = named_values(start, "start"), covariates.right_sides(fixed)
    names = covariates.parameter_names(values, formulas)
    data = as_table(data)
    pi = not columns.matching_columns(data, "pi")
    specification = specify(formula, response, names, group, random, method, covariance, pi=pi)
    return NonlinearFit(specification, data, values, formulas, seed, draws)


def _option_problems(
    specification: Specification, fixed: Mapping[str, str], seed: Any, draws: Any
) -> Iterator[str]:
    curve, _, random, method, *_ = specification
    if method in ALL_RANDOM and len(random) < len(curve.parameters):
        yield f"{method} needs every parameter to be random; lindstrom_bates, foce and fo do not."
    if method in ALL_RANDOM and (fixed or specification.diagonal):
        given = "fixed" if fixed else "a diagonal covariance"
        yield f"{method} does not take {given}; lindstrom_bates, foce and fo do."
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        yield f"seed must be a whole number of 0 or more, not {seed!r}."
    if draws is None:
        return
    if method not in fitters.SAMPLED:
        yield f"draws is for {' and '.join(fitters.SAMPLED)}, not {method}."
    elif not isinstance(draws, Integral) or not _FEWEST_DRAWS <= int(draws) <= _MOST_DRAWS:
        yield f"draws must be a whole number from {_FEWEST_DRAWS} to {_MOST_DRAWS}, not {draws!r}."


def _data_problems(
    specification: Specification, rows: Rows, labels: tuple[str, ...]
) -> Iterator[str]:
    curve, group, random, method, *_ = specification
    needed = specification.n_parameters
    if len(rows.y) < needed:
        yield f"The model has {needed} parameters, but only {len(rows.y)} rows are complete."
        return
    count = np.bincount(rows.group)
    if np.ptp(rows.y) == 0:
        yield f"The response {curve.response} is constant."
    if not random:
        return
    if len(count) < 2:
        yield f"'{group}' has one level, and random effects need more. For one series, use nls."
    if count.max() == 1:
        yield f"Each level of '{group}' has one row, so random effects and errors are confounded."
    if method == "swamy" and (short := np.flatnonzero(count <= len(random))).size:
        yield (
            f"swamy needs more than {len(random)} rows in each series, but these are too short: "
            f"{group} {columns.listing(labels[k] for k in short)}."
        )
    if len(count) * count.max() > _MOST_SLOTS:
        yield (
            f"{len(count):,} groups times the {count.max():,} rows of the longest is over the "
            f"limit of {_MOST_SLOTS:,}."
        )


def _series(rows: Rows, *, pooled: bool) -> Series:
    """Sizes are rounded up, so that a refit without one group seldom compiles again."""
    count = np.array([len(rows.y)]) if pooled else np.bincount(rows.group)
    shape = (1, _round_up(count[0], 256)) if pooled else (_round_up(len(count), 8), count.max())
    series = Layout.of(np.cumsum(count) - count, count, *shape).series(rows)
    if all((a[: len(count)] == a[0]).all() for a in series.x):
        return series._replace(x=tuple(a[0] for a in series.x))
    return series


def _round_up(size: int, step: int) -> int:
    return -(-size // step) * step
