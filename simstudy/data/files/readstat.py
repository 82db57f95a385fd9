"""SAS, SPSS and Stata files, through pyreadstat. Declared missing codes are missing."""

import io
import re
import warnings
from collections.abc import Callable
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.data import dates
from simstudy.data.files.cells import clean
from simstudy.data.files.decoding import decode_all
from simstudy.data.files.limits import require_bytes, require_shape
from simstudy.data.files.raw import Options, RawTable, choose, remark, typed_table
from simstudy.errors import SimstudyError

# A date is a number with a display format. pyreadstat knows only the commonest of these.
_SAS_DATE = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|YEAR|YYMON"
    "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]"
    "|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_MOMENT = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
    "|NLDATM[A-Z]*|EURDFDT"
)
_SPSS_MOMENT = "[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR"
_STATA_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_DAY = 86400

Dating = Callable[[np.ndarray, str], pd.Series | None]


def read_sas(content: bytes, options: Options) -> RawTable:
    return _table(*_load("read_sas7bdat", content, options), _sas_dates, options)


def read_spss(content: bytes, options: Options) -> RawTable:
    return _table(*_load("read_sav", content, options), _spss_dates, options)


def read_portable(content: bytes, options: Options) -> RawTable:
    return _table(*_read("read_por", content), str, _spss_dates, options)


def read_stata(content: bytes, options: Options) -> RawTable:
    unicode = re.match(rb"<stata_dta><header><release>1(1[89]|[2-9])", content) is not None
    return _table(*_load("read_dta", content, options, unicode), _stata_dates, options)


def read_transport(content: bytes, options: Options) -> RawTable:
    """ReadStat takes a second data set for rows of the first, and ignores a broken last row."""
    headers = re.finditer(rb"HEADER RECORD\*{7}MEMB(ER|V8) +HEADER RECORD!{7}", content)
    starts = [header.start() for header in headers if header.start() % 80 == 0]
    width = 32 if content.startswith(b"HEADER RECORD*******LIBV8") else 8
    members = {
        content[start + 168 : start + 168 + width].decode("latin-1").strip(" \0"): (start, end)
        for start, end in pairwise([*starts, len(content)])
    }
    wanted = options.sheet if len(members) > 1 else None
    start, end = members[choose(list(members), wanted, "data set")]
    content = content[: starts[0]] + content[start:end]
    data, meta, text = _load("read_xport", content, options, declared=False)
    first_row = content.index(b"HEADER RECORD*******OBS") + 80
    partial = (len(content) - first_row) % max(sum(meta.variable_storage_width.values()), 1)
    # Blanks fill the file to a multiple of 80 bytes.
    if content[len(content) - partial :].strip(b" \0") or partial >= 80:
        raise SimstudyError("it ends in the middle of a row, so it has been cut short.")
    return _table(data, meta, text, _sas_dates, options)


def _read(function: str, content: bytes, **settings: Any) -> tuple[dict[str, Any], Any]:
    import pyreadstat

    read = getattr(pyreadstat, function)
    settings |= {"output_format": "dict", "disable_datetime_conversion": True}
    with warnings.catch_warnings(action="ignore"):
        _, meta = read(io.BytesIO(content), metadataonly=True, **settings)
        row_bytes = max(sum(meta.variable_storage_width.values()), 1)
        rows = meta.number_rows or len(content) // row_bytes
        require_shape(rows, meta.number_columns)
        return read(io.BytesIO(content), **settings)


def _load(
    function: str, content: bytes, options: Options, declared: bool = True
) -> tuple[dict[str, Any], Any, Callable[[str], str]]:
    """The columns, their description, and a function that gives a text its true characters.

    declared: the format names its encoding. SAS's transport files and older Stata files do not.
    """
    if declared and not options.encoding:
        return *_read(function, content), str
    # Latin-1 gives each byte a character, so the bytes can be had back.
    data, meta = _read(function, content, encoding="ISO-8859-1")
    labels = meta.variable_value_labels.values()
    cells = [data[name] for name in data if meta.readstat_variable_types[name] == "string"]
    found = dict.fromkeys(chain(data, *cells, *labels, *(x.values() for x in labels)))
    texts = [text for text in found if isinstance(text, str)]
    decoded = decode_all([text.encode("latin-1") for text in texts], options)
    table = {text: true or "" for text, true in zip(texts, decoded, strict=True)}
    return data, meta, table.__getitem__


def _table(
    data: dict[str, Any], meta: Any, text: Callable[[str], str], dating: Dating, options: Options
) -> RawTable:
    columns: list[pa.Array | pd.Series] = []
    shared, partly = [], []
    for name, cells in data.items():
        kind = meta.readstat_variable_types[name]
        labels = {
            code: clean(text(label))
            for code, label in meta.variable_value_labels.get(name, {}).items()
            if clean(label)
        }
        values = pd.Series(cells, dtype=object if kind == "string" else float)
        used = sorted(set(values.dropna()) - {""}) if labels else []
        if used and all(code in labels for code in used):
            levels = list(dict.fromkeys(labels[code] for code in used))
            shared += [text(name)] * (len(levels) < len(used))
            columns.append(pd.Series(pd.Categorical(values.map(labels), levels)))
        elif kind == "string":
            columns.append(_texts(values, text))
        else:
            partly += [text(name)] * any(code in labels for code in used)
            moments = dating(values.to_numpy(), meta.original_variable_types.get(name) or "")
            columns.append(_numbers(values, kind) if moments is None else moments)
    remark(options, "codes that share a label are one level in {}.", shared)
    remark(options, "only some values of {} have labels, so all are read as numbers.", partly)
    return typed_table([text(name) for name in data], columns)


def _texts(values: pd.Series, text: Callable[[str], str]) -> pa.Array:
    positions, distinct = pd.factorize(values)
    texts = pa.array(map(text, distinct), pa.large_string())
    require_bytes(texts.nbytes)
    return pa.DictionaryArray.from_arrays(pa.array(positions, mask=positions < 0), texts)


def _numbers(values: pd.Series, kind: str) -> pd.Series:
    if kind != "float":
        return values
    # Through text, a single-precision 249.56 does not become 249.55999755859375.
    return pa.array(values.astype(np.float32)).cast(pa.string()).cast(pa.float64()).to_pandas()


def _sas_dates(values: np.ndarray, form: str) -> pd.Series | None:
    for names, unit in (_SAS_DATE, _DAY), (_SAS_MOMENT, 1):
        if re.fullmatch(rf"(?:{names})[0-9.]*", form.upper()):
            return dates.from_seconds(values * unit, "1960-01-01")
    return None


def _spss_dates(values: np.ndarray, form: str) -> pd.Series | None:
    dated = re.fullmatch(rf"(?:{_SPSS_MOMENT})[0-9.]*", form.upper())
    return dates.from_seconds(values, "1582-10-14") if dated else None


def _stata_dates(values: np.ndarray, form: str) -> pd.Series | None:
    """A week, month, quarter or half year is its first day. A year stays a number."""
    match = re.match("%-?(?:t([cCdwmqh])|d)", form)
    if match is None:
        return None
    unit = match[1] or "d"
    if unit in "cCd":
        return dates.from_seconds(values * _DAY if unit == "d" else values / 1000, "1960-01-01")
    periods = _STATA_PERIODS_A_YEAR[unit]
    year, period = np.divmod(np.nan_to_num(values).astype(np.int64), periods)
    month, day = (0, 7 * period) if unit == "w" else (period * (12 // periods), 0)
    first = np.datetime64("1960-01") + (12 * year + month).astype("timedelta64[M]")
    days = first.astype("datetime64[D]").astype(float) + day
    return dates.from_seconds(np.where(np.isnan(values), np.nan, days * _DAY))
