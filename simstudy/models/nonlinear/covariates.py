"""Parameters that are linear in covariates, as in `fixed="Asym + lrc ~ Type * Treatment"`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.data.expression import variables
from simstudy.data.from_formula import make_design
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.models.nonlinear.curve import INTERCEPT
from simstudy.models.nonlinear.specification import Specification

Designs = Mapping[str, Design]
"""By parameter, the model matrix of its covariates."""

_FORM = "fixed takes formulas such as 'a ~ arm' or 'a + b ~ arm * dose'"


def right_sides(fixed: Any) -> dict[str, str]:
    """By parameter, the terms of its formula. `a ~ 1` is the default, and is left out."""
    if isinstance(fixed, Mapping):
        fixed = [
            f"{name} ~ {str(terms).strip().removeprefix('~')}" for name, terms in fixed.items()
        ]
    elif fixed is None:
        fixed = []
    elif isinstance(fixed, str) or not isinstance(fixed, Iterable):
        fixed = [fixed]
    found: dict[str, str] = {}
    for formula in fixed:
        left, _, terms = (part.strip() for part in str(formula).partition("~"))
        if not (left and terms):
            raise SimstudyError(f"{_FORM}, not {formula!r}.")
        for name in (part.strip().strip("`") for part in left.split("+")):
            if name in found:
                raise SimstudyError(f"fixed has two formulas for '{name}'.")
            found[name] = terms
    return {name: terms for name, terms in found.items() if terms != "1"}


def parameter_names(start: Iterable[str], formulas: Mapping[str, str]) -> list[str]:
    """The mean function's parameters. A name such as `a.armB` in `start` stands for `a`."""

    def parameter(name: str) -> str:
        return next((each for each in formulas if name.startswith(f"{each}.")), name)

    names = list(dict.fromkeys(map(parameter, start)))
    raise_problems(
        unknown("parameter in fixed", name, names) for name in formulas if name not in names
    )
    return names


def make_designs(
    formulas: Mapping[str, str], specification: Specification, table: pd.DataFrame
) -> Designs:
    designs = {}
    for name, terms in formulas.items():
        try:
            designs[name] = make_design(f"{specification.curve.response} ~ {terms}", table)
        except SimstudyError as error:
            raise SimstudyError(f"In fixed, '{name} ~ {terms}': {error}") from error
    raise_problems(_problems(designs, specification))
    return designs


def expanded(specification: Specification, designs: Designs) -> Specification:
    """With coefficients in their parameter's place. A random effect adds to the intercept."""
    linear = {name: _coefficients(name, design) for name, design in designs.items()}
    curve = specification.curve.with_coefficients(linear)
    varying = (name + INTERCEPT * (name in linear) for name in specification.random_names)
    return specification._replace(curve=curve, random=tuple(map(curve.parameters.index, varying)))


def starting_values(
    start: Mapping[str, float], designs: Designs, names: tuple[str, ...]
) -> np.ndarray:
    """For the coefficients `names`. By default a parameter starts at one value in every row."""
    known = [*names, *designs]
    raise_problems(unknown("name in start", name, known) for name in start if name not in known)
    values: dict[str, float] = {}
    for name, design in designs.items():
        constant = np.linalg.lstsq(design.X, np.ones(len(design.X)))[0].round(12)
        values |= zip(_coefficients(name, design), start.get(name, 0.0) * constant, strict=True)
    return np.array([start[name] if name in start else values[name] for name in names])


def design_columns(designs: Designs, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each coefficient's column, with NaN in the rows that lack a covariate."""
    columns: dict[str, np.ndarray] = {}
    for name, design in designs.items():
        matrix = np.full((len(design.names), len(table)), np.nan)
        if len(table):
            new = design.for_new(table)
            matrix[:, new.rows] = new.X.T
        columns |= zip(_coefficients(name, design), matrix, strict=True)
    return columns


def columns_used(designs: Designs) -> list[str]:
    terms = (term for design in designs.values() for term in design.formula.fixed)
    return list(dict.fromkeys(name for term in terms for node in term for name in variables(node)))


def _coefficients(parameter: str, design: Design) -> tuple[str, ...]:
    return tuple(f"{parameter}.{name}" for name in design.names)


def _problems(designs: Designs, specification: Specification) -> Iterator[str]:
    for name, design in designs.items():
        if design.random or design.repeated or design.formula.offsets:
            yield f"In fixed, '{name}' takes covariates only: no offset and no random term."
        if name in specification.random_names and "(Intercept)" not in design.names:
            yield f"'{name}' is random, so its formula in fixed needs an intercept."
