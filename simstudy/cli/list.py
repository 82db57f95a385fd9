"""`simstudy list [SCENARIO]`"""

import argparse
from collections.abc import Iterable
from typing import Any


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="simstudy list", description="List the scenarios, or the keys and methods of one."
    )
    parser.add_argument("scenario", nargs="?", help="a scenario's name, or a study's file")
    scenario = parser.parse_args(arguments).scenario
    if scenario is None:
        from simstudy.engine.request.scenario import descriptions

        _table(["Scenario", ""], descriptions().items())
        print("\nKeys and methods of one: simstudy list SCENARIO")
    else:
        _describe(scenario)
    return 0


def _describe(name: str) -> None:
    from simstudy.analysis.words import outlines, wrapped
    from simstudy.engine.request.build import build_request, first_line, study_methods
    from simstudy.engine.request.scenario import find_scenario
    from simstudy.engine.request.values import declare

    _, _, study, config = find_scenario(name)
    keys = []
    for key, given in {**study.parameters, **study.options}.items():
        parameter = declare(given)
        on_grid = [value for block in config["grid"] or () for value in _listed(block.get(key, []))]
        defaults = on_grid or _listed(config.get(key, parameter.default))
        values = dict.fromkeys(str(value) for value in defaults if value is not None)
        choices = f": {', '.join(map(str, parameter.choices))}" if parameter.choices else ""
        keys.append((key, ", ".join(values), (parameter.help + choices).removeprefix(": ")))
    keys += [(key, config[key], "") for key in ("replicates", "level", "seed")]
    print(f"{name}: {config['description']}".removesuffix(": "), end="\n\n")
    _table(["Key", "Default", ""], keys)
    if study.outline:
        print()
        for paragraph in outlines(build_request(name, {}).description["words"]["data"]):
            print(*wrapped(paragraph), sep="\n")
    methods = study_methods(study)
    usual = config["methods"] or study.default_methods or ()
    rows = [
        (method + " *" * (method in usual), first_line(function))
        for method, function in methods.items()
    ]
    print()
    _table(["Method", ""], rows)
    if usual:
        print("\n* runs by default")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _table(headings: list[str], rows: Iterable[Iterable[Any]]) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(*headings, box=None, pad_edge=False)
    table.columns[0].no_wrap = True
    for row in rows:
        table.add_row(*map(str, row))
    Console(markup=False, highlight=False).print(table)
