from dataclasses import replace

import numpy as np
import pytest

import simstudy
from simstudy.engine.request import grid
from simstudy.engine.request.build import build_request
from simstudy.engine.request.values import axis, declare
from tests.engine.toys import NORMAL, exact


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"replicate": 5}, "Unknown key 'replicate'. Did you mean 'replicates'"),
        ({"methods": ["exakt"]}, "Unknown method 'exakt'. Did you mean 'exact'"),
        ({"methods": []}, "methods is empty"),
        ({"methods": ["nowhere.py:f"]}, "There is no file nowhere.py"),
        ({"methods": [lambda y: 0, lambda y: 1]}, "Two methods are named '<lambda>'"),
        ({"methods": [lambda y, levl: 0]}, "Unknown argument 'levl'. Did you mean 'level'"),
        ({"methods": [lambda y, key: 0]}, "marked @simstudy.batched, takes `key`"),
        ({"n": 1}, "n must be at least 2, not 1"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"n": True}, "n must be a whole number"),
        ({"n": []}, "n is an empty list"),
        ({"n": 10**14}, "design is too large"),
        ({"mu": float("nan")}, "mu must be a number"),
        ({"mu": None}, "mu must be a number"),
        ({"level": 95}, "level must be above 0 and below 1, not 95"),
        ({"replicates": 0}, "replicates must be at least 1"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"shard": "0/4"}, "shard must be i/n"),
        ({"shard": "1/4", "cluster": "slurm"}, "give one of them"),
        ({"mu": range(2000), "n": range(2, 2000)}, "the limit is 20,000"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(tmp_path, values, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        simstudy.run(NORMAL, out=tmp_path / "out", **values)
    assert not (tmp_path / "out").exists()


def test_all_problems_are_reported_together():
    with pytest.raises(simstudy.SimstudyError) as caught:
        build_request(NORMAL, {"n": 0, "level": 2, "methods": ["x"], "sed": 1})
    assert len(caught.value.problems) == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"n": 5, "mu": 0.0, "seed": 3}}, "name 'seed', which is taken"),
        ({"parameters": {"n": 5}, "options": {"mu": 0.0}}, "simulator: Unknown argument 'mu'"),
        ({"shared": {"noisy_mean": lambda y: 0}}, "must be batched too"),
        ({"shared": {"noisy_mean": lambda y, noisy_mean: 0}}, "depends on itself"),
        ({"check": lambda settings: [f"{settings['methods']} no"]}, r"\('exact', 'jittered'\) no"),
    ],
)
def test_a_faulty_study_is_explained(changes, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        build_request(replace(NORMAL, **changes), {})


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda y: {"nu": (0.0, 0.0, 0.0)}, "Unknown target 'nu'. Did you mean 'mu'"),
        (lambda y: (0.0, 0.0, 0.0), "several targets"),
        (lambda y: {"mu": (0.0, 0.0)}, "those three values"),
        (lambda y: {"mu": (y, y, y)}, r"shape \(5,\), but its truth has shape \(\)"),
        (lambda y: {"mu": (np.asarray(y)[0], 0.0, 0.0)}, r"use jax.numpy.*test_request.py, line"),
    ],
)
def test_a_faulty_batched_method_is_explained(run, method, message):
    with pytest.raises(simstudy.SimstudyError, match=f"In method 'mine'.*{message}"):
        run(methods={"mine": simstudy.batched(method)})


def test_a_users_method_leaves_the_cell_and_the_other_methods_as_they_are():
    alone, joined = (build_request(NORMAL, {"methods": m}) for m in ([exact], ["exact", np.mean]))
    assert alone.goals[0].series[0].id == joined.goals[0].series[0].id


def test_values_on_a_grid_select_and_others_extend():
    declared = {"family": declare("a"), "m": declare(1), "kappa": declare(None)}
    config = {"grid": [{"family": "a", "m": [1, 2]}, {"family": "b", "m": [2, 3], "kappa": 5}]}

    def cells(**given):
        return [(p["family"], p["m"], p["kappa"]) for p in grid.expand(declared, config, given)]

    assert cells() == [("a", 1, None), ("a", 2, None), ("b", 2, 5), ("b", 3, 5)]
    assert cells(family="a") == [("a", 1, None), ("a", 2, None)]
    assert cells(m=[3, 9]) == [("a", 9, None), ("b", 3, 5), ("b", 9, 5)]
    assert cells(family="a", m=3) == cells(m=3, family="a") == [("a", 3, None)]


def test_a_list_is_one_value_for_a_key_that_takes_a_list():
    horizons = declare((1, 2))
    assert axis("h", horizons, [3, 4.0]) == [(3, 4)]
    assert axis("h", horizons, [[3], [4, 5]]) == [(3,), (4, 5)]
    assert axis("x", declare(0), np.array([0, 0.5, 0])) == [0, 0.5]
