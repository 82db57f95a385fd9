"""A mixed study from the keys of a YAML file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simstudy.errors import SimstudyError
from simstudy.fitting.fit import fit_quietly
from simstudy.studies.mixed.model_spec import FURTHER
from simstudy.studies.mixed.study import mixed_study
from simstudy.study import Study

_OF_FIT = ["family", "method", "link", "weights", "variances", "cluster", "working", "categories"]
_OF_FIT += FURTHER


def from_file(keys: Mapping[str, Any], file: Path) -> Study:
    """`pilot` is a data file to fit the formula to, or a mapping with `data` and its own `formula`.

    Paths are from the YAML file's folder.
    """
    given = {"name": file.stem, **keys}
    for name in ("design", "at"):
        if isinstance(given.get(name), str):
            given[name] = file.parent / Path(given[name]).expanduser()
    if not isinstance(formula := given.pop("formula"), str):
        raise SimstudyError(f"formula is text such as y ~ x + (1|g), not {formula!r}.")
    if (data := given.pop("pilot", None)) is None:
        return mixed_study(formula, **given)
    fitted = formula
    if isinstance(data, Mapping) and data.keys() == {"data", "formula"}:
        data, fitted, given["formula"] = data["data"], data["formula"], formula
    if isinstance(data, str):
        data = file.parent / Path(data).expanduser()
    model = {name: given.pop(name) for name in _OF_FIT if name in given}
    return mixed_study(fit_quietly(fitted, data, **model), **given)
