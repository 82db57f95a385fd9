"""A user's file of crack lengths and times, wide or long."""

import logging
import re
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from simstudy.data.columns import factor, listing, locate, numbers
from simstudy.data.read import read_table
from simstudy.errors import SimstudyError

_NO_DATA = (
    "This scenario needs data=PATH, a file of real specimens. Virkler's data are not ours to ship: "
    "take data/Virkler.RData from the R package BaPreStoPro on CRAN "
    "(https://cran.r-project.org/package=BaPreStoPro)."
)
_LAYOUTS = (
    "Give a long table with the columns specimen, length and time, or a wide one with the lengths "
    "first and then a column of times for each specimen."
)
# A column takes the first role that its name fits.
_ROLES = {
    "time": r"time|cycle",
    "length": r"length|size|depth",
    "specimen": r"specimen|sample|series|subject|path|coupon|^unit|(^|[\W_])id$",
}
_log = logging.getLogger("simstudy")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Measurements:
    """Each specimen's lengths, ascending, and the times at which its crack reached them."""

    lengths: tuple[tuple[float, ...], ...]
    times: tuple[tuple[float, ...], ...]

    @property
    def balanced(self) -> bool:
        return len(set(self.lengths)) == 1


def read_measurements(path: str | None) -> Measurements:
    if path is None:
        raise SimstudyError(_NO_DATA)
    table = read_table(path)
    if table.shape[1] < 3:
        raise SimstudyError(f"{path} has only the columns {listing(table.columns)}. {_LAYOUTS}")
    roles = _long_columns(table, path)
    if roles is None:
        table = _wide_columns(table, path)
    rows = _from_wide(table) if roles is None else _from_long(table, roles)
    length_column = table.columns[0] if roles is None else roles["length"]

    complete = rows.dropna()
    if roles is not None and len(complete) < len(rows):
        dropped = len(rows) - len(complete)
        _log.warning(f"{path}: left out {dropped} incomplete row(s).")
    if complete.empty:
        raise SimstudyError(f"{path}: no row has both a length and a time. {_LAYOUTS}")
    faults = {
        "a length must be above zero": complete["length"] <= 0,
        "this specimen already has a time at this length": complete.duplicated(
            ["specimen", "length"]
        ),
    }
    for fault, applies in faults.items():
        if applies.any():
            place = locate(table, int(complete["position"][applies].iloc[0]), length_column)
            raise SimstudyError(f"{place}: {fault}. {_LAYOUTS}")
    groups = [group for _, group in complete.sort_values("length").groupby("specimen")]
    if sum(g["time"].iloc[-1] < g["time"].iloc[0] for g in groups) > len(groups) / 2:
        raise SimstudyError(f"{path}: the times fall as the lengths grow. {_LAYOUTS}")
    return Measurements(*(tuple(tuple(g[name]) for g in groups) for name in ("length", "time")))


def _fitting(table: pd.DataFrame) -> dict[str, list[Any]]:
    fitting: dict[str, list[Any]] = {role: [] for role in _ROLES}
    for column in table.columns:
        roles = (role for role, names in _ROLES.items() if re.search(names, str(column), re.I))
        fitting.get(next(roles, ""), []).append(column)
    return fitting


def _long_columns(table: pd.DataFrame, path: str) -> dict[str, Any] | None:
    """The columns by role, or None for a wide table. Three columns may have any names."""
    named = {role: columns[0] for role, columns in _fitting(table).items() if len(columns) == 1}
    if table.shape[1] == len(_ROLES):
        others = iter([column for column in table.columns if column not in named.values()])
        found = {role: named[role] if role in named else next(others) for role in reversed(_ROLES)}
        if len(named) < len(_ROLES) - 1:
            taken = ", ".join(f"'{column}' as the {role}" for role, column in found.items())
            _log.warning(f"{path}: by their order, took {taken}.")
        return found
    if len(named) == len(_ROLES):
        return named
    first = table.iloc[:, 0].dropna()
    if "specimen" in named or first.nunique() <= len(first) / 2:
        unclear = " and ".join(role for role in reversed(_ROLES) if role not in named)
        raise SimstudyError(
            f"{path}: cannot tell which of the columns {listing(table.columns)} holds the "
            f"{unclear}. {_LAYOUTS}"
        )
    return None


def _wide_columns(table: pd.DataFrame, path: str) -> pd.DataFrame:
    """The lengths first, and no column of remarks."""
    named = _fitting(table)["length"]
    first = named[0] if len(named) == 1 else table.columns[0]
    others = table.columns.drop(first)
    blank = [name for name in others if not re.search(r"\d", "".join(map(str, table[name])))]
    if blank:
        _log.warning(f"{path}: left out {listing(blank)}, for holding no number.")
    return table[[first, *others.drop(blank)]]


def _from_long(table: pd.DataFrame, roles: dict[str, Any]) -> pd.DataFrame:
    codes = factor(table, roles["specimen"]).codes
    return pd.DataFrame(
        {
            "position": np.arange(len(table)),
            "specimen": np.where(codes < 0, np.nan, codes),
            "length": numbers(table, roles["length"]),
            "time": numbers(table, roles["time"]),
        }
    )


def _from_wide(table: pd.DataFrame) -> pd.DataFrame:
    lengths, *times = (numbers(table, column) for column in table.columns)
    specimen, position = np.indices((len(times), len(table))).reshape(2, -1)
    return pd.DataFrame(
        {
            "position": position,
            "specimen": specimen,
            "length": lengths[position],
            "time": np.concatenate(times),
        }
    )
