from unittest.mock import patch

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from simstudy.families import family_named
from simstudy.models.generalized.random_intercept.arrays import build_model

OBSERVATION = st.tuples(st.integers(0, 5), st.integers(0, 1), st.integers(-1, 1), st.integers(0, 1))


@given(st.lists(OBSERVATION, min_size=1, max_size=60), st.sampled_from([1, 3, 10, 100]))
def test_equal_observations_pool_however_many_are_sorted_at_once(observations, at_once):
    table = np.array(observations)
    table[:, 0] = np.unique(table[:, 0], return_inverse=True)[1]
    with patch("simstudy.numerics.distinct._SORTED_AT_ONCE", at_once):
        model = build_model(family_named("poisson"), table[:, 2:], table[:, 0], table[:, 1])
    rows, row, size = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    assert_array_equal(np.column_stack([model.cluster, model.offset, model.x]), rows)
    assert_array_equal(model.row, row.ravel())
    assert_array_equal(model.size, size)
    kinds = np.unique(np.column_stack([size, rows[:, 1:]]), axis=0)
    assert model.alike == (len(rows) == model.m and len(kinds) == 1)
