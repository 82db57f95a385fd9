"""The data have the distribution that was asked for, and mistakes are reported together."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from simstudy.cli.main import main
from simstudy.numerics.threefry import from_seed, split
from tests.checking.trial import FORMULA, trial

SETS = 4000
KEYS = split(from_seed(1), SETS)[:, 0]
TIMES = np.array([0.0, 1, 3])
DESIGN = {"g": 2, "t": TIMES.tolist()}


def drawn(formula, keywords, **settings):
    study = simstudy.mixed_study(formula, **{"design": DESIGN, "coef": [1, 2]} | keywords)
    return study.simulate(KEYS, **settings)


@pytest.mark.parametrize(
    ("formula", "keywords", "covariance"),
    [
        ("y ~ t + (1|g)", {"icc": 0.2, "residual_sd": 2}, 1 + 4 * np.eye(3)),
        (
            "y ~ t + (t|g)",
            {"sd": [1, 2], "corr": -0.5, "residual_sd": 1, "effects": "skewed"},
            1 - np.add.outer(TIMES, TIMES) + 4 * np.outer(TIMES, TIMES) + np.eye(3),
        ),
        (
            "y ~ t + sp_exp(t|g)",
            {"sd": 2, "corr": 0.7},
            4 * 0.7 ** np.abs(np.subtract.outer(TIMES, TIMES)),
        ),
    ],
)
def test_means_and_covariances(formula, keywords, covariance):
    data, truth = drawn(formula, keywords)
    root = np.linalg.cholesky(np.kron(np.eye(2), covariance))
    white = np.linalg.solve(root, (data.y - np.tile(1 + 2 * TIMES, 2)).T)
    assert_allclose(white.mean(1), 0, atol=4 / np.sqrt(SETS))
    assert_allclose(np.cov(white), np.eye(6), atol=8 / np.sqrt(SETS))
    assert_allclose(truth["y_new"].var(0), covariance[2, 2], rtol=0.15)
    assert abs(np.corrcoef(truth["y_new"][:, 0], data.y[:, 2])[0, 1]) < 0.06
    assert (stats.skew(data.y[:, 2]) > 0.3) == ("effects" in keywords)


def test_a_known_clusters_targets_share_its_effect():
    data, truth = drawn("y ~ t + (1|g)", {"family": "poisson", "coef": [1, 0.2], "sd": 0.5})
    assert_allclose(truth["mu"], np.exp(truth["w"]))
    assert_allclose([truth["w"].mean(), truth["w"].std()], [1.6, 0.5], atol=0.02)
    for counts in data.y[:, [2, 5]], truth["y"]:
        assert ((counts - truth["mu"]) ** 2 / truth["mu"]).mean() == pytest.approx(1, abs=0.06)


def test_dropouts_never_return():
    keywords = {"sd": 1, "residual_sd": 1, "missing": {"dropout": "rate", "by": "g"}}
    seen = drawn("y ~ t + (1|g)", keywords | {"parameters": {"rate": 0.3}}, rate=0.2)[0].seen
    assert_allclose(seen.mean(0), np.tile([1, 0.8, 0.64], 2), atol=0.03)
    assert (np.diff(1 * seen.reshape(-1, 3)) <= 0).all()


def test_a_pilot_gives_the_truth_and_can_be_resized(run):
    fit = simstudy.fit(FORMULA, trial())
    study = simstudy.mixed_study(fit, coef={"x": "effect"}, parameters={"effect": 0.0})
    data, truth = run(study, clusters=11, size=3, replicates=2).replay(1)
    assert data.groupby("g").size().tolist() == [3] * 11
    assert set(data["x"]) == {0, 2, 4}
    assert (truth["x"], truth["(Intercept)"]) == (0, pytest.approx(fit.coef.iloc[0], rel=1e-6))
    y = study.simulate(KEYS, clusters=8, size=None, effect=0.0)[0].y
    assert y.var() == pytest.approx((fit.variance_components["sd"] ** 2).sum(), rel=0.03)


def test_mistakes_are_reported_together():
    with pytest.raises(simstudy.SimstudyError) as caught:
        simstudy.mixed_study(
            "y ~ t + dose + (t|g)",
            design=DESIGN,
            coef={"(Intercept)": 1, "time": 2, "dose": "efect"},
            corr={"g": 1.5},
            parameters={"effect": 1.0},
        )
    for words in ["'dose'", "'time'", "Did you mean 'effect'", "residual_sd", "sd lacks", "1.5"]:
        assert words in str(caught.value)


def test_a_yaml_file_needs_no_python(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"g": np.repeat(list("abcdef"), 3), "t": [0, 1, 2] * 6}).to_csv("rows.csv")
    (tmp_path / "mine.yaml").write_text(
        "formula: y ~ t + (1|g)\ndesign: rows.csv\ncoef: {(Intercept): 0, t: b}\nsd: {g: 1}\n"
        "residual_sd: 1e-1\nparameters: {b: [0, 5.0]}\nreplicates: 20\nworkers: 1"
    )
    assert main(["+scenario=mine.yaml"]) == 0
    assert "type I error" in capsys.readouterr().out
    assert simstudy.load("runs/mine").records(target="t", b=5)["p_value"].max() < 1e-9


@pytest.mark.long
def test_conformal_holds_where_a_slope_is_missing(run):
    study = simstudy.mixed_study(
        "y ~ t + (t|g)",
        design={"g": 24, "t": [0, 1, 2, 3, 4]},
        coef=[0, 1],
        sd=[1, 0.5],
        residual_sd=1,
        at=np.arange(24) * 5 + np.arange(24) % 5,
        analyses={"flat": "y ~ t + (1|g)"},
    )
    rows = run(study, methods=["flat.conformal"], replicates=100).summary()
    rows = rows[rows["measure"] == "coverage"]
    assert rows["target"].tolist() == ["y", "y_new"]
    assert rows["estimate"].between(0.93, 0.98).all()


@pytest.mark.long
def test_conformal_holds_where_a_series_has_the_wrong_covariance(run):
    study = simstudy.mixed_study(
        "y ~ t + us(t|g)",
        design={"g": 30, "t": [0, 1, 2, 3]},
        coef=[0, 1],
        sd=[1, 1.5, 2, 3],
        corr=0.5,
        errors="skewed",
        analyses={"cs": "y ~ t + cs(t|g)"},
    )
    result = run(study, methods=["cs.conformal", "cs.plugin"], replicates=100)
    rows = result.summary().query("measure == 'coverage'").set_index("method")["estimate"]
    assert (rows["cs.plugin"] < 0.92).all()
    assert rows["cs.conformal"].between(0.925, 0.98).all()
    data = result.replay(0)[0]
    hidden = data.assign(y=data["y"].where(data["t"] < 3))[:4]
    limits = simstudy.fit("y ~ t + cs(t|g)", data).predict(hidden, method="conformal")
    assert (limits["upper"] > limits["lower"]).tolist() == [False, False, False, True]
    with pytest.raises(simstudy.SimstudyError, match="needs 19 subjects"):
        simstudy.fit("y ~ t + cs(t|g)", data[:40]).predict(hidden, method="conformal")


@pytest.mark.long
def test_conformal_holds_where_serial_errors_beside_effects_are_unequal(run):
    study = simstudy.mixed_study(
        "y ~ t + (1|g) + ar1h(t|g)",
        design={"g": 30, "t": [0, 1, 2, 3]},
        coef=[0, 1],
        sd=1,
        residual_sd=[1, 1.5, 2, 3],
        corr={"residual": 0.5},
        analyses={"equal": "y ~ t + (1|g) + ar1(t|g)"},
    )
    rows = run(study, methods=["equal.conformal", "equal.normal"], replicates=100).summary()
    rows = rows.query("measure == 'coverage' and target in ['y', 'y_new']").set_index("method")
    assert (rows.estimate["equal.normal"] < 0.92).all()
    assert rows.estimate["equal.conformal"].between(0.925, 0.98).all()


def test_a_study_with_no_parameters_prints_every_target_and_warns_of_another_scale(run):
    study = simstudy.mixed_study(
        "y ~ t",
        "poisson",
        design={"g": 4, "t": [0, 1, 2]},
        coef=[1, 0.5],
        analyses={"linear": {"family": "gaussian"}},
    )
    said = " ".join(str(run(study, replicates=8)).split())
    assert said.startswith("8 replicates target method")
    assert " (Intercept) linear.wald " in said
    assert " t linear.wald " in said
    assert "The coefficients of 'linear' are on another scale" in said


def test_a_formula_s_remarks_come_with_the_results_and_with_a_mistake_in_coef(run):
    model = {"design": {"g": 4, "t": [0, 1, 2]}, "residual_sd": 1}
    remark = r"The aliased column 'I\(2 ?\* ?t\)' is dropped"
    with pytest.raises(simstudy.SimstudyError, match=remark):
        simstudy.mixed_study("y ~ t + I(2 * t)", coef=[1, 1, 1], **model)
    study = simstudy.mixed_study("y ~ t", coef=[1, 1], analyses={"a": "y ~ t + I(2 * t)"}, **model)
    assert re.search(remark, " ".join(str(run(study, replicates=8)).split()))


def test_a_formula_s_remarks_are_said_once_for_an_own_simulator(caplog):
    rng, t = np.random.default_rng(1), np.arange(6.0)
    wald = simstudy.mixed_methods("y ~ t + twice")["wald"]
    for _ in range(2):
        block = [{"y": t + rng.normal(size=6), "t": t, "twice": 2 * t} for _ in range(4)]
        wald(block, KEYS[:4], {"t": np.ones(4)}, 0.95)
    assert caplog.text.count("The aliased column 'twice' is dropped") == 1
