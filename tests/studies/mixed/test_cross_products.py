"""A study fits sums over runs and patterns. Its answers are those of the N by N likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy.numerics import threefry
from simstudy.numerics.runs import Runs
from simstudy.studies.mixed.batches import batches
from tests.fitting import dense_gaussian as dense

KEYS = threefry.fold_in(threefry.from_seed(3)[0], np.arange(6))
UNEQUAL = {"g": 9, "row": {"count": 7, "within": "g", "cv": 0.7}}
# The covariate's spread is a millionth of its mean, and so is the response's.
BY_CLUSTER = {"x": {"normal": [1e3, 1e-3], "per": "g"}}
BY_ROW = {"x": {"normal": [1e3, 1e-3]}}
TWO_VALUES = {"x": {"assign": [1e3, 1e3 + 1e-3], "to": "row", "random": True}}
VISITS = {"g": 16, **BY_CLUSTER, "t": [0, 1, 2]}
DROPOUT = {"dropout": 0.2, "by": "g"}
EFFECT = {"sd": 1, "residual_sd": 1}
SERIES = {"sd": 1, "corr": 0.5}


def literal_covariance(data, parameters, index):
    g = data["g"].to_numpy()
    if parameters.series is not None:
        sd, corr = parameters.series.sd[index, 0], parameters.series.corr[index, 0]
        t = data["t"].to_numpy()
        return (g[:, None] == g) * (sd[:, None] * corr * sd)[np.ix_(t, t)]
    sigma = parameters.covariances[0][index]
    z = np.column_stack([np.ones(len(g)), *([data["t"]] if len(sigma) > 1 else [])])
    return (g[:, None] == g) * (z @ sigma @ z.T) + parameters.dispersion[index] * np.eye(len(g))


@pytest.mark.parametrize(
    ("random", "design", "truth"),
    [
        ("(1|g)", UNEQUAL | BY_CLUSTER, EFFECT),
        ("(1|g)", UNEQUAL | BY_CLUSTER, EFFECT | {"missing": 0.2}),
        ("(1|g)", UNEQUAL | BY_ROW, EFFECT),
        ("(1|g)", UNEQUAL | TWO_VALUES, EFFECT | {"missing": 0.1}),
        ("(t|g)", VISITS, EFFECT | {"sd": [1, 0.5], "missing": DROPOUT}),
        ("us(t|g)", VISITS, SERIES | {"missing": DROPOUT}),
        pytest.param("us(t|g)", VISITS, SERIES | {"missing": 0.15}, marks=pytest.mark.long),
    ],
)
def test_a_block_has_the_literal_likelihoods_maximum(random, design, truth):
    study = simstudy.mixed_study(f"y ~ x + {random}", design=design, coef=[1e6, 10], **truth)
    block = study.simulate(KEYS)[0]
    ((_, (model, _)),) = batches(block, block.model, {}, {})
    estimates = model.fit("reml")
    parameters = model.parameters(estimates)
    for index in range(len(KEYS)):
        data = block[index]
        v = literal_covariance(data, parameters, index)
        # The oracle gets centred data, which it needs. That changes neither slope nor likelihood.
        x = np.column_stack([np.ones(len(data)), data["x"] - 1e3])
        y = data["y"].to_numpy() - 1.01e6
        coef, cov = dense.gls(x, y, v)
        assert abs(estimates.coef[index, 1] - coef[1]) < 1e-6 * np.sqrt(cov[1, 1])
        assert_allclose(estimates.coef_cov[index, 1, 1], cov[1, 1], rtol=1e-6)
        assert_allclose(estimates.loglik[index], dense.loglik(x, y, v), atol=1e-6)
        for change in (np.eye(len(v)), v):
            nearby = [dense.loglik(x, y, v + step * change) for step in (-1e-3, 1e-3)]
            assert estimates.status[index] or max(nearby) < estimates.loglik[index]


def test_runs_total_what_is_alike_in_every_data_set():
    shared, by_set = np.repeat([0, 1], 6), np.zeros((2, 12))
    by_set[1, 9:] = 1
    runs = Runs.of(12, [shared, by_set])
    assert runs.totals(np.arange(12.0)).tolist() == [15, 21, 30]
    assert runs.spread(by_set[..., runs.starts]).tolist() == by_set.tolist()
    assert Runs.of(12, [np.arange(12) // 1.5]).are_rows
