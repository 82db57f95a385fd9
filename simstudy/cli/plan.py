"""usage: simstudy plan +scenario=NAME vary=KEY values=LIST power=P [key=value ...]

Find the smallest value of a parameter that is enough, and draw the curve.

  vary, values             the parameter, and its values: a,b,c or 'range(6,101,2)'
  power, width, coverage   the goal; give one
  target, method           whose it is
  replicates               at the values around the answer; default: 2000
  out                      the store; default: runs/<scenario>-plan

Other keys fix the scenario's parameters, as in a run. Example:
  simstudy plan +scenario=cluster_trial vary=clinics 'values=range(6,101,2)' \\
      target=arm method=between_within power=0.8 effect=0.7
"""

import logging

from simstudy.errors import SimstudyError, raise_problems


def main(arguments: list[str]) -> int:
    if not arguments or {"-h", "--help"} & set(arguments):
        print(__doc__, end="")
        return 0
    from matplotlib.figure import Figure

    from simstudy.cli.overrides import parse_overrides
    from simstudy.planning.plan import log, plan

    # A coefficient's name, such as (Intercept), is not in Hydra's grammar.
    rest = [argument for argument in arguments if not argument.startswith("target=")]
    scenario, values, hydra = parse_overrides(["-m", *rest])
    values.update(x.partition("=")[::2] for x in arguments if x not in rest)
    raise_problems(
        [
            *(f"A plan needs {x}=; see --help." for x in ("vary", "values") if x not in values),
            *(f"A plan takes no {argument}." for argument in hydra),
        ]
    )
    log.addFilter(quiet := logging.Filter("nothing"))  # the answer repeats its warnings
    try:
        found = plan(scenario, **values)
    finally:
        log.removeFilter(quiet)
    figure, path = Figure((7.0, 4.4), layout="constrained"), found.result.path / "plan.png"
    found.plot(figure.subplots())
    print(found)
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise SimstudyError(f"Cannot write {path}: {error.strerror}.") from error
    print(f"Curve: {path}")
    return 0
