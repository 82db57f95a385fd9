"""What `fit` refuses, a study refuses in the same words, before it runs."""

from itertools import chain

import pytest

import simstudy
from tests.design.examples import DATA, fitted

TABLE = DATA.assign(row=range(len(DATA)), yes=DATA["count"] % 2)
COUNTS = {"family": "poisson"}
CASES = {
    "lm": [("real ~ factor(row)", TABLE, {}), ("real ~ x", TABLE, {"method": "pl"})],
    "lmm": [("real ~ x + (1|row)", TABLE, {}), ("real ~ x + (1|one)", TABLE, {})],
    "mmrm": [
        ("real ~ 1 + us(x|g)", TABLE[TABLE.x != 1 + TABLE.g % 2], {}),
        ("real ~ 1 + cs(one|g)", TABLE, {}),
        ("count ~ x + cs(x|g)", TABLE, COUNTS),
    ],
    "glm": [("positive ~ factor(row)", TABLE, {"family": "gamma"})],
    "glmm": [
        ("yes ~ x + (1|row)", TABLE, {"family": "binomial"}),
        ("count ~ x + (1|g)", TABLE, COUNTS | {"link": "probit"}),
    ],
    "general_glmm": [
        ("yes ~ x + (1|g)", TABLE, {"family": "betabinomial"}),
        ("count ~ 1 + (1|g) + (1|x)", TABLE, COUNTS | {"method": "quadrature"}),
        ("count ~ x + (x|g)", TABLE, COUNTS | {"method": "pl"}),
    ],
}


def problems(call, *given, **keywords):
    with pytest.raises(simstudy.SimstudyError) as refusal:
        call(*given, **keywords)
    return refusal.value.problems


@pytest.mark.parametrize(("formula", "table", "keywords"), list(chain(*CASES.values())))
def test_a_formula_is_refused_in_the_same_words(formula, table, keywords):
    expected = problems(simstudy.fit, formula, table, **keywords)
    found = problems(simstudy.mixed_study, formula, design=table, **keywords)
    assert set(expected) <= set(found)


@pytest.mark.long
def test_a_curve_is_refused_in_the_same_words():
    fit, table = fitted("nonlinear"), DATA[DATA.x == 1 + DATA.g % 4]
    assert problems(fit.refit, table) == problems(simstudy.mixed_study, fit, design=table)
