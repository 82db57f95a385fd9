"""Columns of text to numbers, booleans or labels, without guessing where a guess could be wrong."""

import re
import unicodedata
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.data import dates
from simstudy.data.files.limits import require_bytes

SPACES = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"
MISSING = ("", "NA", ".", "N/A", "#N/A", "NaN", "<NA>")
_MISSING_AMONG_NUMBERS = pa.array(["na", "n/a", "nan", "null", "#n/a", "\\n"])
_GAP = "[ '\u2019\xa0\u2009\u202f]"

# As East Asian keyboards type it.
_FULL_WIDTH_NUMBER = "^[-+\uff0b\uff0d]?[\uff10-\uff19][\uff10-\uff19.,\uff0c\uff0e]*$"


def _number_pattern(decimal: str, thousands: str) -> str:
    plain = rf"(?:[0-9]+{decimal}?[0-9]*|{decimal}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:{thousands}|{_GAP})[0-9]{{3}})+(?:{decimal}[0-9]*)?"
    return f"^[-+\u2212]?(?:{plain}|{grouped}|[Ii]nf(?:inity)?)$"


_NUMBER = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()))
# Leading zeros, or more digits than a float holds, make an identifier.
_IDENTIFIER = r"^(?:0[0-9]+|[0-9]{16,})$"


def is_number(cell: str) -> bool:
    return bool(_ANY_NUMBER.match(cell))


def clean(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip(SPACES).replace("\xa0", " "))


def _flags(array: pa.Array) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False)


class TextColumn:
    """Works on the distinct cells, which are few in most columns."""

    def __init__(self, cells: pa.Array) -> None:
        encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
        trimmed = pc.utf8_trim(encoded.dictionary.cast(pa.large_string()), SPACES)
        wide = pc.match_substring_regex(trimmed, _FULL_WIDTH_NUMBER)
        if pc.any(wide).as_py():
            trimmed = pc.if_else(wide, pc.utf8_normalize(trimmed, "NFKC"), trimmed)
        self.texts = pa.concat_arrays([trimmed.fill_null(""), pa.array([""], trimmed.type)])
        self.codes = encoded.indices.cast(pa.int64()).fill_null(len(trimmed)).to_numpy()
        self.missing = _flags(pc.is_in(self.texts, pa.array(MISSING)))

    def _matching(self, pattern: str) -> np.ndarray:
        return _flags(pc.match_substring_regex(self.texts, pattern))

    @cached_property
    def _no_number(self) -> np.ndarray:
        return self.missing | _flags(pc.is_in(pc.ascii_lower(self.texts), _MISSING_AMONG_NUMBERS))

    @cached_property
    def decimals(self) -> set[str]:
        """The decimal marks under which every cell is a number."""
        marks = {m for m in _NUMBER if (self._matching(_NUMBER[m]) | self._no_number).all()}
        return marks if marks and self._are_quantities() else set()

    def _are_quantities(self) -> bool:
        identifiers = self._matching(_IDENTIFIER).any() and not self._matching("[.,]").any()
        return not identifiers

    @cached_property
    def first_with_mark(self) -> int | None:
        """The position of the first cell with a point or a comma in it."""
        rows = np.flatnonzero((self._matching("[.,]") & ~self.missing)[self.codes])
        return int(rows[0]) if rows.size else None

    def text(self, position: int) -> str:
        return self.texts[self.codes[position]].as_py()

    def numbers(self, decimal: str) -> tuple[pd.Series, tuple[str, str] | None]:
        """The values, and two spellings such as 1.1 and 1.10 that have become one value."""
        texts = self.texts.filter(~self._no_number)
        thousands = "," if decimal == "." else r"\."
        plain = texts
        if self._matching(f"{thousands}|{_GAP}|\u2212").any():
            plain = pc.replace_substring_regex(texts, f"{thousands}|{_GAP}", "")
            plain = pc.replace_substring(plain, "\u2212", "-")
        if decimal == ",":
            plain = pc.replace_substring(plain, ",", ".")
        parsed = plain.cast(pa.float64()).to_numpy()
        values = np.full(len(self.texts), np.nan)
        values[~self._no_number] = parsed
        return pd.Series(values[self.codes]), _same_number(texts, parsed)

    def dates(self, order: str | None) -> pd.Series | None:
        """The dates, if all cells are dates and their spelling or `order` says which."""
        present = self.texts.filter(~self.missing)
        if not len(present) or not dates.looks_like_date(present[0].as_py()):
            return None
        written = dates.parse([clean(text) for text in present.to_pylist()], order)
        moments = next(iter(written.readings.values()))
        if np.isnat(moments).any() or not (order or written.by_spelling):
            return None
        values = np.full(len(self.texts), "NaT", dates.DTYPE)
        values[~self.missing] = moments
        return pd.Series(values[self.codes])

    def holds_codes(self) -> bool:
        """Whether the cells are identifiers such as 007 or dates, among which NA is no label."""
        return bool((self._matching("^[0-9][-0-9/.: ]*$") | self.missing).all())

    def could_mean_a_place(self) -> bool:
        """Whether NA stands among codes such as EU, where it may be North America or Namibia."""
        among_codes = (self._matching("^[A-Z]{2}$") | self.missing).all()
        return bool(among_codes and not self.missing.all() and self._matching("^NA$").any())

    def labels(self, *, literal: bool = False) -> pd.Series:
        """Booleans for TRUE and FALSE, else text. If `literal`, only empty text is missing."""
        upper = pc.ascii_upper(self.texts)
        if (_flags(pc.is_in(upper, pa.array(["TRUE", "FALSE"]))) | self.missing).all():
            truth = _flags(pc.equal(upper, "TRUE"))[self.codes]
            return pd.Series(pd.arrays.BooleanArray(truth, self.missing[self.codes]))
        texts = self.texts
        require_bytes(int(pc.binary_length(texts).to_numpy()[self.codes].sum()))
        if not pc.all(pc.string_is_ascii(texts)).as_py():
            texts = pa.array(map(clean, texts.to_pylist()), texts.type)
        # Undo what keeps a label from running as a formula in a spreadsheet.
        texts = pc.replace_substring_regex(texts, r"^'([-=+@])", r"\1")
        missing = _flags(pc.equal(self.texts, "")) if literal else self.missing
        cells = texts.take(pa.array(self.codes, mask=missing[self.codes])).to_pandas()
        return cells.mask(missing[self.codes])  # pandas 2 would have None, not NaN


def _same_number(texts: pa.Array, values: np.ndarray) -> tuple[str, str] | None:
    """Only spellings that could be different labels count: 1 and 1.0 are plainly the same."""
    suspects = np.flatnonzero(pd.Series(values).duplicated(keep=False))
    seen: dict[float, str] = {}
    for value, text in zip(values[suspects], texts.take(suspects).to_pylist(), strict=True):
        spelling = re.sub(r"[.,]0*$", "", text)
        if seen.setdefault(value, spelling) != spelling:
            return seen[value], spelling
    return None
