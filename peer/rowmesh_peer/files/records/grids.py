"""The rows of a grid of cells, as one array for each column."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals
from rowmesh_peer.files.common.coerce import check_size
from rowmesh_peer.files.common.model import ReadOptions
from rowmesh_peer.files.records.cells import is_list
from rowmesh_peer.files.tables.cells import Row
from rowmesh_peer.files.tables.layout import Grid

_CHUNK_CELLS = 1 << 18
# Below this, importing Arrow takes longer than its parser saves.
_ARROW_CHARACTERS = 1 << 19


def usual_decimal(grid: Grid) -> str | None:
    """The mark of most numbers that read one way only, or None if either may be meant."""
    marked = [c for row in islice(grid.rows(), 200) for c in row.cells[:200] if {*c} & {*".,"}]
    # Between commas, a cell such as 1,2 is more likely a list.
    for cells in ([c for c in marked if not is_list(c)], marked * (grid.delimiter != ",")):
        votes = Counter("".join(numerals.decimal_marks(cell)) for cell in cells)
        if votes["."] or votes[","]:
            return "." if votes["."] >= votes[","] else ","
    grouped = any("," in c and len(numerals.decimal_marks(c)) == 2 for c in marked)
    return None if grouped or grid.delimiter == ";" else "."


def _by_arrow(grid: Grid, end: int) -> list[Any] | None:
    """The columns by Arrow's parser, if it is installed and each line is a whole, plain record."""
    text, delimiter, names = grid.text, grid.delimiter, [str(column) for column in range(end)]
    if len(text) < max(_ARROW_CHARACTERS, 1000 * end) or delimiter not in ",;|\t":
        return None
    if '"' in text and (
        text.count('"') % 2 or re.search(f'"(?<=(?:{re.escape(delimiter)}|\n) ")', text)
    ):
        return None
    with suppress(ImportError, ValueError):
        from pyarrow import compute, csv, py_buffer

        table = csv.read_csv(
            py_buffer(data := text.rstrip("\n").encode()),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(column_types=dict.fromkeys(names, "string"), check_utf8=False),
        )
        # Comments and blank rows are left to the slower way.
        odd = compute.match_substring_regex(table[0], r"^\s*([#%!]|//|```)")
        blank = table.filter(compute.equal(table[0], "")).columns
        filled = np.any([compute.not_equal(each, "").to_numpy() for each in blank], axis=0)
        if len(table) == data.count(b"\n") + 1 and not compute.any(odd).as_py() and filled.all():
            return list(table.columns)
    return None


def _records(grid: Grid, end: int, options: ReadOptions) -> Iterator[Row]:
    """The rows that are no comments. Each must reach to the last column that has a name."""
    names, comments = grid.layout.names or ("x",), []
    least = end - next((place for place, name in enumerate(reversed(names)) if name), 0)
    for row in grid.rows():
        remark = row.span != end or (len(row.cells) == 1 and row.cells[0].startswith("# "))
        if (remark or options.comments) and row.is_marked:
            comments.append(str(row.number))
        elif row.span < least or len(row.cells) > end:
            raise InputError(
                f"{grid.where} {row.number}: the row has {row.span} cells, but the table has "
                f"{end}; it is ragged or cut off, or see --delimiter and --skip"
            )
        else:
            yield row
    if comments:
        grid.layout.notes.append(f"the comments on line {', '.join(comments)} are skipped")


def columns_of(grid: Grid, options: ReadOptions) -> tuple[Sequence[Any], Sequence[int]]:
    """An array for each column of the layout, and the number of each record's line."""
    start, margin, end = (
        grid.layout.start,
        grid.layout.margin,
        grid.layout.margin + grid.layout.width,
    )
    if columns := _by_arrow(grid, end):
        check_size(grid.where.rpartition(",")[0], len(columns[0]), end)
        return columns[margin:], range(start, start + len(columns[0]))
    kind = np.dtypes.StringDType() if grid.delimiter else np.dtype(object)
    records, chunks = _records(grid, end, options), [np.empty((0, end), kind)]
    numbers: list[int] = []
    while rows := list(islice(records, max(1, _CHUNK_CELLS // end))):
        numbers += (row.number for row in rows)
        check_size(grid.where.rpartition(",")[0], len(numbers), end)
        cells = [row.cells + [""] * (end - len(row.cells)) for row in rows]
        if not grid.delimiter:
            cells = [[getattr(cell, "value", cell) for cell in row] for row in cells]
        chunks.append(np.array(cells, kind))
    return list(np.concatenate(chunks).T[margin:]), numbers
