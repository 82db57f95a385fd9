import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import simstudy
from simstudy.numerics.threefry import from_seed, split
from simstudy.studies.papers.lmm.own_design import plan
from tests.fitting.test_lmm import MIXED, parameters_of, school_data, shared_effects


def test_the_check_simulates_the_fitted_model_and_its_targets():
    data = school_data()
    fit = simstudy.fit(MIXED, data)
    planned, at = plan(fit), parameters_of(fit)
    estimate, lower, upper = planned.values["sd"]
    assert lower < estimate < upper
    assert_allclose(estimate, at[0], rtol=1e-3)

    at[0] = upper
    drawn, truth = planned.study.simulate(split(from_seed(1), 4000)[:, 0], upper)
    means = data.groupby("cls", as_index=False)[["x", "w", "school"]].mean()
    seen = means.assign(rater=-1 - means["cls"], day=-1 - means["cls"])
    new = seen.assign(cls=seen["rater"] - 20, school=seen["rater"], rater=seen["rater"] - 20)
    rows = pd.concat([data, seen, new.assign(day=new["rater"])])
    v = shared_effects(rows, rows, at) + at[5] ** 2 * np.eye(len(rows))
    responses = np.hstack([drawn.model.y, truth["y_seen"], truth["y_new"]])
    white = np.linalg.solve(np.linalg.cholesky(v), responses.T)
    assert_allclose(np.cov(white), np.eye(len(rows)), atol=4.5 * np.sqrt(2 / 4000))
    own = np.diag(shared_effects(seen, seen, at * [1, 1, 1, 0, 0, 1, 1]))
    assert_allclose(truth["mean"].var(0), own, rtol=4 * np.sqrt(2 / 4000))
