"""`simstudy merge DIR... --into DIR`"""

import argparse
from pathlib import Path


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="simstudy merge", description="Join stores into one. The sources stay as they are."
    )
    parser.add_argument("sources", nargs="+", type=Path, metavar="DIR")
    parser.add_argument("--into", required=True, type=Path, metavar="DIR")
    options = parser.parse_args(arguments)

    from simstudy.cli.results import show_result, show_where
    from simstudy.engine.results.merge import merge

    result = merge(options.sources, options.into)
    show_result(result)
    show_where(result)
    return 0
