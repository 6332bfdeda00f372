"""A grid of cells as a matrix, in which every cell but the labels must be a number."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rowmesh_peer.arrays import Dense
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals, text
from rowmesh_peer.files.common.coerce import check_size, is_too_large, value_problem
from rowmesh_peer.files.common.model import Array, Contents, Source
from rowmesh_peer.files.common.names import place_of, quote
from rowmesh_peer.files.tables.cells import (
    WHOLE_LINE,
    Row,
    Stored,
    is_comment,
    is_word,
    rows_of,
    split,
)
from rowmesh_peer.files.tables.layout import Grid, Layout

# Some rows of a table: their numbers, and their labels if they have any.
_Part = tuple[Dense, list[str]]


def _decimal(grid: Grid) -> str:
    """The mark of the first number that reads one way only. Semicolons suggest either."""
    signs = {";": ".,", ",": '"'}.get(grid.delimiter, ",")
    if grid.delimiter and all(grid.text.find(sign, grid.offset) < 0 for sign in signs):
        return "."
    cells = (cell for row in grid.rows() for _, cell in grid.layout.numbers(row.cells))
    written = (cell for cell in cells if not isinstance(cell, Stored))
    mark, doubt = numerals.find_decimal(written, points_group=grid.delimiter == ";")
    if doubt:
        places = ((row, *each) for row in grid.rows() for each in grid.layout.numbers(row.cells))
        row, column, _ = next(place for place in places if place[2] == doubt)
        raise InputError(
            f"{grid.where} {row.number}, column {column}: {quote(doubt)} could have a decimal mark "
            "or a thousands separator; give --decimal point or --decimal comma"
        )
    return mark or "."


def _hint(row: Row, column: int, layout: Layout) -> str:
    if row.number == layout.start and layout.header is None:
        return "; if this row holds names, give --header yes, and if it is a title, --skip"
    if column == layout.margin + 1 and layout.width > 1:
        return "; if this column labels the rows, give --index yes"
    place = column - 1 - layout.margin
    if (
        layout.names
        and row.number == layout.start
        and is_word("".join(row.cells[column - 1 : column]))
    ):
        name = layout.names[place - sum(label < place for label in layout.labels)]
        return f"; if this column is no part of the system, give --index {quote(name)}"
    return ""


def _numbers(row: Row, layout: Layout, where: str, decimal: str) -> list[complex]:
    end = layout.margin + layout.width
    place = f"{where} {row.number}, column"
    for column, cell in enumerate(row.cells[: layout.margin], 1):
        if cell:
            raise InputError(f"{place} {column}: {quote(cell)} stands to the left of the table")
    cells = (row.cells + [""] * (min(row.span, end) - len(row.cells)))[:end]
    values: list[complex] = []
    for column, cell in layout.numbers(cells):
        mark = "." if isinstance(cell, Stored) else decimal
        value: complex | None = numerals.parse(cell, mark)
        if value is None and (value := numerals.parse_complex(cell, mark)) is None:
            raise numerals.refusal(cell, mark, f"{place} {column}", _hint(row, column, layout))
        if is_too_large(value):
            raise InputError(f"{place} {column}: {value_problem(value)}")
        values.append(value)
    # An empty label may end the row.
    if len(row.cells) > end or len(cells) < end:
        raise InputError(
            f"{place} {min(len(row.cells), end) + 1}: the row has {len(row.cells)} cells, "
            f"but the table has {end}; it is ragged or cut off"
        )
    return values


def _cell_by_cell(rows: Iterable[Row], layout: Layout, where: str, decimal: str) -> _Part:
    """The rows' numbers, or an error at the first cell that is none."""
    values, labels = [], []
    for row in rows:
        values.append(np.array(_numbers(row, layout, where, decimal)))
        labels += ["".join(row.cells[layout.margin + i :][:1]) for i in layout.labels[:1]]
    return np.array(values).reshape(-1, layout.width - len(layout.labels)), labels


def _label(line: str, delimiter: str, column: int) -> str:
    if '"' in line:
        return split(line if column else line[:1000], delimiter)[column]
    return line.split(None if delimiter == " " else delimiter, column + 1)[column].strip()


def _at_once(block: str, layout: Layout, delimiter: str, decimal: str) -> _Part | None:
    """The block's numbers by NumPy's parser, if they are all plain."""
    if layout.margin or (decimal == "," and (delimiter == "," or "." in block)):
        return None
    if decimal == "," and re.search(r",(?!\d)|,(?<!\d,)", block):
        return None
    separator = None if delimiter in (" ", WHOLE_LINE) else delimiter
    if not layout.labels:
        plain = block.replace(",", ".") if decimal == "," else block
        values = numerals.parse_block(plain.split("\n"), delimiter=separator)
        if values is not None and values.shape[1] == layout.width:
            return values, []
    trimmed = (line.rstrip(" " + delimiter) for line in block.split("\n"))
    written = [line for line in trimmed if line and not is_comment(line)]
    lines = [numerals.respell(line.replace(decimal, ".")) for line in written]
    form = {
        "delimiter": separator,
        "quotechar": '"' if layout.labels else None,
        "converters": dict.fromkeys(layout.labels, lambda label: 0.0) or None,
    }
    values = numerals.parse_block(lines, **form)
    if values is None and re.search(r"\d[ij]", block):
        lines = [line.replace("i", "j") for line in lines]
        values = numerals.parse_block(lines, dtype=np.complex128, **form)
    if values is None or values.shape != (len(lines), layout.width):
        return None
    labels = [_label(line, delimiter, column) for column in layout.labels[:1] for line in written]
    return np.delete(values, layout.labels, axis=1), labels


def _parts(grid: Grid, source: Source, decimal: str) -> Iterator[_Part]:
    layout, count = grid.layout, 0
    if not grid.delimiter:
        yield _cell_by_cell(grid.rows(), layout, grid.where, decimal)
    for number, block in text.blocks(grid.text, grid.offset, layout.start):
        rows = rows_of(block, number, grid.delimiter, source)
        part = _at_once(block, layout, grid.delimiter, decimal)
        yield (part := part or _cell_by_cell(rows, layout, grid.where, decimal))
        check_size(source.label, count := count + len(part[0]), part[0].shape[1])


def _one_column(grid: Grid, names: Sequence[str], wanted: str, source: Source) -> Array:
    """The `wanted` one among the columns of these `names`. The others may hold anything."""
    layout = grid.layout
    named = [column for column in range(layout.width) if column not in layout.labels]
    place = place_of(wanted, names, len(named), source.label)
    others = [column for column in named if column != named[place]]

    def beside() -> Iterator[list[str]]:
        for row in grid.rows():
            cells = row.cells[layout.margin :] + [""] * layout.width
            yield [cells[column] for column in others]

    narrow = replace(layout, names=(names[place],), labels=layout.labels + others)
    array = _whole(replace(grid, layout=narrow), source)
    return replace(array, labels=array.labels if layout.labels else None, beside=beside)


def _as_array(find_grid: Callable[[Source], Grid], source: Source, column: str | None) -> Array:
    grid = find_grid(source)
    if column is not None and grid.layout.names:
        return _one_column(grid, grid.layout.names, column, source)
    return _whole(grid, source)


def _whole(grid: Grid, source: Source) -> Array:
    layout, decimal = grid.layout, source.options.decimal or _decimal(grid)
    parts = list(_parts(grid, source, decimal))
    return Array(
        np.ascontiguousarray(np.concatenate([values for values, _ in parts])),
        layout.names,
        (*layout.notes, *["numbers have decimal commas"] * (decimal == ",")),
        tuple(layout.notices),
        table=True,
        labels=[label for _, labels in parts for label in labels] if layout.labels else None,
        left_out=layout.left_out,
    )


def contents_of(
    kind: str, grids: Mapping[str, Callable[[Source], Grid]], source: Source
) -> Contents:
    """Each of a file's grids as a matrix, and as a table of records."""
    records = replace(source, records=True)
    return Contents(
        kind,
        # Where the grids have names, FILE:NAME picks one of them and no column.
        {
            name: partial(_as_array, grid, source, None if name else source.column)
            for name, grid in grids.items()
        },
        {name: partial(grid, records) for name, grid in grids.items()},
    )
