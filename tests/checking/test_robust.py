"""`check` tries the cluster-robust tests, and advises one where it rejects the random part."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.analysis.findings_file import read_findings
from simstudy.checking.formula_models import own_design

pytestmark = pytest.mark.long

METHODS = ["satterthwaite", "cr2", "cluster_means", "permutation"]


def checked(slope_sd, bend, **keys):
    rng, g, t = np.random.default_rng(1), np.repeat(np.arange(12), 6), np.tile(np.arange(6), 12)
    y = rng.normal(size=12)[g] + slope_sd * rng.normal(size=12)[g] * (t - 2.5) + bend * t**2
    data = pd.DataFrame({"g": g, "t": t, "arm": g % 2, "y": y + rng.normal(size=72)})
    keys |= {"methods": METHODS, "replicates": 128, "leave_out": 0, "workers": 1}
    return simstudy.check("y ~ arm + t + (1|g)", data, **keys)


def test_a_missing_slope_brings_the_advice_of_a_robust_test(tmp_path):
    findings = checked(1.5, 0, out=tmp_path)
    assert findings.robust["t"] == "cr2"
    assert "For its coefficients use cr2" in " ".join(str(findings).split())
    assert "For its coefficients use cr2" in str(read_findings(tmp_path))
    tried = findings.verdicts.groupby("target")["method"].agg(set)
    assert (tried["arm"], tried["t"]) == (set(METHODS), set(METHODS[:2]))
    assert "cluster_means" in findings.details()


def test_a_true_model_or_a_wrong_mean_brings_none():
    true, bent = checked(0, 0), checked(0, 0.3)
    assert (true.adequate, bent.adequate) == (True, False)
    assert true.robust == bent.robust == {}
    assert true.best["arm"] in ("satterthwaite", None)
    assert {"cr3", *METHODS} <= set(own_design(true.fit).methods)
