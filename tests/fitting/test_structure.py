"""Tests and simulations respect the model's structure, and say where they could be misread."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from simstudy import SimstudyError
from tests.checking.trial import FORMULA, trial


def test_a_covariate_with_a_random_slope_is_tested_between_the_clusters():
    data = trial(sd=4)
    data["y"] += data["x"] * np.repeat(np.random.default_rng(2).normal(size=8), 6)
    found = simstudy.fit("y ~ x + (x|g)", data).confint("between_within").loc["x"]
    slopes = [np.polyfit(own["x"], own["y"], 1)[0] for _, own in data.groupby("g")]
    assert found["df"] == 7
    assert found["p_value"] == pytest.approx(stats.ttest_1samp(slopes, 0).pvalue, rel=1e-3)
    assert simstudy.fit(FORMULA, data).confint("between_within").loc["x", "df"] == 48 - 8 - 1


@pytest.mark.long
def test_between_within_keeps_its_level_in_a_glmm_with_slopes(tmp_path):
    design = {"g": 8, "t": [-1, -0.5, 0, 0.5, 1], "i": 4}
    study = simstudy.mixed_study(
        "y ~ t + (t|g)", "poisson", method="laplace", design=design, coef=[1.5, 0], sd=[0.5, 0.5]
    )
    result = simstudy.run(study, replicates=1000, workers=1, out=tmp_path)
    rates = result.summary().query("target == 't' and measure == 'type_i_error'")
    wald, between_within = rates.set_index("method")["estimate"][["wald", "between_within"]]
    assert between_within == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 1000))
    assert wald > 0.075
    assert set(result.records(method="between_within", target="t")["df"].dropna()) == {7}


@pytest.mark.long
def test_sparsely_crossed_factors_leave_usable_degrees_of_freedom():
    rng, codes = np.random.default_rng(4), np.arange(140) % 90
    data = pd.DataFrame({"g": codes, "h": rng.permutation(codes), "x": rng.normal(size=140)})
    effects = rng.normal(size=90)[data["g"]] + rng.normal(size=90)[data["h"]]
    data["y"] = data["x"] + effects + rng.normal(size=140)
    fit = simstudy.fit("y ~ x + (1|g) + (1|h)", data)
    found, exact = fit.confint("between_within"), fit.confint("satterthwaite")
    assert found["df"].between(30, 138).all()
    assert_allclose(found[["lower", "upper"]], exact[["lower", "upper"]], atol=0.01)


@pytest.mark.long
def test_a_contrast_must_be_estimable_and_may_name_a_dropped_column(shared):
    fit = simstudy.fit("y ~ v * t + (1|blk)", shared / "cases/empty_cell.csv")
    with pytest.raises(SimstudyError, match="'tlate' is not estimable"):
        fit.contrast({"tlate": 1})
    found = fit.contrast({"tlate": 1, "vC:tlate": 1})
    assert_allclose(found[["estimate", "se"]], [[4.8245, 0.2527]], atol=5e-5)


@pytest.mark.long
def test_the_zeros_take_an_offset(shared):
    formula, zeros = "y ~ x + offset(log(t)) + (1|g)", "~ x + offset(-log(t))"
    data = shared / "cases/zero_offset.csv"
    fit = simstudy.fit(formula, data, "poisson", "laplace", zero_inflation=zeros)
    assert fit.loglik == pytest.approx(-505.0988, abs=1e-4)
    assert_allclose(fit.zero_coef, [-0.23615, 1.06608], atol=5e-5)


@pytest.mark.long
def test_a_draw_of_a_proportion_can_be_refitted(shared):
    data = pd.read_csv(shared / "data/cbpp.csv").eval("share = incidence / size")
    fit = simstudy.fit("share ~ factor(period) + (1|herd)", data, "binomial", weights="size")
    counts, shares = fit.simulate()[0], fit.simulate(scale="response")[0]
    assert counts.max() > 1
    assert_allclose(shares * data["size"], counts)
    assert_allclose(fit.refit(data.assign(share=shares)).design.y, counts)
    with pytest.raises(SimstudyError, match="scale="):
        fit.refit(data.assign(share=counts))


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(SimstudyError, match="the limit is 50,000,000"):
        simstudy.fit(FORMULA, trial()).simulate(10**9)


@pytest.mark.long
def test_gamma_weights_count_rows_and_a_remark_says_so():
    data = trial().assign(w=np.tile([1, 3], 24))
    fit = simstudy.fit("y ~ x", data, "gamma", weights="w")
    repeated = simstudy.fit("y ~ x", data.loc[data.index.repeat(data["w"])], "gamma")
    assert_allclose(fit.se, repeated.se, rtol=1e-5)
    assert "as in glmmTMB" in str(fit)
    assert not repeated.remarks


@pytest.mark.long
def test_a_new_sites_mean_is_said_to_be_the_typical_sites(shared, caplog):
    fit = simstudy.fit("count ~ mined + (1|site)", shared / "data/salamanders.csv", "poisson")
    fit.predict({"site": "VF-1", "mined": "yes"}, target="mean", method="laplace")
    assert not caplog.text
    found = fit.predict({"site": "new", "mined": "no"}, target="mean", method="laplace")
    assert found["estimate"].item() == pytest.approx(np.exp(fit.coef.iloc[0]), rel=0.02)
    assert "a typical level's mean" in caplog.text
    assert "population_mean" in caplog.text
