"""In a balanced Gaussian trial, the power of the t test between clusters is a noncentral t's."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import simstudy
from simstudy.cli.main import main
from simstudy.planning.search import Point, search

STUDY = simstudy.mixed_study(
    "y ~ arm + (1|g)",
    design={"g": "m", "arm": {"assign": [0, 1], "to": "g"}, "row": {"count": 5, "within": "g"}},
    coef=[0, "effect"],
    sd=1,
    residual_sd=1,
    parameters={"m": 10, "effect": [0.0, 1.5]},
)
VALUES = range(4, 61, 2)


def exact_power(m, effect):
    limit, shift = stats.t.isf(0.025, m - 2), effect / np.sqrt(4 * 1.2 / m)
    return stats.nct.sf(limit, m - 2, shift) + stats.nct.sf(limit, m - 2, -shift)


@pytest.fixture
def plan(tmp_path):
    usual = {"vary": "m", "values": VALUES, "method": "satterthwaite", "effect": 1.5, "workers": 1}
    return lambda **keys: simstudy.plan(STUDY, out=tmp_path / "plan", **usual | keys)


def test_power_and_the_plan_match_the_noncentral_t(plan, tmp_path):
    found = plan(power=0.8)
    exact = next(m for m in VALUES if exact_power(m, 1.5) >= 0.8)
    assert found.range[0] <= exact <= found.range[1] <= found.range[0] + 2
    assert abs(found.value - exact) <= 2
    curve, expected = found.curve, exact_power(found.curve["m"], 1.5)
    errors = np.sqrt(expected * (1 - expected) / curve["replicates"])
    assert (abs(curve["estimate"] - expected) < 3.5 * errors + 1 / curve["replicates"]).all()
    assert curve["replicates"].sum() < 10_000
    assert found.warnings == []
    assert "type I error" in " ".join(str(found).split())
    assert str(found.value) in found.plot().get_title()
    plt.close("all")
    parts = set(tmp_path.glob("plan/parts/*/*"))
    assert str(plan(power=0.8)) == str(found)
    assert set(tmp_path.glob("plan/parts/*/*")) == parts


def test_a_test_that_does_not_hold_its_level_is_named(plan):
    found = plan(power=0.5, method="wald", effect=2.0, values=[4, 6, 8, 10], replicates=1000)
    assert "wald does not hold its level" in found.warnings[0]


def test_where_nothing_is_enough_the_best_is_shown(plan):
    found = plan(width=0.5, values=[6, 8, 10], replicates=200)
    assert (found.value, found.best) == (None, 10)
    assert "The best is m=10" in " ".join(str(found).split())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "Give one of power, width and coverage"),
        ({"power": 80}, "between 0 and 1"),
        ({"power": 0.8, "vary": "n"}, "Unknown parameter 'n'"),
        ({"power": 0.8, "effect": [1, 2]}, "one value of"),
        ({"power": 0.8, "effect": 0}, "has no power"),
        ({"power": 0.8, "method": None}, "Name the method"),
        ({"power": 0.8, "target": "amr"}, "Unknown target"),
        ({"power": 0.8, "values": []}, "values is a list"),
    ],
)
def test_mistakes(plan, keys, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        plan(**keys)


@pytest.mark.parametrize("values", [range(4, 61, 2), range(10, 1000)])
def test_the_stated_range_holds_the_answer_and_the_search_is_short(values):
    rng, hits, spent = np.random.default_rng(1), 0, []

    def measure(place, replicates):
        spent.append(replicates)
        se = 1.43 / np.sqrt(replicates)
        return Point(rng.normal(2.8 * (np.sqrt(values[place] / answer) - 1), se), se, replicates)

    for answer in np.geomspace(values[2], values[-3], 200):
        found = search(values, measure, 2000)
        hits += found.at_least <= np.searchsorted(values, answer) <= found.at_most
    assert hits >= 184
    assert sum(spent) / 200 < 11_000


@pytest.mark.long
def test_the_command(tmp_path, capsys):
    keys = "vary=subjects values=range(10,90,10) target=arm:time method=wald power=0.8 effect=-0.8"
    arguments = ["plan", "+scenario=longitudinal", *keys.split(), "replicates=200", "workers=1"]
    assert main([*arguments, f"out={tmp_path}"]) == 0
    said = capsys.readouterr().out
    assert "80% power for arm:time by wald" in " ".join(said.split())
    assert (tmp_path / "plan.png").exists()
    assert said.splitlines()[1] in simstudy.report(tmp_path).read_text(encoding="utf-8")
