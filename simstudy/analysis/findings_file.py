"""What a plan or a check found, kept beside its results so that the report can lead with it.

It is plain data, since a report runs no study's code. In any text, `name` is set as code.
"""

import json
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from simstudy.data.write import whole_file

_NAME = "findings.json"


@dataclass(frozen=True)
class Mark:
    """One layer of a chart. A mark with a `label` is in the legend.

    kind: `hline` and `vline` cross the chart at each `y` or `x`; `span` shades from one `x` to
        another; `band` shades `error` either side of `y`; `star` is a point that stands out.
    x: numbers, or names.
    error: how far the bar of each point reaches on either side.
    """

    kind: Literal["line", "points", "star", "bars", "band", "span", "hline", "vline"]
    x: Sequence[float | str] = ()
    y: Sequence[float] = ()
    error: Sequence[float] = ()
    label: str = ""
    colour: Literal["blue", "red", "green", "grey"] = "blue"


@dataclass(frozen=True)
class Chart:
    caption: str
    x_label: str
    y_label: str
    marks: Sequence[Mark]
    title: str = ""


@dataclass(frozen=True)
class Section:
    """Its parts are shown in this order.

    quotation: text to be copied whole, as into a protocol.
    table: rows of text, of which the first is the header.
    verbatim: lines whose spaces matter.
    """

    heading: str
    paragraphs: Sequence[str] = ()
    quotation: str = ""
    charts: Sequence[Chart] = ()
    table: Sequence[Sequence[str]] = ()
    verbatim: str = ""


@dataclass(frozen=True)
class Findings:
    """The top of a report.

    title: of the page, in words.
    answer: the highlighted lead. With `alarming`, it is marked as bad news.
    command: the one that makes it all again.
    simulations: what to know before reading the verdicts and plots of the stored runs, which then
        follow the sections. If it is empty, they are left out.
    """

    title: str
    answer: str
    sections: Sequence[Section] = ()
    warnings: Sequence[str] = ()
    command: str = ""
    simulations: str = ""
    alarming: bool = False
    made: float = field(default_factory=time.time)


def save_findings(store: Path, findings: Findings) -> None:
    with whole_file(store / _NAME) as stream:
        json.dump(asdict(findings), stream, default=lambda array: array.tolist())


def read_findings(store: Path) -> Findings | None:
    try:
        content = json.loads((store / _NAME).read_bytes())
        if "text" in content:  # a release kept only what it printed
            return as_printed(str(content["title"]), str(content["text"]))
        return Findings(**content | {"sections": list(map(_section, content["sections"]))})
    except (OSError, ValueError, KeyError, TypeError):
        return None


def as_printed(title: str, text: str) -> Findings:
    caution = "These simulations assume that the model is right."
    sections = [Section(title, verbatim=text)]
    return Findings(title, "", sections, simulations=caution if title == "Check" else "")


def _section(content: dict[str, Any]) -> Section:
    charts = [
        Chart(**chart | {"marks": [Mark(**mark) for mark in chart["marks"]]})
        for chart in content["charts"]
    ]
    return replace(Section(**content), charts=charts)
