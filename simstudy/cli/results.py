"""Print a result, and where to go next."""

import shlex

from simstudy.analysis.display import result_text
from simstudy.engine.results.result import Result


def show_result(result: Result) -> None:
    print(result_text(result, f"simstudy.load({str(result.path)!r})"))


def show_where(result: Result) -> None:
    folder = shlex.quote(str(result.path))
    print(f"Summary: {result.path / 'summary.csv'}\nReport:  simstudy report {folder}")
