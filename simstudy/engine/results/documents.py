"""`simstudy.report` and `simstudy.tables`: files made from stored results."""

import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from simstudy.analysis.papers import write
from simstudy.analysis.papers.comparison import Regenerated, regenerate
from simstudy.analysis.papers.evidence import Evidence
from simstudy.analysis.papers.keys import check_keys
from simstudy.analysis.papers.layout import Paper, load_paper
from simstudy.analysis.report import report_html
from simstudy.data.write import whole_file
from simstudy.engine.request.scenario import find_scenario
from simstudy.engine.results.result import Result, load
from simstudy.errors import SimstudyError, unknown

Source = Result | str | os.PathLike[str]
FIGURE_FORMATS = ("png", "pdf", "svg")


class Written(NamedTuple):
    tables: list[Regenerated]
    undrawn: list[str]  # the figures that lack results or data


def _result(source: Any) -> Result:
    source = getattr(source, "result", source)  # a plan
    if not isinstance(source, Result | str | os.PathLike):
        raise SimstudyError(f"Give a result or a store's folder, not a {type(source).__name__}.")
    return source if isinstance(source, Result) else load(source)


def report(
    result: Source, out: str | os.PathLike[str] | None = None, *, target: str | None = None
) -> Path:
    """Write the report as one HTML file, by default report.html in the store, and give its path.

    target: the one to lead with.
    """
    loaded = _result(result)
    page, path = report_html(loaded, target), Path(out or loaded.path / "report.html").expanduser()
    try:
        with whole_file(path) as stream:
            stream.write(page)
    except OSError as error:
        raise SimstudyError(
            f"Cannot write {path}: {error.strerror}. Choose another file with --out."
        ) from error
    return path


def tables(
    layout: str | os.PathLike[str],
    *results: Source,
    out: str | os.PathLike[str] | None = None,
    data: str | os.PathLike[str] | None = None,
    figures: str = "png",
) -> dict[str, pd.DataFrame]:
    """A layout's tables by name, as `simstudy tables` makes them. It writes the same files.

    layout: a built-in paper, or a YAML file. For a table with no layout, see `simstudy.table`.
    out: by default the folder `tables` in the first store.
    """
    paper, loaded = load_paper(os.fspath(layout)), list(map(_result, results))
    if figures not in FIGURE_FORMATS:
        raise SimstudyError(unknown("format of figures", figures, FIGURE_FORMATS))
    folder = Path(out or default_folder(paper, [result.path for result in loaded]))
    written = write_paper(paper, loaded, folder, data and os.fspath(data), figures)
    return {x.table.name: write.in_layout(x) for x in written.tables if not x.table.excuse}


def default_folder(paper: Paper, stores: Sequence[Path]) -> Path:
    # Not inside runs/<paper>, where stray files would stop a later run from making its store.
    return stores[0] / "tables" if stores else Path("runs", f"{paper.name}-tables")


def require_data(data: Any) -> None:
    if data and not Path(data).is_file():
        raise SimstudyError(f"There is no data file {data}.")


def write_paper(
    paper: Paper, results: list[Result], folder: Path, data: Any, figures: str
) -> Written:
    require_data(data)
    evidence = Evidence(results, paper.level, data)
    check_keys(paper, evidence, lambda: _keys_of_runs(paper))
    regenerated = [regenerate(table, evidence) for table in paper.tables]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write.write_tables(paper, regenerated, evidence, folder)
        undrawn = write.write_figures(paper, evidence, folder, figures) if paper.figures else []
    except OSError as error:
        raise SimstudyError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        ) from error
    return Written(regenerated, undrawn)


def _keys_of_runs(paper: Paper) -> list[str]:
    words = [word for size in paper.runs.values() for line in size for word in shlex.split(line)]
    keys: list[str] = []
    for name in {word.partition("=")[2] for word in words if "scenario=" in word}:
        with suppress(SimstudyError):  # its file need not be here to make the tables
            study = find_scenario(name).study
            keys += [*study.parameters, *study.options]
    return sorted(set(keys))
