"""What Python callers pass: arrays, sparse matrices, operators, lists, DataFrames and Series."""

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
from rowmesh_peer.files.pairing import Labelled, labelled_system, paired, refuse_b_in_a
from rowmesh_peer.files.reading import read_array, read_weights, weights_column
from rowmesh_peer.files.row_weights import IF_NO_WEIGHT, ROW_WEIGHTS, names_a_column, with_weights
from rowmesh_peer.files.screening import screened
from rowmesh_peer.operators import as_operator, is_operator

_ROW_WEIGHTS = ROW_WEIGHTS.keyword
_BY_POSITION = "pass {}.to_numpy() to pair them by position"
_NO_BOUND = {"lower": "-inf for no bound", "upper": "inf for no bound"}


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


def _by_row(
    vector: Labelled, what: str, rows: int, labels: Sequence[str] | None, whose: str = "A"
) -> Vector:
    """The values of b or of the weights, in the order of so many rows with these `labels`."""
    if len(vector.values) != rows:
        raise InputError(f"{what} has {len(vector.values)} values, but {whose} has {rows} rows")
    if not (labels and vector.labels):
        return vector.values
    return paired(vector, labels, "A's rows", _BY_POSITION.format(what))


def _numbers_named(vector: Labelled, count: int) -> list[str] | None:
    """The numbers from 0, if the vector's labels are just those, in any order.

    As in pandas, they stand for the rows or columns of an A that has no names for them.
    """
    if not (vector.labels and all(map(str.isdecimal, vector.labels))):
        return None
    numbers = [str(number) for number in range(count)]
    return numbers if set(vector.labels) == set(numbers) else None


def _check_lone_index(a: object, table: Array, given: object, vector: Labelled, what: str) -> None:
    """Object if only one of two pandas objects has an index of its own, and that is of numbers.

    The other's default index may be the original order, or be what was left when an index was lost.
    """
    if bool(table.labels) == bool(vector.labels) or _index(a) is None or _index(given) is None:
        return
    labels = table.labels or vector.labels or ()
    if set(labels) == set(map(str, range(len(vector.values)))):
        raise InputError(
            f"A and {what} have the same row labels in different orders; pass "
            f"{what}.loc[A.index] to pair them by label, or {_BY_POSITION.format(what)}"
        )
    if all(map(str.isdecimal, labels)):
        notify(f"{what} is matched to A's rows by position, as one of them has no index of its own")


def as_system(a: object, b: object, row_weights: object = None) -> System:
    """Check a caller's A and b. A C-contiguous float64 A is shared, not copied.

    `row_weights` is as `as_row_weights` takes it, or the name of the column of A that holds them.
    """
    if is_operator(a):
        return _operator_system(a, b, row_weights)
    if callable(a) or (isinstance(a, tuple) and any(map(callable, a))):
        raise InputError("A is a function: give scipy's LinearOperator(shape, matvec, rmatvec)")
    if not hasattr(a, "columns"):
        a = coerce.array_like(a, "A")
    if len(shape := np.shape(a)) != 2:  # type: ignore[arg-type]
        raise InputError(f"A must have two dimensions, but its shape is {shape}")
    table, weights = _array(a, "A"), None
    if isinstance(row_weights, str) and (
        row_weights in (table.names or ()) or names_a_column(row_weights)
    ):
        table, weights = weights_column(table, row_weights, "A")
    table, vector = screened(table, "A", None, frame=True), Labelled.of(_array(b, "b"), "b")
    values = _by_row(vector, "b", shape[0], table.labels)
    _check_lone_index(a, table, b, vector, "b")
    refuse_b_in_a(table, values, vector.name, "A", "pass A.drop(columns=NAME)")
    for notice in table.notices:
        notify(f"A: {notice}")
    for name, dtype in zip(_names(a, shape[1]) or (), getattr(a, "dtypes", ()), strict=False):
        if str(dtype) == "category":
            notify(f"A: the categories of the column {quote(name)} are taken as numbers")
    system = labelled_system(table, values, vector.labels)
    if weights is not None:
        return with_weights(system, weights, weights.values)
    if _index(row_weights) is not None:
        with coerce.advising(IF_NO_WEIGHT):
            weights = _labelled(row_weights, _ROW_WEIGHTS, shape[0], None)
        _check_lone_index(a, table, row_weights, weights, _ROW_WEIGHTS)
    return as_row_weights(system, row_weights)


def _operator_system(a: object, b: object, row_weights: object) -> System:
    with errors_about("A"):
        operator = as_operator(a)
    _refuse_column(row_weights, "an operator")
    vector = Labelled.of(_array(b, "b"), "b")
    values = coerce.narrowed(_by_row(vector, "b", operator.shape[0], None))
    if operator.is_complex:
        values = values.astype(np.complex128)
    return as_row_weights(System(operator, values, labels=vector.labels), row_weights)


def _refuse_column(row_weights: object, what: str) -> None:
    """Refuse weights that name a column, for `what` has none."""
    if names_a_column(row_weights):
        raise InputError(
            ROW_WEIGHTS,
            f": {quote(str(row_weights))} is no file, and {what} has no table to take a column "
            "from; give the weights themselves",
        )


def as_row_weights(system: System, given: object, whose: str = "A") -> System:
    """The system with the weights of an array, a Series, a mapping or a file, if any is given."""
    if given is None:
        return system
    rows = system.b.size
    with coerce.advising(IF_NO_WEIGHT):
        vector = _labelled(given, _ROW_WEIGHTS, rows, system.labels)
    # As with b, a Series beside rows without labels goes by position, whatever its index.
    labels = system.labels or (_numbers_named(vector, rows) if _index(given) is None else None)
    weights = _by_row(vector, _ROW_WEIGHTS, rows, labels, whose)
    return with_weights(system, replace(vector, labels=None) if labels else vector, weights)


def as_new_b(b: object, row_weights: object, rows: int, labels: Sequence[str] | None) -> System:
    """Check another b for an A that has so many rows, and perhaps these `labels` on them.

    It is given back with its weights, as a system of no columns.
    """
    _refuse_column(row_weights, "a new b")
    vector, whose = Labelled.of(_array(b, "b"), "b"), "the last job's A"
    labels = labels or _numbers_named(vector, rows)
    values = coerce.narrowed(_by_row(vector, "b", rows, labels, whose))
    system = System(np.zeros((rows, 0)), values, labels=labels or vector.labels)
    return as_row_weights(system, row_weights, whose)


def _labelled(given: object, what: str, length: int, wanted: Sequence[str] | None) -> Labelled:
    """A vector from a file, a mapping or an array. `length` and `wanted` help to read a file."""
    if isinstance(given, str | os.PathLike):
        return read_weights(os.fspath(given), length, wanted, of_rows=what == _ROW_WEIGHTS)
    if isinstance(given, Mapping):
        vector = Labelled.of(_array(list(given.values()), what), what)
        return replace(vector, labels=list(map(label_of, given)))
    return Labelled.of(_array(given, what), what)


def _by_column(
    given: object, what: str, columns: int, names: Sequence[str] | None, filler: str = ""
) -> Vector:
    """Real values from a file, a mapping or an array, in the order of the columns."""
    vector = _labelled(given, what, columns, names)
    names = _numbers_named(vector, columns) if names is None else names
    remedy = f"leave the {what}' names out"
    values = coerce.narrowed(paired(vector, names, "the columns", remedy, filler))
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
    free = _NO_BOUND[option]
    with errors_about(Option(option)), coerce.allowing_infinity(), coerce.advising(f"write {free}"):
        values = _by_column(given, "bounds", columns, names, free)
    if values.size != columns:
        raise InputError(
            Option(option),
            f" has {values.size} values for {columns} columns: give one each, or a plain number",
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
