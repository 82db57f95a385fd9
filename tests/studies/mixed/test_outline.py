"""A study says what one data set looks like, and gives one without a run."""

import re

import numpy as np
import pandas as pd
import pytest

import simstudy

TRIAL = {
    "design": {
        "clinic": "clinics",
        "arm": {"assign": ["a", "b", "b"], "to": "clinic"},
        "patient": {"count": [2, 4], "within": "clinic"},
        "t": [0, 1, 2],
    },
    "coef": [0, "effect", 1],
    "icc": {"clinic": 0.1},
    "sd": {"patient": [2, 0.5]},
    "corr": {"patient": 0.3},
    "residual_sd": 1,
    "parameters": {"clinics": [6, 12], "effect": [0.0, 1.0]},
}


def trial(**changes):
    return simstudy.mixed_study("y ~ arm + t + (1|clinic) + (t|patient)", **TRIAL | changes)


def in_one_line(text):
    return " ".join(text.split())


def test_the_words_give_the_counts_and_what_the_truth_implies():
    said = trial().describe(clinics=12)
    for words in [
        "108 rows",
        "12 levels of clinic (6 to 12 rows each, 9 on average)",
        "36 levels of patient (3 rows each, 2 to 4 in each clinic)",
        "arm is a in 4 and b in 8 levels of clinic",
        "t is 0, 1 or 2, each in 36 rows, with the same mix in every clinic and patient",
        f"levels of clinic is {np.sqrt(5 / 9):.3f}",
        "2 for the intercept and 0.5 for t, with correlation 0.3",
        "The ICC is 0.1 for clinic and 0.72 for patient",
    ]:
        assert words in said
    assert "missing" not in said


@pytest.mark.parametrize(
    ("missing", "share"),
    [
        (0.125, 12.5),
        ({"dropout": 0.3, "by": "patient"}, 100 * (0.3 + 0.51) / 3),
        (lambda data: data["t"] == 2, 100 / 3),
    ],
)
def test_the_share_that_is_missing(missing, share):
    said = re.search(r"([\d.]+)% of these rows are missing", trial(missing=missing).describe())
    assert float(said[1]) == pytest.approx(share, abs=1.5)


def test_crossed_factors_and_a_latent_icc_are_named_as_such():
    design = {"subject": 5, "item": 3, "n": {"value": 7}}
    formula, truth = "cbind(y, n - y) ~ 1 + (1|subject) + (1|item)", {"subject": 1, "item": 0.5}
    said = simstudy.mixed_study(formula, "binomial", design=design, coef=[0], sd=truth).describe()
    assert "5 levels of subject (3 rows each, crossed with item). A row has 7 trials" in said
    assert f"latent ICC is {1 / (1.25 + np.pi**2 / 3):.3g} for subject" in said


def own_method(data):
    return {"armb": simstudy.Interval(data["y"].mean())}


def test_a_run_its_store_and_the_study_show_the_design_and_a_sample_is_its_first(run):
    study = trial(missing=0.2)
    result = run(study, methods=[own_method], replicates=2, seed=5)
    for shown in str(result), str(simstudy.load(result.path)):
        assert f"One data set at clinics=6: {study.describe()}" in in_one_line(shown)
        assert "One data set at clinics=12: 108 rows" in in_one_line(shown)
    assert study.describe() in in_one_line(repr(study))
    cell = {"clinics": 12, "effect": 1.0}
    pd.testing.assert_frame_equal(study.sample(5, **cell), result.replay(0, **cell)[0])
    assert not study.sample(6, **cell).equals(study.sample(5, **cell))


def test_any_study_has_a_sample_and_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = simstudy.Study(
        lambda rng, n: (rng.normal(size=n), {"mean": 0}), [own_method], parameters={"n": [3, 9]}
    )
    assert (len(study.sample()), len(study.sample(2, n=4)), study.describe()) == (3, 4, "")
    assert "n = 3, 9" in repr(study)
    assert not list(tmp_path.iterdir())
    for cell, message in ({"m": 3}, "Unknown parameter 'm'"), ({"n": [3, 4]}, "one value of each"):
        with pytest.raises(simstudy.SimstudyError, match=message):
            study.sample(**cell)
