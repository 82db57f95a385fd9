"""usage: simstudy plan +scenario=NAME vary=KEY values=LIST power=P [key=value ...]

Find the smallest size or effect that is enough, or the cheapest pair of sizes, and draw the curve.

  vary, values             the parameter, and its values: a,b,c or 'range(6,101,2)'
  vary=A,B A=LIST B=LIST   two sizes, each with its values
  cost                     of two sizes, as arithmetic; default: their product
  power, width, coverage   the goal; give one
  target, method           whose it is
  replicates               of a full run, as at the answer; default: 2000
  out                      the store; default: runs/<scenario>-plan

Other keys fix the scenario's parameters, as in a run. Examples:
  simstudy plan +scenario=cluster_trial vary=clinics 'values=range(6,101,2)' \\
      target=arm method=between_within power=0.8 effect=0.7
  simstudy plan +scenario=cluster_trial vary=clinics,size 'clinics=range(6,101,2)' \\
      'size=range(5,101,5)' 'cost=clinics*(500+20*size)' \\
      target=arm method=between_within power=0.8 effect=0.7
"""

import shlex
from typing import Any

from simstudy.errors import SimstudyError, raise_problems

# A coefficient's name, such as (Intercept), and arithmetic are not in Hydra's grammar.
_AS_TYPED = ("target=", "cost=")


def main(arguments: list[str]) -> int:
    if not arguments or {"-h", "--help"} & set(arguments):
        print(__doc__, end="")
        return 0
    from matplotlib.figure import Figure

    from simstudy.cli.overrides import parse_overrides
    from simstudy.planning.plan import log, plan
    from simstudy.planning.runs import muted

    rest = [argument for argument in arguments if not argument.startswith(_AS_TYPED)]
    scenario, values, hydra = parse_overrides(["-m", *rest])
    values.update(x.partition("=")[::2] for x in arguments if x not in rest)
    raise_problems(f"A plan takes no {argument}." for argument in hydra)
    values = _with_offered(values)
    with muted(log):  # the answer repeats its warnings
        found = plan(scenario, **values)
    figure, path = Figure((7.0, 4.4), layout="constrained"), found.result.path / "plan.png"
    found.plot(figure.subplots())
    print(found)
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise SimstudyError(f"Cannot write {path}: {error.strerror}.") from error
    print(f"\nCurve: {path}")
    print(f"For a protocol's paragraph: simstudy report {shlex.quote(str(found.result.path))}")
    return 0


def _with_offered(given: dict[str, Any]) -> dict[str, Any]:
    """Without `values`, each parameter that is varied has its own under its name."""
    if "vary" not in given:
        raise SimstudyError("A plan needs vary=; see --help.")
    if "values" in given or isinstance(given["vary"], dict):
        return given
    names = given["vary"] if isinstance(given["vary"], list) else [given["vary"]]
    if lacking := [name for name in names if str(name) not in given]:
        key = "values" if len(names) == 1 else lacking[0]
        raise SimstudyError(f"A plan needs {key}=, as in '{key}=range(6,101,2)'; see --help.")
    others = {name: value for name, value in given.items() if name not in names}
    return others | {"vary": {name: given[name] for name in names}}
