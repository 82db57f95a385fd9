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
from simstudy.checking.kinds import kind_for
from simstudy.checking.model_tests import REJECTED_AT, Examined, in_words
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
_MOST_SHOWN, _MOST_IN_BRIEF = 6, 3
CONFORMAL = (
    "conformal sets its limits for a response by how far predictions miss in your data. It needs "
    "new data to be like these, and not the model to be true."
)


class RealData(NamedTuple):
    fit: Fit
    examined: Examined
    suggestion: Suggestion | None
    groups: HeldOut
    rows: HeldOut
    level: float

    @property
    def tests(self) -> pd.DataFrame:
        return self.examined.tests

    @property
    def adequate(self) -> bool:
        """With no tests, or only those of a curve's errors, held-out data can reject it too."""
        table = self.groups.table
        if (
            self.suggestion
            or table.empty
            or (len(self.tests) and kind_for(self.fit).tests_the_mean)
        ):
            return self.suggestion is None
        return not (table["short"] & (table["coverage"] < near_floor(self.level))).all()

    def thirds(self) -> pd.DataFrame:
        tables = {"groups": self.groups.thirds, "rows": self.rows.thirds}
        filled = [table.assign(left_out=name) for name, table in tables.items() if len(table)]
        return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()

    def held_out(self) -> list[tuple[HeldOut, str, str]]:
        """Each with what was left out, and how."""
        group, total = next(iter(self.fit.groups.items()))
        tried = self.groups.tried
        which = f"each {group}" if tried >= total else f"{tried} random levels of {group}"
        whole = self.fit.design.random and not self.fit.design.nonlinear
        what = "its responses" if whole else "its later measurements from its earlier ones"
        fifths = f"leaving out a fifth of the rows of each {group} in turn"
        return [
            (self.groups, "groups", f"leaving out {which} in turn and predicting {what}"),
            (self.rows, "rows of known groups", fifths),
        ]

    def conclusion(self) -> str:
        """Whether the model suits the data; and if not, why not and what to try."""
        found = self.suggestion
        if not self.adequate:
            text = "The data reject this model."
            if found is None:
                return f"{text} Every interval fell clearly short on held-out data."
            text += f" The likely cause is {found.cause}."
            if not found.changes:
                return f"{text} No model that was tried fits better."
            changes = ", ".join(f"{name}={value!r}" for name, value in found.changes.items())
            return (
                f"{text} Try {changes}: it was fitted, and its BIC is lower by {found.gain:,.0f}."
            )
        if len(self.tests):
            text = "The data show no clear departure from this model."
        elif len(self.groups.answered):
            text = "Held-out data do not reject this model, which has no other test."
        else:
            return "The model was not tested against the data."
        tables = [held.answered for held in (self.groups, self.rows) if len(held.answered)]
        if short := dict.fromkeys(x for table in tables for x in table["method"][table["short"]]):
            text += f" But on held-out data, coverage is clearly short for {listed(short)}."
        return text

    def on_tests(self) -> str:
        """It leads up to the `departures`, if there are any."""
        if self.tests.empty:
            return "The model was not tested against simulations; only held-out data can reject it."
        kinds = listed(sorted({_TESTED.get(name, name) for name in self.tests["test"]}))
        start = f"The data were compared with {SIMULATED} simulations from the fit, for {kinds}."
        if (p_value := self.tests["p_value"].min()) > REJECTED_AT:
            return f"{start} They show no clear departure (p = {p_value:.2f})."
        return f"{start} They show:"

    def departures(self) -> list[str]:
        found = self.tests[self.tests["p_value"] <= REJECTED_AT]
        return [
            f"{in_words(*departure)} (z = {abs(departure[-1]):.1f}, p = {p_value:.3f})"
            for *departure, p_value in found.head(_MOST_SHOWN).to_numpy()
        ]

    def coverages(self, *, every_method: bool) -> list[list[str]]:
        """Rows of text, under a header. In brief: the default method, and those that did best."""
        parts = [(x, x.answered, what) for x, what, _ in self.held_out() if len(x.answered)]
        methods = [name for _, table, _ in parts for name in table["method"]]
        if not every_method:
            methods = [*methods[:1], *(_best(held, self.level)[0] for held, _, _ in parts)]
        rows = [["method", *(f"coverage of {what}" for _, _, what in parts)]]
        for method in dict.fromkeys(methods):
            own = [table[table["method"] == method].to_dict("records") for _, table, _ in parts]
            rows.append([method, *(_coverage(found[0]) if found else "" for found in own)])
        return rows

    def what_held(self) -> Iterator[str]:
        for held, what, _ in reversed(self.held_out()):
            if len(held.answered):
                yield f"on held-out {what}: {_best(held, self.level)[1]}"

    def in_brief(self) -> list[list[str]]:
        """Paragraphs of lines."""
        conclusion, departures = self.conclusion(), self.departures()
        tests = [*wrapped(self.on_tests()), *(f"  {x}" for x in departures[:_MOST_IN_BRIEF])]
        if more := len(departures[_MOST_IN_BRIEF:]):
            tests[-1] += f", and {more} more"
        lines = []
        if hows := [how for held, _, how in self.held_out() if len(held.answered)]:
            table = self.coverages(every_method=False)
            lines += wrapped(f"On the real data, {', and '.join(hows)}:")
            lines += [f"  {line}" for line in aligned(table)]
            if not self.adequate:
                lines += [f"  {line}" for line in self.what_held()]
            if any(row[0] == "conformal" for row in table):
                lines += wrapped(CONFORMAL)
        return [wrapped(f"In short, {conclusion[0].lower()}{conclusion[1:]}"), tests, lines]

    def in_full(self) -> list[list[str]]:
        tests = [*wrapped(self.on_tests()), *(f"  {line}" for line in self.departures())]
        held_out = [list(self._on_held_out(held, how)) for held, _, how in self.held_out()]
        return [wrapped(self.conclusion()), tests, *held_out]

    def _on_held_out(self, held: HeldOut, how: str) -> Iterator[str]:
        if held.not_run and held is self.groups:
            yield f"Groups were not left out of the real data: {held.not_run}."
        if not held.tried:
            return
        yield from wrapped(f"On the real data, {how}")
        if len(table := held.answered):
            rows = [
                [x["method"], _coverage(x), f"{x['width']:#.4g}", f"{x['score']:#.4g}"]
                for x in table.to_dict("records")
            ]
            header = ["method", "coverage", "width", "score"]
            yield from (f"  {line}" for line in aligned([header, *rows]))
            yield from self._by_thirds(held, table["method"].iloc[0])
            yield from wrapped(self.shortfalls(held))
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

    def shortfalls(self, held: HeldOut) -> str:
        table, level = held.answered, percent(self.level)
        overall = table.loc[table["short"], "method"].tolist()
        found = [f"Coverage is clearly below {level} for {listed(overall)}."] * bool(overall)
        thirds = held.thirds[held.thirds["short"] & held.thirds["method"].isin(table["method"])]
        worst = thirds.sort_values("coverage").drop_duplicates("method")
        for row in worst[~worst["method"].isin(overall)].to_dict("records"):
            where = f"the {row['third']} third of {row['by']}"
            found.append(f"{row['method']} covers only {percent(row['coverage'])} in {where}.")
        groups = table["groups"].max()
        return " ".join(found) or f"With {groups} groups, no method is clearly short of {level}."


def _coverage(row: dict) -> str:
    return with_error(row["coverage"], row["coverage_se"])


def _best(held: HeldOut, level: float) -> tuple[str, str]:
    """Of the methods that are short nowhere, the one with the best interval score; and in words."""
    table, thirds = held.answered, held.thirds
    failing = thirds.loc[thirds["short"], "method"]
    holds = (
        ~table["short"] & ~table["method"].isin(failing) & (table["coverage"] >= near_floor(level))
    )
    if holds.any():
        best = table[holds].sort_values("score").iloc[0]
        return best["method"], f"{best['method']} held, with {percent(best['coverage'])}"
    lowest = thirds.groupby("method")["coverage"].min()[table["method"]]
    closest = str(lowest.idxmax())
    return closest, f"none held; {closest} came closest, with {percent(lowest.max())} or more"
