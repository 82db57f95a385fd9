"""Bytes to text: by the byte-order mark, as UTF-8, or in the likeliest Windows code page."""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

from simstudy.data.files.raw import Options, log
from simstudy.errors import SimstudyError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LATIN = ("cp1252", "cp1250", "cp1257", "cp850", "mac_roman")
_ALPHABETS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874")
# Each code page with its core of common characters, which the next one's text often leaves.
_EAST_ASIAN = {
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gbk": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
}
_FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,40}")
_NOT_LATIN = re.compile(rb"^[^a-z]*[\x80-\xff]{3}|^[\x80-\xff].*[\x80-\xff]{3}")
_SIGN_IN_WORD = re.compile(
    r"[A-Za-z][\xa1-\xb3\xb6\xb8-\xbf\u201a\u201e\u2020\u2021\u2030][A-Za-z]|[a-z]{2}[\xb9\xbf]"
    r"|[a-z][\u0160\u0178\u017d\u0152]"
)


def decode(content: bytes, options: Options) -> str:
    encoding = _encoding(content, options)
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        row = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise SimstudyError(
            f"row {row} is not valid {encoding}. Give the right encoding."
        ) from None
    if 0 < text.count("\0") < 2 + len(text) / 1000 and "\0" not in text.partition("\n")[0]:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise SimstudyError(f"row {row} holds a NUL character, which text cannot.")
    if "\0" in text:
        raise SimstudyError(
            "it is in none of the known formats: CSV, TSV, xlsx, Parquet, RData, rds, SAS, SPSS "
            "or Stata."
        )
    return text


def decode_all(cells: Sequence[bytes | None], options: Options) -> list[str | None]:
    """The cells of a binary format, in one encoding."""
    distinct = dict.fromkeys(cell for cell in cells if cell is not None)
    encoding = _encoding(b"\n".join(distinct), options)
    texts = {cell: cell.decode(encoding) for cell in distinct}
    return [None if cell is None else texts[cell] for cell in cells]


def _encoding(content: bytes, options: Options) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if options.encoding:
        return options.encoding
    head = content[:2000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4 > 10 * head[1 - offset :: 2].count(0):
            return encoding
    if b"\0" in head or content.isascii() or _decodes(content, "utf-8"):
        return "utf-8" if _decodes(content, "utf-8") else "latin-1"
    words = [m[0] for m in islice(_FOREIGN_WORD.finditer(content), 5000)]
    words = list(dict.fromkeys(words))
    if any(_decodes(word, "utf-8") and re.search(rb"[a-z]\xc3|\xc3.[a-z]", word) for word in words):
        return "utf-8"  # Mixed encodings: fail at the row where they change.
    encoding = _code_page(words, content)
    log.warning(
        "%s is not UTF-8, so it was read as %s, which gives '%s'. If wrong, give the encoding.",
        options.name,
        encoding,
        words[0].decode(encoding, "replace"),
    )
    return encoding


def _decodes(content: bytes, encoding: str) -> bool:
    with suppress(UnicodeDecodeError):
        content.decode(encoding)
        return True
    return False


def _code_page(words: list[bytes], content: bytes) -> str:
    """In Latin scripts accents are scattered among plain letters; in others they fill words."""
    sample = b" ".join(words)
    if re.search(rb"(?:\x82[\x9f-\xf1]|\x83[\x40-\x96]){2}", content) and _decodes(
        content, "cp932"
    ):
        return "cp932"  # Two kana in a row.
    if sum(bool(_NOT_LATIN.search(word)) for word in words) > len(words) / 3:
        from charset_normalizer import from_bytes

        for encoding, common in _EAST_ASIAN.items():
            fits = re.fullmatch(rb"(?:[\0-\x7f]|%b)*" % common, sample)
            if fits and _decodes(content, encoding):
                return encoding
        # Cased words are Cyrillic or Greek, whatever else their bytes could spell.
        cased = all(re.fullmatch(rb"[ -~]*[\xa8\xc0-\xdf]?[ -~\xb8\xdc-\xff]*", x) for x in words)
        candidates = [*_ALPHABETS, *(() if cased else _EAST_ASIAN)]
        for match in from_bytes(sample, cp_isolation=candidates, threshold=0.5):
            if _decodes(content, match.encoding):
                return match.encoding
    possible = [encoding for encoding in _LATIN if _decodes(content, encoding)]
    return min(possible, key=lambda encoding: len(_SIGN_IN_WORD.findall(sample.decode(encoding))))
