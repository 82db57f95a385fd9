"""`simstudy tables PAPER [DIR ...]`"""

import argparse
import json
import shlex
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.errors import SimstudyError, unknown

if TYPE_CHECKING:
    from simstudy.analysis.papers.comparison import Regenerated
    from simstudy.analysis.papers.layout import Paper


def main(arguments: list[str]) -> int:
    options = _parser().parse_intermixed_args(arguments)
    from simstudy.analysis.papers import markdown
    from simstudy.analysis.papers.layout import load_paper
    from simstudy.engine.results.documents import default_folder, require_data, write_paper
    from simstudy.engine.results.result import load

    paper = load_paper(options.paper)
    require_data(options.data)
    stores = _run(paper, options) if options.run else _stores(paper, options.stores)
    results, folder = [*map(load, stores)], default_folder(paper, options.stores + stores)
    folder = options.out or folder
    regenerated, undrawn = write_paper(paper, results, folder, options.data, options.figures)

    filled = [each for each in regenerated if any(e.source for row in each.entries for e in row)]
    print(*markdown.tables(filled), "## Against the paper", sep="\n\n", end="\n\n")
    print(markdown.overview(regenerated), end="\n\n")
    if undrawn:
        print(f"Figures that lack results or data: {', '.join(undrawn)}")
    _show_totals(paper, regenerated, options, bool(undrawn))
    figures = ", figures.md" * bool(paper.figures)
    print(f"Wrote {folder}: tables.md, tables.tex, table_*.csv, comparison.md and .csv{figures}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="simstudy tables",
        description="Regenerate a paper's tables and figures, and compare them with the paper's.",
    )
    add = parser.add_argument
    add("paper", metavar="PAPER", help="such as yang2013, or your own layout's YAML file")
    add("stores", metavar="DIR", nargs="*", type=Path, help="results (default: runs/<scenario>)")
    add("--run", metavar="SIZE", help="first run the paper's study at a size such as quick or full")
    add("--data", metavar="FILE", help="the paper's data, where simstudy cannot ship them")
    add("--out", metavar="FOLDER", type=Path, help="where to write (default: DIR/tables)")
    add("--figures", choices=["png", "pdf", "svg"], default="png", help="the figures' format")
    return parser


def _scenario(command: str) -> str:
    named = [word.partition("=")[2] for word in shlex.split(command) if "scenario=" in word]
    return Path(named[0]).stem if named else "study"


def _scenarios(paper: "Paper") -> list[str]:
    commands = [command for size in paper.runs.values() for command in size]
    return list(dict.fromkeys(map(_scenario, commands)))


def _stores(paper: "Paper", given: list[Path]) -> list[Path]:
    """Each DIR is a store, or holds one for each of the paper's scenarios, as `runs` does."""

    def inside(folder: Path) -> list[Path]:
        return [folder / name for name in _scenarios(paper) if (folder / name).is_dir()]

    if not given:
        return inside(Path("runs"))
    return [store for folder in given for store in inside(folder) or [folder]]


def _run(paper: "Paper", options: argparse.Namespace) -> list[Path]:
    from simstudy.cli.overrides import parse_overrides
    from simstudy.engine.local import run_request
    from simstudy.engine.request.build import build_request

    sizes = {"quick": [], "full": [], **paper.runs}
    if options.run not in sizes:
        raise SimstudyError(unknown("size", options.run, sizes))
    if len(options.stores) > 1:
        raise SimstudyError("--run writes into one DIR.")
    stores: dict[Path, None] = {}
    for command in sizes[options.run]:
        if "{data}" in command and not options.data:
            print(f"Skipped, since it needs --data FILE: simstudy {command}")
            continue
        if not options.stores:
            store = Path("runs", "" if options.run == "full" else options.run, _scenario(command))
        else:
            store = options.stores[0] / (_scenario(command) * (len(_scenarios(paper)) > 1))
        data = json.dumps(options.data, ensure_ascii=False)
        words = [word.replace("{data}", data) for word in shlex.split(command)]
        print(f"Running: simstudy {shlex.join([*words, f'out={store}'])}", flush=True)
        scenario, values, _ = parse_overrides(words)
        run_request(build_request(scenario, {**values, "out": str(store)}))
        stores[store] = None
    return list(stores)


def _show_totals(
    paper: "Paper", regenerated: "list[Regenerated]", options: argparse.Namespace, undrawn: bool
) -> None:
    totals = sum((each.counts for each in regenerated), Counter[str]())
    if counts := [f"{count:,} {verdict}" for verdict, count in sorted(totals.items()) if verdict]:
        print(f"In all: {', '.join(counts)}.")
    commands = " ".join(command for size in paper.runs.values() for command in size)
    if (totals["missing"] or undrawn) and commands and not options.run:
        data = " --data FILE" * ("{data}" in commands)
        print(
            f"To fill the gaps: simstudy tables {options.paper} --run quick{data} (or --run full)"
        )
