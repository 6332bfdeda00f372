"""From whatever a user gives as a table to its records, whatever the format."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rowmesh_peer.arrays import Indices
from rowmesh_peer.errors import InputError, notify, require
from rowmesh_peer.files.common import text
from rowmesh_peer.files.common.coerce import check_size
from rowmesh_peer.files.common.model import ReadOptions
from rowmesh_peer.files.common.names import chosen_columns, is_identifier, listing, quote
from rowmesh_peer.files.opening import File, opened
from rowmesh_peer.files.reading import choose
from rowmesh_peer.files.records import grids
from rowmesh_peer.files.records.cells import Style
from rowmesh_peer.files.records.frames import column_of
from rowmesh_peer.files.records.summaries import LAST_ROWS, find_summaries
from rowmesh_peer.files.records.table import Column, Kind, Table
from rowmesh_peer.files.tables.layout import Grid

# What R, pandas and Dask call a column of row labels that has no name.
_WRITTEN_INDEX = re.compile(r"|Unnamed: \d+|rownames|row\.names")
_STORED_INDEX = ("__index_level_", "__null_dask_index__")
# Summaries are looked for in so many first columns, and by their labels in so many first rows.
_SEARCHED_COLUMNS, _SEARCHED_ROWS = 12, 2_000


def _taken(array: Any, rows: Indices) -> Any:
    """Some rows of an array. Arrow cannot take rows from every type, but it can slice them."""
    if not hasattr(array, "chunks"):
        return array.take(rows)
    from pyarrow import chunked_array

    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return chunked_array([c for run in runs for c in array[run[0] : run[-1] + 1].chunks])


@dataclass
class Records:
    """A table as it was read: an array for each column, of which row labels have no name."""

    names: Sequence[str | None]
    arrays: Sequence[Any]
    style: Style
    where: str = "record"  # such as "a.csv, line", to be followed by one of `numbers`
    numbers: Any = None  # of the rows, if they are not counted from 1
    index: Sequence[str] = ()  # row labels that have a name
    value_labels: Mapping[str | None, Mapping[str, str]] = field(default_factory=dict)
    gridded: bool = False  # whether it comes from a text file or a sheet
    guessed: bool = False  # whether the text's code page is not known
    notes: list[str] = field(default_factory=list)  # for those who ask
    notices: list[str] = field(default_factory=list)  # for whoever uses the table

    def _place(self, row: int) -> str:
        return f"{self.where} {row + 1 if self.numbers is None else self.numbers[row]}"

    def _column(self, name: str | None, array: Any) -> Column:
        column = column_of(
            array, replace(self.style, place=self._place), self.value_labels.get(name)
        )
        for level in column.labels if self.guessed and name else ():
            text.check_western(level, f"the text in the column {quote(name or '')}")
        return column

    def _table(self) -> Table:
        pairs = zip(self.names, self.arrays, strict=True)
        makers = ((name, partial(self._column, name, a)) for name, a in pairs if name is not None)
        named = chosen_columns(self.style.options.index, list(filter(None, self.names)))
        index = (*self.index, *named)
        return Table(len(self.arrays[0]) if self.arrays else 0, makers, index)

    def table(self) -> Table:
        """The records, without the rows that only sum them up. --index no keeps those."""
        table = self._table()
        if table.rows < 3 or self.style.options.index is False:
            return table
        every = np.arange(table.rows)
        rows = np.union1d(every[:_SEARCHED_ROWS], every[-LAST_ROWS:])
        sample = [column_of(_taken(a, rows), self.style) for a in self.arrays[:_SEARCHED_COLUMNS]]
        pairs = zip(self.names, sample, strict=False)
        used = (name for name, c in pairs if name and c.kind is Kind.NUMBERS)
        whole = (table.column(name) for name in used if not is_identifier(name))
        numbers = [c.values for c in whole if c.kind is Kind.NUMBERS and not c.fault]
        found, last = find_summaries(rows, sample, numbers), table.rows - 1
        if found.labelled_last and last not in found.sure:
            if self.gridded and self.style.options.index is None:
                problem = f"{self._place(last)} looks like a summary of the others"
                raise InputError(f"{problem}; remove it, or give --index no to keep it")
            found.doubtful.add(last)
        for row in sorted(found.doubtful):
            problem = f"{self._place(row)} looks like a summary of the others"
            self.notices.append(f"{problem}, and is taken as a record; remove it if it is none")
        if not found.sure:
            return table
        for row in sorted(found.sure):
            self.notices.append(f"{self._place(row)} sums up others, and is skipped")
        kept = np.delete(every, list(found.sure))
        lines = np.take(every + 1 if self.numbers is None else self.numbers, kept)
        return replace(self, arrays=[_taken(a, kept) for a in self.arrays], numbers=lines)._table()


def _from_grid(grid: Grid, options: ReadOptions) -> Records:
    layout, label = grid.layout, grid.where.rpartition(",")[0]
    kept = [column for column in range(layout.width) if column not in layout.labels]
    named = dict(zip(kept, layout.names or [f"x{column + 1}" for column in kept], strict=True))
    names = [named.get(column, "") for column in range(layout.width)]
    decimal = options.decimal or (grids.usual_decimal(grid) if grid.delimiter else ".")
    style = Style(options, decimal, grid.delimiter)
    arrays, numbers = grids.columns_of(grid, style)
    return Records(
        [None if _WRITTEN_INDEX.fullmatch(name) else name for name in names],
        arrays,
        style,
        grid.where,
        numbers,
        gridded=True,
        guessed=grid.guessed,
        notes=layout.notes,
        notices=[f"{label}: {notice}" for notice in layout.notices],
    )


def _from_arrow(table: Any, style: Style, where: str = "record") -> Records:
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    labels = {f.name: (f.metadata or {}).get(b"value_labels", "{}") for f in table.schema}
    return Records(
        [None if name.startswith(_STORED_INDEX) else name for name in table.column_names],
        table.columns,
        style,
        where,
        index=[name for name in stored if isinstance(name, str)],
        value_labels={name: json.loads(each) for name, each in labels.items()},
    )


def _array(cells: Any) -> Any:
    """One column of a dictionary, with its type if it has one."""
    if isinstance(cells, np.ndarray) or hasattr(cells, "iloc"):
        return cells
    if type(cells).__module__.startswith("pandas"):
        return require("pandas", "dask", "A pandas array").Series(cells)
    if hasattr(cells, "__arrow_c_stream__") or hasattr(cells, "__arrow_c_array__"):
        arrow = require("pyarrow", "parquet", "A column of polars or Arrow")
        return arrow.chunked_array([cells] if isinstance(cells, arrow.Array) else cells)
    cells = np.array(cells, object)
    return np.where([c is np.ma.masked for c in cells], None, cells) if cells.ndim == 1 else cells


def _from_memory(given: Any, style: Style) -> Records:
    if hasattr(given, "iloc") and hasattr(given, "columns"):
        columns = [given.index.get_level_values(0).to_series(), *(s for _, s in given.items())]
        return Records([None, *map(str, given.columns)], columns, style)
    if hasattr(given, "__arrow_c_stream__") and hasattr(given, "schema"):
        arrow = require("pyarrow", "parquet", f"Reading a {type(given).__name__}")
        given = given.to_arrow() if hasattr(given, "to_arrow") else given
        return _from_arrow(given if isinstance(given, arrow.Table) else arrow.table(given), style)
    if fields := getattr(getattr(given, "dtype", None), "names", None):
        given = {name: given[name] for name in fields}
    if not isinstance(given, Mapping):
        raise InputError(
            "a table must be a path, a DataFrame, an Arrow table or a dictionary of columns, "
            f"not a {type(given).__name__}"
        )
    arrays = list(map(_array, given.values()))
    if any(getattr(a, "ndim", 1) != 1 for a in arrays) or len({*map(len, arrays)}) != 1:
        raise InputError("a dictionary of columns must hold lists that are all of one length")
    return Records(list(map(str, given)), arrays, style)


def records_of(file: File) -> Records:
    label, variable, tables = file.label, file.variable, file.contents.tables
    style, where = Style(file.options, file.options.decimal or "."), f"{label}, record"
    if not tables:  # a matrix's columns are x1, x2 and so on, unless named
        array = file.contents.variables[choose(file)]()
        check_size(label, *array.values.shape)
        values = array.values if isinstance(array.values, np.ndarray) else array.values.toarray()
        names = array.names or [f"x{number}" for number in range(1, values.shape[1] + 1)]
        return Records(names, list(values.T), style, where)
    if variable is not None and not any(tables):
        raise InputError(f"{label} holds one table; leave out {quote(variable)}")
    title = min(tables) if variable is None and len(tables) == 1 else variable
    if title is None or title not in tables:
        raise InputError(f"{label} has the sheets {listing(tables)}; choose one as {label}:SHEET")
    if isinstance(table := tables[title](), Grid):
        return _from_grid(table, file.options)
    return _from_arrow(table, style, where)


def as_table(given: object, options: ReadOptions) -> Table:
    """The table in a file, a DataFrame, an Arrow table or a dictionary of columns.

    The user is told what was left out of it.
    """
    if isinstance(given, str | os.PathLike):
        with opened(os.fspath(given), options) as file:
            records = records_of(file)
    else:
        records = _from_memory(given, Style(options, options.decimal or "."))
    table = records.table()
    for notice in records.notices:
        notify(notice)
    return table
