"""Past a stated limit, a request is refused at once."""

from dataclasses import replace
from pathlib import Path

import pytest

import simstudy
from simstudy.engine.request.build import build_request
from simstudy.engine.request.scenario import descriptions, find_scenario
from simstudy.engine.request.values import checked, declare
from tests.engine import toys


@pytest.mark.parametrize("scenario", descriptions())
def test_every_option_that_counts_draws_has_a_limit(scenario):
    for name, option in find_scenario(scenario).study.options.items():
        if declare(option).kind is int:
            with pytest.raises(simstudy.SimstudyError, match=f"{name} must be .*at most"):
                checked(name, declare(option), 10**7)


def test_a_huge_bootstrap_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(simstudy.SimstudyError, match=r"bootstrap must be .* at most 100,000"):
        simstudy.run(
            "cluster_trial", methods=["parametric_bootstrap"], bootstrap=10**9, out=tmp_path / "out"
        )
    assert not (tmp_path / "out").exists()
    with pytest.raises(simstudy.SimstudyError, match="bootstrap must be at most 100,000"):
        simstudy.mixed_methods("y ~ x + (1|g)", methods=["parametric_bootstrap"], bootstrap=10**9)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"mu": range(1000), "n": range(2, 1002)}, "1,000,000 cells; the limit is 20,000"),
        ({"mu": range(10**30)}, "mu has too many values"),
        ({"replicates": 10**9}, "1,000,000,000 replicates in all"),
        ({"replicates": 10**7, "mu": range(100)}, "1,000,000,000 replicates in all"),
    ],
)
def test_too_many_cells_or_replicates(values, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        build_request(toys.NORMAL, values)


def test_a_cap_on_replicates_may_be_huge():
    request = build_request(toys.NORMAL, {"replicates": 10**9, "target_mcse": 0.01})
    assert request.goals[0].replicates == 10**9


def test_a_plan_over_too_many_values():
    with pytest.raises(simstudy.SimstudyError, match="the limit is 1,000,000"):
        simstudy.plan(toys.NORMAL, vary="n", values=range(2, 10**12), width=1)


@pytest.mark.parametrize(
    ("name", "folder"),
    [
        ("../up", "up"),
        ("/root/up", "root/up"),
        ("a/../../up", "a/up"),
        ("..\\up", "up"),
        ("C:\\up", "_/up"),
        ("..", "study"),
        ("trials/first", "trials/first"),
    ],
)
def test_a_name_stays_under_runs(name, folder):
    assert build_request(replace(toys.NORMAL, name=name), {}).out == Path("runs", folder)
