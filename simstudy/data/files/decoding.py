"""Bytes to text. chardet tells Unicode from Windows-1252; any other encoding must be given."""

import re
from collections.abc import Sequence

from simstudy.data.files.raw import Options, log
from simstudy.errors import SimstudyError

_MARKED = ("utf-8-sig", "utf-16", "utf-32")
_WESTERN = "cp1252"
# With more code pages to choose from, short Western European files are often misread.
_CANDIDATES = (*_MARKED, "ascii", "utf-8", "utf-16-le", "utf-16-be", _WESTERN)


def decode(content: bytes, options: Options) -> str:
    content = content.rstrip(b"\x1a")  # DOS's mark for the end of a file
    encoding = _encoding(content, options)
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\0")
    except UnicodeDecodeError as error:
        _refuse_binary(content[: error.start + 100].decode(encoding, "replace"))
        row = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise SimstudyError(
            f"row {row} is not valid {encoding}. Give the right encoding."
        ) from None
    _refuse_binary(text)
    return text


def decode_all(cells: Sequence[bytes | None], options: Options) -> list[str | None]:
    """The cells of a binary format that names no encoding, all in the same one."""
    distinct = dict.fromkeys(cell for cell in cells if cell is not None)
    encoding = _encoding(b"\n".join(distinct), options)
    texts = {cell: cell.decode(encoding) for cell in distinct}
    return [None if cell is None else texts[cell] for cell in cells]


def _encoding(content: bytes, options: Options) -> str:
    import chardet

    found = chardet.detect(
        content.lower(),  # or it takes a header such as BMI for the signature of an image
        include_encodings=_CANDIDATES,
        max_bytes=len(content) + 1,
        compat_names=False,
    )["encoding"]
    if options.encoding and found not in _MARKED:
        return options.encoding
    if found == _WESTERN and (foreign := re.search(rb"[\x80-\xff][A-Za-z\x80-\xff]*", content)):
        start = content[: foreign.start()][-20:]
        word = re.split(rb"[^A-Za-z]", start)[-1] + foreign[0][:40]
        log.warning(
            "%s is not UTF-8, so it was read as %s, which gives '%s'. If wrong, give the encoding.",
            options.name,
            found,
            word.decode(found, "replace"),
        )
    return found or "utf-8"


def _refuse_binary(text: str) -> None:
    if 0 < text.count("\0") < 2 + len(text) / 1000 and "\0" not in text.partition("\n")[0]:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise SimstudyError(f"row {row} holds a NUL character, which text cannot.")
    if "\0" in text:
        raise SimstudyError(
            "it is in none of the known formats: CSV, TSV, xlsx, Parquet, RData, rds, SAS, SPSS "
            "or Stata. If it is text, give the encoding."
        )
