"""A paper's tables and figures as data: analysis/<paper>/paper.yaml. See docs/papers.md."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from simstudy.analysis.cells import value_text
from simstudy.data.files.yaml_file import is_yaml, read_yaml
from simstudy.errors import SimstudyError, unknown
from simstudy.resources import PAPERS

Selector = Mapping[str, Any]
_PAPER_KEYS = (
    "title",
    "level",
    "published_replicates",
    "where",
    "runs",
    "tables",
    "figures",
    "outcomes",
)


class Printed(NamedTuple):
    """A published number. `unit` is the value of its last digit."""

    value: float
    unit: float
    text: str


class Line(NamedTuple):
    """A row or a column: a label for each axis, and what it selects."""

    labels: tuple[str, ...]
    names: tuple[str, ...]  # the labels as they read alone, such as "m = 10" for "10"
    selector: Selector

    @property
    def name(self) -> str:
        return ", ".join(filter(None, self.names))

    @property
    def is_published(self) -> bool:
        return self.selector.get("published", True) and not self.repeats

    @property
    def repeats(self) -> bool:
        """Whether this column is compared with the published values of the one before it."""
        return self.selector.get("published") == "again"


@dataclass(frozen=True)
class Item:
    """A table or a figure. One that is `unavailable`, or only points to docs, has no content."""

    name: str
    caption: str
    where: Selector = field(default_factory=dict)
    note: str = ""
    unavailable: str = ""
    see: str = ""

    @property
    def excuse(self) -> str:
        if self.unavailable:
            return f"Not regenerated. {self.unavailable}"
        return f"Holds no results; see {self.see}." if self.see else ""


@dataclass(frozen=True)
class Table(Item):
    headings: tuple[str, ...] = ()
    rows: tuple[Line, ...] = ()
    columns: tuple[Line, ...] = ()
    published: Mapping[tuple[int, int], Printed | None] = field(default_factory=dict)
    compute: str = ""


@dataclass(frozen=True)
class Chart(Item):
    x: str = "method"
    x_label: str = ""
    x_from: float | None = None
    measures: tuple[str, ...] = ("coverage",)
    draw: str = ""


class Paper(NamedTuple):
    name: str
    title: str
    level: float
    runs: Mapping[str, list[str]]
    tables: list[Table]
    figures: list[Chart]


def paper_names() -> list[str]:
    return sorted(path.parent.name for path in PAPERS.glob("*/paper.yaml"))


def load_paper(name: str) -> Paper:
    """A built-in paper by name, or a user's own by the path of its YAML file."""
    if name in paper_names():
        path = PAPERS / name / "paper.yaml"
    elif is_yaml(name):
        path = Path(name)
        name = path.resolve().parent.name if path.stem == "paper" else path.stem
    else:
        raise SimstudyError(unknown("paper", name, paper_names()))
    spec = read_yaml(path)
    try:
        text = path.read_bytes()
        return _paper(name, spec, _anchor_holders(text) if b"&" in text else set())
    except OSError as error:
        raise SimstudyError(f"Cannot read {path}: {error.strerror}.") from error
    except KeyError as error:
        raise SimstudyError(f"{path} lacks the key {error}.") from error
    except (yaml.YAMLError, TypeError, AttributeError, ValueError) as error:
        raise SimstudyError(f"{path} is not a valid layout: {error}") from error


def _paper(name: str, spec: Mapping[str, Any], holders: set[str]) -> Paper:
    _require_known([key for key in spec if key not in holders], _PAPER_KEYS, "")
    for kind, items in [(Table, spec.get("tables")), (Chart, spec.get("figures"))]:
        known = [each.name for each in fields(kind) if each.name != "headings"]
        for item in items or ():
            where = f"In {'table' if kind is Table else 'figure'} {item.get('name')}: "
            _require_known(item, [*known, "published_replicates"], where)
    tables = [_table(_common(table, spec)) for table in spec.get("tables") or ()]
    figures = [Chart(**_common(figure, spec)) for figure in spec.get("figures") or ()]
    runs = spec.get("runs") or {}
    return Paper(name, str(spec["title"]), spec.get("level", 0.95), runs, tables, figures)


def _anchor_holders(text: bytes) -> set[str]:
    """The top-level keys under which a YAML anchor is defined. They may have any name."""
    holders, depth, entries = set(), 0, []
    for event in yaml.parse(text):
        if isinstance(event, yaml.NodeEvent):
            entries += [getattr(event, "value", "")] * (depth == 1)  # a key, then its value
            if event.anchor and entries and not isinstance(event, yaml.AliasEvent):
                holders.add(entries[(len(entries) - 1) // 2 * 2])
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
    return holders


def _require_known(keys: Iterable[str], known: Sequence[str], where: str) -> None:
    if wrong := [key for key in keys if key not in known]:
        raise ValueError(where + unknown("key", wrong[0], known))


def _common(item: Mapping[str, Any], paper: Mapping[str, Any]) -> dict[str, Any]:
    spec = {**item, "name": str(item["name"]), "caption": str(item["caption"])}
    replicates = spec.pop("published_replicates", paper.get("published_replicates"))
    inherited = {} if spec.get("compute") else paper.get("where") or {}
    spec["where"] = {"published_replicates": replicates, **inherited, **(item.get("where") or {})}
    return spec | {"note": " ".join(spec.get("note", "").split())}


def _table(spec: dict[str, Any]) -> Table:
    if spec.get("unavailable") or spec.get("see"):
        return Table(**spec)
    headings = tuple(map(str, _blocks(spec["rows"])[0]))
    rows, columns = (tuple(_lines(spec.pop(side))) for side in ("rows", "columns"))
    places = [
        (i, j)
        for (i, row), (j, column) in itertools.product(enumerate(rows), enumerate(columns))
        if row.is_published and column.is_published
    ]
    words = str(spec.pop("published", None) or "").split()
    if words and len(words) != len(places):
        raise ValueError(
            f"table {spec['name']} has {len(places)} places but {len(words)} published values."
        )
    published = dict(zip(places, map(_printed, words), strict=False))
    for i, j in itertools.product(range(len(rows)), range(len(columns))):
        if columns[j].repeats and (i, j - 1) in published:
            published[i, j] = published[i, j - 1]
    return Table(**spec, headings=headings, rows=rows, columns=columns, published=published)


def _blocks(spec: Any) -> list[Mapping[str, Any]]:
    return spec if isinstance(spec, list) else [spec]


def _lines(spec: Any) -> Iterator[Line]:
    for block in _blocks(spec):
        for parts in itertools.product(*(_axis(str(name), axis) for name, axis in block.items())):
            labels, names, selectors = zip(*parts, strict=True)
            yield Line(labels, names, {k: v for part in selectors for k, v in part.items()})


def _axis(heading: str, axis: Mapping[Any, Any]) -> Iterator[tuple[str, str, Selector]]:
    for key, content in axis.items():
        if isinstance(content, list):
            for value in content:
                label = value_text(value)
                bare = isinstance(value, str) or not heading
                yield label, label if bare else f"{heading} = {label}", {key: value}
        else:
            yield str(key), str(key), content or {}


def _printed(word: str) -> Printed | None:
    if word == "-":
        return None
    try:
        number = Decimal(word.removesuffix("%")).scaleb(-2 * word.endswith("%"))
    except InvalidOperation:
        raise ValueError(f"the published value '{word}' is not a number.") from None
    return Printed(float(number), 10.0 ** int(number.as_tuple().exponent), word)
