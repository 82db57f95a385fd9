"""A replicate with `cr2` or by GEE, beside one with the mixed model's Wald test."""

from collections.abc import Iterator

from benchmarks.designs import DESIGNS, seconds_each
from benchmarks.harness import Figure

_REPLICATES = {"A": 4096, "B": 4096, "D": 2048, "E": 512, "F": 1024}


def figures() -> Iterator[Figure]:
    for name, count in _REPLICATES.items():
        design = DESIGNS[name]
        fixed, _, random = design.formula.rpartition(" + ")
        gee = {
            "formula": fixed,
            "cluster": random.rpartition("|")[2].rstrip(")"),
            "working": "exchangeable" if random.startswith("(") else "ar1(visit)",
        }
        keywords = design.keywords | {"analyses": {"mixed": design.formula, "gee": gee}}
        wald, *others = (
            seconds_each(
                design._replace(keywords=keywords, method=x), count, targets=[design.target]
            )
            for x in ("mixed.wald", "mixed.cr2", "gee.wald", "gee.cr2")
        )
        for what, seconds in zip(("`cr2`", "GEE", "GEE with `cr2`"), others, strict=True):
            detail = f"{seconds * 1e3:.2f} and {wald * 1e3:.2f} ms"
            yield Figure(
                f"{name}, {what} beside Wald", seconds / wald, "times", at_most=3, detail=detail
            )
