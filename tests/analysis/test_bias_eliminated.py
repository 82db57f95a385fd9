import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.analysis.bias_eliminated import bias_eliminated_coverage
from simstudy.analysis.moments import Moments
from simstudy.analysis.records import blocks
from tests.analysis.records import table


@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(-2, 2))
def test_it_equals_a_literal_count_with_ties_failures_and_open_ends(seed, units, eighths):
    rng, shape = np.random.default_rng(seed), (60, units)
    truth, error, below, above = rng.integers(-16, 17, (4, *shape)) / 8
    columns = {"truth": truth, "estimate": truth + error, "lower": truth - 1 + below / 2}
    columns["upper"] = truth + 1 + above / 2
    for values in columns.values():
        odd = rng.random(shape) < 0.1
        values[odd] = rng.choice([np.nan, np.nan, np.inf, -np.inf], odd.sum())
    columns["status"] = rng.choice(["ok", "boundary", "error"], shape, p=[0.8, 0.1, 0.1])
    halves = [
        table(**{name: x[first : first + 30] for name, x in columns.items()}, first=first)
        for first in (0, 30)
    ]
    found = Moments()
    for _, records in blocks(*halves):
        found.merge(bias_eliminated_coverage(records, eighths / 8))

    lower, upper, centre = columns["lower"], columns["upper"], truth + eighths / 8
    counted = (columns["status"] != "error") & ~np.isnan(truth)
    counted &= ~(np.isnan(lower) & np.isnan(upper))
    covered = counted & ~(centre < lower) & ~(centre > upper)
    hits, sizes = (x.sum(axis=1)[counted.any(axis=1)] for x in (covered, counted))
    share = hits.sum() / sizes.sum()
    mcse = np.sqrt(((hits - share * sizes) ** 2).sum()) / sizes.sum()
    assert found.replicates == len(sizes)
    assert found["covered"] == share
    assert found.proportion("covered").mcse == pytest.approx(mcse, rel=1e-10)
