"""Parquet, through pyarrow. An Arrow table is typed, so only its row labels need to be found."""

import base64
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from rowmesh_peer.errors import InputError, require
from rowmesh_peer.files.common.coerce import advice, as_matrix, check_size
from rowmesh_peer.files.common.damage import damage_reported
from rowmesh_peer.files.common.model import Array, Contents, Source
from rowmesh_peer.files.common.names import chosen_columns, counts, label_of, place_of, quote


def _load(source: Source) -> Any:
    """The file as a pyarrow.Table, once the size that it claims is within the limits."""
    parquet = require("pyarrow.parquet", "parquet", f"Reading the Parquet file {source.label}")
    from pyarrow import ipc, py_buffer, types

    with damage_reported(source.label, "Parquet file"):
        # In nanoseconds, Spark's timestamps would wrap around after the year 2262.
        file = parquet.ParquetFile(
            source.stream, pre_buffer=False, coerce_int96_timestamp_unit="us"
        )
        check_size(source.label, file.metadata.num_rows, len(file.schema_arrow))
        # Threads that still read a Python file when the interpreter exits would abort it.
        table = file.read(use_threads=False)
        # Only a category of text comes back as one. The writer's notes tell of the others.
        noted = (table.schema.pandas_metadata or {}).get("columns", [])
        categories = {c.get("field_name") for c in noted if c.get("pandas_type") == "categorical"}
        if stored := (file.metadata.metadata or {}).get(b"ARROW:schema"):
            schema = ipc.read_schema(py_buffer(base64.b64decode(stored)))
            categories |= {field.name for field in schema if types.is_dictionary(field.type)}
        for place, name in enumerate(table.column_names):
            if name in categories:
                table = table.set_column(place, name, table[place].dictionary_encode())
    return table


def _is_numeric(kind: Any) -> bool:
    from pyarrow import types

    kind = kind.value_type if types.is_dictionary(kind) else kind
    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null
    return any(test(kind) for test in tests)


def _numbers(column: Any, name: str, label: str) -> Any:
    if not _is_numeric(column.type):
        raise InputError(
            f"{label}: the column {quote(name)} holds {quote(str(column.type))}, not numbers; "
            f"convert it, or give --index {quote(name)} if it labels the rows"
        )
    if column.null_count:
        row = int(np.argmax(column.is_null().to_numpy())) + 1
        raise InputError(
            f"{label}, row {row}, column {quote(name)}: the value is missing"
            + advice("fill it in or remove its row")
        )
    return column.to_numpy().astype(np.float64)


def _label_columns(table: Any, stored: list[str], chosen: bool | str | None) -> list[str]:
    """The columns that label the rows: pandas' index, or else the first if it is not numeric."""
    names: list[str] = table.column_names
    if chosen is False:
        return []
    named = [name for name in chosen_columns(chosen, names) if name in names]
    first = names[:1] if chosen is True or not _is_numeric(table.schema[0].type) else []
    return list(dict.fromkeys(named + (stored or first)))


def _as_text(columns: list[Any]) -> Iterator[tuple[str, ...]]:
    """The rows of these columns."""
    return zip(*((str(cell.as_py()) for cell in column) for column in columns), strict=True)


def _as_array(table: Any, source: Source) -> Array:
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    stored = [name for name in index if name in table.column_names]
    labelling = _label_columns(table, stored, source.options.index)
    kept = {i: name for i, name in enumerate(table.column_names) if name not in labelling}
    others = None
    if source.column is not None and not counts(list(kept.values()), 0):
        column = list(kept)[place_of(source.column, list(kept.values()), len(kept), source.label)]
        others, kept = [table.column(i) for i in kept if i != column], {column: kept[column]}
    names = tuple(kept.values())
    values = np.empty((table.num_rows, len(kept)))
    for position, (column, name) in enumerate(kept.items()):
        values[:, position] = _numbers(table.column(column), name, source.label)
    labels, left_out = None, tuple(re.sub(r"^__index_level_\d+__$", "", name) for name in labelling)
    if labelling:
        levels = stored if labelling[0] in stored else labelling[:1]
        cells = zip(*(table[name].to_pylist() for name in levels), strict=True)
        labels = [label_of(row) for row in cells]
    elif index and isinstance(span := index[0], dict):  # pandas stores a range by its ends
        counted = range(span["start"], span["stop"], span["step"])
        if counted != range(table.num_rows) and len(counted) == table.num_rows:
            labels, left_out = list(map(str, counted)), ("",)
    return Array(
        as_matrix(values, source.label),
        None if counts(names, 0) else names,
        tuple(f"the column {quote(name)} labels the rows and is left out" for name in labelling),
        table=True,
        labels=labels,
        left_out=left_out,
        beside=None if others is None else partial(_as_text, others),
    )


def contents_of(kind: str, load: Callable[[Source], Any], source: Source) -> Contents:
    """The Arrow table that `load` gives, as a matrix and as it is."""

    def matrix() -> Array:
        with damage_reported(source.label, kind):
            return _as_array(load(source), source)

    return Contents(kind, {"": matrix}, {"": partial(load, source)})


def read(source: Source) -> Contents:
    return contents_of("Parquet", _load, source)
