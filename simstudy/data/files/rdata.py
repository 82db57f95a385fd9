"""R's RData and rds files. Only data frames and matrices are taken; no code is run."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.data import dates
from simstudy.data.files.decoding import decode_all
from simstudy.data.files.limits import require_shape
from simstudy.data.files.r_objects import parse
from simstudy.data.files.raw import Options, RawTable, choose, remark, typed_table

_LATIN_1_FLAG = 1 << 2


def read_rdata(content: bytes, options: Options) -> RawTable:
    objects = dict(_objects(parse(content), options))
    tables = {name: x for name, x in objects.items() if _is_frame(x) or _is_matrix(x)}
    table = tables[choose(list(tables), options.sheet, "table")]
    return _frame(table, options) if _is_frame(table) else _matrix(table, options)


def _objects(root: Any, options: Options) -> Iterator[tuple[str, Any]]:
    """The objects of a workspace or of a list, or the one object of an rds file."""
    if root.info.type.name == "LIST":
        yield from _pairs(root)
    elif root.info.type.name == "VEC" and not _classes(root):
        names = _attributes(root).get("names")
        for j, name in enumerate(_strings(names, options) if names else [None] * len(root.value)):
            yield name or str(j + 1), root.value[j]
    else:
        yield "", root


def _frame(table: Any, options: Options) -> RawTable:
    names = [name or "" for name in _strings(_attributes(table)["names"], options)]
    pairs = list(zip(names, table.value, strict=True))
    vectors = [(name, x) for name, x in pairs if _is_vector(x)]
    require_shape(max((len(x.value) for _, x in vectors), default=0), len(vectors))
    left_out = [name for name, x in pairs if not _is_vector(x)]
    remark(options, "left out {}, with other than one number or label a row.", left_out)
    columns = [_column(vector, options) for _, vector in vectors]
    coded = [
        name
        for (name, vector), column in zip(vectors, columns, strict=True)
        if _has_label_for_each_value(vector, column)
    ]
    remark(options, "the labelled codes in {} are numbers, as in R; factor() makes groups.", coded)
    contrasts = {
        name: _contrasts(stored, options)
        for name, vector in vectors
        if (stored := _attributes(vector).get("contrasts"))
    }
    raw = typed_table([name for name, _ in vectors], columns)
    return raw._replace(attrs={"contrasts": contrasts} if contrasts else {})


def _matrix(table: Any, options: Options) -> RawTable:
    height, width = map(int, _attributes(table)["dim"].value)
    require_shape(height, width)
    names = [x or f"V{j + 1}" for j, x in enumerate(_column_names(table, options))]
    return typed_table(names, list(map(pd.Series, _numbers(table).reshape(width, height))))


def _column_names(matrix: Any, options: Options) -> list[str | None]:
    attributes = _attributes(matrix)
    labels = attributes["dimnames"].value[1] if "dimnames" in attributes else None
    if labels and labels.value:
        return _strings(labels, options)
    return [None] * int(attributes["dim"].value[1])


def _contrasts(stored: Any, options: Options) -> str | dict[str, list[float]] | None:
    """The name of R's function, or the matrix by its columns. None if it is of another kind."""
    if stored.info.type.name == "STR":
        return _strings(stored, options)[0]
    if not _is_matrix(stored):
        return None
    names = [x or str(j + 1) for j, x in enumerate(_column_names(stored, options))]
    return dict(zip(names, _numbers(stored).reshape(len(names), -1).tolist(), strict=True))


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            symbol = node.tag.referenced_object or node.tag
            yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


def _attributes(node: Any) -> dict[str, Any]:
    return dict(_pairs(node.attributes))


def _classes(node: Any) -> set[bytes]:
    classes = _attributes(node).get("class")
    return {text.value for text in classes.value} if classes else set()


def _is_frame(node: Any) -> bool:
    return node.info.type.name == "VEC" and b"data.frame" in _classes(node)


def _is_matrix(node: Any) -> bool:
    shape = _attributes(node).get("dim")
    return node.info.type.name in ("INT", "REAL") and shape is not None and len(shape.value) == 2


def _is_vector(node: Any) -> bool:
    if b"POSIXlt" in _classes(node):
        return True
    several_columns = _is_matrix(node) and _attributes(node)["dim"].value[1] > 1
    return node.info.type.name in ("LGL", "INT", "REAL", "STR") and not several_columns


def _strings(node: Any, options: Options) -> list[str | None]:
    cells = [
        text.value.decode("cp1252", "replace").encode()
        if text.info.gp & _LATIN_1_FLAG
        else text.value
        for text in node.value
    ]
    return decode_all(cells, options)


def _numbers(node: Any) -> np.ndarray:
    # R's NA is a signalling NaN, which would raise a warning in the first arithmetic.
    with np.errstate(invalid="ignore"):
        values = np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan)
        return np.where(np.isnan(values), np.nan, values)


def _column(node: Any, options: Options) -> pa.Array | pd.Series:
    kind, classes, attributes = node.info.type.name, _classes(node), _attributes(node)
    if kind == "STR":
        codes = _strings(attributes["na_values"], options) if "na_values" in attributes else ()
        texts = [None if text in codes else text for text in _strings(node, options)]
        return pa.array(texts, pa.large_string())
    if b"POSIXlt" in classes:
        return _clock_times(node)
    if b"integer64" in classes:
        whole = np.asarray(node.value, float).view(np.int64)
        return pa.array(whole, mask=whole == np.iinfo(np.int64).min).cast(pa.large_string())
    values = pd.Series(_numbers(node))
    # haven keeps SPSS's missing codes as data, and declares them in these two attributes.
    if "na_values" in attributes:
        values = values.mask(values.isin(_numbers(attributes["na_values"])))
    if "na_range" in attributes:
        values = values.mask(values.between(*_numbers(attributes["na_range"])))
    if b"factor" in classes:
        return _factor(values, _strings(attributes["levels"], options), b"ordered" in classes)
    if b"Date" in classes:
        return dates.from_seconds(values.to_numpy() * 86400)
    if b"POSIXct" in classes:
        zone = _strings(attributes["tzone"], options)[0] if "tzone" in attributes else None
        return _in_zone(dates.from_seconds(values.to_numpy()), zone)
    return values.astype("boolean") if kind == "LGL" else values


def _factor(codes: pd.Series, levels: list[str | None], ordered: bool) -> pd.Series:
    """R's addNA makes a level of the missing value, and a model then keeps those rows."""
    unnamed = "<NA>" if "NA" in levels else "NA"
    labels = pd.Index([unnamed if level is None else level for level in levels])
    places, distinct = pd.factorize(labels)
    recoded = np.append(places, -1)[codes.fillna(0).astype(int) - 1]
    return pd.Series(pd.Categorical.from_codes(recoded, distinct, ordered=ordered))


def _in_zone(moments: pd.Series, zone: str | None) -> pd.Series:
    """The clock times that R shows, and writes to other formats."""
    with suppress(KeyError, ValueError):
        return moments.dt.tz_localize("UTC").dt.tz_convert(zone or "UTC").dt.tz_localize(None)
    return moments


def _clock_times(node: Any) -> pd.Series:
    """POSIXlt is a list of vectors: seconds, minutes, hours, day, month from 0, year from 1900."""
    second, minute, hour, day, month, year = map(_numbers, node.value[:6])
    months = np.nan_to_num(12 * (year - 70) + month).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(float) + day - 1
    return dates.from_seconds(86400 * days + 3600 * hour + 60 * minute + second)


def _has_label_for_each_value(node: Any, column: pa.Array | pd.Series) -> bool:
    labels = _attributes(node).get("labels")
    if labels is None or b"haven_labelled" not in _classes(node) or isinstance(column, pa.Array):
        return False
    return bool(column.notna().any() and column.dropna().isin(_numbers(labels)).all())
