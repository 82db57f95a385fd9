"""Equation (2.2) as printed, and the reading that leaves out estimates of sigma at 0."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import simstudy
from simstudy.analysis.papers.evidence import Evidence
from tests.models.generalized.random_intercept import literal
from tests.studies.papers.glmm.test_study import sample_of

SMALL_SIGMA = {"sigma": 0.2, "replicates": 64, "workers": 1}
METHODS = ["quadrature", "bp_naive", "oracle"]


@pytest.mark.parametrize(
    ("family", "design"),
    [("poisson", {"sigma": 0.3}), ("binomial", {"sizes": (2, 4), "slope": 0.5, "trials": 3})],
)
def test_pl_scaled_is_the_literal_alternation(tmp_path, family, design):
    result = simstudy.run(
        f"glmm_{family}", methods=["pl_scaled"], replicates=8, workers=1, out=tmp_path, **design
    )
    for replicate, ours in result.records(target="w").groupby("replicate"):
        sample = sample_of(family, result.replay(replicate)[0])
        p, m = sample.x.shape[1], len(ours)
        theta, s, inverse = literal.pseudo_likelihood(sample, np.r_[np.zeros(p), 1], scaled=True)
        both = np.c_[np.ones(m), np.zeros((m, p - 1)), np.eye(m)]
        assert_allclose(ours.estimate, theta[0] + s, atol=2e-4)
        assert_allclose(ours.se**2, (both @ inverse * both).sum(1), atol=2e-4)


@pytest.fixture(scope="module")
def readings(tmp_path_factory):
    def run(**reading):
        out = tmp_path_factory.mktemp("reading")
        return simstudy.run("glmm_poisson", methods=METHODS, out=out, **SMALL_SIGMA, **reading)

    return run(), run(zero_sigma="discard")


@pytest.mark.parametrize("method", METHODS)
def test_discard_leaves_the_same_data_sets_out_of_every_method_and_says_so(readings, method):
    keep, discard = readings
    zero = (keep.records(method="quadrature", target="w").status == "boundary").to_numpy()
    kept, left = (each.records(method=method, target="w") for each in readings)
    assert 0.1 < zero.mean() < 0.6
    assert_array_equal(left.message.str.contains("zero_sigma=discard"), zero)
    assert_array_equal(left.upper, kept.upper)

    summary = discard.summary().query("method == @method and target == 'w'").set_index("measure")
    covers = (kept.lower <= kept.truth) & (kept.truth <= kept.upper)
    assert summary.estimate["coverage"] == pytest.approx(covers[~zero].mean())
    assert summary.n_failed["coverage"] == kept.replicate[zero].nunique()


def test_a_table_takes_each_reading_from_its_own_results(readings):
    def failed(results, zero_sigma):
        wanted = {"method": "bp_naive", "target": "w", "measure": "coverage"}
        row = Evidence(results, 0.95).stored.one(wanted | {"zero_sigma": zero_sigma})
        return row and row["n_failed"]

    assert failed(readings, [None, "keep"]) == 0
    assert failed(readings, "discard") > 0
    assert failed(readings[:1], "discard") is None
    assert failed(readings[1:], [None, "keep"]) is None
