"""Turn whatever holds numbers into checked float64 or complex128 arrays, leaving it untouched."""

import contextlib
import numbers
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Dense, Matrix, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.model import System
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.limits import MAX_COLUMNS, MAX_ENTRIES, MAX_MAGNITUDE, MAX_ROWS

# Whether the values that are being read may be infinite. All readers check their values through
# this module and `numerals`, so none of them needs to know.
INFINITY_ALLOWED = ContextVar("infinity_allowed", default=False)


@contextlib.contextmanager
def allowing_infinity() -> Iterator[None]:
    """Accept infinite values in the files and arrays that the block reads, as bounds need."""
    token = INFINITY_ALLOWED.set(True)
    try:
        yield
    finally:
        INFINITY_ALLOWED.reset(token)


# What to do about a value that is missing, where the advice for A and b would be wrong.
IF_MISSING = ContextVar("if_missing", default="")


@contextlib.contextmanager
def advising(if_missing: str) -> Iterator[None]:
    """Give this advice for a blank, a NaN or a word among the values that the block reads."""
    token = IF_MISSING.set(if_missing)
    try:
        yield
    finally:
        IF_MISSING.reset(token)


def advice(usual: str = "") -> str:
    """The end of a message about a missing value."""
    return f"; {text}" if (text := IF_MISSING.get() or usual) else ""


class NoRows(InputError):
    """No fault in one part of a larger whole."""


def check_size(what: str, rows: int, columns: int, stored: int | None = None) -> None:
    """Refuse a size beyond the limits. `stored` counts the entries of a sparse matrix."""
    stored = rows * columns if stored is None else stored
    if min(rows, columns, stored) < 0:
        raise InputError(f"{what} claims a negative size")
    if rows == 0 or columns == 0:
        error = InputError if rows else NoRows
        raise error(f"{what} is empty: it has {rows} rows and {columns} columns")
    for count, limit, unit in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (stored, MAX_ENTRIES, "stored values"),
    ):
        if count > limit:
            raise InputError(f"{what} has {count:,} {unit}, more than the limit of {limit:,}")


def matrix_shape(what: str, shape: tuple[int, ...]) -> tuple[int, int]:
    """The shape of a stored array as a matrix, in which a vector is a column."""
    if len(shape) > 2:
        raise InputError(f"{what} has {len(shape)} dimensions, but a matrix has two")
    rows, columns = (*shape, 1, 1)[:2]
    return rows, columns


def in_range(values: NDArray[Any]) -> bool:
    """Whether every value is finite and within the limit. NaN fails both comparisons."""
    if values.dtype.kind == "c":
        return in_range(values.real) and in_range(values.imag)
    if INFINITY_ALLOWED.get():
        values = values[~np.isinf(values)]
    return not values.size or bool(values.min() >= -MAX_MAGNITUDE and values.max() <= MAX_MAGNITUDE)


def is_too_large(value: complex) -> bool:
    """Whether a number is beyond the limit, and is not an infinity that is allowed."""
    size = max(abs(value.real), abs(value.imag))
    return size > MAX_MAGNITUDE and not (size == np.inf and INFINITY_ALLOWED.get())


def value_problem(value: complex) -> str:
    """Why a value that is not in range is refused."""
    if np.isnan(value):
        return "the value is NaN" + advice("fill it in or remove its row")
    if np.isinf(value):
        return "the value is infinite; every value must be finite"
    return f"the value {value:g} is beyond the limit of {MAX_MAGNITUDE:g}; rescale the system"


def _at(what: str, row: int, column: int) -> str:
    return f"{what}, row {row + 1}, column {column + 1}"


def _first_bad(values: NDArray[Any]) -> int:
    fine = (np.abs(values.real) <= MAX_MAGNITUDE) & (np.abs(values.imag) <= MAX_MAGNITUDE)
    return int(np.argmin(fine | (np.isinf(values) & INFINITY_ALLOWED.get())))


def joined(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[Any]:
    """Complex numbers from their parts. Arithmetic would turn an infinite part into NaN."""
    if real.shape != imaginary.shape:
        raise ValueError("the real and imaginary parts differ in number")
    values = np.empty(real.shape, np.complex128)
    with np.errstate(invalid="ignore"):
        values.real, values.imag = real, imaginary
    return values


def narrowed(matrix: Any) -> Any:
    """A dense or sparse array, as a real one if it has no imaginary part."""
    if matrix.dtype.kind != "c":
        return matrix
    stored = matrix if isinstance(matrix, np.ndarray) else matrix.data
    return matrix if stored.imag.any() else matrix.real.copy()


def _widest(what: str, dtype: np.dtype[Any]) -> Any:
    """The type in which numbers of this one are computed."""
    if dtype.kind not in "biufc":
        kind = "text" if dtype.kind in "SUT" else f"values of type {quote(str(dtype))}"
        raise InputError(f"{what} holds {kind}, not numbers{advice()}")
    return np.complex128 if dtype.kind == "c" else np.float64


def _from_objects(cells: NDArray[Any], what: str) -> Any:
    """Cell by cell, since NumPy would turn None into NaN and "1" into 1."""
    result = np.empty(cells.shape, np.complex128)
    for (row, column), cell in np.ndenumerate(cells):
        if isinstance(cell, numbers.Complex | Decimal | np.bool_):
            try:
                result[row, column] = complex(cell)
            except OverflowError:
                result[row, column] = (
                    -np.inf if isinstance(cell, numbers.Real) and cell < 0 else np.inf
                )
            except ValueError:
                result[row, column] = np.nan
        else:
            place = _at(what, row, column)
            raise InputError(f"{place}: {quote(str(cell))} is not a number{advice()}")
    return narrowed(result)


def _dense(array: NDArray[Any], what: str) -> Dense:
    rows, columns = matrix_shape(what, array.shape)
    check_size(what, rows, columns)
    if np.ma.is_masked(array):
        row, column = divmod(int(np.argmax(np.ma.getmaskarray(array))), columns)
        raise InputError(f"{_at(what, row, column)}: the value is masked; fill it in")
    array = np.asarray(array).reshape(rows, columns)
    if array.dtype.kind == "O":
        array = _from_objects(array, what)
    with np.errstate(over="ignore", invalid="ignore"):
        result: Dense = np.require(array, _widest(what, array.dtype), ["C", "A"])
    if not in_range(result):
        row, column = divmod(_first_bad(result), columns)
        raise InputError(f"{_at(what, row, column)}: {value_problem(result[row, column])}")
    return result


def _sparse(matrix: Any, what: str) -> Matrix:
    from scipy.sparse import csr_array

    rows, columns = matrix_shape(what, matrix.shape)
    check_size(what, rows, columns, matrix.nnz)
    dtype = _widest(what, matrix.dtype)
    try:
        own = matrix.copy()
        if hasattr(own, "check_format"):
            own.check_format(full_check=True)
        # Widen first: repeated entries of a narrow integer type would wrap as they are added.
        if own.format in ("coo", "csr", "csc", "bsr"):
            own.data = own.data.astype(dtype, copy=False)
        result = csr_array(own.reshape((rows, columns)), dtype=dtype)
    except ValueError as error:
        raise InputError(f"{what} is not a valid sparse matrix: {error}") from error
    return _canonical(result, what)


def _canonical(matrix: Any, what: str) -> Matrix:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not in_range(matrix.data):
        entry = _first_bad(matrix.data)
        row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
        place = _at(what, row, int(matrix.indices[entry]))
        raise InputError(f"{place}: {value_problem(matrix.data[entry])}")
    result: Matrix = matrix
    return result


def from_entries(
    what: str, shape: tuple[int, int], row: NDArray[Any], column: NDArray[Any], data: NDArray[Any]
) -> Matrix:
    """A sparse matrix from a file's entries, counted from 0. Repeated entries add up."""
    from scipy.sparse import coo_array

    check_size(what, *shape, data.size)
    dtype = _widest(what, data.dtype)
    if not (row.shape == column.shape == data.shape == (data.size,)):
        raise InputError(f"{what} is damaged: its indices and values differ in number")
    for index, size in zip((row, column), shape, strict=True):
        if index.dtype.kind not in "iu" or (
            index.size and (index.min() < 0 or index.max() >= size)
        ):
            raise InputError(f"{what} is damaged: an index lies outside the matrix")
    where = (row.astype(np.int32, copy=False), column.astype(np.int32, copy=False))
    with np.errstate(over="ignore", invalid="ignore"):
        values = data.astype(dtype, copy=False)
    return _canonical(coo_array((values, where), shape=shape).tocsr(), what)


def expand_pointers(
    what: str, pointers: NDArray[Any], count: int, stored: int
) -> NDArray[np.int32]:
    """The row (or column) of each entry, from the pointers of a compressed sparse layout."""
    if (
        pointers.dtype.kind not in "iu"
        or pointers.shape != (count + 1,)
        or pointers[0] != 0
        or pointers[-1] != stored
        or np.any(pointers[1:] < pointers[:-1])
    ):
        raise InputError(f"{what} is damaged: its sparse pointers do not fit its entries")
    lengths = (pointers[1:] - pointers[:-1]).astype(np.int64)
    return np.repeat(np.arange(count, dtype=np.int32), lengths)


def array_like(value: Any, what: str) -> Any:
    """A NumPy array or a SciPy sparse matrix. One that was never imported cannot be the latter."""
    sparse = sys.modules.get("scipy.sparse")
    if isinstance(value, np.ndarray) or (sparse and sparse.issparse(value)):
        return value
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            return np.ma.array(value)
        array = np.asarray(value)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{what} must be an array of numbers whose rows all have the same length"
        ) from error
    if array.ndim == 0 and array.dtype.kind not in "biufc":
        raise InputError(f"{what} must be an array of numbers, not a {type(value).__name__}")
    return array


def as_matrix(value: object, what: str) -> Matrix:
    """Any array of up to two dimensions as a matrix, in which a vector is a column."""
    array = array_like(value, what)
    return _dense(array, what) if isinstance(array, np.ndarray) else _sparse(array, what)


def as_vector(v: object, what: str) -> Vector:
    """A row, a column or a flat array as a flat array."""
    array = array_like(v, what)
    rows, columns = matrix_shape(what, array.shape)
    if rows > 1 and columns > 1:
        raise InputError(f"{what} must be one row or one column, but it is {rows} × {columns}")
    matrix = as_matrix(array, what)
    return (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()).ravel()


def system_of(a: Matrix, b: Vector, names: tuple[str, ...] | None) -> System:
    """A and b in one type, which is complex only if their values are."""
    a, b = narrowed(a), narrowed(b)
    dtype = np.result_type(a.dtype, b.dtype)
    return System(a.astype(dtype, copy=False), b.astype(dtype, copy=False), names)
