"""A verdict in plain words: which method to use, what it costs, and where the others fall short."""

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from simstudy.analysis.verdict import (
    FAILS,
    HOLDS,
    NEARLY,
    UNDECIDED,
    YARDSTICK,
    Verdict,
    is_yardstick,
)
from simstudy.analysis.words import listed, percent

# A name stands between these, so that a page can set it apart. No label may hold them.
OPEN, CLOSE = "\x02", "\x03"
_MOST_ONE_BY_ONE = 4


def name(label: object) -> str:
    return OPEN + re.sub(f"[{OPEN}{CLOSE}]", "", str(label)) + CLOSE


def names(labels: Iterable[object]) -> str:
    return listed(map(name, labels))


def ticks_as_names(text: str) -> str:
    return re.sub(r"`([^`]+)`", lambda quoted: name(quoted[1]), text)


def explained(label: str, descriptions: Mapping[str, str]) -> str:
    text = descriptions.get(label, "").removesuffix(": use this one").rstrip(".")
    text = re.sub(r"^(The|An?) ", lambda article: article[0].lower(), text)
    text = ticks_as_names(text)
    if text.endswith(f" {label}"):  # as in "the coefficient x"
        return text.removesuffix(label) + name(label)
    return name(label) + f" ({text})" * bool(text)


def plain(sentence: str) -> str:
    return re.sub(f"[{OPEN}{CLOSE}]", "", sentence)


def sentences(verdict: Verdict, descriptions: Mapping[str, str] = {}) -> list[str]:
    """The advice first. `descriptions` say what each method is."""
    found = [" ".join(_advice(verdict, descriptions)), *_on_others(verdict)]
    for kind in NEARLY, FAILS:
        found += _shortfalls(verdict, kind)
    if undecided := [x for x in verdict.named(UNDECIDED) if not is_yardstick(x)]:
        found.append(f"There are too few replicates to tell for {names(undecided)}: run more.")
    if any(map(is_yardstick, verdict.methods["method"])):
        found.append(f"{name(YARDSTICK)} knows the true parameters, so it cannot be used on data.")
    return found


def _usable(verdict: Verdict) -> list[str]:
    return [method for method in verdict.methods["method"] if not is_yardstick(method)]


def _where(verdict: Verdict, method: str) -> str:
    run, cells = (verdict.cells["method"] == method).sum(), verdict.cells["number"].nunique()
    if run < cells:
        return f" wherever it was run ({run} of {cells} cells)"
    return {1: "", 2: " in both cells"}.get(cells, f" in all {cells} cells")


def _advice(verdict: Verdict, descriptions: Mapping[str, str]) -> Iterator[str]:
    best, level, usable = verdict.sharpest, percent(verdict.level), _usable(verdict)
    if best is not None and best in verdict.named(HOLDS):
        yield f"Use {explained(best, descriptions)}."
        yield f"It holds the {level} level{_where(verdict, best)}."
    elif not usable:
        yield "No method that can be used on data was run."
    elif set(usable) & set(verdict.named(HOLDS)):
        yield f"The intervals that hold the {level} level have no finite width."
    elif set(usable) & set(verdict.named(UNDECIDED)):
        yield "This run is too short to choose a method."
        return
    elif (verdict.methods.set_index("method").loc[usable, "failure_rate"] == 1).all():
        yield "No method gave an interval: see the failures."
    elif len(usable) == 1:
        how = "nearly holds" if best else "does not hold"
        yield f"Only {name(usable[0])} answers this target, and it {how} the {level} level."
    else:
        yield f"None of the {len(usable)} methods holds the {level} level throughout."
        how = "nearly does" if best else "comes closest"
        yield f"{explained(best or usable[0], descriptions)} {how}."
    if best is not None:
        yield from _price(verdict, best)


def _price(verdict: Verdict, best: str) -> Iterator[str]:
    """Its width beside that of the narrowest method, over the cells that both were run in."""
    widths = verdict.cells.pivot(index="number", columns="method", values="width")
    widths = widths.where(np.isfinite(widths) & (widths > 0))
    rivals = [method for method in _usable(verdict) if method != best]
    ratios = np.exp(np.log(widths[rivals].rdiv(widths[best], axis=0)).mean()).dropna()
    if ratios.empty:
        return
    if ratios.max() < 1.005:
        yield "No other method is narrower."
        return
    rival = ratios.idxmax()
    lowest = verdict.methods.set_index("method")["lowest"][rival]
    extent = "as little as " * (verdict.cells["number"].nunique() > 1)
    yield (
        f"It is {ratios[rival] - 1:.0%} wider than the narrowest, {name(rival)}, which covers "
        f"{extent}{percent(lowest)}."
    )


def _on_others(verdict: Verdict) -> Iterator[str]:
    others = [x for x in verdict.named(HOLDS) if x != verdict.sharpest and not is_yardstick(x)]
    ties = [method for method in others if method in verdict.ties]
    for group, how in [
        (ties, "with a width that Monte Carlo error cannot tell from it"),
        ([method for method in others if method not in ties], "with wider intervals"),
    ]:
        if group and verdict.sharpest:
            yield f"{names(group)} hold{'s' * (len(group) == 1)} the level too, {how}."
    for row in verdict.methods[verdict.methods["conservative"]].to_dict("records"):
        own = verdict.cells[verdict.cells["method"] == row["method"]]
        highest = own.loc[own["coverage"].idxmax()]
        extent = f": it covers {percent(highest['coverage'])}"
        if len(own) > 1:
            extent = f" in {own['conservative'].sum()} of {len(own)} cells: it covers up to "
            extent += f"{percent(highest['coverage'])}, at {highest['cell']}"
        yield f"{name(row['method'])} is conservative{extent}."


def _shortfalls(verdict: Verdict, kind: str) -> Iterator[str]:
    rows = verdict.methods[verdict.methods["verdict"] == kind]
    several = verdict.cells["number"].nunique() > 1
    if len(rows) > _MOST_ONE_BY_ONE:
        lowest = f"{percent(rows['lowest'].min())} to {percent(rows['lowest'].max())}"
        verb = "fail" if kind == FAILS else "nearly hold it"
        yield f"{names(rows['method'])} {verb}, with {'lowest ' * several}coverages from {lowest}."
        return
    for row in rows.to_dict("records"):
        detail = f"it covers {percent(row['coverage'])}{' on average' * several}"
        if several and row["short"]:
            detail = f"short in {row['short']} of {row['cells']} cells, down to "
            detail += f"{percent(row['lowest'])} at {row['lowest_cell']}"
        if row["failure_rate"] >= 0.001:
            detail += f" (no interval in {percent(row['failure_rate'])} of cases)"
        yield f"{name(row['method'])} {kind}: {detail}."
