"""Only the oracle of `volume_age` knows the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from simstudy.engine.request.steps import Pipeline
from simstudy.methods.papers.huang2013 import Data
from simstudy.models.nonlinear.parts import Series
from simstudy.studies.papers.nonlinear.volume_age import CURVE, study
from simstudy.studies.papers.nonlinear.volume_methods import starting_values


@pytest.mark.parametrize(("b1", "b2"), [(0.019, 2.34), (0.05, 3.1), (0.003, 1.5)])
def test_the_start_is_near_the_curve_through_the_data(b1, b2):
    age = np.random.default_rng(0).uniform(20, 150, (1, 30, 4))
    volume, observed = b1 * age**b2 * np.exp(-b1 * age), age < 140
    series = Series(CURVE.features({"age": age}), np.where(observed, volume, 1e9), observed)
    assert_allclose(starting_values(Data(None, series, None, None)), [[b1, b2]], rtol=0.12)


def test_no_other_method_asks_for_a_parameter_or_the_truth():
    methods = Pipeline(study, study.methods).methods
    knowing = {
        name
        for name, method in methods.items()
        for step in method.with_inputs()
        if step.truth or set(step.settings.values()) & set(study.parameters)
    }
    assert knowing == {"oracle"}
