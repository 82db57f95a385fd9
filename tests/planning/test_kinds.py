"""Effects of either sign, margins and two sizes, on a z test whose power has a closed form."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import simstudy
from simstudy.analysis.findings_file import read_findings

in_numpy = simstudy.batched(compiled=False, size=4096)


@in_numpy
def simulate(key, effect, clusters, size, spread):
    se = spread * np.sqrt((0.25 + 1 / size) / clusters)
    estimate = effect + se * ndtri((key[:, 0] + 0.5) / 2**32)
    return (estimate, np.full(len(key), se)), np.full(len(key), effect)


@in_numpy
def z(data):
    estimate, se = data
    return estimate, estimate - 1.96 * se, estimate + 1.96 * se


STUDY = simstudy.Study(
    simulate, [z], parameters={"effect": 0.5, "clusters": 16, "size": 4, "spread": 1.0}
)
DETECTABLE = (1.96 + ndtri(0.8)) / 32**0.5  # 0.495


@pytest.fixture
def plan(tmp_path):
    return lambda **keys: simstudy.plan(STUDY, power=0.8, workers=1, out=tmp_path, **keys)


def test_a_negative_detectable_effect_in_a_study_written_in_jax(tmp_path):
    @simstudy.batched
    def simulate(key, effect):
        return effect + jax.random.normal(key) / 32**0.5, effect

    @simstudy.batched
    def z(y):
        return y, y - 1.96 / 32**0.5, y + 1.96 / 32**0.5

    study = simstudy.Study(simulate, [z], parameters={"effect": 0.5})
    values = [-k / 20 for k in range(1, 31)]
    found = simstudy.plan(study, vary="effect", values=values, power=0.8, workers=1, out=tmp_path)
    assert found.value == -0.5
    assert "effect=-0.5 is the value nearest to 0" in str(found)


@pytest.mark.parametrize(
    ("steps", "answer"),
    [(range(-20, 0), -0.525), (range(-20, 1), -0.525), (range(21), 0.525), (range(-20, 4), -0.525)],
)
def test_the_smallest_detectable_effect_has_either_sign(plan, steps, answer):
    found = plan(vary="effect", values=[step * 75 / 1000 for step in steps])
    assert found.range == (answer, answer) == (found.value, found.value)
    assert found.warnings == []
    assert "At effect=0, on the boundary" in " ".join(str(found).split())


def test_values_of_both_signs_give_both_answers(plan):
    found = plan(vary="effect", values=np.arange(-7, 8) * 0.15)
    assert abs(found.value) == pytest.approx(0.6)
    assert f"On the other side, that is effect={-found.value:g}." in " ".join(str(found).split())


def test_of_a_nuisance_the_largest_value_is_found(plan):
    found = plan(vary={"spread": np.arange(0.5, 2, 0.01)})
    (lax, safe), exact = found.range, 0.5 / DETECTABLE
    assert safe["spread"] <= exact <= lax["spread"] <= safe["spread"] + 0.1
    assert "is the largest value" in str(found)


def test_two_sizes_under_a_cost(plan):
    clusters, sizes = np.arange(4, 61), np.arange(1, 31)
    found = plan(
        vary={"clusters": clusters, "size": sizes},
        cost=lambda size, clusters: clusters * (9 + size),
        effect=0.35,
    )
    costs = clusters[:, None] * (9 + sizes)
    powers = ndtr(0.35 / np.sqrt((0.25 + 1 / sizes) / clusters[:, None]) - 1.96)
    least, (lax, safe) = costs[powers >= 0.8].min(), found.range
    assert lax["clusters"] * (9 + lax["size"]) <= least <= safe["clusters"] * (9 + safe["size"])
    assert found.cost == found.value["clusters"] * (9 + found.value["size"])
    assert found.cost == pytest.approx(least, rel=0.05)
    assert list(found.curve)[:3] == ["clusters", "size", "estimate"]

    ax = found.plot()
    x, y = ax.lines[0].get_data()
    plt.close("all")
    assert len(x) > 20
    assert ndtr(0.35 / np.sqrt((0.25 + 1 / y) / x) - 1.96) == pytest.approx(0.8, abs=0.06)
    assert "cheapest design" in read_findings(found.result.path).answer


def test_an_infinite_cost_rules_a_pair_out(plan):
    def cost(clusters, size):
        return np.inf if clusters > 24 else clusters * size

    sizes = {"clusters": range(8, 65, 8), "size": [1, 2, 4, 8]}
    assert plan(vary=sizes, cost=cost, effect=0.45).value == {"clusters": 24, "size": 4}
    assert plan(vary=sizes, cost=cost, effect=0.3).best == {"clusters": 24, "size": 8}


def test_no_pair_is_enough(plan):
    found = plan(vary={"clusters": [4, 6, 8], "size": [1, 2, 3]}, effect=0.3)
    assert (found.value, found.cost, found.best) == (None, None, {"clusters": 8, "size": 3})
    assert "No value of clusters and size" in str(found)
    found.plot()
    plt.close("all")


def test_two_values_must_be_sizes(plan):
    with pytest.raises(simstudy.SimstudyError, match="must be sizes, but effect has -1"):
        plan(vary={"clusters": [4, 8], "effect": [-1, 1]})
