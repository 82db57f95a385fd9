import html
import re
import tempfile

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.analysis.findings_file import read_findings
from simstudy.checking.formula_models import own_design
from simstudy.checking.held_out import Trial, leave_groups_out, leave_rows_out
from simstudy.numerics.threefry import from_seed, split
from tests.checking.trial import CURVE, FORMULA, GROUPS, growth, trial
from tests.fitting import test_mmrm


@pytest.fixture(scope="module")
def flat():
    """Data whose group means are equal, so that the variance is estimated as 0."""
    data = trial(sd=0)
    return data.assign(y=data["y"] - data.groupby("g")["y"].transform("mean"))


@pytest.fixture(scope="module")
def checked(flat, tmp_path_factory):
    folder = tmp_path_factory.mktemp("empty")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(tempfile, "tempdir", str(folder))
        findings = simstudy.check(
            FORMULA, flat, methods=["normal", "lr"], replicates=512, workers=1
        )
    return findings, folder


def test_nothing_is_left_behind(checked):
    assert not list(checked[1].iterdir())


def test_a_variance_estimated_as_zero_is_not_the_only_one_tried(checked):
    findings = checked[0]
    assert findings.fit.status == "boundary"
    assert findings.summary()["sd"].min() == 0 < findings.summary()["sd"].max()


def test_an_exact_interval_covers_at_its_level(checked):
    # Without group effects, the regression interval is exact.
    rows = checked[0].summary().query("sd == 0 and method == 'lr' and measure == 'coverage'")
    assert len(rows)
    assert (abs(rows["estimate"] - 0.95) < 3.5 * rows["mcse"]).all()


def test_the_words_agree_with_the_tables(checked):
    findings, text = checked[0], " ".join(str(checked[0]).split())
    assert "assumes that the model is true" in text
    assert "leaving out each g in turn" in text
    assert len(str(findings).splitlines()) <= 32
    assert str(findings).index("In short") < str(findings).index("The simulation")
    assert "by thirds of" not in text
    assert "by thirds of" in findings.details()
    for target, best in findings.best.items():
        rows = findings.verdicts[findings.verdicts["target"] == target]
        holding = rows.loc[rows["verdict"] == "holds", "method"].tolist()
        assert best in holding or (best is None and not holding)
        assert f"for {findings._design.targets[target]}: {best or 'none'}" in text


def test_leaving_out_equals_a_loop_by_hand():
    data = trial()
    covered, widths = [], []
    for _, held in data.groupby("g"):
        limits = simstudy.fit(FORMULA, data.drop(held.index)).predict(held.drop(columns="y"), 0.6)
        covered.append(held["y"].between(limits["lower"], limits["upper"]).mean())
        widths.append((limits["upper"] - limits["lower"]).mean())
    found = leave_groups_out(simstudy.fit(FORMULA, data), Trial(["normal"], 0.6), 60).table.iloc[0]
    assert found["coverage"] == pytest.approx(np.mean(covered))
    assert found["width"] == pytest.approx(np.mean(widths))
    assert found["coverage_se"] == pytest.approx(np.std(covered) / np.sqrt(GROUPS), rel=0.1)


def test_held_out_rows_cover_at_the_level_in_every_third():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(range(40), 10), "x": rng.normal(size=400)})
    data["y"] = data["x"] + 3 * rng.normal(size=40)[data["g"]] + rng.normal(size=400)
    held = leave_rows_out(simstudy.fit(FORMULA, data), Trial(["normal"], 0.8))
    found = held.table.iloc[0]
    assert found["observations"] == 400
    assert found["width"] == pytest.approx(2 * 1.2816 * np.sqrt(1 + 1 / 8), rel=0.1)
    assert set(held.thirds["by"]) == {"the fitted value", "x"}
    assert held.thirds["coverage"].between(0.68, 0.92).all()
    assert not held.thirds["short"].any()


@pytest.mark.long
def test_it_scores_the_interval_that_predict_gives(shared):
    fit = simstudy.fit("diameter ~ 1 + (1|plate) + (1|sample)", shared / "data/penicillin.csv")
    findings = simstudy.check(fit, methods=["normal", "satterthwaite"], leave_out=0, workers=1)
    limits, widths = fit.predict(fit.data), findings.verdicts.set_index("target")["width"]
    assert widths["y_seen"] == pytest.approx((limits["upper"] - limits["lower"]).mean(), rel=0.03)
    assert findings.best["(Intercept)"] in ("satterthwaite", None)
    counts = findings.summary().groupby("method")["n_replicates"].max()
    assert counts["normal"] < 1000


@pytest.mark.long
@pytest.mark.parametrize(
    ("file", "formula", "family", "cause", "remedy"),
    [
        ("overdispersed", FORMULA, "poisson", "overdispersion", "family='negbin'"),
        ("fanning", "y ~ t + (1|g)", "gaussian", "a slope of t", "formula='y ~ t + (t | g)'"),
    ],
)
def test_a_wrong_model_is_rejected_first(shared, file, formula, family, cause, remedy):
    fit = simstudy.fit(formula, shared / f"cases/{file}.csv", family)
    plain = "normal" if family == "gaussian" else "quadrature"
    findings = simstudy.check(fit, methods=[plain, "conformal"], replicates=8, workers=1)
    closing = " ".join(str(findings).partition("In short")[2].split())
    assert findings.adequate is False
    assert closing.startswith(f", the data reject this model. The likely cause is {cause}")
    assert remedy in closing
    assert "known groups: conformal held" in closing
    assert findings.alternative.loglik > fit.loglik + 100
    thirds = findings.held_out_by.groupby("method")["coverage"].min()
    assert thirds[plain] < 0.75
    assert thirds["conformal"] >= 0.85


@pytest.mark.long
def test_the_report_leads_with_the_model_and_gives_the_one_command(tmp_path):
    data, out = trial(), tmp_path / "store"
    data["y"] += (data["x"] - 2.5) ** 2
    keys = {"methods": ["normal"], "replicates": 8, "leave_out": 3, "out": str(out)}
    findings = simstudy.check(FORMULA, data, workers=1, **keys)
    page = html.unescape(re.sub("<[^>]*>", "", simstudy.report(out).read_text().split("<main>")[1]))
    order = [
        "The data reject this model. The likely cause is a curve in x. Try formula=",
        "What to do",
        "shows a missing curve",
        "Coverage of held-out groups",
        "Intervals, if the model were true",
        "which assume that the model is true",
    ]
    assert [page.index(words) for words in order] == sorted(map(page.index, order))
    command = read_findings(out).command
    assert command in page
    assert str(eval(command, {"simstudy": simstudy, "data": data})) == str(findings)

    profile = findings._real.examined.profiles["mean", "x"]
    residuals = findings.fit.residuals() / findings.fit.variance_components["sd"].iloc[-1]
    by_hand = residuals[data["x"].sort_values(kind="stable").index].to_numpy().reshape(8, 6).mean(1)
    np.testing.assert_allclose(profile.real, by_hand, rtol=0.05, atol=0.02)
    assert profile.real[0] > profile.high[0] > 0 > profile.low[3] > profile.real[3]


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "family", "targets"),
    [
        ("y ~ x + cs(x|g)", "gaussian", ["y_missing", "mean"]),
        ("count ~ x + (x|g)", "poisson", ["mu", "mu_new", "y_seen"]),
    ],
)
def test_other_kinds_of_model(formula, family, targets):
    data = trial()
    data["count"] = np.random.default_rng(1).poisson(np.exp(1 + 0.2 * data["x"]))
    findings = simstudy.check(formula, data, family, replicates=64, leave_out=3, workers=1)
    assert findings.adequate
    assert list(findings.best) == [*targets, "(Intercept)", "x"]
    assert findings.verdicts["lowest_coverage"].between(0.6, 1).all()


def test_a_series_is_simulated_with_its_covariance_and_its_gaps():
    fit = simstudy.fit(test_mmrm.FORMULA, test_mmrm.DATA)
    design = own_design(fit)
    estimate, lower, upper = design.values
    assert lower < estimate < upper
    data, truth = design.study.simulate(split(from_seed(1), 500)[:, 0], correlation=estimate)
    assert (data.seen == test_mmrm.SEEN).all()
    errors = (data.y - data.y.mean(0)).reshape(-1, 3)
    np.testing.assert_allclose(np.cov(errors.T), fit.covariance, rtol=0.1)
    noise = fit.predict(method="plugin")["se"] ** 2
    spread = (truth["y_missing"] - truth["mean"]).var(0)
    np.testing.assert_allclose(spread, noise, rtol=4 * np.sqrt(2 / 500))


def test_later_visits_are_predicted_from_earlier_ones():
    data, formula = trial().sample(frac=1, random_state=1), "y ~ x + cs(x|g)"
    covered, widths = [], []
    for _, held in data.groupby("g"):
        blind, late = held.assign(y=held["y"].where(held["x"] < 3)), held["x"] >= 3
        limits = simstudy.fit(formula, data.drop(held.index)).predict(blind, 0.6, method="plugin")
        covered.append(held["y"].between(limits["lower"], limits["upper"])[late].mean())
        widths.append((limits["upper"] - limits["lower"])[late].mean())
    found = leave_groups_out(simstudy.fit(formula, data), Trial(["plugin"], 0.6), 60).table.iloc[0]
    assert [found["coverage"], found["width"]] == pytest.approx([np.mean(covered), np.mean(widths)])


def test_a_curves_later_half_is_predicted_from_its_earlier_half():
    data = growth()
    fit = simstudy.fit_nonlinear(CURVE, data, group="plot", start={"a": 15, "b": 0.2}, random="a")
    covered = []
    for _, held in data.groupby("plot"):
        early, late = held.query("age <= 10"), held.query("age > 10")
        limits = fit.refit(data.drop(held.index)).predict(late, 0.6, observed=early)
        covered.append(late["y"].between(limits["lower"], limits["upper"]).mean())
    found = leave_groups_out(fit, Trial(["normal"], 0.6), 60).table.iloc[0]
    assert (found["observations"], found["coverage"]) == (24, pytest.approx(np.mean(covered)))


def test_a_group_that_the_model_cannot_do_without_is_reported():
    data = trial()
    data["x"] = data["g"] == "a"
    held = leave_groups_out(simstudy.fit(FORMULA, data), Trial(["normal"], 0.95), 60)
    assert (held.tried, len(held.skipped)) == (GROUPS, 1)
    assert "None of these rows is estimable" in held.skipped[0]


def test_a_method_that_fails_alone_misses_and_spoils_no_other():
    # At this level, quantiles need more residuals than the data have.
    held = leave_groups_out(simstudy.fit(FORMULA, trial()), Trial(["normal", "ols"], 0.99), 3)
    assert not held.skipped
    assert held.table["coverage"].tolist() == [pytest.approx(1, abs=0.2), 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["normall"]}, "Did you mean 'normal'"),
        ({"level": 95}, "level must lie between 0 and 1"),
        ({"leave_out": -1}, "leave_out must be"),
        ({"replicates": 0}, "replicates"),
        ({"sd": 3}, "Unknown option 'sd'"),
        ({"data": trial()}, "or a fit alone"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        simstudy.check(simstudy.fit(FORMULA, trial()), **options)
