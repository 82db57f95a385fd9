"""Fit a mixed model to a data file, and write prediction intervals as CSV.

Without --new or --missing: one row for each cluster, at its mean covariates. For a covariance
structure such as us(visit|id): the missing responses. For any other model: every row.
"""

import argparse
from typing import TYPE_CHECKING, Any

from simstudy.cli import own_data
from simstudy.errors import SimstudyError

if TYPE_CHECKING:
    import pandas as pd

_TARGETS = {
    "response": "a future observation",
    "mean": "the mean response",
    "link": "the linear predictor",
    "population_mean": "the mean response, averaged over the random effects",
    "probabilities": "the probability of each category",
}


def main(arguments: list[str]) -> int:
    example = "sleepstudy.csv --formula 'Reaction ~ Days + (Days|Subject)' --new next.csv"
    parser = own_data.file_parser("predict", __doc__, example)
    own_data.add_model_arguments(parser)
    group = parser.add_argument_group("the intervals")
    rows = group.add_mutually_exclusive_group()
    rows.add_argument("--new", metavar="FILE", help="predict the rows of this file")
    rows.add_argument("--missing", action="store_true", help="predict the missing responses")
    group.add_argument("--new-sheet", metavar="SHEET", help="the sheet or table of the --new file")
    group.add_argument(
        "--observed", metavar="FILE", help="for a nonlinear model: measurements of the new groups"
    )
    group.add_argument("--trials", metavar="N", help="of a future response: a number or a column")
    group.add_argument("--new-weights", metavar="W", help="the same, for its weight")
    group.add_argument(
        "--history",
        action=argparse.BooleanOptionalAction,
        help="for a covariance structure: condition on each subject's responses in FILE too",
    )
    group.add_argument(
        "--target",
        help="response (a future observation), mean, link, population_mean or, for an "
        "ordinal response, probabilities",
    )
    group.add_argument("--interval", metavar="NAME", help="a method, as `simstudy check` names it")
    group.add_argument("--level", type=float, default=0.95, help="default: 0.95")
    group.add_argument("--bootstrap", type=int, metavar="B", help="draws for a bootstrap interval")
    group.add_argument("--out", metavar="FILE", help="default: standard output")
    options = parser.parse_args(arguments)
    own_data.require_writable(options.out, options.file, options.new, options.observed)
    if options.observed and not (options.start and options.new):
        raise SimstudyError("--observed is for a nonlinear model, with --new.")
    if options.bootstrap is not None and options.family == "gaussian":
        raise SimstudyError("--bootstrap is for the families other than gaussian.")

    from simstudy.fitting.printing import cautions

    new, choices = _new_rows(options), {"seed": options.seed}
    if options.observed:
        choices["observed"] = _read(options.observed, None, options)
    if options.bootstrap is not None:
        choices["bootstrap"] = options.bootstrap
    sizes = {"trials": options.trials, "weights": options.new_weights}
    given = {name: _number_or_name(x) for name, x in sizes.items() if x is not None}
    given |= {} if options.history is None else {"history": options.history}
    if given and options.start:
        raise SimstudyError("A nonlinear model takes no --trials, --new-weights or --history.")
    choices |= given
    fit: Any = own_data.fit_model(options)
    if fit.status == "error":
        raise SimstudyError(f"The model could not be fitted. {fit.message}")
    target, method = fit._choose(options.target, options.interval, options.level)
    table = _intervals(fit, new, options, target=target, method=method, **choices)
    for line in cautions(fit):
        own_data.remark(line)
    own_data.remark(f"{100 * options.level:g}% intervals for {_TARGETS[target]}, by '{method}'.")
    own_data.write(table, options.out)
    return 0


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _read(file: str, sheet: str | None, options: argparse.Namespace) -> "pd.DataFrame":
    from simstudy.data.read import read_table

    given = {name: getattr(options, name) for name in ("decimal", "encoding", "dates")}
    return read_table(file, sheet=sheet, **given)


def _new_rows(options: argparse.Namespace) -> "pd.DataFrame | None":
    if options.new is None:
        if options.new_sheet:
            raise SimstudyError("--new-sheet needs --new FILE, which may be the data's own file.")
        return None
    try:
        return _read(options.new, options.new_sheet, options)
    except SimstudyError as error:
        raise SimstudyError(str(error).replace("(--sheet ", "(--new-sheet ")) from None


def _intervals(
    fit: Any, new: "pd.DataFrame | None", options: argparse.Namespace, **choices: Any
) -> "pd.DataFrame":
    """The predictions, after the columns that say what each is for."""
    from simstudy.data.columns import listing

    design = None if fit.design.nonlinear else fit.design
    if new is not None and choices["target"] == "population_mean":
        return _joined(new, fit.predict(new, options.level, **choices))
    if new is not None:
        rows = design and design.for_new(new, may_be_empty=True)
        unseen = rows.new_groups() if rows else _unmeasured(fit, new, choices)
        for name, labels in unseen.items():
            own_data.remark(f"New levels of {name}, which the fit has not seen: {listing(labels)}.")
        return _joined(new, fit.predict(new, options.level, **choices))
    if design and design.random and not options.missing:
        clusters = fit.predict(None, options.level, **choices)
        return _joined(clusters.index.to_frame(), clusters)
    if not ((design and design.repeated) or options.missing):
        return _joined(fit.data, fit.predict(fit.data, options.level, **choices))
    missing = fit.data[fit.design.lacks_response()]
    if missing.empty:
        raise SimstudyError(f"{options.file} has no missing response. Give other rows with --new.")
    # A covariance structure conditions on the subject's other rows.
    given = fit.data if design and design.repeated else missing
    return _joined(missing, fit.predict(given, options.level, **choices).loc[missing.index])


def _unmeasured(fit: Any, new: "pd.DataFrame", choices: dict[str, Any]) -> dict[str, list[str]]:
    """The groups that get a nonlinear model's population curve."""
    tables = [fit.data, choices.get("observed", fit.data)]
    known = {"", *(label for table in tables for label in fit._setup.groups(table).levels)}
    labels = [label for label in fit._setup.groups(new).levels if label not in known]
    return {fit.group: labels} if labels else {}


def _joined(rows: "pd.DataFrame", predictions: "pd.DataFrame") -> "pd.DataFrame":
    if predictions.columns.nlevels > 1:
        predictions = predictions.set_axis(list(map("_".join, predictions.columns)), axis=1)
    return rows.rename(columns={name: f"{name}_given" for name in predictions}).join(predictions)
