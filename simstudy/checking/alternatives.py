"""Where the data reject a model: fit those that would mend each departure, and keep the best."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.checking.departures import ROW_ORDER
from simstudy.checking.model_tests import in_words
from simstudy.errors import SimstudyError
from simstudy.families import FAMILIES
from simstudy.families.family import Support
from simstudy.fitting.fit import fit_quietly
from simstudy.fitting.result import Fit
from simstudy.studies.mixed.pilot import model_of

_SUSPECT = 2.0  # a z score
_MOST_DEPARTURES = 5
_MOST_VISITS = 15


class Suggestion(NamedTuple):
    """changes: the keywords of `simstudy.fit` that differ. gain: by how much BIC falls."""

    cause: str
    changes: dict[str, str]
    gain: float = 0.0
    fit: Fit | None = None


def suggest(fit: Fit, tests: pd.DataFrame) -> Suggestion:
    """The likeliest cause is the one whose remedy gains most; or, if none gains, the clearest."""
    departures = tests.drop(columns="p_value").head(_MOST_DEPARTURES).to_numpy().tolist()
    best, tried = Suggestion(in_words(*departures[0]), {}), []
    model = vars(model_of(fit)) | {"method": None}
    model["link"] = None if fit.design.distribution.linear else model["link"]
    base = _by_ml(fit, model)
    for test, of, group, z in departures:
        for changes in _remedies(fit, test, of, group, z) if base and abs(z) > _SUSPECT else ():
            if changes in tried:
                continue
            tried.append(changes)
            other = _by_ml(fit, model | changes)
            if other and base and (gain := _bic(base) - _bic(other)) > best.gain:
                best = Suggestion(in_words(test, of, group, z), changes, gain, other)
    return best


def _by_ml(fit: Fit, model: dict[str, Any]) -> Fit | None:
    try:
        method = "ml" if FAMILIES[model["family"]].support is Support.REAL else "laplace"
        found = fit_quietly(data=fit.data, **model | {"method": method})
    except SimstudyError:
        return None
    same_rows = found.n_observations == fit.n_observations
    return found if same_rows and found.status in ("ok", "boundary") else None


def _bic(fit: Fit) -> float:
    """With the rows as the sample, for every kind of model."""
    return fit.n_parameters * np.log(fit.n_observations) - 2 * fit.loglik


def _remedies(fit: Fit, test: str, of: str, group: str, z: float) -> Iterator[dict[str, str]]:
    design, family, formula = fit.design, fit.design.distribution, fit.formula
    others = [x for x in FAMILIES.values() if x.dispersion and x.name != family.name]
    if test in ("dispersion", "zeros", "spread") and family.discrete:
        wider = [{"family": x.name} for x in others if x.support is family.support]
        if test == "zeros" and z > 0 and family.support is Support.COUNT and not design.further:
            yield {"zero_inflation": "~ 1"}
            yield from (each | {"zero_inflation": "~ 1"} for each in wider[:1])
        if test == "dispersion" or family.dispersed:
            yield from wider
    plain = family.linear and design.weights is None and not design.repeated
    if test in ("skew", "spread") and plain and design.y.min() > 0:
        yield from ({"family": x.name} for x in others if x.support is Support.POSITIVE)
    if test == "curve":
        yield {"formula": f"{formula} + I({of}^2)"}
    if test == "slope":
        yield {"formula": _with_slope(formula, of, group)}
    if design.repeated and design.repeated.visit and test in ("serial", "spread"):
        yield {"formula": re.sub(rf"\b{design.repeated.structure}\(", "us(", formula)}
    elif test == "serial" and family.linear and of != ROW_ORDER:
        without = formula.replace(f" + (1 | {group})", "")
        few = of in fit.data and fit.data[of].nunique() <= _MOST_VISITS
        for structure in ("ar1", "toep") if few else ("sp_exp",):
            yield {"formula": f"{without} + {structure}({of} | {group})"}


def _with_slope(formula: str, term: str, group: str) -> str:
    def extended(match: re.Match[str]) -> str:
        return f"({'' if match[1] == '1' else f'{match[1]} + '}{term} | {group})"

    changed = re.sub(rf"\(([^()|]+) \| {re.escape(group)}\)", extended, formula, count=1)
    return changed if changed != formula else f"{formula} + (0 + {term} | {group})"
