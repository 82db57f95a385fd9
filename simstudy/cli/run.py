"""`simstudy +scenario=NAME key=value ...`"""

import shlex
import sys
import time

from simstudy.cli.overrides import parse_overrides
from simstudy.cli.results import show_result, show_where
from simstudy.engine.execution.progress import CHECKING, long_work
from simstudy.engine.local import run_request
from simstudy.engine.request.build import build_request


def main(arguments: list[str]) -> int:
    scenario, values, hydra = parse_overrides(arguments)
    with long_work(CHECKING):
        request = build_request(scenario, values)
    if not hydra and (request.cluster or request.dry_run):
        from simstudy.engine.cluster.submit import submit

        print(submit(request))
        return 0
    began = time.perf_counter()
    try:
        if hydra:
            from simstudy.cli.launcher import launch

            result, computed = launch(request, hydra)
        else:
            result, computed = run_request(request)
    except KeyboardInterrupt:
        print(
            f"\nInterrupted. What was finished is kept in {request.out}. To resume, run:\n"
            f"  {shlex.join(['simstudy', *arguments])}",
            file=sys.stderr,
        )
        return 130
    show_result(result)
    work = f"Computed {computed:,} method-replicates" if computed else "Nothing to compute"
    print(f"{work} ({time.perf_counter() - began:.1f} s).")
    show_where(result)
    return 0
