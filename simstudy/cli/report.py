"""`simstudy report DIR`"""

import argparse
from pathlib import Path

from simstudy.errors import SimstudyError


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="simstudy report",
        description="Write a run's verdict, tables and plots as one HTML file.",
    )
    parser.add_argument("store", metavar="DIR", help="the folder that a run wrote to")
    parser.add_argument("--target", metavar="NAME", help="the target to lead with, and plot fully")
    parser.add_argument("--out", metavar="FILE", type=Path, help="default: DIR/report.html")
    options = parser.parse_args(arguments)
    from simstudy.analysis.report import report_html
    from simstudy.data.write import whole_file
    from simstudy.engine.results.result import load

    result = load(options.store)
    page = report_html(result, options.target)
    path = options.out or result.path / "report.html"
    try:
        with whole_file(path) as stream:
            stream.write(page)
    except OSError as error:
        raise SimstudyError(
            f"Cannot write {path}: {error.strerror}. Choose another file with --out."
        ) from error
    print(f"Report{'' if result.complete else ' (partial)'}: {path}")
    return 0
