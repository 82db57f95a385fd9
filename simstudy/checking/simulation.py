"""The study that a check runs, in rounds that stop when the verdicts are clear."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from simstudy.analysis.verdict import HOLDS, UNDECIDED, Verdict, judge
from simstudy.engine.execution.progress import remark_on_terminal
from simstudy.engine.results.result import Result
from simstudy.study import Study

_FIRST_ROUND = 128
_WORTH_SAYING = 5  # seconds


class OwnDesign(NamedTuple):
    """A study that simulates from a fit on the fit's own design.

    values: the plausible values of `parameter`, the estimate first.
    methods: the applicable intervals, named as `fit.predict` and `fit.confint` name them.
    slow_methods: those that bootstrap or sample, which run on request.
    other_methods: those that run only when they are named.
    targets: the predictions to judge, each with a few plain words for it.
    """

    study: Study
    parameter: str
    values: Sequence[float]
    methods: Sequence[str]
    slow_methods: Sequence[str]
    other_methods: Sequence[str]
    targets: Mapping[str, str]
    coefficients: Sequence[str] = ()


def in_rounds(
    run: Callable[[Sequence[str], int], Result], design: OwnDesign, most: int, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The summary and the messages. `run(methods, replicates)` extends what it has stored."""
    summaries, messages = {}, {}
    open_, done, size = list(design.methods), 0, min(_FIRST_ROUND, most)
    while True:
        began = time.perf_counter()
        result = run(open_, size)
        summary, noted = result.summary(), result.messages()
        summary = summary[summary["target"].isin([*design.targets, *design.coefficients])]
        for name in open_:
            summaries[name] = summary[summary["method"] == name]
            messages[name] = noted[noted["method"] == name]
        whole = pd.concat(summaries.values(), ignore_index=True)
        verdicts = judge(whole, level=level)
        open_ = [name for name in open_ if not _settled(name, verdicts, design)]
        if size == most or not open_:
            return whole, pd.concat([x for x in messages.values() if len(x)] or [noted])
        # The first round also compiles, so it says nothing of the rest.
        left = (time.perf_counter() - began) * (most - size) / (size - done) * bool(done)
        if left > _WORTH_SAYING:
            remark_on_terminal(f"{size:,} data sets done; at most about {left:,.0f} s are left.")
        done, size = size, min(2 * size, most)


def _settled(method: str, verdicts: list[Verdict], design: OwnDesign) -> bool:
    """A method for predictions goes on for a coefficient only where no other method may hold."""
    own = [verdict for verdict in verdicts if method in set(verdict.methods["method"])]
    predicts = any(verdict.target in design.targets for verdict in own)
    return all(
        verdict.is_clear(method)
        or (
            predicts
            and verdict.target not in design.targets
            and _may_hold(verdict) - {method} != set()
        )
        for verdict in own
    )


def _may_hold(verdict: Verdict) -> set[str]:
    return {*verdict.named(HOLDS), *verdict.named(UNDECIDED)}
