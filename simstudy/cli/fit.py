"""Fit a mixed model to a data file, and print its summary and any estimands."""

from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.cli import own_data
from simstudy.errors import SimstudyError

if TYPE_CHECKING:
    import pandas as pd

_OF_ESTIMANDS = ("test", "level", "bootstrap", "out")


def main(arguments: list[str]) -> int:
    example = "epil.csv --formula 'y ~ trt + (1|subject)' --family poisson"
    parser = own_data.file_parser("fit", __doc__, example)
    own_data.add_model_arguments(parser)
    add = parser.add_argument_group("estimands").add_argument
    add(
        "--estimand",
        "--estimands",
        action="append",
        metavar="YAML",
        help="such as 'week8: {difference: arm, at: {visit: w8}}', or a file of them; repeatable",
    )
    add("--test", metavar="NAME", help="such as kenward_roger or cr2; alone, for the coefficients")
    add("--level", type=float, help="default: 0.95")
    add("--bootstrap", type=int, metavar="B", help="draws for parametric_bootstrap")
    add("--out", metavar="FILE", help="write their table as CSV; - for standard output alone")
    options = parser.parse_args(arguments)
    settings = {x: getattr(options, x) for x in _OF_ESTIMANDS if getattr(options, x) is not None}
    if settings and not (options.estimand or options.test):
        raise SimstudyError(
            f"--{next(iter(settings))} is for estimands: give --estimand or --test."
        )
    own_data.require_writable(options.out, options.file, *(options.estimand or ()))
    estimands = _estimands(options.estimand) if options.estimand else None

    fit = own_data.fit_model(options)
    if estimands is None and options.test is None:
        print(fit)
        return int(fit.status == "error")
    given = {name: settings[name] for name in ("level", "bootstrap") if name in settings}
    if estimands is None:
        table = fit.confint(options.test, seed=options.seed, **given).rename_axis("coefficient")
    else:
        table = fit.estimate(estimands, options.test, seed=options.seed, **given)
    if options.out != "-":
        print(f"{fit}\n\n{_as_text(table)}")
    if options.out:
        own_data.write(table.reset_index(), options.out)
    return 0


def _estimands(given: list[str]) -> dict[str, object]:
    """They are checked before the fit, as far as that goes without a model."""
    from simstudy.data.files.yaml_file import is_yaml, read_typed_yaml, read_yaml
    from simstudy.estimands.vocabulary import named, read_estimands

    found: dict[str, object] = {}
    for text in given:
        content = read_yaml(Path(text)) if is_yaml(text) else read_typed_yaml(text)
        for name, estimand in named(content.get("estimands", content)).items():
            if name in found:
                raise SimstudyError(
                    f"Two estimands are named '{name}'. Name them, as in 'a: {{...}}'."
                )
            found[name] = estimand
    read_estimands(found)
    return found


def _as_text(table: "pd.DataFrame") -> str:
    from simstudy.analysis.text_rows import aligned

    methods = table.attrs["method"]
    heading = (
        f"{str(table.index.name).capitalize()}s, with {100 * table.attrs['level']:g}% intervals"
    )
    shown = table.map(lambda value: f"{value:.5g}", na_action="ignore").astype(object)
    if isinstance(methods, str):
        heading += f" by {methods}"
    else:
        shown["method"] = table.index.map(methods)
    shown = shown.dropna(axis=1, how="all").fillna("").reset_index()
    return "\n".join([f"{heading}:", *aligned([list(shown), *shown.to_numpy().tolist()], 1)])
