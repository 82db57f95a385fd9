"""In a balanced Gaussian trial, the power of the t test between clusters is a noncentral t's."""

import html
import shlex

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import simstudy
from simstudy.cli.main import main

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
    found = plan(power=0.8, target="arm")
    exact = next(m for m in VALUES if exact_power(m, 1.5) >= 0.8)
    assert found.range[0] <= exact <= found.range[1] <= found.range[0] + 2
    assert abs(found.value - exact) <= 2
    curve, expected = found.curve, exact_power(found.curve["m"], 1.5)
    errors = np.sqrt(expected * (1 - expected) / curve["replicates"])
    assert (abs(curve["estimate"] - expected) < 3.5 * errors + 1 / curve["replicates"]).all()
    assert curve["replicates"].sum() < 10_000
    assert found.warnings == []
    assert "effect=0, on the boundary" in " ".join(str(found).split())
    assert abs(found.type_i_error.value - 0.05) < 3 * found.type_i_error.mcse < 0.02
    assert found.result.summary()["target"].unique().tolist() == ["arm"]
    for fact in [
        "y ~ arm + (1|g)",
        "in the response's units, are 0 for the intercept and 1.5 for arm",
        "The residual SD is 1",
        "restricted maximum likelihood",
        "A two-sided test at the 5% level",
        f"{found.value} levels of g in all ({found.value // 2} with arm = 0 and",
        "Monte Carlo SE",
    ]:
        assert fact in found.paragraph
    assert str(found.value) in found.plot().get_title()
    plt.close("all")
    parts = set(tmp_path.glob("plan/parts/*/*"))
    assert str(plan(power=0.8, target="arm")) == str(found)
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
        ({"power": 0.999, "replicates": 200}, "cannot tell 99.9% power from 100%"),
        ({"power": 0.8, "replicates": 0}, "replicates"),
        ({"power": 0.8, "vary": {"m": VALUES}}, "leave `values` out"),
        ({"power": 0.8, "vary": ["m"], "values": None}, "vary is a parameter's name"),
        ({"power": 0.8, "cost": lambda n: n}, "cost: Unknown parameter 'n'"),
        ({"power": 0.8, "cost": "m - 100"}, "cost must be above 0"),
    ],
)
def test_mistakes(plan, keys, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        plan(**keys)


@pytest.mark.long
def test_the_command(tmp_path, capsys):
    keys = "vary=subjects values=range(10,90,10) target=arm:time method=wald power=0.8 effect=-0.8"
    arguments = ["plan", "+scenario=longitudinal", *keys.split(), "replicates=200", "workers=1"]
    assert main([*arguments, f"out={tmp_path}"]) == 0
    said = capsys.readouterr().out
    assert "80% power for arm:time by wald" in " ".join(said.split())
    assert (tmp_path / "plan.png").exists()
    page = simstudy.report(tmp_path).read_text(encoding="utf-8")
    command = html.unescape(page.partition('id="reproduce"')[2].partition("<pre>")[2])
    again = shlex.split(command.partition("</pre>")[0])
    assert again[:2] == ["simstudy", "plan"]
    assert main([*again[1:], f"out={tmp_path}"]) == 0
    assert capsys.readouterr().out == said
