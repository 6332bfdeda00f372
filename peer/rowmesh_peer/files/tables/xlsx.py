"""Excel workbooks. Each sheet with numbers in it is a variable."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

from rowmesh_peer.errors import InputError, require
from rowmesh_peer.files.common import numerals
from rowmesh_peer.files.common.coerce import check_size
from rowmesh_peer.files.common.damage import damage_reported
from rowmesh_peer.files.common.model import Contents, Source
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.tables.cells import Quoted, Row, Stored
from rowmesh_peer.files.tables.conversion import contents_of
from rowmesh_peer.files.tables.layout import Grid, Sample, detect
from rowmesh_peer.files.tables.signs import footnotes

_SAMPLE_ROWS = 300
_SHEET_ROWS = 1 << 20  # Excel's own limit

# openpyxl's quick mode shows nothing of what is hidden or merged, nor a formula beside its value.
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^>]*)><(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</(?:\w+:)?f>)(?:<(?:\w+:)?v>([^<]*))?"
)
_HIDDEN = re.compile(rb'<(?:\w+:)?(row|col)\b(?=[^>]*\bhidden="(?:1|true)")([^>]*)>')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]+(\d+)"')
_STALE = re.compile(rb'\bfullCalcOnLoad="(?:1|true)"|\bcalcOnSave="(?:0|false)"')


def _cell(value: object) -> str:
    if value is None or isinstance(value, str):
        return Quoted(text) if (text := (value or "").strip()) else ""
    cell = Stored(value)
    cell.value = value
    return cell


def _rows(sheet: Any, source: Source, xml: bytes = b"") -> Iterator[Row]:
    """The sheet's rows. A cell that `xml` merges over several of them stands in each."""
    from openpyxl.utils import column_index_from_string

    merged: dict[int, list[tuple[int, int]]] = {}
    for letters, first, last in _MERGED.findall(xml):
        column = column_index_from_string(letters.decode()) - 1
        merged.setdefault(int(first), []).append((column, int(last)))
    spread: dict[int, tuple[str, int]] = {}  # for a column: a merged cell, and its last row
    # Some programs state a sheet's extent wrongly, and openpyxl would stop there.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _SHEET_ROWS:
            raise InputError(f"{source.label} claims more rows than the limit of a sheet")
        cells = [_cell(value) for value in values]
        for column, (cell, last) in spread.items():
            if number <= last and any(cells):
                cells += [""] * (column + 1 - len(cells))
                cells[column] = cell
        spread |= {at: (cells[at], last) for at, last in merged.get(number, ()) if at < len(cells)}
        row = Row.trimmed(number, cells)
        remark = len(row.cells) == 1 and row.cells[0].startswith("# ")
        if row.cells and not remark and number > source.options.skip:
            yield row


def _attribute(attributes: bytes, name: str) -> str:
    match = re.search(rf'\b{name}="(\w*)"', attributes.decode("latin-1"))
    return match[1] if match else ""


def _check_formulas(xml: bytes, stale: bool, skip: int, label: str) -> list[str]:
    """A script stores a formula with no value, or with 0 and a request to compute it."""
    values = []
    for attributes, value in _FORMULA.findall(xml) if re.search(rb"[<:]f[ >/]", xml) else ():
        cell = _attribute(attributes, "r")
        row = int(re.sub(r"\D", "", cell) or skip + 1)
        if row <= skip or (not value and _attribute(attributes, "t") == "str"):
            continue
        if not value or (stale and value == b"0"):
            state = "was never computed, and 0 stands in for it" if value else "has no stored value"
            raise InputError(
                f"{label}, row {row}: a formula {state} (cell {cell}); open the workbook in a "
                "spreadsheet, recalculate all of it and save it again"
            )
        values.append(value)
    if values and (stale or set(values) == {b"0"}):
        sign = "are marked for recalculation" if stale else "are all 0"
        return [f"the formulas' stored values are used, and {sign}; they may be out of date"]
    return []


def _hidden(xml: bytes, sheet: Any) -> list[str]:
    notices = [] if sheet.sheet_state == "visible" else ["the sheet is hidden, and is read"]
    found = _HIDDEN.findall(xml) if b"hidden=" in xml else []
    for kind, unit, keys in ((b"row", "rows", ("r", "r")), (b"col", "columns", ("min", "max"))):
        ends = ([_attribute(each, key) for key in keys] for tag, each in found if tag == kind)
        if spans := [first if first == last else f"{first} to {last}" for first, last in ends]:
            shown = ", ".join(spans[:8]) + f" and {len(spans) - 8} more" * (len(spans) > 8)
            notices.append(f"hidden {unit} are read like the others: {shown}")
    return notices


def _grid(sheet: Any, source: Source) -> Grid:
    """Refuse formulas that were never computed, and give notice of what a reader does not see."""
    label, span = f"{source.label}, sheet {quote(sheet.title)}", 0
    rows: list[Row] = []
    with damage_reported(label, "workbook"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(source.stream) as archive:
            xml, book = archive.read(sheet._worksheet_path), archive.read("xl/workbook.xml")
        notices = _check_formulas(xml, bool(_STALE.search(book)), source.options.skip, label)
        for row in _rows(sheet, source, xml):
            rows.append(row)
            check_size(label, len(rows), span := max(span, len(row.cells)))
    # A sheet has no short rows, only empty cells.
    rows = [Row(row.number, row.cells, span) for row in rows]
    notes, where = footnotes(rows[-100:]), f"{label}, row"
    del rows[len(rows) - len(notes) :]
    layout = detect(Sample(rows[:_SAMPLE_ROWS], where, sheet=True, footnotes=notes), source)
    layout.notices += notices + _hidden(xml, sheet)
    return Grid(layout, where, lambda: (row for row in rows if row.number >= layout.start))


def _has_numbers(sheet: Any, source: Source) -> bool:
    top = islice(_rows(sheet, source), _SAMPLE_ROWS)
    return any(numerals.decimal_marks(cell) for row in top for cell in row.cells)


def read(source: Source) -> Contents:
    """The sheets with numbers in them, or else the first, by their titles."""
    openpyxl = require("openpyxl", "formats", f"Reading the workbook {source.label}")
    with damage_reported(source.label, "workbook"), warnings.catch_warnings(action="ignore"):
        every = openpyxl.load_workbook(
            io.BytesIO(source.read()), read_only=True, data_only=True, keep_links=False
        ).worksheets
        used = [sheet for sheet in every if _has_numbers(sheet, source)] or every[:1]
    return contents_of("Excel workbook", {s.title: partial(_grid, s) for s in used}, source)
