"""Past a stated limit, a request is refused at once."""

import pytest

import simstudy
from simstudy.engine.request.scenario import descriptions, find_scenario
from simstudy.engine.request.values import checked, declare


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
