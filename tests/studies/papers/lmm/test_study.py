from functools import partial

import jax
import jax.extend
import numpy as np
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy.analysis.papers.layout import load_paper
from simstudy.models.gaussian.core import Held
from simstudy.models.gaussian.mixed.fit import Start, fit
from simstudy.numerics.compile.data_sets import selected
from simstudy.numerics.precision import in_float64
from simstudy.numerics.threefry import from_seed, split
from simstudy.studies.papers.lmm import study


@pytest.mark.long
def test_table_1_agrees_with_the_paper(tmp_path):
    """By column: the mean of its twelve coverages, and its length. Both sides have errors."""
    printed = load_paper("jiang2002").tables[0].published
    table = np.array([[printed[row, column].value for column in range(12)] for row in range(13)])
    summary = simstudy.run("jiang2002", replicates=1000, workers=1, out=tmp_path).summary()
    assert not summary["n_failed"].any()
    for measure, theirs, rounding in [
        ("coverage", table[:12].mean(0) / 100, 0.002),
        ("width", table[12], 0.05),
    ]:
        ours = summary[(summary["target"] == "y_new") & (summary["measure"] == measure)]
        assert (abs(ours["estimate"] - theirs) < rounding + 3 * np.sqrt(2) * ours["mcse"]).all()


def cluster_of(size, rows):
    return np.equal.outer(*[np.arange(rows) // size] * 2)


def slope_covariance(x):
    return 4 * cluster_of(2, 4) * (1 + np.outer(x, x) / 16)


@pytest.mark.parametrize(
    ("simulate", "sizes", "covariance", "future_variance"),
    [
        (
            study.simulate_crossed,
            {"m": 2, "n": 3},
            lambda x: 4 * cluster_of(2, 6) + 4 * np.tile(np.eye(2), (3, 3)),
            np.full(12, 9),
        ),
        (study.simulate_slope, {"m": 2, "n": 2}, slope_covariance, 5 + np.arange(1, 13) ** 2 / 4),
        (
            study.simulate_split,
            {"m": 2, "n": 2, "singles": 2},
            lambda x: 4 * cluster_of(2, 6) * (np.arange(6) < 4),
            np.repeat([5, 1], 12),
        ),
    ],
    ids=["crossed", "slope", "split"],
)
def test_each_design_simulates_its_model(simulate, sizes, covariance, future_variance):
    one = partial(simulate, case=4, effects="normal", errors="uniform", scale=2.0, **sizes)
    data, truth = one(split(from_seed(1), 4000)[:, 0])
    x, future_x = data.model.x[..., 1], data.future.rows.x[..., 1]
    roots = np.linalg.cholesky([covariance(row) + np.eye(len(row)) for row in x])
    white = np.linalg.solve(roots, (data.model.y - 2 - 0.2 * x)[..., None])[..., 0]
    future = np.hstack([truth[name] for name in ("y_new", "y_single") if name in truth])
    both = np.hstack([white, (future - 2 - 0.2 * future_x) / np.sqrt(future_variance)])
    assert_allclose(both.T @ both / 4000, np.eye(both.shape[1]), atol=4 * np.sqrt(2 / 4000))


def test_submodels_cover_where_one_regression_interval_cannot(tmp_path):
    result = simstudy.run(
        "lmm_split", case=4, methods=["ols", "lr"], replicates=256, workers=1, out=tmp_path
    )
    coverage = result.summary().query("measure == 'coverage'").set_index("method")
    assert (abs(coverage.loc["ols", "estimate"] - 0.95) < 4 * coverage.loc["ols", "mcse"]).all()
    assert coverage.loc["lr"].set_index("target")["estimate"]["y_single"] > 0.995


@in_float64
def test_no_array_of_a_fit_grows_faster_than_the_rows():
    def largest(m):
        data = study.simulate_slope(from_seed(1), 1, None, None, 1.0, m, 4)[0]
        model = selected(data.model.sums(), 0)
        arguments = model, True, Start(np.ones(2), (np.eye(1),) * 2), Held(np.zeros(2), 0.0)

        def sizes(jaxpr):
            yield from (out.aval.size for equation in jaxpr.eqns for out in equation.outvars)
            for inner in jax.extend.core.subjaxprs(jaxpr):
                yield from sizes(inner)

        return max(sizes(jax.make_jaxpr(fit)(*arguments).jaxpr))

    assert largest(100_000) <= 10 * 400_000


@pytest.mark.parametrize(
    ("scenario", "values", "message"),
    [
        ("lmm_nested", {"case": 5}, "case"),
        ("lmm_nested", {"errors": "logistc"}, "Did you mean 'logistic'"),
        ("lmm_crossed", {"m": 1501, "n": 1501}, "at most 1500"),
    ],
)
def test_bad_settings(scenario, values, message, tmp_path):
    with pytest.raises(simstudy.SimstudyError, match=message):
        simstudy.run(scenario, out=tmp_path, **values)
