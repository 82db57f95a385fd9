"""The study in words: its tests, and the ADEMP form of Morris, White and Crowther (2019)."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from simstudy.analysis.advice import explained, name, names, ticks_as_names
from simstudy.analysis.cells import count_cells, settings, short_texts, value_text, varying
from simstudy.analysis.glossary import heading, meaning
from simstudy.analysis.words import listed, outlines, percent

Words = Mapping[str, Any]
_MOST_VALUES = 12


def size(summary: pd.DataFrame, options: Sequence[str] = ()) -> str:
    cells = count_cells(summary, options)
    fewest, most = (int(count) for count in summary["n_replicates"].agg(["min", "max"]))
    counts = f"{fewest:,}{f' to {most:,}' * (most > fewest)} replicate{'s' * (most > 1)}"
    return counts + f" in each of {cells:,} cells" * (cells > 1)


def what_was_simulated(summary: pd.DataFrame, words: Words) -> str:
    swept = [x for x in varying(summary) if x != "level"]
    over = f", over {names(swept)}" if swept else ""
    sentences = _sentences(words["study"])
    fixed = [
        f"{name(x)} is {_values(summary[x])}"
        for x in settings(summary)
        if x not in swept and any(name(x) in sentence for sentence in sentences)
    ]
    if fixed:
        sentences.append(f"Here {listed(fixed)}.")
    return " ".join([*sentences, f"There are {size(summary)}{over}."])


def _sentences(texts: Iterable[str]) -> list[str]:
    return [f"{ticks_as_names(text).rstrip('.')}." for text in texts if text]


def ademp(summary: pd.DataFrame, result: Any, words: Words, measures: list[str]) -> dict[str, str]:
    """A paragraph for each letter."""
    methods, targets = (summary[column].unique().tolist() for column in ("method", "target"))
    provenance, levels = result.provenance(), listed(map(percent, result.levels))
    tested = "power" in measures or "type_i_error" in measures
    what = (
        f"the {levels} intervals{' and the tests' * tested}"
        if "coverage" in measures
        else "the estimates"
    )
    values = [
        f"{explained(x, words['parameters'])} = {_values(summary[x])}"
        for x in result.parameters
        if x not in ("level", *result._options) and summary[x].notna().any()
    ]
    options = {
        f"{name(key)} = {value_text(value)}": None
        for each in provenance["options"].values()
        for key, value in each.items()
        if key not in ("level", *result.parameters) and value is not None
    }
    options |= {f"{name(key)} = {_values(summary[key])}": None for key in result._options}
    errors = summary.loc[summary["measure"] == "coverage", "mcse"].dropna()
    precision = f" That of a coverage is at most {errors.max():.2g}." if len(errors) else ""
    seeds = listed(map(str, provenance["seeds"]))
    version = provenance["versions"].get("simstudy", "")
    return {
        "Aims": f"To evaluate {what} of {len(methods)} method{'s' * (len(methods) > 1)}.",
        "Data-generating mechanisms": " ".join(
            [
                *_sentences(words["study"]),
                *outlines(words.get("data", {})),
                *[f"The settings were {'; '.join(values)}."] * bool(values),
                f"There were {size(summary, result._options)}, with seed {seeds}.",
            ]
        ),
        "Estimands": f"{listed(explained(x, words['targets']) for x in targets)}.",
        "Methods": f"{listed(explained(x, words['methods']) for x in methods)}."
        + " All methods saw the same data sets." * (len(methods) > 1)
        + f" The options were {listed(options)}." * bool(options),
        "Performance measures": f"{listed(f'{heading(x)} ({meaning(x)})' for x in measures)}."
        f" Failed replicates are counted, and left out of the measures. Each measure has its Monte"
        f" Carlo standard error.{precision} The study was run with simstudy {version}.",
    }


def _values(column: pd.Series) -> str:
    values = column.drop_duplicates()
    if pd.api.types.is_numeric_dtype(values):
        values = values.sort_values()
    texts = list(dict.fromkeys(filter(None, short_texts(values))))
    if len(texts) > _MOST_VALUES:
        return f"{texts[0]}, ..., {texts[-1]} ({len(texts)} values)"
    return ", ".join(texts)
