"""Stepped wedges, crossovers, correlated covariates, and effects with a structure as the truth."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import simstudy
from simstudy.numerics.threefry import from_seed, split

KEYS = split(from_seed(1), 20_000)[:, 0]
CELLS = {"g": 2, "t": ["a", "b", "c"], "copy": 2}
SD = np.array([1, 2, 0.5])


def sample(design, formula="y ~ 1 + (1|g)"):
    return simstudy.mixed_study(formula, design=design, coef=[0], sd=1, residual_sd=1).sample()


def sequences(entry, units, periods):
    table = sample({"g": units, "t": periods, "arm": entry | {"to": "g", "over": "t"}, "row": 2})
    assert table.groupby(["g", "t"])["arm"].nunique().max() == 1
    by_unit = table.drop_duplicates(["g", "t"]).groupby("g")["arm"]
    return ["".join(map(str, arms)) for _, arms in by_unit]


def test_a_stepped_wedge():
    wedge = {"stepped_wedge": [0, 1]}
    assert sequences(wedge, 6, 4) == ["0111", "0011", "0001"] * 2
    assert sequences(wedge | {"starts": [1, 3, 5]}, 3, [0, 6, 12, 18]) == ["1111", "0011", "0000"]
    shuffled = sequences(wedge | {"random": True}, 12, 4)
    assert sorted(shuffled) == sorted(sequences(wedge, 12, 4)) != shuffled
    assert shuffled != sequences(wedge, 12, 4)


@pytest.mark.parametrize(("treatments", "units"), [("AB", 2), ("ABC", 6), ("ABCD", 4)])
def test_a_crossover_is_balanced_for_periods_and_for_carry_over(treatments, units):
    count = len(treatments)
    found = sequences({"crossover": list(treatments)}, units, count)
    assert all(sorted(each) == list(treatments) for each in found)
    in_period = Counter(pair for each in found for pair in enumerate(each))
    following = Counter(each[k : k + 2] for each in found for k in range(count - 1))
    assert (len(in_period), len(following)) == (count**2, count * (count - 1))
    assert len({*in_period.values(), *following.values()}) == 1


def test_a_crossovers_own_sequences():
    stated = {"crossover": [["A", "B", "B"], ["B", "A", "A"]]}
    assert sequences(stated, 3, 3) == ["ABB", "BAA", "ABB"]


def test_correlated_covariates_keep_their_distributions():
    table = sample(
        {
            "g": 20_000,
            "a": {"normal": [5, 2], "per": "g"},
            "row": 2,
            "b": {"normal": [0, 3], "corr": {"a": 0.6}},
            "c": {"uniform": [0, 1], "corr": {"b": -0.5}},
            "d": {"bernoulli": 0.5, "corr": {"a": 0.4, "b": 0.4}},
        }
    )[list("abcd")]
    assert_allclose(table.mean(), [5, 0, 0.5, 0.5], atol=0.05)
    assert_allclose(table.std(), [2, 3, 12**-0.5, 0.5], rtol=0.02)
    # A normal variable's correlation with its own ranks, and with its own sign.
    ranks, sign = np.sqrt(3 / np.pi), np.sqrt(2 / np.pi)
    expected = [[1, 0.6, 0, 0.4 * sign], [0.6, 1, -0.5 * ranks, 0.4 * sign]]
    assert_allclose(table.corr()[:2], expected, atol=0.02)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"x": {"stepped_wedge": [0, 1], "to": "g"}}, "needs `to` and `over`"),
        ({"x": {"stepped_wedge": [0, 1], "to": "g", "over": "t"}}, "4 sequences, but there are"),
        ({"x": {"stepped_wedge": [0, 1], "to": "g", "over": "t", "starts": [7]}}, "at most 6"),
        ({"x": {"crossover": [[0, 1]], "to": "g", "over": "t"}}, "each of 5 periods"),
        ({"x": {"normal": [0, 1], "corr": {"t": 0.5}}}, "earlier normal, uniform or bernoulli"),
        (
            {"a": {"normal": [0, 1]}, "x": {"normal": [0, 1], "per": "g", "corr": {"a": 0.5}}},
            "Put 'x' first",
        ),
        (
            {x: {"normal": [0, 1]} for x in "ab"}
            | {"x": {"normal": [0, 1], "corr": {"a": 0.8, "b": 0.8}}},
            "impossible",
        ),
    ],
)
def test_mistakes_in_a_design(entries, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        sample({"g": 3, "t": 5} | entries)


@pytest.mark.parametrize(
    ("terms", "truth", "covariance"),
    [
        ("ar1(0 + t|g)", {"sd": 2, "corr": "rho"}, 4 * toeplitz([1, -0.6, 0.36])),
        ("ar1(0 + t|g)", {"icc": 0.75, "corr": 1}, np.full((3, 3), 3)),
        ("homtoep(0 + t|g)", {"sd": 1, "corr": [0.2, 0.7]}, toeplitz([1, 0.2, 0.7])),
        ("cs(0 + t|g)", {"sd": [*SD], "corr": 0.4}, np.outer(SD, SD) * toeplitz([1, 0.4, 0.4])),
        ("diag(0 + t|g)", {"sd": {"g": {"c": 0.5, "ta": 1, "b": 2}}}, np.diag(SD**2)),
        ("(1|g) + ar1(0 + t|g)", {"sd": [1, 1], "corr": 0.5}, 1 + toeplitz([1, 0.5, 0.25])),
    ],
)
def test_the_data_have_the_structures_covariance(terms, truth, covariance):
    keywords = {"design": CELLS, "coef": [0], "residual_sd": 1, "parameters": {"rho": [0.5, -0.6]}}
    study = simstudy.mixed_study(f"y ~ {terms}", **keywords, **truth)
    y = study.simulate(KEYS, rho=-0.6)[0].y.reshape(-1, 6)
    expected = np.kron(covariance, np.ones((2, 2))) + np.eye(6)
    sd = np.sqrt(np.diag(expected))
    assert_allclose(np.cov(y.T) / np.outer(sd, sd), expected / np.outer(sd, sd), atol=0.03)


def test_an_sd_that_differs_by_arm():
    design = {"g": 2, "arm": {"assign": [0, 1], "to": "g"}, "row": 2}
    truth = {"coef": [0, 0], "sd": {"g": {0: 0, 1: 2}}, "residual_sd": 1}
    study = simstudy.mixed_study("y ~ arm + diag(0 + arm|g)", design=design, **truth)
    expected = np.eye(4) + np.kron(np.diag([0, 4]), np.ones((2, 2)))
    assert_allclose(np.cov(study.simulate(KEYS)[0].y.T), expected, atol=0.05, rtol=0.04)


@pytest.mark.parametrize(
    ("term", "truth", "message"),
    [
        ("ar1", {}, "needs corr=.*from each level of t to the next"),
        ("homtoep", {"corr": [0.5]}, "2 correlations, at each lag of t"),
        ("homcs", {"corr": -0.9}, "impossible"),
        ("diag", {"corr": 0.5}, "makes these effects independent"),
    ],
)
def test_mistakes_in_a_structures_truth(term, truth, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        simstudy.mixed_study(
            f"y ~ {term}(0 + t|g)", design=CELLS, coef=[0], sd=1, residual_sd=1, **truth
        )


@pytest.mark.long
def test_in_a_stepped_wedge_the_random_intercept_rejects_too_often(run):
    methods = ["intercept.satterthwaite", "intercept.cr2", "ar1.satterthwaite"]
    result = run("stepped_wedge", decay=0.6, effect=0, methods=methods, replicates=512)
    rate = (result.records()["p_value"] < 0.05).groupby(result.records()["method"]).mean()
    assert rate["intercept.satterthwaite"] > 0.17
    assert_allclose(rate[methods[1:]], 0.05, atol=0.03)


@pytest.mark.long
def test_a_pilots_structure_is_the_truth_and_a_record_is_its_refit(run):
    design = {"g": 12, "t": 5, "arm": {"stepped_wedge": [0, 1], "to": "g", "over": "t"}, "row": 6}
    formula, truth = "y ~ arm + factor(t) + ar1(0 + t|g)", {"sd": 1, "corr": 0.5, "residual_sd": 1}
    data = simstudy.mixed_study(formula, design=design, coef=[0] * 6, **truth).sample()
    pilot = simstudy.fit(formula, data)
    assert f"is {pilot.variance_components['sd'][0]:.3g} in each t" in (
        simstudy.mixed_study(pilot).describe()
    )
    study = simstudy.mixed_study(pilot, corr="rho", parameters={"rho": 0.9})
    assert "with correlation 0.656 to 0.9" in study.describe()
    methods = ["satterthwaite", "between_within"]
    result = run(study, methods=methods, targets=["arm"], replicates=2)
    records = result.records().query("replicate == 1").set_index("method")
    for method in methods:
        expected = pilot.refit(result.replay(1)[0]).confint(method).loc["arm", ["lower", "upper"]]
        assert_allclose(records.loc[method, ["lower", "upper"]].astype(float), expected, 1e-4)
