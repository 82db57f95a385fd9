"""Choose the verb, and turn errors into short messages."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module

from simstudy.errors import SimstudyError, unknown

_VERBS = {
    "list": ("[SCENARIO]", "the scenarios, or one's keys and methods"),
    "status": ("DIR", "what is done, queued, running and failed"),
    "report": ("DIR", "write DIR/report.html"),
    "tables": ("PAPER [DIR]", "a paper's tables, beside the published values"),
    "plan": ("+scenario=NAME ...", "the smallest design with enough power"),
    "merge": ("DIR... --into DIR", "join the stores of separate shards"),
    "summarize": ("FILE|DIR", "score results made elsewhere, or a store"),
    "fit": ("FILE --formula F", "fit a mixed model to your data"),
    "predict": ("FILE --formula F", "write its prediction intervals"),
    "check": ("FILE --formula F", "find the intervals that hold on your design"),
}
_USAGE = """\
Monte Carlo coverage experiments for prediction intervals.

Run a study:
  simstudy +scenario=glmm_poisson m=10 n=5 'methods=[bp,laplace]' replicates=1000
  simstudy -m +scenario=glmm_negbin m=10,20 kappa=1,2,5     (-m sweeps)
  simstudy +scenario=my_study.py                            (your own)

Keys of every scenario:
  methods, targets, level                         what to compute
  replicates, target_mcse, seed                   on which data sets
  out, workers, chunk, timeout                    where and how
  shard=i/n, cluster=FILE, dry_run=true           on a cluster

Other commands (each has --help):
{verbs}
"""


def main(arguments: list[str] | None = None) -> int:
    if arguments is None:
        arguments = sys.argv[1:]
        # The process is ours. With one XLA thread, as in a worker, no user's kernel can deadlock.
        os.environ.setdefault("PJRT_NPROC", "1")
        os.environ.setdefault("JAX_PLATFORMS", "cpu")  # a short run must equal one in workers
        # Imports make many objects and little garbage. These two save a sixth of a short run.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may be in any script
        if sys.stdout.encoding == "ascii" and "PYTHONIOENCODING" not in os.environ:
            # No locale is set, as in many batch jobs.
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        return _dispatch(arguments)
    except SimstudyError as error:
        print(f"simstudy: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nsimstudy: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _dispatch(arguments: list[str]) -> int:
    if arguments and arguments[0] in _VERBS:
        return import_module(f"simstudy.cli.{arguments[0]}").main(arguments[1:])
    if not arguments or {"-h", "--help"} & set(arguments):
        print(_USAGE.format(verbs="\n".join(map(_usage_line, _VERBS))), end="")
        return 0
    if arguments == ["--version"]:
        from importlib.metadata import version

        print(f"simstudy {version('simstudy')}")
        return 0
    first = arguments[0]
    if "=" not in first and not first.startswith("-"):
        hint = f"To run a scenario, write +scenario={first}."
        raise SimstudyError(f"{unknown('command', first, _VERBS)} {hint}")
    return import_module("simstudy.cli.run").main(arguments)


def _usage_line(verb: str) -> str:
    operands, purpose = _VERBS[verb]
    return f"  simstudy {f'{verb} {operands}':<28}{purpose}"
