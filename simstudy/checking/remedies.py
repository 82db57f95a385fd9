"""The changes of a formula's model that may mend each departure."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from simstudy.checking.departures import FITTED, ROW_ORDER
from simstudy.families import FAMILIES
from simstudy.families.family import Support
from simstudy.fitting.fit import fit_quietly
from simstudy.fitting.result import Fit
from simstudy.studies.mixed.pilot import model_of

_MOST_VISITS = 15
_MOST_RATINGS = 11


def refitted(fit: Fit, changes: dict[str, str]) -> Fit:
    model = {name: x for name, x in vars(model_of(fit)).items() if x is not None}
    if fit.design.distribution.linear:
        model.pop("link", None)
    model |= changes
    model["method"] = "ml" if FAMILIES[model["family"]].support is Support.REAL else "laplace"
    return fit_quietly(data=fit.data, **model)


def changes(fit: Fit, test: str, of: str, group: str, z: float) -> Iterator[dict[str, str]]:
    """As keywords of `simstudy.fit`."""
    design, family, formula = fit.design, fit.design.distribution, fit.formula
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
