"""What to use for a coefficient where the data reject the random part of the model."""

from collections.abc import Sequence

from simstudy.analysis.verdict import FAILS, NEARLY, Verdict
from simstudy.analysis.words import listed
from simstudy.checking.model_tests import REJECTED_AT
from simstudy.checking.on_real_data import RealData

ROBUST = ("cr2", "cluster_means", "cr3", "permutation", "fay_graubard", "cr0")
"""The tests that need only independent clusters, in the order in which they are advised."""

_OF_THE_MEAN = ("curve", "calibration")


def robust_tests(real: RealData, coefficients: Sequence[Verdict]) -> dict[str, str]:
    """For each coefficient, the first that did not fall short in the simulation."""
    rejecting = real.tests["test"][real.tests["p_value"] <= REJECTED_AT]
    if rejecting.isin(_OF_THE_MEAN).all() or "cr2" not in real.fit.tests:
        return {}
    found = {}
    for verdict in coefficients:
        tried = {"cr2", *verdict.methods["method"]} - {*verdict.named(FAILS)}
        pools = tried - {*verdict.named(NEARLY)}, tried
        if names := [x for pool in pools for x in ROBUST if x in pool]:
            found[verdict.target] = names[0]
    return found


def in_words(tests: dict[str, str]) -> str:
    """An intercept matters only where it is alone."""
    by_test: dict[str, list[str]] = {}
    for name, test in tests.items():
        if name != "(Intercept)" or len(tests) == 1:
            by_test.setdefault(test, []).append(name)
    if not by_test:
        return ""
    uses = [f"{test} for {listed(names)}" for test, names in by_test.items()]
    first = next(iter(by_test))
    return (
        "The data reject the random part, on which this model's standard errors rest. For its "
        f"coefficients use {first if len(uses) == 1 else listed(uses)}, as in "
        f"fit.confint('{first}'): that needs the fixed part to be right and the clusters to be "
        "independent, and no more."
    )
