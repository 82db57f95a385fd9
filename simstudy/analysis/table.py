"""`simstudy.table`: any result as one table for a paper."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from simstudy.analysis.averages import (
    NON_COVERAGE,
    averaged_over,
    averaging_problems,
    with_non_coverage,
)
from simstudy.analysis.cells import (
    is_null,
    matches,
    settings,
    short_texts,
    value_text,
    varying,
    with_tests,
)
from simstudy.analysis.digits import common_places, in_column
from simstudy.analysis.glossary import heading
from simstudy.analysis.papers import latex, markdown
from simstudy.errors import SimstudyError, raise_problems, unknown

_FORMATS = ("dataframe", "latex", "markdown")
_SHARES = ("coverage", "power", "type_i_error", "familywise_error", "miss_", "_rate")
_USUAL = ("type_i_error", "familywise_error", "power", "coverage", "width")
_SPELLINGS = ("noncoverage", "non-coverage")
Names = str | Sequence[str] | None


def table(
    source: Any,
    rows: Names = None,
    columns: Names = None,
    measures: Names = None,
    *,
    average: Names = None,
    format: str = "dataframe",
    mcse: bool = True,
    percent: bool = False,
    **cell: Any,
) -> Any:
    """Estimates with their Monte Carlo standard errors in brackets, and the digits those support.

    source: a result, or a summary as a DataFrame.
    rows, columns: parameters, "method", "target" and "measure", the outermost first. By default
        the measures make the columns, and whatever else varies makes the rows.
    measures: by default coverage and width, and for tests also power and type I error.
        "non_coverage" is the share of intervals that miss.
    average: parameters over whose values each entry is the mean.
    format: "dataframe" (of text), "latex" (a tabular that needs no package) or "markdown".
    percent: show shares, such as coverage, in per cent.
    Further keywords select, as in `target="w"` or `m=[10, 20]`.
    """
    summary = source.summary() if hasattr(source, "summary") else source
    if not isinstance(summary, pd.DataFrame) or not {"measure", "mcse"} <= set(summary):
        raise SimstudyError("A table is made of a result or of its summary.")
    keys = [*settings(summary), *(x for x in ("target", "method", "measure") if x in summary)]
    down, across, over = _listed(rows), _listed(columns), _listed(average)
    raise_problems(
        [
            *(
                unknown("column", name, keys)
                for name in [*down, *across, *cell]
                if name not in keys
            ),
            *(
                f"'{name}' is among both the rows and the columns."
                for name in down
                if name in across
            ),
            *(
                f"'{x}' is averaged over, so it makes no rows or columns."
                for x in over
                if x in [*down, *across]
            ),
            *averaging_problems(summary, over),
            *[unknown("format", format, _FORMATS)] * (format not in _FORMATS),
        ]
    )
    wanted = [NON_COVERAGE if x in _SPELLINGS else x for x in _listed(measures)]
    if over:  # a mean of powers has no type I error among them
        summary = summary[~is_null(summary)]
    chosen = _selected(
        with_non_coverage(summary) if NON_COVERAGE in wanted else summary, wanted, cell
    )
    if over:
        chosen, keys = averaged_over(chosen, over), [x for x in keys if x not in over]
    if "measure" not in [*down, *across] and (chosen["measure"].nunique() > 1 or not across):
        across = ["measure", *across]
    differing = [*varying(chosen), *(x for x in keys[::-1] if chosen[x].nunique() > 1)]
    rest = [x for x in keys if x in differing and x not in [*down, *across]]
    text = _as_text(chosen, mcse, percent)
    if rest and rows is not None and text.duplicated([*down, *across]).any():
        example = f"{rest[0]}={chosen[rest[0]].iloc[0]!r}".replace("np.", "")
        raise SimstudyError(
            f"An entry would hold several values, since {', '.join(rest)} also varies. Add it to "
            f"the rows, the columns or `average`, or choose one, as in {example}."
        )
    grid = _grid(text, down if rows is not None else rest, across)
    return grid if format == "dataframe" else _written(grid, format)


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _selected(summary: pd.DataFrame, measures: list[str], cell: dict[str, Any]) -> pd.DataFrame:
    if "target" in summary and (not measures or {"power", "type_i_error"} <= set(measures)):
        summary = with_tests(summary)
    present = summary["measure"].unique().tolist()
    measures = measures or [x for x in _USUAL if x in present] or ["bias", "mse"]
    for name, wanted in ({"measure": measures} | cell).items():
        values = list(wanted) if isinstance(wanted, list) else [wanted]
        known = dict.fromkeys(map(value_text, summary[name].unique()))
        raise_problems(unknown(name, x, known) for x in values if value_text(x) not in known)
        summary = pd.concat([summary[matches(summary[name], value)] for value in values])
    return summary.reset_index(drop=True)


def _as_text(chosen: pd.DataFrame, mcse: bool, percent: bool) -> pd.DataFrame:
    text = chosen.drop(columns=["estimate", "mcse"]).astype(object).apply(short_texts)
    text["entry"] = ""
    for _, own in chosen.groupby([x for x in ("measure", "target") if x in chosen], sort=False):
        measure = own["measure"].iloc[0]
        in_percent = percent and any(part in measure for part in _SHARES)
        values = (own[["estimate", "mcse"]].to_numpy(float) * (100 if in_percent else 1)).tolist()
        places = common_places(values)
        entries = [in_column(estimate, error, places) for estimate, error in values]
        text.loc[own.index, "entry"] = entries if mcse else [x.partition(" ")[0] for x in entries]
        text.loc[own.index, "measure"] = heading(measure) + " (%)" * in_percent
    return text


def _grid(text: pd.DataFrame, down: list[str], across: list[str]) -> pd.DataFrame:
    """Labels keep their order of appearance, within each outer one."""
    if not down:
        text, down = text.assign(**{"": ""}), [""]

    def labels(names: list[str]) -> pd.MultiIndex:
        distinct = text[names].drop_duplicates()
        ranks = distinct.apply(lambda column: pd.factorize(column)[0])
        return pd.MultiIndex.from_frame(distinct.loc[ranks.sort_values(names).index])

    index, header = labels(down), labels(across)
    entries = dict(zip(map(tuple, text[[*down, *across]].to_numpy()), text["entry"], strict=True))
    body = [[entries.get((*row, *column), "") for column in header] for row in index]
    flat = (x if x.nlevels > 1 else x.get_level_values(0) for x in (index, header))
    return pd.DataFrame(body, *flat)


def _written(grid: pd.DataFrame, format: str) -> str:
    def shown(name: Any, label: str) -> str:
        return label if name in ("measure", "method", "target") else f"{name} = {label}"

    headings = [str(name) for name in grid.index.names]
    header = [tuple(map(shown, grid.columns.names, x)) for x in grid.columns.to_frame().to_numpy()]
    labels = list(markdown.sparse_labels(map(tuple, grid.index.to_frame().to_numpy())))
    write = latex.tabular if format == "latex" else markdown.tabular
    return write(headings, header, labels, grid.to_numpy().tolist())
