"""Tests of coefficients, against lmerTest, pbkrtest, lme4 and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy

_RNG = np.random.default_rng(5)
TRIAL = pd.DataFrame({"g": np.repeat(range(12), 6), "t": np.tile(range(6), 12)})
TRIAL["arm"] = np.array(["a", "b", "c"])[TRIAL.g % 3]
TRIAL["y"] = _RNG.normal(size=12)[TRIAL.g] + _RNG.normal(size=72) + 0.2 * TRIAL.t


@pytest.mark.parametrize("place", range(3))
def test_small_sample_tests_are_rs(shared, place):
    theirs = json.loads((shared / "reference/small_sample_tests.json").read_text())[place]
    fit = simstudy.fit(theirs["formula"], shared / f"data/{theirs['data']}.csv")
    for method in "satterthwaite", "kenward_roger":
        for name in "se", "df":
            np.testing.assert_allclose(fit.confint(method)[name], theirs[method][name], rtol=0.01)
    profile = fit.confint("profile")
    for name in "lower", "upper":
        assert (np.abs(profile[name] - theirs["profile"][name]) < 0.02 * fit.se).all()


@pytest.mark.parametrize("method", ["satterthwaite", "kenward_roger", "between_within"])
def test_a_balanced_trial_has_the_f_test_of_its_cluster_means(method):
    means = TRIAL.groupby(["arm", "g"]).y.mean()
    exact = stats.f_oneway(*(means[arm] for arm in "abc"))
    table = simstudy.fit("y ~ arm + t + (1|g)", TRIAL).anova(method=method)
    assert table.loc["arm", ["statistic", "p_value"]].tolist() == pytest.approx(exact, rel=1e-4)
    assert table["df"].tolist() == pytest.approx([9, 59], rel=1e-3)


def test_a_contrast_is_a_coefficient_of_another_coding():
    fit = simstudy.fit("y ~ arm + t + (1|g)", TRIAL)
    other = simstudy.fit("y ~ arm + t + (1|g)", TRIAL.replace({"arm": {"a": "z"}}))
    found = fit.contrast({"armc": 1, "armb": -1}).iloc[0]
    np.testing.assert_allclose(found, other.confint().loc["armc"], rtol=1e-4)
    drawn = fit.contrast({"armc": 1, "armb": -1}, "parametric_bootstrap", bootstrap=3999).iloc[0]
    assert abs(drawn["upper"] - found["upper"]) < 0.2 * found["se"]


def test_nested_fits_are_compared_by_maximum_likelihood():
    small, large = (simstudy.fit(f"y ~ {x} + (1|g)", TRIAL) for x in ("arm", "arm + t"))
    ml = [simstudy.fit(each.formula, TRIAL, method="ml").loglik for each in (small, large)]
    assert large.anova(small)["statistic"].iloc[1] == pytest.approx(2 * (ml[1] - ml[0]))
    with pytest.raises(simstudy.SimstudyError, match="nested"):
        simstudy.fit("y ~ t + (1|g)", TRIAL).anova(small)
