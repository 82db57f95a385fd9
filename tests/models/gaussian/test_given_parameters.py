import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from simstudy.data.from_formula import make_design
from simstudy.models.choice import model_for


@pytest.mark.parametrize(
    "random", ["", "+ (t|g)", pytest.param("+ sp_exp(t|g)", marks=pytest.mark.long)]
)
@pytest.mark.parametrize("fitter", ["ml", "reml"])
def test_the_likelihood_at_the_fitted_parameters_is_the_fits(random, fitter):
    rng = np.random.default_rng(1)
    g, t = np.indices((12, 4)).reshape(2, -1)
    y = 50 + 3 * (rng.normal(size=12)[g] + rng.normal(size=12)[g] * t + rng.normal(size=48))
    model = model_for(make_design(f"y ~ t {random}", pd.DataFrame({"y": y, "g": g, "t": 3.0 * t})))
    estimates = model.fit(fitter)
    parameters = model.parameters(estimates)
    if not random and fitter == "ml":  # a linear model reports the unbiased variance
        parameters = parameters._replace(dispersion=parameters.dispersion * 46 / 48)
    assert_allclose(model.loglik(fitter, parameters), estimates.loglik, atol=1e-6)
