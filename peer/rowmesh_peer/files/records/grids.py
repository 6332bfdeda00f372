"""The rows of a grid of cells, as one array for each column."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals, text
from rowmesh_peer.files.common.coerce import check_size
from rowmesh_peer.files.common.model import ReadOptions
from rowmesh_peer.files.records.cells import MOST_SPELLINGS, Style, is_list
from rowmesh_peer.files.records.frames import column_of
from rowmesh_peer.files.records.table import Kind
from rowmesh_peer.files.tables.cells import COMMENT_MARK, Row
from rowmesh_peer.files.tables.layout import Grid

_CHUNK_ROWS = 256
# Below this, importing Arrow takes longer than its parser saves.
_ARROW_CHARACTERS = 1 << 19
# Enough to keep its threads busy, and little enough for one block's memory to serve the next.
_ARROW_BLOCK_CHARACTERS = 1 << 23
_TOP_ROWS = 2 * MOST_SPELLINGS
_MARKED = f"^{COMMENT_MARK.pattern}"


def usual_decimal(grid: Grid) -> str | None:
    """The mark of most numbers that read one way only, or None if either may be meant."""
    top = [cell for row in islice(grid.rows(), 200) for cell in row.cells[:200]]
    mark, doubt = numerals.find_decimal((c for c in top if not is_list(c)), len(top), False)
    # Between commas, a cell such as 1,2 is more likely a list.
    if (
        mark is None
        and grid.delimiter != ","
        and any(is_list(c) and c.count(",") == 1 for c in top)
    ):
        return ","
    return mark or (None if doubt or grid.delimiter == ";" else ".")


def _measurements(top: Any, style: Style) -> Kind | None:
    """The kind of a column whose top has dates, or too many different numbers for a category.

    The spellings of such a column do not matter, so a quick parser may read it.
    """
    column = column_of(top, style)
    plain = not (column.kind is Kind.TEXT or column.category or column.notes or column.fault)
    return column.kind if plain else None


def _by_numpy(texts: Any, style: Style) -> Any:
    """A long column as floats if it holds plain measurements, and else as it is."""
    long, missing = style.delimiter and texts.size > _TOP_ROWS, style.missing_words
    if long and style.decimal == "." and _measurements(texts[:_TOP_ROWS], style) is Kind.NUMBERS:
        with suppress(ValueError):
            return np.array([None if t in missing else t for t in texts.tolist()], float)
    return texts


def _parsed(block: str, grid: Grid, style: Style, types: dict[str, str]) -> Any:
    """Lines as an Arrow table with these types. ValueError unless each is a whole, plain record."""
    from pyarrow import compute, csv, py_buffer

    if '"' in block and (block.count('"') % 2 or re.search(r'"(?<=[,;|\t\n] ")', block)):
        raise ValueError("a quote is open or padded")
    data, missing, mark = block.rstrip("\n").encode(), [*style.missing_words], style.decimal or "."
    table = csv.read_csv(
        py_buffer(data),
        csv.ReadOptions(column_names=list(types)),
        csv.ParseOptions(delimiter=grid.delimiter),
        csv.ConvertOptions(column_types=types, null_values=missing, decimal_point=mark),
    )
    marked = types["0"] == "string" and compute.match_substring_regex(table[0], _MARKED)
    blank = f"\n{grid.delimiter * (len(types) - 1)}\n".encode() in b"\n" + data + b"\n"
    if len(table) != data.count(b"\n") + 1 or blank or (marked and compute.any(marked).as_py()):
        raise ValueError("there are comments, blank rows or cells with several lines")
    return table


def _by_arrow(grid: Grid, end: int, style: Style) -> list[Any] | None:
    """A long table's columns by Arrow's parser, if it is installed and the lines are plain."""
    if len(grid.text) < max(_ARROW_CHARACTERS, 1000 * end) or grid.delimiter not in ",;|\t":
        return None
    types = {str(column): "string" for column in range(end)}
    top = islice(text.lines(grid.text, grid.offset), _TOP_ROWS)
    with suppress(ImportError, ValueError):
        from pyarrow import concat_tables

        sample = _parsed("\n".join(line for _, line, _ in top), grid, style, types)
        for name in types if style.decimal else ():
            if kind := _measurements(sample[name], style):
                types[name] = "timestamp[us]" if kind is Kind.DATES else "float64"
        while True:
            blocks = text.blocks(grid.text, grid.offset, 0, _ARROW_BLOCK_CHARACTERS)
            try:
                tables = [_parsed(block, grid, style, types) for _, block in blocks if block]
                return list(concat_tables(tables).columns)
            except ValueError as error:  # a column with an odd cell further down stays text
                odd = re.match(r"In CSV column #(\d+)", str(error))
                if not odd or types[odd[1]] == "string":
                    raise
                types[odd[1]] = "string"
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


def columns_of(grid: Grid, style: Style) -> tuple[Sequence[Any], Sequence[int]]:
    """An array for each column of the layout, and the number of each record's line."""
    start, margin = grid.layout.start, grid.layout.margin
    end = margin + grid.layout.width
    if columns := _by_arrow(grid, end, style):
        check_size(grid.where.rpartition(",")[0], len(columns[0]), end)
        return columns[margin:], range(start, start + len(columns[0]))
    kind = np.dtypes.StringDType() if grid.delimiter else np.dtype(object)
    records, chunks = _records(grid, end, style.options), [np.empty((0, end), kind)]
    numbers: list[int] = []
    while rows := list(islice(records, _CHUNK_ROWS)):
        numbers += (row.number for row in rows)
        check_size(grid.where.rpartition(",")[0], len(numbers), end)
        cells = [row.cells + [""] * (end - len(row.cells)) for row in rows]
        if not grid.delimiter:
            cells = [[getattr(cell, "value", cell) for cell in row] for row in cells]
        chunks.append(np.array(cells, kind))
    cut = (np.concatenate([chunk[:, at] for chunk in chunks]) for at in range(margin, end))
    return [_by_numpy(column, style) for column in cut], numbers
