"""Where the data reject a model: fit those that would mend each departure, and propose one."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.checking import curve_errors
from simstudy.checking.departures import FITTED, ROW_ORDER, Departure
from simstudy.checking.model_tests import in_words
from simstudy.errors import SimstudyError
from simstudy.families import FAMILIES
from simstudy.families.family import Support
from simstudy.fitting.fit import fit_quietly
from simstudy.fitting.result import Fit
from simstudy.studies.mixed.pilot import model_of

_SUSPECT = 2.0  # a z score
_MOST_REMEDIES = 6
_STRONG = 10.0  # a fall in BIC
_MOST_VISITS = 15
_MOST_RATINGS = 11


class Suggestion(NamedTuple):
    """changes: the keywords of `simstudy.fit` that differ. gain: by how much BIC falls."""

    cause: str
    changes: dict[str, str]
    gain: float = 0.0
    fit: Fit | None = None


class _Remedy(NamedTuple):
    """One change of the model, and the departure that it is for."""

    cause: str
    changes: dict[str, str]


def suggest(fit: Fit, tests: pd.DataFrame) -> Suggestion:
    """The cause is the departure whose remedy alone gains most; or, if none gains, the clearest.

    A second remedy is added only where it gains much more, since one departure mimics others.
    """
    departures = tests.drop(columns="p_value").to_numpy().tolist()
    clearest = Suggestion(in_words(*departures[0]), {})
    if (base := _by_ml(fit, {})) is None:
        return clearest

    def tried(cause: str, changes: dict[str, str]) -> Suggestion:
        other = _by_ml(fit, changes)
        return Suggestion(cause, changes, _bic(base) - _bic(other) if other else -np.inf, other)

    remedies: list[_Remedy] = []
    for test, of, group, z in departures:
        if (abs(z) if Departure(test).two_sided else z) > _SUSPECT:
            for remedy in _remedies(fit, test, of, group, z):
                if all(remedy.changes != other.changes for other in remedies):
                    remedies.append(remedy)
    singles = [tried(*remedy) for remedy in remedies[:_MOST_REMEDIES]]
    # A slight gain does not explain a clearer departure that it leaves as it is.
    useful = [x for x in singles if x.gain > (0 if x.cause == clearest.cause else _STRONG)]
    if not useful:
        return clearest
    best, *others = sorted(useful, key=lambda each: -each.gain)
    compatible = (x for x in others if not x.changes.keys() & best.changes.keys())
    if second := next(compatible, None):
        both = tried(f"{best.cause}, and also {second.cause}", best.changes | second.changes)
        if both.gain > best.gain + _STRONG:
            return both
    return best


def _refitted(fit: Fit, changes: dict[str, str]) -> Fit:
    if fit.design.nonlinear:
        return curve_errors.refitted(fit, changes)
    model = {name: x for name, x in vars(model_of(fit)).items() if x is not None}
    if fit.design.distribution.linear:
        model.pop("link", None)
    model |= changes
    model["method"] = "ml" if FAMILIES[model["family"]].support is Support.REAL else "laplace"
    return fit_quietly(data=fit.data, **model)


def _by_ml(fit: Fit, changes: dict[str, str]) -> Fit | None:
    try:
        found = _refitted(fit, changes)
    except SimstudyError:
        return None
    same_rows = found.n_observations == fit.n_observations
    return found if same_rows and found.status in ("ok", "boundary") else None


def _bic(fit: Fit) -> float:
    """With the rows as the sample, for every kind of model."""
    return fit.n_parameters * np.log(fit.n_observations) - 2 * fit.loglik


def _remedies(fit: Fit, test: str, of: str, group: str, z: float) -> Iterator[_Remedy]:
    family, cause = fit.design.distribution, in_words(test, of, group, z)
    if test in ("dispersion", "zeros", "spread") and family.discrete:
        # A wider family mends these too, and it is then the family's spread that was wrong.
        why = cause if family.dispersed else in_words("dispersion", "", "", 1)
        for other in FAMILIES.values():
            if other.dispersion and other.name != family.name and other.support is family.support:
                yield _Remedy(why, {"family": other.name})
    yield from (_Remedy(cause, changes) for changes in _changes(fit, test, of, group, z))


def _changes(fit: Fit, test: str, of: str, group: str, z: float) -> Iterator[dict[str, str]]:
    design, family, formula = fit.design, fit.design.distribution, fit.formula
    if design.nonlinear:
        yield curve_errors.remedy(test, of)
        return
    others = [x for x in FAMILIES.values() if x.dispersion and x.name != family.name]
    if test == "zeros" and family.support is Support.COUNT and "zeros" not in design.further:
        if z > 0:
            yield {"zero_inflation": "~ 1"}
        terms = " + ".join(":".join(map(str, term)) or "1" for term in design.formula.fixed)
        yield {"hurdle": f"~ {terms.removeprefix('1 + ')} + (1 | {next(iter(design.groups))})"}
    if test == "spread" and of != FITTED and design.one_dispersion:
        yield {"dispersion": f"~ {of}"}
    plain = family.linear and design.weights is None and not design.repeated
    if test in ("skew", "outliers", "spread") and plain and _looks_like_ratings(design.y):
        yield {"family": "ordinal"}
    if test in ("skew", "spread") and plain and design.y.min() > 0:
        yield from ({"family": x.name} for x in others if x.support is Support.POSITIVE)
    if test == "curve":
        yield {"formula": f"{formula} + I({of}^2)"}
    if test in ("slope", "serial") and of in fit.data and group in design.by_factor:
        yield from ({"formula": each} for each in _with_structures(fit, of, group))
    if test == "slope":
        yield {"formula": _with_slope(formula, of, group)}
    if (series := design.repeated) and series.visit and test in ("serial", "spread"):
        wider = "us" if design.series_alone else "ar1h" if test == "spread" else "ad"
        yield {"formula": re.sub(rf"\b{series.structure}\(", f"{wider}(", formula)}
    elif test == "serial" and family.linear and of != ROW_ORDER:
        without = formula.replace(f" + (1 | {group})", "")
        few = of in fit.data and fit.data[of].nunique() <= _MOST_VISITS
        yield {"formula": f"{formula} + {'ar1' if few else 'sp_exp'}({of} | {group})"}
        for structure in ("ar1", "toep") if few else ("sp_exp",):
            yield {"formula": f"{without} + {structure}({of} | {group})"}


def _with_structures(fit: Fit, period: str, group: str) -> Iterator[str]:
    """In place of the group's intercept, an effect for each period."""
    rows, intercept = fit.data.iloc[fit.design.rows], f"(1 | {group})"
    if intercept not in fit.formula or not 2 < rows[period].nunique() <= _MOST_VISITS:
        return
    codes = fit.design.groups[group].codes
    shared = pd.MultiIndex.from_arrays([codes, rows[period]]).has_duplicates
    if shared or not fit.design.distribution.linear:  # or else the errors can have the structure
        for structure in ("ar1", "homcs") if shared else ("ar1",):
            yield fit.formula.replace(intercept, f"{structure}(0 + {period} | {group})")


def _looks_like_ratings(y: np.ndarray) -> bool:
    """At steps of 1 a density is nearly a probability, so the two likelihoods can be compared."""
    values = np.unique(y)
    return 2 < len(values) <= _MOST_RATINGS and np.diff(values).min() == 1 and not (y % 1).any()


def _with_slope(formula: str, term: str, group: str) -> str:
    def extended(match: re.Match[str]) -> str:
        return f"({'' if match[1] == '1' else f'{match[1]} + '}{term} | {group})"

    changed = re.sub(rf"(?<!\w)\(([^()|]+) \| {re.escape(group)}\)", extended, formula, count=1)
    return changed if changed != formula else f"{formula} + (0 + {term} | {group})"
