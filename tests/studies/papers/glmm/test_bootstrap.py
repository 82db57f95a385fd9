"""Every bootstrap method, through the study's steps, against Algorithm 1 done literally."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from simstudy.engine.execution.blocks import BlockRunner
from simstudy.engine.request.build import build_request
from tests.models.generalized.random_intercept import literal
from tests.studies.papers.glmm.test_study import sample_of

pytestmark = pytest.mark.long

M, LEVEL = 8, 0.8
LAM, DELTA = np.ones((M, 1)), np.eye(M)
# Small counts, so that a cluster's responses can be listed up to LARGEST.
CELLS = {
    "bernoulli": {"n": 5, "beta": 0.0, "sigma": 1.2},
    "poisson": {"n": 2, "beta": 0.5, "sigma": 0.6},
    "negbin": {"n": 2, "beta": 0.5, "sigma": 0.6, "kappa": 3.0},
}
LARGEST = {"bernoulli": 1, "poisson": 35, "negbin": 45}
M2_TIMES = {"bp_naive": 0, "bp": 1, "bp_2tr": 2, "blp_naive": 0, "blp": 1}
METHODS = ["pl", "laplace", "quadrature", *M2_TIMES]
WITH_SCALED = [*METHODS, "pl_scaled"]


class Replicate:
    def __init__(self, family, suffix, draws, **changes):
        values = {"m": M, "level": LEVEL, "bootstrap": draws, "replicates": 1} | CELLS[family]
        values |= changes
        request = build_request(
            f"glmm_{family}", values | {"methods": [name + suffix for name in WITH_SCALED]}
        )
        self._evaluation = BlockRunner(request.pipeline, request.jobs[0], (0, 1))
        self._methods = {name: request.pipeline.methods[name + suffix] for name in WITH_SCALED}
        self.sample = sample_of(family, self._evaluation.simulation(0)[0])
        self.draws = self.draws_of("bp")

    def draws_of(self, name):
        return self._evaluation.call(self._methods[name].inputs["drawn"].inputs["draws"], 0)

    def interval(self, name):
        return self._evaluation.call(self._methods[name], 0)["w"]

    def drawn_samples(self):
        """Only the negative binomial's likelihood needs more than each cluster's total."""
        total, y = self.draws.counts
        place = np.arange(len(self.sample.y) // M)
        if self.sample.family == "binomial":
            y = place < total[..., None]
        elif self.sample.family == "poisson":
            y = (place == 0) * total[..., None]
        return [self.sample._replace(y=np.ravel(one).astype(float)) for one in y]


def start_of(sample):
    return np.array([0, 1, 0.3][: 3 if sample.family == "negbin" else 2])


def predictions(sample, largest):
    """Each method's estimate and MSE."""
    found = {}
    for fitter in ("laplace", "quadrature"):
        theta = literal.maximum_likelihood(sample, start_of(sample), fitter)
        found[fitter] = literal.booth_hobert(sample, theta, fitter, LAM, DELTA)
    terms = {
        "bp": literal.best_predictor(sample, theta, LAM, DELTA, largest),
        "blp": literal.best_linear_predictor(sample, theta, largest),
    }
    for name, times in M2_TIMES.items():
        estimate, m1, m2 = terms[name.partition("_")[0]]
        found[name] = estimate, m1 + times * m2
    theta, s, inverse = literal.pseudo_likelihood(sample, theta)
    both = np.c_[LAM, DELTA]
    return found | {"pl": (both @ np.r_[theta[0], s], (both @ inverse * both).sum(1))}


@pytest.mark.parametrize(
    ("family", "suffix"),
    [("bernoulli", "_alg1"), ("poisson", "_uboot"), ("negbin", "_boot")],
)
def test_each_method_is_algorithm_1_on_the_shared_draws(family, suffix):
    replicate = Replicate(family, suffix, draws=19)
    own = predictions(replicate.sample, LARGEST[family])
    drawn = [predictions(sample, LARGEST[family]) for sample in replicate.drawn_samples()]
    for name in METHODS:
        estimates, mses = np.swapaxes([one[name] for one in drawn], 0, 1)
        centre = own[name][0] if suffix == "_alg1" else replicate.draws.w
        inputs = zip(*own[name], (estimates - centre).T, mses.T, strict=True)
        expected = np.array([literal.algorithm_1(*target, LEVEL) for target in inputs])
        ours = replicate.interval(name)
        assert_allclose(np.c_[ours.lower, ours.upper], expected, atol=1e-3, err_msg=name)


def test_pl_scaled_is_bootstrapped_on_single_observations_and_discard_drops_its_zero_draws():
    def prediction(sample):
        theta, s, inverse = literal.pseudo_likelihood(sample, start_of(sample), scaled=True)
        both = np.c_[LAM, DELTA]
        return both @ np.r_[theta[0], s], (both @ inverse * both).sum(1), theta[1]

    replicate = Replicate("poisson", "_alg1", draws=29, zero_sigma="discard")
    estimate, mse, _ = prediction(replicate.sample)
    drawn = [replicate.sample._replace(y=y) for y in replicate.draws_of("pl_scaled").counts.y]
    kept = [found[:2] for found in map(prediction, drawn) if found[2] > 1e-6]
    estimates, mses = np.swapaxes(kept, 0, 1)
    inputs = zip(estimate, mse, (estimates - estimate).T, mses.T, strict=True)
    ours = replicate.interval("pl_scaled")
    expected = [literal.algorithm_1(*target, LEVEL) for target in inputs]
    assert_allclose(np.c_[ours.lower, ours.upper], expected, atol=1e-3)
    assert 0 < 29 - len(kept) == ours.diagnostics["draws_sigma_zero"]


@pytest.mark.parametrize("suffix", ["_boot", "_uboot", "_alg1"])
@pytest.mark.parametrize("family", CELLS)
def test_the_draws_come_from_the_quadrature_fit(family, suffix):
    count = 4000
    replicate = Replicate(family, suffix, count)
    sample, w = replicate.sample, replicate.draws.w
    theta = literal.maximum_likelihood(sample, start_of(sample))
    assert theta[1:].min() > 0.05

    def assert_standard(values):
        for moment, expected in (values, 0), (values**2, 1):
            mcse = moment.std() / moment.size**0.5
            assert moment.mean() == pytest.approx(expected, abs=4 * mcse)

    if suffix == "_boot":
        assert_allclose(w - literal.posterior_mean(sample, theta), theta[0], atol=1e-3)
    elif suffix == "_alg1":
        w = theta[0] + literal.linear_effects(sample, theta)
    else:
        assert_standard((w - theta[0]) / theta[1] ** 0.5)
    mu, n = sample.mean(w), CELLS[family]["n"]
    variance = mu * (1 - mu) if family == "bernoulli" else mu + theta[2:].sum() * mu**2
    errors = (replicate.draws.counts.total - n * mu) / np.sqrt(n * variance)
    assert_standard(errors)
    if suffix != "_uboot":
        assert_allclose(errors.mean(0), 0, atol=4 / count**0.5)
