"""What calamine leaves out of a sheet: the cells that hold errors, and in an `.ods` the merged ones.

Rows and columns count from 0 at the sheet's corner.
"""

import io
import posixpath
import re
import zipfile
from itertools import product
from typing import Any
from xml.etree import ElementTree

Errors = dict[tuple[int, int], str]
Merges = list[tuple[int, int, int]]
"""The first row, the last row and the first column of each merged cell."""

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c\s([^<>]*\bt="e"[^<>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.S)


def sheet_marks(content: bytes, name: str, sheet: Any) -> tuple[Errors, Merges]:
    merges = [(first, last, column) for (first, column), (last, _) in sheet.merged_cell_ranges or ()]
    if not content.startswith(b"PK"):
        return _xls_errors(content, name), merges
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" in archive.namelist():
            return _ods_marks(archive.read("content.xml"), name, sheet.end or (0, 0))
        return _xlsx_errors(archive, name) if "xl/workbook.xml" in archive.namelist() else {}, merges


def _xls_errors(content: bytes, name: str) -> Errors:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, on_demand=True, logfile=io.StringIO(), ignore_workbook_corruption=True
    )
    sheet = book.sheet_by_name(name)
    return {
        (row, column): xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#ERROR!")
        for row in range(sheet.nrows)
        for column, kind in enumerate(sheet.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }


def _xlsx_errors(archive: zipfile.ZipFile, name: str) -> Errors:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    keys = [value for each in sheets if each.get("name") == name for key, value in each.items() if key.endswith("}id")]
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    parts = [posixpath.join("/xl", link.get("Target", ""))[1:] for link in links if link.get("Id") in keys]
    xml = b"".join(archive.read(part) for part in parts if part in archive.namelist())
    errors: Errors = {}
    for attributes, inner in _ERROR_CELL.findall(xml) if b't="e"' in xml else ():
        if place := re.search(rb'\br="([A-Z]+)(\d+)"', attributes):
            column = sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(place[1][::-1]))
            shown = re.search(rb"v>(#[^<]+)<", inner)
            errors[int(place[2]) - 1, column - 1] = shown[1].decode() if shown else "#ERROR!"
    return errors


def _ods_marks(xml: bytes, name: str, end: tuple[int, int]) -> tuple[Errors, Merges]:
    errors: Errors = {}
    merges: Merges = []
    if b"number-rows-spanned" not in xml and b'value-type="error"' not in xml:
        return errors, merges
    table = next(
        each for each in ElementTree.fromstring(xml).iter(f"{_TABLE}table") if each.get(f"{_TABLE}name") == name
    )
    row = 0
    for cells in table.iter(f"{_TABLE}table-row"):
        column, rows = 0, range(row, min(row + int(cells.get(f"{_TABLE}number-rows-repeated", 1)), end[0] + 1))
        for cell in cells:
            columns = range(column, min(column + int(cell.get(f"{_TABLE}number-columns-repeated", 1)), end[1] + 1))
            if (span := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                merges.append((row, row + span - 1, column))
            if cell.get(_VALUE_TYPE) == "error":
                errors |= dict.fromkeys(product(rows, columns), "".join(cell.itertext()) or "#ERROR!")
            column = columns.stop
        row = rows.stop
    return errors, merges
