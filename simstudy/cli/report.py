"""`simstudy report DIR`"""

import argparse
from pathlib import Path


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="simstudy report",
        description="Write a run's verdict, tables and plots as one HTML file.",
    )
    parser.add_argument("store", metavar="DIR", help="the folder that a run wrote to")
    parser.add_argument("--target", metavar="NAME", help="the target to lead with, and plot fully")
    parser.add_argument("--out", metavar="FILE", type=Path, help="default: DIR/report.html")
    options = parser.parse_args(arguments)
    from simstudy.engine.results.documents import report
    from simstudy.engine.results.result import load

    result = load(options.store)
    path = report(result, options.out, target=options.target)
    print(f"Report{'' if result.complete else ' (partial)'}: {path}")
    return 0
