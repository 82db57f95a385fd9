"""A small fit of every kind of model. The tests of the design run on each of them."""

from functools import cache
from itertools import chain

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.methods.analysis import Analysis
from simstudy.methods.quantity import TARGETS

LIMITS = ["estimate", "lower", "upper"]
LEVEL = 0.8
FEW_DRAWS = {"bootstrap": 39, "draws": 50, "hpd_draws": 500}


def _table():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(1, 13), 4)
    data = pd.DataFrame({"g": g, "x": np.tile([1.0, 2.0, 3.0, 4.0], 12), "one": 1})
    effect = rng.normal(size=12)[g - 1]
    return data.assign(
        real=1 + 0.5 * data.x + effect + rng.normal(size=48),
        count=rng.poisson(np.exp(1 + 0.2 * data.x + 0.6 * effect)),
        positive=rng.gamma(8, np.exp(0.2 * data.x + 0.6 * effect) / 8),
        curved=(5 + effect) * (1 - np.exp(-0.6 * data.x)) + 0.2 * rng.normal(size=48),
        rating=np.digitize(0.4 * data.x + effect + rng.logistic(size=48), [0, 1, 2]),
        visits=(1 + rng.poisson(np.exp(0.2 * data.x + 0.6 * effect))) * (rng.random(48) < 0.7),
        half=1 * (data.x > 2),
    )


DATA = _table()
FORMULAS = {
    "lm": ("real ~ x", "gaussian"),
    "lmm": ("real ~ x + (1|g)", "gaussian"),
    "mmrm": ("real ~ x + cs(x|g)", "gaussian"),
    "serial": ("real ~ x + (1|g) + ar1(x|g)", "gaussian"),
    "glm": ("count ~ x", "poisson"),
    "glmm": ("count ~ x + (1|g)", "poisson"),
    "general_glmm": ("positive ~ x + (1|g)", "gamma"),
}
VARIANTS = {
    "ordinal": ("rating ~ x + (1|g)", "ordinal", {}),
    "hurdle": ("visits ~ x + (1|g)", "poisson", {"hurdle": "~ x"}),
    "structured": ("real ~ x + homcs(0 + half|g)", "gaussian", {}),
}
"""Each has the class of one of the `KINDS`."""
NAMES = [*FORMULAS, "meta_analysis", "nonlinear"]
KINDS = [*NAMES, "unequal", "gee"]
"""A GEE cannot be the truth of a study, so tests/methods/test_by_cluster.py has its tests. A
meta-analysis runs all the code of `unequal`."""
_QUICK = ("lm", "glm")
EVERY_MODEL = pytest.mark.parametrize(
    "name",
    [x if x in _QUICK else pytest.param(x, marks=pytest.mark.long) for x in [*NAMES, *VARIANTS]],
)


@cache
def fitted(name):
    if name in FORMULAS:
        return simstudy.fit(FORMULAS[name][0], DATA, FORMULAS[name][1])
    if name in VARIANTS:
        formula, family, keywords = VARIANTS[name]
        return simstudy.fit(formula, DATA, family, **keywords)
    if name == "meta_analysis":
        return simstudy.fit("real ~ x + (1|g)", DATA, variances="one")
    if name == "unequal":
        return simstudy.fit("real ~ x + (1|g)", DATA, dispersion="~ x")
    if name == "gee":
        return simstudy.fit("count ~ arm + x", DATA.assign(arm=DATA.g % 2), "poisson", cluster="g")
    start = {"a": 5, "b": 0.5}
    return simstudy.fit_nonlinear(
        "curved ~ a * (1 - exp(-b * x))", DATA, group="g", start=start, random="a"
    )


def intervals_of(fit):
    """Those of the registry."""
    return {target: methods for target, methods in fit.intervals.items() if target in TARGETS}


def methods_of(fit):
    return list(dict.fromkeys([*fit.tests, *chain(*intervals_of(fit).values())]))


def few_draws(fit, method):
    return {x: FEW_DRAWS[x] for x in fit._methods.options_of(method) if x in FEW_DRAWS}


def answers(fit, method, rows):
    """All that a method gives, by the target."""
    options, found = few_draws(fit, method), {}
    if method in fit.tests:
        found["coefficient"] = fit.confint(method, LEVEL, **options)[[*LIMITS, "p_value"]]
    for target, methods in intervals_of(fit).items():
        if method in methods:
            found[target] = fit.predict(rows, LEVEL, target=target, method=method, **options)[
                LIMITS
            ]
    return found


def with_one_key(monkeypatch):
    """So that a study and a fit draw the same random numbers."""
    answer = Analysis.answer

    def keyless(analysis, entries, keys, settings):
        return answer(analysis, entries, 0 * keys, settings)

    monkeypatch.setattr(Analysis, "answer", keyless)
