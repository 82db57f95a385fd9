"""Python's values as R code, and R's answers as Intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.errors import SimstudyError
from simstudy.study import Interval

_FIELDS = ("estimate", "lower", "upper", "se", "status", "p_value")
_SPECIAL = {"nan": "NA_real_", "inf": "Inf", "-inf": "-Inf"}


def text(value: str) -> str:
    escaped = (x if " " <= x <= "~" and x not in '"\\' else f"\\U{{{ord(x):x}}}" for x in value)
    # R refuses a literal of over 10,000 bytes that has such escapes.
    pieces = list(escaped)
    parts = ['"' + "".join(pieces[at : at + 900]) + '"' for at in range(0, len(pieces) or 1, 900)]
    return parts[0] if len(parts) == 1 else f"paste0({','.join(parts)})"


def code(value: Any) -> str:
    """A table is a data.frame, a mapping or a tuple a list, and an array a vector or matrix."""
    if value is None:
        return "NULL"
    if hasattr(value, "columns"):
        columns = code({name: value[name] for name in value.columns})
        return f"data.frame({columns},check.names=FALSE,stringsAsFactors=TRUE)"
    if isinstance(value, Mapping) or hasattr(value, "_asdict"):
        named = value if isinstance(value, Mapping) else value._asdict()
        return f"`names<-`({code(tuple(named.values()))},{code([*map(str, named)])})"
    if isinstance(value, tuple) or (isinstance(value, list) and not all(map(np.isscalar, value))):
        return f"list({','.join(map(code, value))})"
    if hasattr(value, "cat"):
        levels, ordered = code([*map(str, value.cat.categories)]), code(value.cat.ordered)
        places = code(value.cat.codes.to_numpy(int))
        return f"factor({places},seq_along({levels})-1L,{levels},ordered={ordered})"
    if hasattr(value, "isna") and not isinstance(value.dtype, np.dtype):  # pandas' own types
        value = value.astype(object).where(value.notna(), None)
    array = np.asarray(value)
    vector = (
        f"c({','.join(map(_element, array.ravel('F').tolist()))})" if array.size else "double()"
    )
    return vector if array.ndim < 2 else f"array({vector},{code(list(array.shape))})"


def _element(value: Any) -> str:
    if isinstance(value, str):
        return text(value)
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, int | np.integer):
        return f"{value}L" if abs(int(value)) < 2**31 else str(value)
    if isinstance(value, float):  # in hexadecimal, since R does not round every decimal correctly
        return _SPECIAL.get(written := value.hex(), written)
    if value is None:
        return "NA"
    raise SimstudyError(f"R cannot be given a {type(value).__name__}; give tables or arrays.")


def named(value: Any) -> dict[str, Any]:
    return dict(zip(value["names"], value["items"], strict=False))


def answer(value: Any) -> Any:
    """One interval, or a named list or the named rows of them."""
    fields = named(value) if value else {}
    nested = all(isinstance(item, dict) and len(item["items"]) > 1 for item in fields.values())
    nested |= all(
        isinstance(item, dict) and "estimate" in item["names"] for item in fields.values()
    )
    if fields and nested and "estimate" not in fields:
        return {name: _interval(each) for name, each in fields.items()}
    return _interval(value)


def _field(name: str) -> str:
    """c(estimate = coef(fit)["x"]) has the name estimate.x."""
    stem = name.replace("p.value", "p_value").partition(".")[0]
    return stem if stem in _FIELDS else name


def _interval(value: Any) -> Interval:
    value = value if isinstance(value, dict) else {"names": [], "items": []}
    fields = {_field(name): item for name, item in named(value).items()}
    if len(value["items"]) == 3 and not fields.keys() & _FIELDS:
        fields = dict(zip(_FIELDS, value["items"], strict=False))
    if "estimate" not in fields:
        raise SimstudyError(
            "An R method returns c(estimate, lower, upper), a list with those names, or for "
            "several targets a named list of such."
        )
    plain = {name: _plain(item) for name, item in fields.items()}
    noted = {name: item for name, item in plain.items() if name not in _FIELDS}
    return Interval(**{x: plain[x] for x in _FIELDS if x in plain}, diagnostics=noted or None)


def _plain(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    items = list(map(_plain, value["items"]))
    return items[0] if len(items) == 1 else items
