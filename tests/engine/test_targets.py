import pytest
from pandas.testing import assert_frame_equal

import simstudy
from simstudy import SimstudyError


def simulate(rng):
    return rng.normal(size=5), {"mean": 0.0, "top": 1.0}


def both(data):
    return {"mean": (data.mean(), -1.0, 1.0), "top": (data.max(), 0.0, 2.0)}


def one(data):
    return {"mean": (data.mean(), -1.0, 1.0)}


STUDY = simstudy.Study(simulate, [both, one])
SMALL = {"replicates": 8, "workers": 1}


def test_chosen_targets_have_the_records_of_a_whole_run(tmp_path):
    whole = simstudy.run(STUDY, methods="both", out=tmp_path / "a", **SMALL).records()
    simstudy.run(STUDY, methods="both", targets=["top"], out=tmp_path / "b", **SMALL)
    chosen = simstudy.load(tmp_path / "b").records()
    assert_frame_equal(chosen, whole[whole["target"] == "top"].reset_index(drop=True))
    simstudy.run(STUDY, methods="both", out=tmp_path / "b", **SMALL)
    assert_frame_equal(simstudy.load(tmp_path / "b").records(), whole)


@pytest.mark.parametrize(
    ("targets", "message"),
    [("tops", "Did you mean 'top'"), ([], "one or more"), ("top", "'one'.*answers none")],
)
def test_targets_that_cannot_be_scored_are_refused(tmp_path, targets, message):
    with pytest.raises(SimstudyError, match=message):
        simstudy.run(STUDY, targets=targets, out=tmp_path, **SMALL)


def test_a_study_keeps_a_parameter_or_an_argument_named_targets(tmp_path):
    def counted(rng, targets):
        return 0.0, float(targets)

    def method(data, truth, targets=None):
        return 0.0, -1.0, 1.0

    study = simstudy.Study(counted, [method], parameters={"targets": 3})
    assert set(simstudy.run(study, targets=4, out=tmp_path, **SMALL).records()["truth"]) == {4}


def test_a_mixed_study_answers_only_the_chosen_targets(tmp_path):
    study = simstudy.mixed_study(
        "y ~ x", design={"x": [0, 1], "i": 5}, coef={"(Intercept)": 0, "x": 1}, residual_sd=1
    )
    keys = {"methods": ["wald", "normal"], **SMALL}
    whole = simstudy.run(study, out=tmp_path / "a", **keys).records()
    chosen = simstudy.run(study, targets=["x", "y_new"], out=tmp_path / "b", **keys).records()
    kept = whole[whole["target"].isin(["x", "y_new"])].reset_index(drop=True)
    assert_frame_equal(chosen, kept)
