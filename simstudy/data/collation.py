"""The alphabetical order of R in an English locale, which decides a factor's reference level."""

import unicodedata
from functools import cache

_SIGNS = (
    "\t\n _-\u2013\u2014,;:!?.'\u2019\"()[]{}@*/\\&#%"
    "`^\xb0+\xb1\xd7<=>|~\u2212\u2264\u2265$\xa3\u20ac"
)
_ACCENTS = "\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307\u0338\u0327\u0328\u0304"
# Letters that Unicode does not split into a plain letter and an accent.
_SPLIT = {
    "ø": "o\u0338",
    "ł": "l\u0335",
    "đ": "d\u0335",
    "ð": "d\u0336",
    "ħ": "h\u0335",
    "æ": "a\u0336e",
    "œ": "o\u0336e",
    "\u0131": "i\uffff",
}
_PLAIN = str.maketrans({sign: chr(rank + 1) for rank, sign in enumerate(_SIGNS)})


def sort_key(label: str) -> tuple[str, str, str]:
    """By letters first, then by accents, then lower case before upper. Signs precede digits."""
    if label.isascii():
        return label.lower().translate(_PLAIN), "", label.swapcase()
    letters, accents = zip(*map(_weights, label), strict=True)
    return "".join(letters), "".join(accents).rstrip("\0"), label.swapcase()


@cache
def _weights(character: str) -> tuple[str, str]:
    letters = accents = ""
    for part in unicodedata.normalize("NFKD", character.casefold()):
        for piece in _SPLIT.get(part, part):
            if "\u0300" <= piece <= "\u036f":
                accents += chr(_ACCENTS.index(piece) + 1) if piece in _ACCENTS else piece
            else:
                letters, accents = letters + piece.translate(_PLAIN), accents + "\0"
    return letters, accents
