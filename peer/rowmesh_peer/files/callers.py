"""What Python callers pass: arrays, sparse matrices, lists, DataFrames and Series."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.errors import InputError, Option, errors_about, notify
from rowmesh_peer.files.common import coerce
from rowmesh_peer.files.common.model import Array, System
from rowmesh_peer.files.common.names import label_of, quote
from rowmesh_peer.files.pairing import Labelled, paired, refuse_b_in_a
from rowmesh_peer.files.reading import read_array, read_weights
from rowmesh_peer.files.screening import screened


def _index(value: Any) -> Any:
    """A pandas object's row labels. A list has a method of that name."""
    index = getattr(value, "index", None)
    return index if hasattr(index, "equals") else None


def _labels(value: Any) -> list[str] | None:
    """The default index only counts the rows."""
    index = _index(value)
    if index is None or (index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))):
        return None
    return list(map(label_of, index))


def _names(value: Any, count: int) -> tuple[str, ...] | None:
    arrow = hasattr(type(value), "column_names")
    labels = list(getattr(value, "column_names" if arrow else "columns", ()))
    named = len(labels) == count and labels != list(range(count))
    return tuple(map(str, labels)) if named else None


def _array(value: Any, what: str) -> Array:
    values = coerce.as_matrix(value, what)
    names = _names(value, values.shape[1])
    if isinstance(name := getattr(value, "name", None), str) and names is None:
        names = (name,) if values.shape[1] == 1 else None
    return Array(
        values, names, table=hasattr(value, "columns"), labels=_labels(value), left_out=("",)
    )


def _paired_b(a: object, table: Array, b: object) -> Vector:
    vector = Labelled.of(_array(b, "b"), "b")
    if len(vector.values) != (rows := table.values.shape[0]):
        raise InputError(f"b has {len(vector.values)} values, but A has {rows} rows")
    by_position = "pass b.to_numpy() to pair them by position"
    if table.labels and vector.labels:
        values = paired(vector, table.labels, "A's rows", by_position)
    else:
        values, labels = vector.values, table.labels or vector.labels
        # The default index may be the original order, or be what was left when an index was lost.
        if labels and _index(a) is not None and _index(b) is not None:
            if set(labels) == set(map(str, range(rows))):
                raise InputError(
                    "A and b have the same row labels in different orders; "
                    f"pass b.loc[A.index] to pair them by label, or {by_position}"
                )
            if all(map(str.isdecimal, labels)):
                notify(
                    "b is matched to A's rows by position, as one of them has no index of its own"
                )
    refuse_b_in_a(table, values, vector.name, "A", "pass A.drop(columns=NAME)")
    return values


def as_system(a: object, b: object) -> System:
    """Check a caller's A and b. A C-contiguous float64 A is shared, not copied."""
    if not hasattr(a, "columns"):
        a = coerce.array_like(a, "A")
    if len(shape := np.shape(a)) != 2:  # type: ignore[arg-type]
        raise InputError(f"A must have two dimensions, but its shape is {shape}")
    table = screened(_array(a, "A"), "A", None, frame=True)
    values = _paired_b(a, table, b)
    for notice in table.notices:
        notify(f"A: {notice}")
    for name, dtype in zip(table.names or (), getattr(a, "dtypes", ()), strict=False):
        if str(dtype) == "category":
            notify(f"A: the categories of the column {quote(name)} are taken as numbers")
    return replace(coerce.system_of(table.values, values, table.names), labels=table.labels)


def as_new_b(b: object, rows: int, labels: Sequence[str] | None) -> Vector:
    """Check another b for an A that has so many rows, and perhaps these `labels` on them."""
    vector = Labelled.of(_array(b, "b"), "b")
    if len(vector.values) != rows:
        raise InputError(f"b has {len(vector.values)} values, but the last job's A has {rows} rows")
    if vector.labels and not labels and set(vector.labels) == set(map(str, range(rows))):
        labels = [str(row) for row in range(rows)]  # a default index, which b has in another order
    values = vector.values
    if labels and vector.labels:
        values = paired(vector, labels, "A's rows", "pass b.to_numpy() to pair them by position")
    return np.asarray(coerce.narrowed(values))


def _labelled(given: object, what: str, length: int) -> Labelled:
    """A vector from a file, a mapping or an array. The `length` helps to read a file."""
    if isinstance(given, str | os.PathLike):
        return read_weights(os.fspath(given), length)
    if isinstance(given, Mapping):
        vector = Labelled.of(_array(list(given.values()), what), what)
        return replace(vector, labels=list(map(label_of, given)))
    return Labelled.of(_array(given, what), what)


def _by_column(given: object, what: str, columns: int, names: Sequence[str] | None) -> Vector:
    """Real values from a file, a mapping or an array, in the order of the columns."""
    vector = _labelled(given, what, columns)
    if names is None and vector.labels and all(map(str.isdecimal, vector.labels)):
        # Columns without names are known by their numbers, as in pandas.
        numbers = [str(column) for column in range(columns)]
        names = numbers if set(vector.labels) == set(numbers) else None
    values = coerce.narrowed(paired(vector, names, "the columns", f"leave the {what}' names out"))
    if np.iscomplexobj(values):
        raise InputError(f"{vector.origin} holds complex numbers, but {what} must be real")
    return np.asarray(values)


def as_weights(weights: object, columns: int, names: Sequence[str] | None) -> Vector:
    """Weights from a file, a mapping or an array, in the order of the columns."""
    return _by_column(weights, "weights", columns, names)


def single_number(given: object) -> float | None:
    """The value of one real number, or of a text that spells one. None for anything else."""
    if isinstance(given, np.ndarray) and not given.ndim:
        given = given.item()
    if isinstance(given, str | Real | Decimal):
        with contextlib.suppress(ValueError, OverflowError):
            return float(given)
    return None


def as_bounds(
    given: object, option: str, columns: int, names: Sequence[str] | None
) -> Vector | None:
    """The `option` lower or upper: one number for all the columns, or one for each in order."""
    if given is None:
        return None
    if (number := single_number(given)) is not None:
        return np.array([number])
    with errors_about(Option(option)), coerce.allowing_infinity():
        values = _by_column(given, "bounds", columns, names)
    if values.size != columns:
        raise InputError(
            Option(option),
            f" has {values.size} values for {columns} columns: give one for each, or a plain number",
        )
    return values


def as_array(given: object, what: str) -> Dense:
    """A small matrix from a file or an array, in which a vector is a column."""
    if isinstance(given, str | os.PathLike):
        values = coerce.narrowed(read_array(what := os.fspath(given)))
    else:
        values = coerce.narrowed(coerce.as_matrix(given, what))
    coerce.check_size(what, *values.shape)
    return np.array(values if isinstance(values, np.ndarray) else values.toarray())
