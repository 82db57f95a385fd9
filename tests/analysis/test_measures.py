import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.analysis.paired import measures_table, paired_differences
from simstudy.analysis.records import blocks
from simstudy.analysis.tally import SECOND_PASS_COLUMNS, Tally
from tests.analysis.records import table, wald


def scored(*tables, level=0.95):
    total = Tally(level)
    for part in tables:
        total.merge(Tally(level, blocks(part)))
    again = (total.second_pass(blocks(part.select(SECOND_PASS_COLUMNS))) for part in tables)
    return measures_table(total.rows(again)).set_index("measure")


def draw(rng, replicates, units):
    """Two methods whose errors are correlated with each other and within a replicate."""
    shape = (replicates, units)
    truth = rng.uniform(1, 3, shape)
    ideal = truth + 0.6 * rng.normal(size=shape)
    estimate = ideal + 0.2 + 0.7 * rng.normal(size=(replicates, 1)) - 0.3 * (ideal - truth)
    se = rng.uniform(0.4, 0.8, (replicates, 1)) * np.ones(shape)
    status = rng.choice(["ok", "boundary", "error"], (replicates, 1), p=[0.7, 0.2, 0.1])
    first = wald(truth, estimate, se, status=status, ideal=ideal, steps=rng.poisson(5, shape))
    return first, wald(truth, (ideal + estimate) / 2, 0.4)


def test_measures_equal_their_definitions():
    records, _ = draw(np.random.default_rng(0), 50, 4)
    everything = records.to_pandas()
    r = everything.query("status != 'error'")
    error = r.estimate - r.truth
    miss = (r.lower - r.truth).clip(lower=0) + (r.truth - r.upper).clip(lower=0)
    by_record = {
        "coverage": r.truth.between(r.lower, r.upper),
        "miss_below": r.truth < r.lower,
        "miss_above": r.truth > r.upper,
        "width": r.upper - r.lower,
        "interval_score": r.upper - r.lower + 40 * miss,
        "bias": error,
        "mse": error**2,
        "mean_estimate": r.estimate,
        "bias_eliminated_coverage": (r.truth + error.mean()).between(r.lower, r.upper),
        "power": (r.lower > 0) | (r.upper < 0),
        "mean_steps": r.steps,
    }
    ours = scored(records)
    for name, values in by_record.items():
        means = values.groupby(r.replicate).mean()
        expected = means.mean(), means.sem(ddof=int(values.dtype != bool))
        assert tuple(ours.loc[name, ["estimate", "mcse"]]) == pytest.approx(expected), name
    value = ours["estimate"]
    assert value["error_correlation"] == pytest.approx(
        (r.truth - r.ideal).corr(r.ideal - r.estimate)
    )
    assert value["relative_bias"] == pytest.approx(error.mean() / r.truth.mean())
    assert value["model_se"] == pytest.approx(np.sqrt((r.se**2).mean()))
    assert value["coverage_failures_as_misses"] == by_record["coverage"].sum() / 200
    assert value["boundary_rate"] == (everything.status == "boundary").mean()
    assert set(ours["n_replicates"]) == {50}
    assert set(ours["n_failed"]) == {50 - r.replicate.nunique()}


@pytest.mark.parametrize("units", [1, 6])
def test_mcses_match_the_spread_over_seeds(units):
    seeds = 300
    runs = []
    for seed in range(seeds):
        pair = draw(np.random.default_rng(seed), 200, units)
        runs += [scored(pair[0]).reset_index(), paired_differences([pair], level=0.95)]
    by_measure = pd.concat(runs).assign(variance=lambda d: d.mcse**2).groupby("measure")
    ratio = np.sqrt(by_measure["variance"].mean()) / by_measure["estimate"].std()
    assert len(ratio) == 28
    # An SD over 300 seeds has a relative error of 4%.
    assert ratio.to_dict() == pytest.approx(dict.fromkeys(ratio.index, 1), abs=0.14)


def test_any_split_into_tables_gives_the_same_result():
    records, _ = draw(np.random.default_rng(1), 15_000, 3)
    pieces = [records[:3], records[3:3], records[3:3000], records[3000:]]
    pd.testing.assert_frame_equal(scored(records), scored(*pieces), rtol=1e-10)
    pd.testing.assert_frame_equal(scored(records), scored(pa.concat_tables(pieces)), rtol=1e-10)


@given(sizes=st.lists(st.integers(1, 9), min_size=2, max_size=5), units=st.integers(1, 3))
def test_tallies_merge_whatever_each_part_was_centred_on(sizes, units):
    rng = np.random.default_rng(sizes)
    parts = []
    for size, first in zip(sizes, np.cumsum([0, *sizes]), strict=False):
        truth, estimate, ideal = rng.normal(rng.normal(0, 5, (3, 1, 1)), size=(3, size, units))
        status = "error" if size == 4 else "ok"  # a part with nothing to centre on
        parts.append(wald(truth, estimate, 3, ideal=ideal, status=status, first=first))
    whole = scored(pa.concat_tables(parts))
    pd.testing.assert_frame_equal(scored(*parts), whole, rtol=1e-7, atol=1e-6)


def test_a_tally_can_be_merged_twice():
    parts = [Tally(0.95, blocks(wald(0, np.arange(3.0) * k, 1, first=3 * k))) for k in (1, 2)]
    totals = [Tally(0.95), Tally(0.95)]
    for total in totals:
        for part in parts:
            total.merge(part)
    pd.testing.assert_frame_equal(
        *(measures_table(total.rows([])) for total in totals), check_exact=True
    )


@pytest.mark.parametrize("others", [-5, 5])
def test_an_infinite_estimate_has_an_infinite_mse(others):
    parts = table(0, [others, 0]), table(0, [-others, np.inf], first=2)
    for ours in scored(*parts), scored(pa.concat_tables(parts)):
        assert ours.loc[["bias", "mse"], "estimate"].tolist() == [np.inf, np.inf]


def test_targets_are_scored_apart_whatever_their_layout():
    rng = np.random.default_rng(2)
    vector = wald(0, rng.normal(size=(30, 3)), 1, target="w").filter(rng.random(90) < 0.8)
    scalar = wald(1, rng.normal(size=20), 1, target="beta", first=5)
    mixed = pa.concat_tables([vector, scalar]).sort_by("replicate")
    expected = pd.concat([scored(vector), scored(scalar)])
    pd.testing.assert_frame_equal(scored(mixed), expected)


def test_a_huge_bias_costs_no_digits():
    noise = np.random.default_rng(3).normal(size=1000)
    ours = scored(table(0, 1e9 + noise[:10]), table(0, 1e9 + noise[10:], first=10))
    assert ours.loc["empirical_se", "estimate"] == pytest.approx(noise.std(ddof=1), rel=1e-6)
    assert ours.loc["bias", "mcse"] == pytest.approx(noise.std(ddof=1) / 1000**0.5, rel=1e-6)


def test_infinite_limits_spoil_only_width_and_score():
    records = table(0, [1, 2, 3, 4], lower=[-np.inf, 1, -1, -1], upper=[2, np.inf, 4, 5])
    ours = scored(records[:2], records[2:])
    assert tuple(ours.loc["coverage", ["estimate", "mcse"]]) == pytest.approx((0.75, 3**0.5 / 8))
    assert ours.loc[["width", "interval_score"], "estimate"].tolist() == [np.inf, np.inf]
    assert ours.loc["unbounded_rate", "estimate"] == 0.5


def test_one_limit_is_a_one_sided_interval():
    assert scored(table(0, [1, 2], upper=[-1, 3])).loc["coverage", "estimate"] == 0.5


def test_a_point_estimate_has_no_coverage():
    measures = scored(table(0, [1, 2, 3])).index
    assert "bias" in measures
    assert not measures.str.contains("coverage|model_se|relative_bias").any()


def test_a_method_that_always_fails_stays_in_the_summary():
    ours = scored(table(0, [np.nan] * 3, status="not_converged"))
    assert np.isnan(ours.loc["coverage", "estimate"])
    assert ours.loc["coverage_failures_as_misses", "estimate"] == 0
    assert set(ours["n_failed"]) == {3}


def test_one_replicate_has_no_mcse():
    assert scored(wald(0, np.array([1.0]), 1))["mcse"].isna().all()


def test_no_records_give_an_empty_summary():
    assert scored().empty


def test_memory_does_not_grow_with_the_number_of_tables():
    estimate = np.random.default_rng(4).normal(size=(2500, 20))
    records = wald(0, estimate, 1).take(np.arange(50_000))
    records = pa.concat_tables([records, wald(0, estimate[:1], 1, target="other", first=2500)])

    def peak(count):
        tracemalloc.start()
        coverage = scored(*[records] * count).loc["bias_eliminated_coverage", "estimate"].iloc[0]
        assert coverage == np.mean(abs(estimate - estimate.mean()) <= 1.96)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(75) < 1.1 * peak(25)


def test_differences_use_the_records_that_both_methods_scored():
    a = table(0, [1, 2, 3, 9], lower=-1, upper=[2, 3, 4, 9], status=["ok"] * 3 + ["error"])
    b = table(0, [0, 1, 1], lower=[1, -1, -1], upper=2, first=1)
    ours = paired_differences([(a, b)], level=0.95).set_index("measure")
    assert ours.loc["coverage_difference", "estimate"] == 0.5
    assert tuple(ours.loc["width_difference", ["estimate", "mcse"]]) == pytest.approx((2.5, 0.5))
    assert ours.loc["mse_difference", "estimate"] == 6
    assert tuple(ours.loc["bias_difference", ["n_replicates", "n_failed"]]) == (3, 1)
