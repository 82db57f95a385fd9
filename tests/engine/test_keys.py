import pickle
from copy import deepcopy

import numpy as np
from scipy import stats

from simstudy.engine import keys

WORDS = keys.stream(1, {"n": 5}, "")


def test_first_draws_of_replicates_and_streams_are_independent_uniforms():
    streams = (WORDS, keys.stream(2, {"n": 5}, ""), keys.stream(1, {"n": 5}, "method"))
    draws = np.array([[rng.random() for rng in keys.generators(w, range(4000))] for w in streams])
    assert len(np.unique(draws)) == draws.size
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.001
    correlations = np.corrcoef([*draws, np.roll(draws[0], 1)])[np.triu_indices(4, 1)]
    assert abs(correlations).max() < 3.5 / np.sqrt(4000)


def test_the_generator_spawns_copies_and_serves_scipy_as_numpys_own_does():
    (rng,) = keys.generators(WORDS, range(7, 8))
    copies = [deepcopy(rng), pickle.loads(pickle.dumps(rng))]
    drawn = [each.random() for each in [rng, *rng.spawn(2), *rng.spawn(1)]]
    assert len(set(drawn)) == 4
    assert [copy.random() for copy in copies] == [drawn[0]] * 2
    seeds = [*keys.generators(WORDS, range(1)), *keys.generators(WORDS, range(2))]
    points = [stats.qmc.Sobol(1, seed=seed).random()[0, 0] for seed in seeds]
    assert points[0] == points[1] != points[2]
