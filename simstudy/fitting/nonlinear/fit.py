"""`simstudy.fit_nonlinear`: from a formula or a function to a fitted model."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import pandas as pd

from simstudy.data import columns
from simstudy.data.read import as_table
from simstudy.errors import raise_problems, whole_number
from simstudy.fitting.nonlinear.model import CurveFit
from simstudy.models.choice import model_for
from simstudy.models.nonlinear import covariates, fitters
from simstudy.models.nonlinear.design import Setup
from simstudy.models.nonlinear.serial import ESTIMATE, Errors
from simstudy.models.nonlinear.specification import (
    Formula,
    Specification,
    is_number,
    named_values,
    specify,
)

_FEWEST_DRAWS, _MOST_DRAWS = 20, 100_000
_LOW_ESS = 10


class NonlinearFit(CurveFit):
    """The result of `simstudy.fit_nonlinear`."""

    def __init__(
        self,
        specification: Specification,
        data: Any,
        start: Mapping[str, float],
        fixed: Mapping[str, str],
        seed: int,
        draws: int | None,
        errors: Errors | None = None,
    ) -> None:
        """`fixed` holds the terms of each parameter that has covariates."""
        specification = specification._replace(random=tuple(sorted(specification.random)))
        raise_problems(_option_problems(specification.method, seed, draws))
        again = partial(
            NonlinearFit,
            specification,
            start=start,
            fixed=fixed,
            seed=seed,
            draws=draws,
            errors=errors,
        )
        table = as_table(data).copy()
        designs = covariates.make_designs(fixed, specification, table)
        specification = covariates.expanded(specification, designs)
        values = covariates.starting_values(start, designs, specification.curve.parameters)
        setup = Setup(specification, values, designs, errors or Errors(), seed, draws)
        super().__init__(model_for(setup.fitted_design(table)), specification.method, again)
        self._fixed = fixed
        labels = setup.groups(table).take(self.design.rows).levels
        self.groups = {} if self.group is None else {self.group: len(labels)}
        ess = self._estimates.kernel.ess
        self.ess = None if ess is None else pd.Series(ess[0, : len(labels)], labels)

    @property
    def _sample_size(self) -> int:
        """A mixed model's is its number of groups (Huang, Meng and Yang 2013)."""
        return sum(self.groups.values()) if self.design.random else self.n_observations

    def fitted(self) -> pd.Series:
        """Each group's own curve, by the fit's procedure, at the rows that were fitted."""
        used = self.data.iloc[self.design.rows]
        return self.predict(used, target="mean")["estimate"].rename("fitted")

    def simulate(  # type: ignore[override]
        self, n: int = 1, seed: int = 1, *, draws: int | None = None
    ) -> pd.DataFrame:
        """As for any fit. They follow the nonlinear curve, whatever approximation was fitted.

        With `n` in place of `draws`, the columns are named sim_1, sim_2 and so on.
        """
        if draws is not None:
            return super().simulate(draws, seed=seed)
        raise_problems(whole_number("n", n, 1))
        names = [f"sim_{k + 1}" for k in range(n)]
        return super().simulate(n, seed=seed).set_axis(names, axis="columns")

    def _with_errors(self, changes: Mapping[str, str]) -> "NonlinearFit":
        """With other keywords for the errors, by a method that takes them."""
        specification, errors = self._again.args[0], self.design.setup.errors
        errors = errors._replace(
            correlation=changes.get("correlation", errors.correlation),
            time=changes.get("time", errors.time),
            power=changes.get("variance_power", errors.power),
        )
        specification = specification._replace(method=self._model.quickest_fitter(self.method))
        start, seed = self._again.keywords["start"], self._again.keywords["seed"]
        return NonlinearFit(specification, self.data, start, self._fixed, seed, None, errors)

    def _preamble(self) -> list[str]:
        formulas = "; ".join(f"{name} ~ {terms}" for name, terms in self._fixed.items())
        return [f"Fixed: {formulas}", *self.remarks] if formulas else []

    def _notes(self) -> list[str]:
        if self.ess is None:
            return self._about_errors()
        line = f"Effective sample size: median {self.ess.median():.1f}, least {self.ess.min():.1f}."
        if self.ess.median() < _LOW_ESS:
            line += " The estimates rest on very few draws."
        return [line]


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
    correlation: float | str | None = None,
    time: str | None = None,
    variance_power: float | str | None = None,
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
    correlation: "estimate", or a number to hold: that of two errors of a group one unit of `time`
        apart, which decays as its power. `time` is by default the first covariate.
    variance_power: "estimate", or a number to hold. The errors' SD is proportional to this power
        of the group's own mean.
    """
    values, formulas = named_values(start, "start"), covariates.right_sides(fixed)
    names = covariates.parameter_names(values, formulas)
    data = as_table(data)
    pi = not columns.matching_columns(data, "pi")
    specification = specify(formula, response, names, group, random, method, covariance, pi=pi)
    raise_problems(_error_problems(specification, correlation, time, variance_power))
    errors = Errors(correlation, time or specification.curve.covariates[0], None, variance_power)
    modelled = errors if errors.are_modelled else None
    return NonlinearFit(specification, data, values, formulas, seed, draws, modelled)


def _error_problems(
    specification: Specification, correlation: object, time: str | None, power: object
) -> Iterator[str]:
    def is_word(value: object) -> bool:
        return value is None or (isinstance(value, str) and value == ESTIMATE)

    if not (
        is_word(correlation) or (isinstance(correlation, Real) and 0 <= float(correlation) < 1)
    ):
        yield f"correlation is '{ESTIMATE}', or at least 0 and under 1, not {correlation!r}."
    elif correlation and specification.group and not specification.random:
        yield "nls ignores groups, so it takes a correlation only for one series, with no group."
    if correlation is None and time is not None:
        yield f"time is for correlated errors: give correlation='{ESTIMATE}' too."
    if isinstance(power, bool) or not (is_word(power) or is_number(power)):
        yield f"variance_power is '{ESTIMATE}' or a number, not {power!r}."


def _option_problems(method: str, seed: Any, draws: Any) -> Iterator[str]:
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        yield f"seed must be a whole number of 0 or more, not {seed!r}."
    if draws is None:
        return
    if method not in fitters.SAMPLED:
        yield f"draws is for {' and '.join(fitters.SAMPLED)}, not {method}."
    elif not isinstance(draws, Integral) or not _FEWEST_DRAWS <= int(draws) <= _MOST_DRAWS:
        yield f"draws must be a whole number from {_FEWEST_DRAWS} to {_MOST_DRAWS}, not {draws!r}."
