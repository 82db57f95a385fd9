"""Regenerated tables as a LaTeX document that needs only a basic TeX installation."""

import itertools
import logging
import re
import unicodedata
from collections.abc import Iterator, Sequence

from simstudy.analysis.papers.comparison import Regenerated
from simstudy.analysis.papers.markdown import sparse_labels
from simstudy.analysis.text_rows import one_line

log = logging.getLogger("simstudy")

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{graphicx,longtable}"""
_ROWS_A_PAGE = 45
_MATH = {char: char for char in "<>|"} | {
    "\\": r"\backslash",
    "~": r"\sim",
    "±": r"\pm",
    "·": r"\cdot",
    "≈": r"\approx",
    "≠": r"\neq",
    "≤": r"\leq",
    "≥": r"\geq",
    "∞": r"\infty",
    "√": r"\surd",
    "∂": r"\partial",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{MINUS SIGN}": "-",
}
_TEXT = {char: "\\" + char for char in "&%#_{}"} | {
    "$": r"$\mathdollar$",
    "^": r"\^{}",
    "[": "{[}",
    "*": "{*}",
    "`": "",
    '"': "''",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "ß": r"{\ss}",
    "ø": r"{\o}",
    "Ø": r"{\O}",
    "æ": r"{\ae}",
    "Æ": r"{\AE}",
    "œ": r"{\oe}",
    "Œ": r"{\OE}",
    "ł": r"{\l}",
    "Ł": r"{\L}",
    "\N{NO-BREAK SPACE}": "~",
}
# A combining mark's command in text and in mathematics.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", "ddot"),
    "\u030c": ("v", "check"),
    "\u0327": ("c", "underline"),
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΦΨΩ"


def document(title: str, regenerated: Sequence[Regenerated]) -> str:
    lines = [r"\begin{document}", rf"\section*{{{escape(title)}}}"]
    shown = [each for each in regenerated if not each.table.excuse]
    for each in regenerated:
        if each.table.excuse:
            lines.append(
                rf"\noindent Table {escape(f'{each.table.name}. {each.table.excuse}')}\par"
            )
    for index, each in enumerate(shown, start=1):
        lines += ["", *_table(each)]
        if index % 12 == 0:  # TeX can hold only so many floats
            lines.append(r"\clearpage")
    body = "\n".join([*lines, r"\end{document}", ""])
    # pdfLaTeX stops at a character that it does not know. The other engines lack this command.
    stand_ins = [
        rf"\ifdefined\DeclareUnicodeCharacter\DeclareUnicodeCharacter{{{ord(char):04X}}}{{?}}\fi"
        for char in _remark_on_scripts(body)
    ]
    return "\n".join([_PREAMBLE, *stand_ins, body])


def _remark_on_scripts(written: str) -> list[str]:
    """Gives the characters for which basic TeX has no command."""
    foreign = list(dict.fromkeys(char for char in written if not char.isascii()))
    if foreign:
        log.warning(
            "The LaTeX holds %s, which pdfLaTeX cannot set. Use XeLaTeX or LuaLaTeX, with a font "
            "that has such characters.",
            "".join(foreign[:20]),
        )
    return foreign


def escape(text: str) -> str:
    pieces = re.findall(r".[\u0300-\u036f]*", unicodedata.normalize("NFD", one_line(text)))
    joined = "".join(_character(piece[0], piece[1:]) for piece in pieces)
    joined = unicodedata.normalize("NFC", joined)
    return re.sub(r"\$\{\}([_^])\{(.)\}\$\$\{\}\1\{(.)\}\$", r"${}\1{\2\3}$", joined)


def _character(char: str, marks: str) -> str:
    if char + marks == "=\u0338":
        char, marks = "≠", ""
    accents = [_ACCENTS[mark] for mark in marks if mark in _ACCENTS]
    math = _math(char)
    if math is None:
        if len(accents) < len(marks) or not (char.isascii() or char in _TEXT):
            return _TEXT.get(char, char) + marks
        result = _TEXT.get(char, char)
        for accent, _ in accents:
            result = f"\\{accent}{{{result}}}"
        return result
    for _, accent in accents:
        math = f"\\{accent}{{{math}}}"
    return f"${math}$"


def _math(char: str) -> str | None:
    if char.isascii() or char in _MATH:
        return _MATH.get(char)
    kind, plain = unicodedata.decomposition(char), unicodedata.normalize("NFKC", char)
    if kind.startswith(("<sub>", "<super>")):
        return f"{{}}{'_' if kind.startswith('<sub>') else '^'}{{{_math(plain) or plain}}}"
    name = unicodedata.name(plain[0], "")
    letter = name.split()[-1].lower().replace("lamda", "lambda") if name else ""
    if plain in _GREEK_CAPITALS:
        return "\\" + letter.capitalize()
    if name.startswith("GREEK SMALL LETTER") and plain <= "ω":
        return "o" if letter == "omicron" else "\\" + letter
    return None


def _table(regenerated: Regenerated) -> Iterator[str]:
    table = regenerated.table
    alignment = "l" * len(table.headings) + "r" * len(table.columns)
    labels = list(sparse_labels(row.labels for row in table.rows))
    body = _body(labels, [[entry.in_table for entry in row] for row in regenerated.entries])
    header = [r"\hline", *_header(table.headings, [x.names for x in table.columns]), r"\hline"]
    number = rf"\renewcommand{{\thetable}}{{{escape(table.name)}}}"
    caption = rf"\caption{{{escape(table.caption)}}}"
    footnote = rf"\par\smallskip{{\footnotesize {escape(regenerated.effort())}}}"
    if len(body) > _ROWS_A_PAGE:
        yield from [r"\clearpage{\footnotesize", number, rf"\begin{{longtable}}{{{alignment}}}"]
        yield from [caption + r"\\", *header, r"\endhead", *body, r"\hline", r"\end{longtable}}"]
        yield footnote
        return
    yield from [r"\begin{table}[!htbp]\centering", number, caption + r"\smallskip"]
    yield r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
    yield from [rf"\begin{{tabular}}{{{alignment}}}", *header, *body, r"\hline", r"\end{tabular}}"]
    yield from [footnote, r"\end{table}"]


def tabular(
    headings: Sequence[str],
    columns: Sequence[tuple[str, ...]],
    labels: Sequence[Sequence[str]],
    entries: Sequence[Sequence[str]],
) -> str:
    start = rf"\begin{{tabular}}{{{'l' * len(headings)}{'r' * len(columns)}}}"
    lines = [start, r"\hline", *_header(headings, columns), r"\hline", *_body(labels, entries)]
    written = "\n".join([*lines, r"\hline", r"\end{tabular}"])
    _remark_on_scripts(written)
    return written


def _body(labels: Sequence[Sequence[str]], entries: Sequence[Sequence[str]]) -> list[str]:
    pairs = zip(labels, entries, strict=True)
    return [_row([*map(escape, own), *map(_number, row)]) for own, row in pairs]


def _header(headings: Sequence[str], columns: Sequence[tuple[str, ...]]) -> Iterator[str]:
    depth = max(map(len, columns))
    names = [("",) * (depth - len(column)) + column for column in columns]
    for level in range(1, depth):
        spans = [(key[-1], len([*run])) for key, run in itertools.groupby(n[:level] for n in names)]
        cells = [rf"\multicolumn{{{width}}}{{c}}{{{escape(name)}}}" for name, width in spans]
        yield _row([""] * len(headings) + cells)
    yield _row([escape(name) for name in (*headings, *(each[-1] for each in names))])


def cell(text: str) -> str:
    """A number or a label."""
    if re.fullmatch(r"-?[\d.,]+( \([\d.]+\))?", text):
        return text.replace("-", "$-$")
    return escape(text)


def _number(text: str) -> str:
    return re.sub("^-", "$-$", escape(text)).replace("inf", r"$\infty$")


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"
