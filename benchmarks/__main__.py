"""`python -m benchmarks [NAME ...]`: run bench_NAME.py on one core and print a Markdown table."""

import json
import os
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.harness import Figure


def row(figure: Figure) -> str:
    bounds = {"at least": figure.at_least, "at most": figure.at_most}
    target = ", ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None)
    verdict = "" if figure.met else " (**missed**)"
    value = f"{figure.value:,.0f}" if figure.value >= 100 else f"{figure.value:.3g}"
    name = figure.name.replace("|", r"\|")
    return f"| {name} | {value} {figure.unit} | {target}{verdict} | {figure.detail} |"


def main() -> int:
    known = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))
    cores = sorted(os.sched_getaffinity(0))
    os.environ["BENCHMARK_CORES"] = json.dumps(cores)
    # Before JAX starts: only affinity limits its threads. R inherits it.
    os.sched_setaffinity(0, cores[:1])
    all_met = True
    for name in sys.argv[1:] or known:
        print(f"\n### {name}\n\n| Figure | Measured | Target | Detail |\n|---|---|---|---|")
        for figure in import_module(f"benchmarks.bench_{name}").figures():
            print(row(figure), flush=True)
            all_met &= figure.met
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
