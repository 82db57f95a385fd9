"""Plans for margins, terms and several claims, in a linear model whose powers have closed forms."""

import numpy as np
import pytest
from scipy import stats

import simstudy

MARGIN = {"contrast": "arm", "null": -0.6, "alternative": "greater"}
ESTIMANDS = {
    "worse": MARGIN,
    "same": {"contrast": "arm", "null": [-0.9, 0.6], "alternative": "equivalent"},
    "wrong": MARGIN | {"null": 0.5},
    "slope": {"contrast": "x"},
    "terms": {"term": ["arm", "x"]},
    "both": {"all": ["worse", "slope"]},
    "either": {"any": ["worse", "slope"], "adjust": "holm"},
}
VALUES = range(84, 105, 4)  # which share a compiled program


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    study = simstudy.mixed_study(
        "y ~ arm + x",
        design={"id": "n", "arm": {"assign": [0, 1], "to": "id"}, "x": {"assign": [0, 0, 1, 1]}},
        coef=[1, 0, 0.65],
        residual_sd=1,
        parameters={"n": 100},
        estimands=ESTIMANDS,
    )
    usual = {"vary": "n", "values": VALUES, "method": "satterthwaite", "workers": 1}
    return lambda **keys: simstudy.plan(study, out=tmp_path_factory.mktemp("plan"), **usual | keys)


def test_non_inferiority_and_its_level_at_the_margin(plan):
    found = plan(target="worse", power=0.82, level=0.975)
    sizes = np.array(VALUES)
    powers = stats.nct.sf(stats.t.isf(0.025, sizes - 3), sizes - 3, 0.3 * np.sqrt(sizes))
    assert found.range[0] <= sizes[powers >= 0.82][0] <= found.range[1]
    assert found.type_i_error.value == pytest.approx(0.025, abs=0.011)
    assert found.warnings == []
    assert "coef_arm=-0.6, on the boundary" in found.paragraph
    assert "A one-sided test at the 2.5% level is to show that" in found.paragraph
    assert "is greater than -0.6; its true value is taken to be 0." in found.paragraph


@pytest.mark.parametrize(
    ("target", "moved", "at_least"),
    [
        ("same", "coef_arm=0.6,", 0.035),
        ("terms", "coef_x=0,", 0.035),
        ("both", "coef_arm=-0.6,", 0.03),
        ("either", "coef_arm=-0.6, coef_x=0,", 0.035),
    ],
)
def test_the_level_is_that_on_the_nulls_boundary(plan, target, moved, at_least):
    found = plan(target=target, power=0.5)
    assert f"At n=84, {moved} on the boundary" in found.paragraph
    assert at_least < found.type_i_error.value < 0.065


def test_a_margin_on_the_wrong_side_is_refused_before_a_run(plan, monkeypatch):
    monkeypatch.setattr("simstudy.planning.runs.run_request", None)
    with pytest.raises(simstudy.SimstudyError, match=r"is greater than 0.5, so it has no power"):
        plan(target="wrong", power=0.8)
