"""A replicate with an estimand, beside one that scores a coefficient alone."""

import tempfile
import time
from collections.abc import Iterator
from typing import Any

import simstudy
from benchmarks.harness import Figure

_CLUSTERS = {"g": 30, "arm": {"assign": [0, 1], "to": "g"}, "i": {"count": 30, "within": "g"}}
_UNEQUAL = _CLUSTERS | {"i": {"count": 30, "within": "g", "cv": 0.6}}
_COVARIATE = _CLUSTERS | {"x": {"normal": [0, 1]}}
_VISITS = {
    "g": 200,
    "arm": {"assign": [0, 1], "to": "g"},
    "x": {"normal": [0, 1], "per": "g"},
    "visit": ["a", "b", "c", "d"],
}
_LINEAR = {"formula": "y ~ arm + (1|g)", "coef": [0, 0.3], "sd": {"g": 0.5}, "residual_sd": 1}
_BINARY = {"formula": "y ~ arm + (1|g)", "family": "binomial", "coef": [-1, 0.5], "sd": {"g": 0.7}}
_ADJUSTED = _BINARY | {"formula": "y ~ arm + x + (1|g)", "coef": [-1, 0.5, 0.3]}
_MMRM = {
    "formula": "y ~ x + arm * visit + us(visit|g)",
    "coef": [0.1] * 9,
    "sd": 1,
    "corr": 0.5,
    "missing": {"dropout": 0.1, "by": "g"},
}
_MARGIN = {"difference": "arm", "null": -1, "alternative": "greater"}
_RISK = {"difference": "arm", "scale": "response"}

CASES: dict[str, tuple[dict[str, Any], dict[str, Any], int]] = {
    "A margin, 30 clusters of 30": (_LINEAR | {"design": _CLUSTERS}, _MARGIN, 16384),
    "The same, unequal clusters": (_LINEAR | {"design": _UNEQUAL}, _MARGIN, 4096),
    "A margin at an MMRM's last visit": (
        _MMRM | {"design": _VISITS},
        _MARGIN | {"at": {"visit": "d"}},
        2048,
    ),
    "A risk difference, 30 clusters of 30": (_BINARY | {"design": _CLUSTERS}, _RISK, 8192),
    "The same, unequal clusters ": (_BINARY | {"design": _UNEQUAL}, _RISK, 2048),
    "The same, with a normal covariate": (_ADJUSTED | {"design": _COVARIATE}, _RISK, 512),
}


def _seconds(study: simstudy.Study, replicates: int, target: str) -> float:
    method = "satterthwaite" if "satterthwaite" in study.methods else "between_within"
    with tempfile.TemporaryDirectory() as out:
        start = time.process_time()
        simstudy.run(
            study, methods=method, targets=target, replicates=replicates, out=out, workers=1
        )
        return (time.process_time() - start) / replicates


def figures() -> Iterator[Figure]:
    for name, (keywords, estimand, replicates) in CASES.items():
        plain = simstudy.mixed_study(**keywords)
        asked = simstudy.mixed_study(**keywords, estimands={"it": estimand})
        # The first round compiles.
        rounds = [
            (_seconds(plain, replicates, "arm"), _seconds(asked, replicates, "it"))
            for _ in range(3)
        ]
        without, with_it = map(min, zip(*rounds, strict=True))
        yield Figure(
            name.strip(),
            with_it / without,
            "times",
            at_most=2 if "scale" in estimand else 1.2,
            detail=f"{with_it * 1e3:.2f} and {without * 1e3:.2f} ms",
        )
