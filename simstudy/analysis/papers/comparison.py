"""Our values beside the published ones.

They agree if they differ by no more than the rounding, any stated tolerance, and z standard errors
of the difference between the two studies. z is Bonferroni's for the table, so a table that truly
reproduces shows a difference with a chance of at most 5%.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
from scipy.special import stdtrit

from simstudy.analysis.cells import decimals, value_text
from simstudy.analysis.digits import common_places
from simstudy.analysis.papers.evidence import Evidence, Values
from simstudy.analysis.papers.layout import Printed, Selector, Table
from simstudy.analysis.verdict import FALSE_ALARM

AGREE, DIFFER, MISSING, UNDECIDED = "agree", "differ", "missing", "undecided"
_OPTION_NAMES = {"bootstrap": "B"}


class Entry(NamedTuple):
    """One table cell. `ours`, `mcse` and `allowed` are on the scale of `published.value`."""

    published: Printed | None
    ours: float = math.nan
    mcse: float = math.nan
    allowed: float = math.nan
    verdict: str = ""
    digits: int = 3
    source: Mapping[str, Any] | None = None
    with_mcse: bool = False

    def text(self, value: float) -> str:
        """A number, in the form of the published one."""
        if not math.isfinite(value):
            return "n/a" if math.isnan(value) else f"{value}"
        if self.published and self.published.text.endswith("%"):
            return f"{100 * value:.{max(self.digits - 2, 0)}f}%"
        if abs(value) >= 1e6 or (value and abs(value) < 1e-3 and self.digits > 5):
            return f"{value:.1e}"
        return f"{round(value, self.digits) + 0.0:.{self.digits}f}"

    @property
    def shown(self) -> str:
        if self.source is None:
            return MISSING if self.verdict == MISSING else ""
        return self.text(self.ours)

    @property
    def in_table(self) -> str:
        error = self.with_mcse and math.isfinite(self.mcse)
        return self.shown + (f" ({self.text(self.mcse)})" if error else "")


@dataclass(frozen=True)
class Regenerated:
    table: Table
    entries: list[list[Entry]]
    options: tuple[str, ...]

    @property
    def counts(self) -> Counter[str]:
        return Counter(entry.verdict for row in self.entries for entry in row)

    def effort(self) -> str:
        """The replicates and options behind each method's values."""
        methods: dict[str, dict[str, Any]] = {}
        sources = [entry.source for row in self.entries for entry in row if entry.source]
        for source in sources:
            if source.get("n_replicates", 0) > 0:
                options = [
                    f", {_OPTION_NAMES.get(name, name)} = {text}"
                    for name in self.options
                    if (text := value_text(source.get(name)))
                ]
                effort = f"{int(source['n_replicates']):,} replicates{''.join(options)}"
                methods.setdefault(effort, {})[str(source.get("method", ""))] = None
        parts = [
            f"{effort} ({', '.join(names)})" if len(methods) > 1 else effort
            for effort, names in methods.items()
        ]
        failures = [s["n_failed"] / s["n_replicates"] for s in sources if s.get("n_failed", 0) > 0]
        if failures:
            parts.append(f"failed replicates, at most {max(failures):.1%} a cell, are left out")
        return "; ".join(parts) + "." if parts else ""


def regenerate(table: Table, evidence: Evidence) -> Regenerated:
    values = evidence.stored
    if table.compute:
        computed = evidence.call(table.compute)
        values = Values(pd.DataFrame() if computed is None else computed)
    overridden = {key for line in (*table.rows, *table.columns) for key in line.selector}
    values = values.within({k: v for k, v in table.where.items() if k not in overridden})
    tests = sum(
        x is not None and not table.columns[j].repeats for (_, j), x in table.published.items()
    )
    entries: list[list[Entry]] = [[] for _ in table.rows]
    for (i, row), (j, column) in itertools.product(enumerate(table.rows), enumerate(table.columns)):
        selector = {**table.where, **row.selector, **column.selector}
        printed = table.published.get((i, j))
        if selector.get("blank"):
            entries[i].append(Entry(None))
        elif (source := values.one(selector)) is None:
            # Where the paper prints nothing, nothing is missing.
            empty = printed is None and (i, j) in table.published
            entries[i].append(Entry(printed, verdict="" if empty else MISSING))
        else:
            entries[i].append(_entry(printed, source, selector, tests))
    if not table.published:
        _share_digits(entries, table)
    return Regenerated(table, entries, tuple(values.options))


def _share_digits(entries: list[list[Entry]], table: Table) -> None:
    """Entries of one measure, target and scale get the same decimals, as their MCSEs ask."""
    alike: dict[Any, list[tuple[int, int]]] = {}
    for (i, row), (j, column) in itertools.product(enumerate(table.rows), enumerate(table.columns)):
        selector, source = {**table.where, **row.selector, **column.selector}, entries[i][j].source
        if source and "digits" not in selector:
            kind = source.get("measure"), source.get("target"), selector.get("scale")
            alike.setdefault(kind, []).append((i, j))
    for places in alike.values():
        digits = common_places((entries[i][j].ours, entries[i][j].mcse) for i, j in places)
        for i, j in places if digits is not None else ():
            entries[i][j] = entries[i][j]._replace(digits=digits or 0)


def _entry(
    printed: Printed | None, source: Mapping[str, Any], selector: Selector, tests: int
) -> Entry:
    scale = selector.get("scale", 1)
    ours, mcse = scale * source["estimate"], abs(scale) * source.get("mcse", math.nan)
    digits, with_mcse = _digits(printed, ours, mcse, selector), bool(selector.get("mcse"))
    entry = Entry(printed, ours, mcse, digits=digits, source=source, with_mcse=with_mcse)
    if printed is None:
        return entry
    replicates = source.get("n_replicates", math.nan)
    # A heavy-tailed width has so large an MCSE that it would agree with anything.
    wild = source.get("measure") == "width" and mcse > printed.value
    if wild or (replicates == 1 and math.isnan(mcse)):
        return entry._replace(verdict=UNDECIDED)
    allowed = printed.unit / 2 + selector.get("tolerance", 0.0)
    allowed += selector.get("relative_tolerance", 0.0) * abs(printed.value)
    allowed += abs(scale) * _or_zero(source.get("tolerance", 0.0))
    if math.isfinite(mcse):
        freedom = replicates - 1 if replicates > 1 else math.inf
        z = -stdtrit(freedom, FALSE_ALARM / (2 * tests))
        allowed += z * abs(scale) * _joint_error(printed.value / scale, source, selector)
    verdict = AGREE if abs(ours - printed.value) <= allowed * (1 + 1e-9) else DIFFER
    return entry._replace(allowed=allowed, verdict=verdict)


def _joint_error(published: float, source: Mapping[str, Any], selector: Selector) -> float:
    """The standard error of the difference. Papers print none, so theirs is inferred from ours."""
    ours, theirs = source.get("n_replicates", math.nan), selector["published_replicates"]
    variance = source["mcse"] ** 2
    if not (theirs and ours > 0):
        return math.sqrt(variance)
    if source.get("measure") != "coverage":
        return math.sqrt(variance * (1 + ours / theirs))
    # Binomial, at the pooled rate: a paper may have scored a single target a replicate.
    pooled = (ours * source["estimate"] + theirs * published) / (ours + theirs)
    binomial = max(pooled * (1 - pooled), 0.0)
    own = source["estimate"] * (1 - source["estimate"])
    return math.sqrt(binomial * ((variance / own if own > 1e-12 else 1 / ours) + 1 / theirs))


def _digits(printed: Printed | None, ours: float, mcse: float, selector: Selector) -> int:
    """As published, or more if one digit of the MCSE needs them, up to four significant ones."""
    if "digits" in selector:
        return selector["digits"]
    known = decimals(ours, mcse) - 1 if mcse > 1e-6 * abs(ours) else None
    most = decimals(ours, math.nan) + 1
    if printed is None:
        return max(most if known is None else min(known, most), 0)
    return max(round(-math.log10(printed.unit)), min(known or 0, most), 0)


def _or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value
