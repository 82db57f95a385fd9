"""A nonlinear model as the truth or the analysis of a study."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.data.expression import Node, split_formula, variables
from simstudy.data.formula import Formula
from simstudy.errors import SimstudyError
from simstudy.fitting.result import Fit
from simstudy.models.nonlinear import covariates
from simstudy.models.nonlinear.design import CurveDesign, Setup
from simstudy.models.nonlinear.serial import ESTIMATE, Errors
from simstudy.models.nonlinear.specification import Specification
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.tables import Tables


@dataclass(frozen=True, kw_only=True)
class CurveSpec(ModelSpec):
    """The arguments of `fit_nonlinear`. Each replicate's fit starts where the user's did."""

    specification: Specification
    start: tuple[tuple[str, float], ...]
    fixed: tuple[tuple[str, str], ...]
    seed: int
    draws: int | None
    errors: Errors | None = field(default=None, metadata={"added": True})

    @property
    def response(self) -> Node:
        return self.specification.curve.response

    @property
    def variables(self) -> list[str]:
        names = [*self.specification.curve.covariates, *(self.errors or Errors()).columns]
        for _, terms in self.fixed:
            names += variables(split_formula(f"y ~ {terms}")[1])
        if self.specification.random:
            names.append(str(self.specification.group))
        return list(dict.fromkeys(names))

    @property
    def parsed(self) -> Formula:
        return Setup(self.specification, np.empty(0)).formula

    def _design(self, source: Tables, pilot: pd.DataFrame | None) -> Design:
        specification, frame = self.specification, source.frame
        if not specification.random:
            specification = specification._replace(group=None)
        if pilot is None:
            frame = frame.assign(**dict.fromkeys(variables(self.response), 0.5))
        designs = covariates.make_designs(dict(self.fixed), specification, frame)
        specification = covariates.expanded(specification, designs)
        names = specification.curve.parameters
        start = covariates.starting_values(dict(self.start), designs, names)
        setup = Setup(specification, start, designs, self.errors or Errors(), self.seed, self.draws)
        return setup.fitted_design(frame, measured=False)

    def with_keywords(self, **changes: Any) -> ModelSpec:
        """Another formula is one for `simstudy.fit`."""
        if changes.get("formula", self.formula) != self.formula:
            own = {each.name: getattr(self, each.name) for each in fields(ModelSpec)}
            return ModelSpec(**own | changes)
        for name in changes.keys() - {"method"}:
            if changes[name] not in (None, getattr(self, name)):
                raise SimstudyError(f"A nonlinear model takes no other {name}.")
        if changes.get("method") == "nls":
            plain = self.specification._replace(random=(), method="nls")
            errors = self.errors
            if errors and self.specification.random:  # it has no groups to be correlated in
                errors = errors._replace(correlation=None)
            return replace(self, specification=plain, errors=errors, **changes)
        return replace(self, **changes)


def errors_to_fit(fit: Fit) -> Errors | None:
    """A study estimates what a published model states."""
    assert isinstance(fit.design, CurveDesign)
    errors = fit.design.setup.errors
    if errors.variance is not None or callable(errors.correlation):
        raise SimstudyError(
            "A study must fit the curve's errors, so it takes a correlation that is a number and "
            "a variance_power, but no function or relative_variance."
        )
    if fit.data is None:
        correlation, power = (ESTIMATE if x else None for x in errors.parameters.values())
        errors = errors._replace(correlation=correlation, power=power)
    return errors if errors.are_modelled else None
