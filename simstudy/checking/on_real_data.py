"""What the real data say, in words: the tests of the model, and the held-out intervals."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from simstudy.analysis.digits import with_error
from simstudy.analysis.text_rows import aligned
from simstudy.analysis.verdict import near_floor
from simstudy.analysis.words import listed, percent, wrapped
from simstudy.checking.alternatives import Suggestion
from simstudy.checking.held_out import HeldOut
from simstudy.checking.held_out_scores import THIRDS
from simstudy.checking.model_tests import REJECTED_AT, in_words
from simstudy.checking.residuals import SIMULATED
from simstudy.fitting.result import Fit

_TESTED = {
    "curve": "curves",
    "slope": "missing slopes",
    "serial": "serial correlation",
    "spread": "changing spread",
    **dict.fromkeys(["skew", "outliers"], "the residuals' shape"),
    **dict.fromkeys(["skewed effects", "outlying effects"], "the effects' shape"),
}
_MOST_SHOWN = 6


class RealData(NamedTuple):
    fit: Fit
    tests: pd.DataFrame
    suggestion: Suggestion | None
    groups: HeldOut
    rows: HeldOut
    level: float

    @property
    def adequate(self) -> bool:
        """Where there are no tests, as for a nonlinear model, every held-out interval must fail."""
        table = self.groups.table
        if len(self.tests) or table.empty:
            return self.suggestion is None
        return not (table["short"] & (table["coverage"] < near_floor(self.level))).all()

    def thirds(self) -> pd.DataFrame:
        tables = {"groups": self.groups.thirds, "rows": self.rows.thirds}
        filled = [table.assign(left_out=name) for name, table in tables.items() if len(table)]
        return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()

    def sections(self) -> list[Iterator[str]]:
        group, total = next(iter(self.fit.groups.items()))
        tried = self.groups.tried
        which = f"each {group}" if tried >= total else f"{tried} random levels of {group}"
        whole = isinstance(self.fit, Fit) and self.fit.design.random
        what = "its responses" if whole else "its later measurements from its earlier ones"
        return [
            self._on_tests(),
            self._on_held_out(self.groups, f"leaving out {which} in turn and predicting {what}"),
            self._on_held_out(
                self.rows, f"leaving out a fifth of the rows of each {group} in turn"
            ),
        ]

    def _on_tests(self) -> Iterator[str]:
        if self.tests.empty:
            yield "The model was not tested against simulations; only held-out data can reject it."
            return
        kinds = listed(sorted({_TESTED.get(name, name) for name in self.tests["test"]}))
        found = self.tests[self.tests["p_value"] <= REJECTED_AT]
        start = f"The data were compared with {SIMULATED} simulations from the fit, for {kinds}."
        if found.empty:
            p_value = self.tests["p_value"].min()
            yield from wrapped(f"{start} They show no clear departure (p = {p_value:.2f}).")
            return
        yield from wrapped(f"{start} THEY REJECT THE MODEL. They show:")
        for *departure, p_value in found.head(_MOST_SHOWN).to_numpy():
            yield f"  {in_words(*departure)} (z = {abs(departure[-1]):.1f}, p = {p_value:.3f})"

    def _on_held_out(self, held: HeldOut, how: str) -> Iterator[str]:
        if held.not_run and held is self.groups:
            yield f"Groups were not left out of the real data: {held.not_run}."
        if not held.tried:
            return
        yield from wrapped(f"On the real data, {how}")
        if len(table := _answered(held)):
            rows = [
                [x["method"], _coverage(x), f"{x['width']:#.4g}", f"{x['score']:#.4g}"]
                for x in table.to_dict("records")
            ]
            header = ["method", "coverage", "width", "score"]
            yield from (f"  {line}" for line in aligned([header, *rows]))
            yield from self._by_thirds(held, table["method"].iloc[0])
            yield from wrapped(self._shortfalls(held))
        for method, why in held.refused.items():
            yield from wrapped(f"{method}: {why}")
        for cause, count in Counter(held.skipped).most_common(1):
            which = "the" if count == len(held.skipped) else "one"
            yield from wrapped(f"{len(held.skipped)} could not be left out; {which} cause: {cause}")

    def _by_thirds(self, held: HeldOut, method: str) -> Iterator[str]:
        rows = [[f"{method}, by thirds of", *THIRDS]]
        for name, own in held.thirds[held.thirds["method"] == method].groupby("by", sort=False):
            shown = {x["third"]: _coverage(x) for x in own.to_dict("records")}
            rows.append([f"  {name}", *(shown.get(third, "") for third in THIRDS)])
        yield from (f"  {line}" for line in aligned(rows))

    def _shortfalls(self, held: HeldOut) -> str:
        table, level = _answered(held), percent(self.level)
        overall = table.loc[table["short"], "method"].tolist()
        found = [f"Coverage is clearly below {level} for {listed(overall)}."] * bool(overall)
        thirds = held.thirds[held.thirds["short"] & held.thirds["method"].isin(table["method"])]
        worst = thirds.sort_values("coverage").drop_duplicates("method")
        for row in worst[~worst["method"].isin(overall)].to_dict("records"):
            where = f"the {row['third']} third of {row['by']}"
            found.append(f"{row['method']} covers only {percent(row['coverage'])} in {where}.")
        groups = table["groups"].max()
        return " ".join(found) or f"With {groups} groups, no method is clearly short of {level}."

    def rejection(self) -> Iterator[str]:
        text, found = "In short, the data reject this model.", self.suggestion
        if found:
            text += f" The likely cause is {found.cause}."
        if found and found.changes:
            changes = ", ".join(f"{name}={value!r}" for name, value in found.changes.items())
            text += f" Try {changes}: it was fitted, and its BIC is lower by {found.gain:,.0f}."
        elif found:
            text += " No model that was tried fits better."
        yield from wrapped(text)
        for held, what in (self.rows, "rows of known groups"), (self.groups, "groups"):
            if len(table := _answered(held)):
                yield f"  on held-out {what}: {_what_held(table, held.thirds, self.level)}"


def _answered(held: HeldOut) -> pd.DataFrame:
    table = held.table
    return table[~table["method"].isin(list(held.refused))] if len(table) else table


def _coverage(row: dict) -> str:
    return with_error(row["coverage"], row["coverage_se"])


def _what_held(table: pd.DataFrame, thirds: pd.DataFrame, level: float) -> str:
    """Of the methods that are short nowhere, the one with the best interval score."""
    failing = thirds.loc[thirds["short"], "method"]
    held = (
        ~table["short"] & ~table["method"].isin(failing) & (table["coverage"] >= near_floor(level))
    )
    if held.any():
        best = table[held].sort_values("score").iloc[0]
        return f"{best['method']} held, with {percent(best['coverage'])}"
    lowest = thirds.groupby("method")["coverage"].min()[table["method"]]
    return f"none held; {lowest.idxmax()} came closest, with {percent(lowest.max())} or more"
