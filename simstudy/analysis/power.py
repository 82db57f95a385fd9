"""Which tests of a target keep their level, and their power.

The type I error is judged as a coverage is, by `verdict.judge`. Where no cell has a true null, the
coverage of the test's interval stands in for it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.analysis.advice import explained, name, names
from simstudy.analysis.cells import cell_text, varying, with_tests
from simstudy.analysis.verdict import FAILS, HOLDS, NEARLY, UNDECIDED, Verdict, is_yardstick, judge
from simstudy.analysis.words import percent

TYPE_I_ERROR, POWER = "type_i_error", "power"
STANDINGS = {
    HOLDS: "keeps its level",
    NEARLY: "nearly keeps it",
    UNDECIDED: "too few replicates",
    FAILS: "exceeds it",
}
_CERTAIN = 0.995  # a study with this power everywhere is not about power
_MOST_LISTED = 4  # cells whose powers are given one by one
_MOST_METHODS = 4


@dataclass(frozen=True)
class Tests:
    """Those of one target at one level.

    verdict: on the level, or None where nothing tells it. Its coverage is 1 less the type I error.
    by_coverage: whether that is the intervals' coverage, since no cell has a true null.
    powers: the summary's rows of power.
    """

    target: str
    level: float
    verdict: Verdict | None
    by_coverage: bool
    powers: pd.DataFrame

    @property
    def leads(self) -> bool:
        """Whether the study is one of tests, rather than of intervals."""
        has_null = self.verdict is not None and not self.by_coverage
        return has_null or self.verdict is None or bool(self.powers["estimate"].min() < _CERTAIN)

    @property
    def methods(self) -> list[str]:
        """Those that keep their level first; then by their mean power."""
        order = {HOLDS: 0, UNDECIDED: 1, NEARLY: 2, FAILS: 3}
        judged = [] if self.verdict is None else self.verdict.methods["method"].tolist()
        every = dict.fromkeys([*judged, *self.powers["method"]])
        return sorted(every, key=lambda x: (order.get(self.standing(x), 1), -self.mean_power(x)))

    def standing(self, method: str) -> str:
        if self.verdict is None:
            return ""
        return self.verdict.methods.set_index("method")["verdict"].get(method, "")

    def powers_of(self, method: str) -> pd.DataFrame:
        return self.powers[self.powers["method"] == method]

    def mean_power(self, method: str) -> float:
        return float(np.nan_to_num(self.powers_of(method)["estimate"].mean()))

    def worst(self, method: str) -> tuple[float, float, str]:
        """Its highest type I error, the MCSE of that, and where it is."""
        assert self.verdict is not None
        row = self.verdict.methods.set_index("method").loc[method]
        return 1 - row["lowest"], row["lowest_mcse"], row["lowest_cell"]


def tests_of(summary: pd.DataFrame, target: str, level: float) -> Tests | None:
    """None if the target is not tested."""
    rows = with_tests(summary[summary["target"] == target])
    if "level" in rows:
        rows = rows[rows["level"] == level].drop(columns="level")
    null, powers = (
        rows[rows["measure"] == x].dropna(subset="estimate") for x in (TYPE_I_ERROR, POWER)
    )
    if null.empty and powers.empty:
        return None
    judged = rows[rows["measure"] == "coverage"] if null.empty else null
    kept = judged["estimate"] if null.empty else 1 - judged["estimate"]
    judged = judged.assign(measure="coverage_failures_as_misses", estimate=kept)
    verdicts = judge(judged.dropna(subset="estimate"), level=level)
    return Tests(target, level, next(iter(verdicts), None), null.empty, powers)


def sentences(tests: Tests, descriptions: Mapping[str, str] = {}) -> list[str]:
    """The answer first."""
    usable = [method for method in tests.methods if not is_yardstick(method)]
    alpha = percent(1 - tests.level)
    if not usable:
        return ["No test that can be used on data was run."]
    keeping = [method for method in usable if tests.standing(method) == HOLDS]
    best, label = usable[0], explained(usable[0], descriptions)
    if keeping:
        lead = f"{label} keeps the {alpha} level."
        if keeping[1:]:
            lead = f"{names(keeping)} keep the {alpha} level."
    elif tests.verdict is None:
        lead = "No cell has a true null hypothesis, so no test's level is known."
    elif tests.standing(best) in (UNDECIDED, ""):
        lead = f"This run is too short to tell whether {name(best)} keeps the {alpha} level."
    elif tests.standing(best) == NEARLY:
        lead = f"No test that was run quite keeps the {alpha} level. {label} nearly does."
    else:
        lead = f"No test that was run keeps the {alpha} level, which flatters their power."
    if power := _power(tests, best):
        whose = (
            f"The power of {name(best)}, which has most,"
            if keeping[1:]
            else f"The power of {name(best)}"
        )
        lead += f" {'Its power' if keeping == [best] else whose} is {power}."
    failing = [method for method in usable if tests.standing(method) in (NEARLY, FAILS)]
    if failing and best not in failing:
        lead += f" {names(failing)} reject{'' if failing[1:] else 's'} a true null too often."
    return [lead, *_by_method(tests, usable)]


def _by_method(tests: Tests, usable: list[str]) -> Iterator[str]:
    if tests.verdict is None:
        return
    if tests.by_coverage:
        yield "No cell has a true null hypothesis, so the level is judged by the intervals' misses."
    for method in usable if len(usable) <= _MOST_METHODS else ():
        if not tests.standing(method):
            continue
        rate, _, cell = tests.worst(method)
        several = (tests.verdict.cells["method"] == method).sum() > 1
        what = "has a miss rate of" if tests.by_coverage else "has a type I error of"
        extent = f"up to {percent(rate)}, at {cell}" if several else percent(rate)
        text = f"{name(method)} {what} {extent}"
        if power := _power(tests, method):
            text += f", and a power of {power}"
        yield f"{text}."


def _power(tests: Tests, method: str) -> str:
    rows, swept = tests.powers_of(method), varying(tests.powers)
    if len(rows) <= 1:
        return "".join(map(percent, rows["estimate"]))
    rows = rows.sort_values("estimate")
    shown = rows if len(rows) <= _MOST_LISTED and len(swept) == 1 else rows.iloc[[0, -1]]
    *firsts, last = (
        f"{percent(x['estimate'])} at {cell_text(x, swept)}" for x in shown.to_dict("records")
    )
    if len(shown) < len(rows):
        return f"{firsts[0]}, rising to {last}"
    return f"{', '.join(firsts)} and {last}"
