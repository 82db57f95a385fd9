"""What is asked of a store, as plain data that needs no study to be read."""

import re
from dataclasses import asdict, dataclass
from typing import Any

from simstudy.engine.keys import identity

Span = tuple[int, int]
"""Replicates from the first up to, but without, the second."""


@dataclass(frozen=True, eq=False)
class Cell:
    """One source of data sets. `id` covers every other field."""

    id: str
    study: str
    parameters: dict[str, Any]
    seed: int
    simulator: str


@dataclass(frozen=True, eq=False)
class Series:
    """One method's records in one cell. `version` covers its name, code and options."""

    cell: Cell
    method: str
    options: dict[str, Any]  # `level`, and the options that the method asks for
    version: str

    @property
    def stem(self) -> str:
        """A file name for any method's name. Parquet readers skip files that start with `_`."""
        readable = re.sub(r"[^A-Za-z0-9_]+", "_", self.method)[:40].strip("_")
        return f"{readable or 'method'}.{self.version}"

    @property
    def id(self) -> str:
        return f"{self.cell.id}/{self.stem}"


@dataclass(frozen=True, eq=False)
class Goal:
    """How far the series of one cell are to be run."""

    series: tuple[Series, ...]
    replicates: int
    target_mcse: float | None

    @property
    def cell(self) -> Cell:
        return self.series[0].cell

    def to_json(self) -> dict[str, Any]:
        return {
            "cell": asdict(self.cell),
            "replicates": self.replicates,
            "target_mcse": self.target_mcse,
            "series": [
                {"method": series.method, "options": series.options, "version": series.version}
                for series in self.series
            ],
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Goal":
        cell = Cell(**stored["cell"] | {"parameters": _with_tuples(stored["cell"]["parameters"])})
        series = tuple(
            Series(cell, item["method"], _with_tuples(item["options"]), item["version"])
            for item in stored["series"]
        )
        return cls(series, stored["replicates"], stored["target_mcse"])


def series_version(method: str, code: str, options: dict[str, Any]) -> str:
    return identity(method, code, options)


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_tuples(item) for name, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def without(spans: list[Span], removed: list[Span]) -> list[Span]:
    for low, high in removed:
        halves = [half for a, b in spans for half in ((a, min(b, low)), (max(a, high), b))]
        spans = [(start, stop) for start, stop in halves if start < stop]
    return spans


def label(values: dict[str, Any]) -> str:
    shown = [f"{name}={value}" for name, value in values.items() if value is not None]
    return " ".join(shown) or "the only cell"
