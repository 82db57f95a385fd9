"""`simstudy.read_table`: a data file as people save it, to a tidy DataFrame."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from simstudy.data.dates import ORDERS
from simstudy.data.files import limits
from simstudy.data.files.delimited import read_delimited
from simstudy.data.files.parquet import read_parquet
from simstudy.data.files.raw import Options, RawTable, choose
from simstudy.data.files.rdata import read_rdata
from simstudy.data.files.readstat import (
    read_portable,
    read_sas,
    read_spss,
    read_stata,
    read_transport,
)
from simstudy.data.files.tidy import tidy
from simstudy.data.files.workbook import read_workbook
from simstudy.errors import SimstudyError, unknown

_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda source: pa.CompressedInputStream(source, "zstd"),
}
_READERS: dict[bytes, Callable[[bytes, Options], RawTable]] = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": read_workbook,
    rb"PAR1[\0-\x08\x0e-\x1f]": read_parquet,
    rb"RD[XAB][23]\r?\n|[XB]\n\0|B\n[\2\3]\0|A\r?\n[23]\r?\n[0-9]{6}\r?\n": read_rdata,
    rb"\0{12}\xc2\xea\x81\x60": read_sas,
    rb"HEADER RECORD\*{7}LIB": read_transport,
    rb"\$FL[23]@\(#\)|\$FL[23](?s:.{60})[\0\2\3]\0\0": read_spss,
    rb"(?s:.{40})ASCII SPSS PORT FILE|(?s:.{456,470})SPSSPORT": read_portable,
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0": read_stata,
}
_UNSUPPORTED = {
    rb"\0{12}\xc2\xea\x81\x63": "it is a catalogue of SAS formats, which holds no table.",
    rb"\*\*COMPRESSED\*\*": "only SAS reads PROC CPORT's files. Save it as sas7bdat or XPORT.",
    rb"(?s:.{8})ENCRYPTEDSAV": "it is protected by a password. Save a copy without one.",
    rb"ARROW1\0\0": "Feather files are not supported. Save it as Parquet or CSV.",
    rb"(?s:.{257})ustar[\0 ]|7z\xbc\xaf|Rar!\x1a": "it is an archive. Unpack it first.",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dates: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx, xls, Parquet, RData, rds, SAS, SPSS or Stata, compressed or not.

    The format, separator, decimal mark, encoding and header row are found from the content.
    The options are for files that leave them open, and a message says when one is needed.

    sheet: the sheet of a workbook, the table in an RData file, or the file in a zip archive.
    decimal: "." or ",", for numbers such as 1,234.
    encoding: such as "cp1250", for text that is neither Unicode nor Western European.
    dates: "dmy", "mdy" or "ymd", for dates such as 05/01/2024.
    """
    _require_options(path, decimal, encoding, dates)
    file = Path(path).expanduser()
    options = Options(str(path), None if sheet is None else str(sheet), encoding)
    content = _content(file)
    try:
        content, options = _unpacked(content, options)
        readers = (reader for magic, reader in _READERS.items() if re.match(magic, content))
        return tidy(next(readers, read_delimited)(content, options), options, decimal, dates)
    except SimstudyError as error:
        separator = ", " if str(error).startswith("row ") else ": "
        raise SimstudyError(f"{path}{separator}{error}") from None
    except Exception as error:
        raise SimstudyError(f"{path}: {_failure(error)}") from error


def _failure(error: Exception) -> str:
    """Only compression, with its checksums, can tell a broken file from a reader's shortcoming."""
    cause = " ".join(f"{type(error).__name__}: {error}".split())[:150]
    broken = EOFError | zlib.error | gzip.BadGzipFile | lzma.LZMAError | zipfile.BadZipFile
    if isinstance(error, broken):
        return f"the file is damaged or incomplete ({cause})."
    if isinstance(error, UnicodeError) or "byte sequence" in cause:
        return "its text is not in the encoding that was expected. Give the right encoding."
    return (
        f"it could not be read ({cause}). If the program that wrote it can open it, save the "
        "table from there as CSV."
    )


def as_table(data: Any) -> pd.DataFrame:
    """A DataFrame, given one, a file's path or a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if isinstance(data, Mapping):
        try:
            one_row = data and all(map(pd.api.types.is_scalar, data.values()))
            return pd.DataFrame([dict(data)] if one_row else dict(data))
        except ValueError as error:
            raise SimstudyError(f"The columns do not make a table: {error}.") from None
    raise SimstudyError(f"Data must be a DataFrame or a file's path, not {type(data).__name__}.")


def _require_options(path: object, decimal: object, encoding: str | None, dates: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise SimstudyError(f"read_table needs a file's path, not a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise SimstudyError(f"decimal must be '.' or ',', not {decimal!r}.")
    if dates not in (None, *ORDERS):
        raise SimstudyError(f"dates must be 'dmy', 'mdy' or 'ymd', not {dates!r}.")
    try:
        b"test".decode(codecs.lookup(encoding or "utf-8").name, "replace")
    except (LookupError, TypeError, UnicodeError):
        examples = ("utf-8", "utf-16", "cp1250", "cp1251", "cp1252", "cp932", "gbk")
        raise SimstudyError(unknown("encoding", encoding, examples)) from None


def _content(file: Path) -> bytes:
    try:
        limits.require_bytes(file.stat().st_size)
        with file.open("rb") as stream:
            # A pipe has no size until it has been read.
            content = stream.read() if file.is_file() else stream.read(limits.MAX_BYTES + 1)
        limits.require_bytes(len(content))
    except OSError as error:
        raise SimstudyError(f"Cannot read {file}: {error.strerror}.") from None
    except SimstudyError as error:
        raise SimstudyError(f"{file}: {error}") from None
    return content


def _unpacked(content: bytes, options: Options, *, zipped: bool = False) -> tuple[bytes, Options]:
    """Take off one layer of compression. A workbook is an archive too, and stays one.

    zipped: it came out of a zip archive, which may hold an rds or xlsx file, compressed in turn.
    """
    source = io.BytesIO(content)
    for magic, unpack in _COMPRESSIONS.items():
        if re.match(magic, content):
            content = limits.expand(unpack(source), source.tell)
            break
    else:
        if not content.startswith(b"PK\x03\x04"):
            return _supported(content), options
        archive = zipfile.ZipFile(source)
        names = [x for x in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", x)]
        if any(part.flag_bits & 1 for part in archive.infolist()):
            raise SimstudyError("it is protected by a password. Unpack it first.")
        if "xl/workbook.xml" in names:
            return content, options
        if {"mimetype", "[Content_Types].xml"} & set(names):
            raise SimstudyError("this kind of document is not supported. Save it as xlsx or CSV.")
        if not zipped:
            # Of a single file, `sheet` may name the file or a sheet in it.
            names_file = len(names) > 1 or (options.sheet or "").strip().casefold() in map(
                str.casefold, names
            )
            name = choose(names, options.sheet if names_file else None, "file")
            options = options._replace(sheet=None) if names_file else options
            return _unpacked(limits.unzip(archive, name), options, zipped=True)
    if any(re.match(magic, content) for magic in [*_COMPRESSIONS, rb"PK\x03\x04"]):
        raise SimstudyError("it holds another compressed file. Unpack it first.")
    return _supported(content), options


def _supported(content: bytes) -> bytes:
    for magic, message in _UNSUPPORTED.items():
        if re.match(magic, content):
            raise SimstudyError(message)
    return content
