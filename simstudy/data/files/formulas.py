"""The formulas of an xlsx sheet whose results the file does not hold."""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from simstudy.data.files.limits import unzip
from simstudy.data.files.raw import Options, log

_RECALCULATE = "To store their results, open the file in a spreadsheet, recalculate and save it."


def remark_on_formulas(content: bytes, sheet: str, options: Options) -> None:
    archive = zipfile.ZipFile(io.BytesIO(content))
    workbook = unzip(archive, "xl/workbook.xml")
    xml = _sheet_xml(archive, workbook, sheet)
    if not re.search(rb"""<(?:\w+:)?f[ />]|t=["']e["']""", xml):
        return
    absent, errors, results = [], [], {}
    for place, kind, has_formula, value in _cells(xml):
        # Empty text is a result too, as of =IF(A1>0, A1, "").
        if has_formula and (value is None or (not value and kind != "str")):
            absent.append(place)
        elif kind == "e" and value != "#N/A":
            errors.append(place)
        elif has_formula:
            results[place] = value
    if absent:
        text = f"no stored result, read as missing: {_places(absent)}. {_RECALCULATE}"
        log.warning("%s: %s %s", options.name, _have(absent, "formula"), text)
    if errors:
        text = f"an error such as #DIV/0!, read as missing: {_places(errors)}."
        log.warning("%s: %s %s", options.name, _have(errors, "cell"), text)
    # Some programs store 0 for every formula, and ask the spreadsheet to compute them on opening.
    if set(results.values()) == {"0"} and re.search(rb"""fullCalcOnLoad=["'](1|true)""", workbook):
        text = f"0 in place of a computed result: {_places([*results])}. {_RECALCULATE}"
        log.warning("%s: %s %s", options.name, _have([*results], "formula"), text)


def _sheet_xml(archive: zipfile.ZipFile, workbook: bytes, name: str) -> bytes:
    sheets = ElementTree.fromstring(workbook).iterfind(".//{*}sheet")
    attributes = next((sheet.attrib for sheet in sheets if sheet.get("name") == name), {})
    ids = [value for key, value in attributes.items() if key.endswith("}id")]
    parts = {part.lower(): part for part in archive.namelist()}
    for link in ElementTree.fromstring(unzip(archive, parts["xl/_rels/workbook.xml.rels"])):
        part = "xl/" + link.get("Target", "").lower().lstrip("/").removeprefix("xl/")
        if link.get("Id") in ids and part in parts:
            return unzip(archive, parts[part])
    return b""


def _cells(xml: bytes) -> Iterator[tuple[str, str | None, bool, str | None]]:
    """The place, type, whether it has a formula, and stored value of each cell."""
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        for cell in element:
            value = cell.findtext("{*}v", cell.findtext("{*}is"))
            yield cell.get("r", "?"), cell.get("t"), cell.find("{*}f") is not None, value
        element.clear()


def _have(places: list[str], noun: str) -> str:
    return f"1 {noun} has" if len(places) == 1 else f"{len(places):,} {noun}s have"


def _places(places: list[str]) -> str:
    return ", ".join(places[:5]) + " and others" * (len(places) > 5)
