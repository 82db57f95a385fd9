from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from simstudy.numerics.threefry import from_seed, split
from simstudy.studies.papers.mmrm import study

SD, LAG = np.array([1, 1.5, 2]), np.abs(np.subtract.outer(range(3), range(3)))
COEF = np.array([0.5, 0, 0.5, 1, 0, 0.75, 1.5])


@pytest.mark.parametrize(("mechanism", "correlation"), [("mcar", "cs"), ("mar", "ar1")])
def test_the_trial_and_its_truths(mechanism, correlation):
    settings = {"n": 30, "visits": 3, "rho": 0.7, "sd_ratio": 2.0, "dropout": 0.36}
    one = partial(study.simulate, correlation=correlation, mechanism=mechanism, **settings)
    data, truth = one(split(from_seed(1), 1000)[:, 0])
    sigma = np.outer(SD, SD) * 0.7 ** (LAG if correlation == "ar1" else LAG > 0)
    attended, rows = data.subjects.pattern, data.subjects.rows
    first = rows[:, :, 0] @ np.r_[-COEF, 1]
    assert np.mean(attended == 1) == pytest.approx(0.2, abs=0.01)
    # The mean of a normal, given that another, correlated 0.7 with it, is in its lowest fifth.
    selected = -0.7 * stats.norm.pdf(stats.norm.ppf(0.2)) / 0.2
    assert first[attended == 1].mean() == pytest.approx(selected * (mechanism == "mar"), abs=0.05)

    means = data.new.rows[..., :-1] @ COEF
    newcomers = (truth["y_new"].reshape(-1, 2, 3) - means[:, 4:6]).reshape(-1, 3)
    assert_allclose(np.cov(newcomers.T), sigma, rtol=0.15)
    assert_allclose(truth["effect"], means[:, 6, 2:])
    for count in (1, 2):
        who = data.new.pattern[:, :4] == count
        errors = (data.new.rows[..., -1] - means)[:, :4][who][:, :count]
        weights = np.linalg.solve(sigma[:count, :count], sigma[:count, 2])
        assert_allclose(truth["mean_dropout"][who], means[:, :4, 2][who] + errors @ weights)
        noise = (truth["y_dropout"] - truth["mean_dropout"])[who]
        assert noise.var() == pytest.approx(4 - weights @ sigma[:count, 2], rel=0.15)


@pytest.mark.long
def test_a_run_gives_the_intervals_of_fit_on_the_same_data(tmp_path):
    methods = ["fixed_theta", "corrected"]
    result = simstudy.run(
        "mmrm", n=24, visits=3, methods=methods, replicates=32, workers=1, out=tmp_path
    )
    data, _ = result.replay(5)

    def table(subjects):
        rows, observed = subjects.rows, subjects.patterns.observed[subjects.pattern]
        subject, visit = np.indices(observed.shape).reshape(2, -1)
        frame = pd.DataFrame(rows[subject, visit, :-1]).add_prefix("x")
        y = np.where(observed, rows[..., -1], np.nan).ravel()
        return frame.assign(y=y, id=subject, visit=visit)

    formula = "y ~ 0 + x0 + x1 + x2 + x3 + x4 + x5 + x6 + us(visit | id)"
    fit, new = simstudy.fit(formula, table(data.subjects)), table(data.new)
    places = {"y_dropout": [2, 5, 8, 11], "effect": [20]}
    for (target, rows), kind in zip(places.items(), ("response", "mean"), strict=True):
        for method in methods:
            stored = result.records(method=method, target=target).query("replicate == 5")
            ours = fit.predict(new, target=kind, method=method).loc[rows]
            assert_allclose(stored[["lower", "upper"]], ours[["lower", "upper"]], atol=1e-4)


def test_too_few_subjects_for_an_unstructured_covariance(tmp_path):
    with pytest.raises(simstudy.SimstudyError, match="needs n of 12 or more"):
        simstudy.run("mmrm", n=8, visits=8, out=tmp_path)
