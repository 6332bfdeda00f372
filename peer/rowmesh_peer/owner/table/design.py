"""A table's rows as a job takes them: a model's design matrix, or the columns of a cohort."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import Dense, Indices, Matrix, Sparse, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.records.table import Kind, Table
from rowmesh_peer.owner.table.levels import places_in
from rowmesh_peer.owner.table.records import Records
from rowmesh_peer.protocol.model.coding import Block, Role, Variable
from rowmesh_peer.protocol.model.cohort import Cohort
from rowmesh_peer.protocol.model.regression import Model
from rowmesh_peer.protocol.regression.families import DISTRIBUTIONS

# The column and the value of one entry in each row. A single number stands for all rows.
_Entry = tuple[Indices | int, Vector | float]

_KINDS = {Role.DATES: Kind.DATES, Role.DURATIONS: Kind.DURATIONS}
# X is sparse if it has this many terms for each block, and so many cells that the saving
# outweighs importing scipy.sparse.
_SPARSE_TERMS, _SPARSE_CELLS = 3, 1 << 21


def _numbers(records: Records, variable: Variable) -> Vector:
    kind, wanted = records.columns[variable.name].kind, _KINDS.get(variable.role, Kind.NUMBERS)
    values = records.values(variable.name)
    if kind is not wanted and not np.isnan(values).all():
        raise InputError(f"the column {quote(variable.name)} holds {kind}, not {wanted}")
    return values


def _levels(records: Records, variable: Variable) -> Indices:
    """Each row's level of a category, as its place among the job's levels.

    In a cohort's table, a level that the job lacks comes after those, and a missing one is 0.
    """
    values = records.values(variable.name)
    distinct = np.unique(values)
    levels = records.columns[variable.name].levels(distinct[~np.isnan(distinct)])
    known = places_in(variable.levels, levels)
    if None in known and not records.selection.describes:
        raise InputError(
            f"the column {quote(variable.name)} has the level {quote(levels[known.index(None)])}, "
            "which the model lacks"
        )
    places = [len(variable.levels) if place is None else place for place in known]
    return np.array([*places, 0], np.int64)[np.searchsorted(distinct, values)]


def _values(records: Records, variable: Variable) -> Vector:
    """A variable's numbers, or the places of its levels."""
    if variable.role is Role.CATEGORY:
        return _levels(records, variable).astype(np.float64)
    return _numbers(records, variable)


def _entry(records: Records, block: Block, start: int) -> _Entry:
    """The one entry that a block gives to each row. A level without a term gives a 0."""
    columns: Indices | int = start
    factors, stride = [], 1
    for variable in block.variables:
        if variable.role is not Role.CATEGORY:
            factors.append(_numbers(records, variable))
            continue
        levels = _levels(records, variable) - block.first_level(variable)
        columns = columns + stride * np.maximum(levels, 0)
        stride *= len(block.terms_of(variable))
        factors.append((levels >= 0).astype(np.float64))
    with np.errstate(all="ignore"):
        values = functools.reduce(np.multiply, factors)
    if len(factors) > 1 and not (np.abs(values) <= limits.MAX_MAGNITUDE).all():
        raise InputError(f"{quote(block.effect)} has a value beyond {limits.MAX_MAGNITUDE:g}")
    return columns, values


def _entries(records: Records, model: Model, carried: Sequence[int | str]) -> Iterator[_Entry]:
    if model.intercept:
        yield 0, 1.0
    for block, places in model.places():
        entry = _entry(records, block, places.start)
        if block.size:
            yield entry
    for column, what in enumerate(carried, len(model.terms)):
        if isinstance(what, int):
            yield column, _values(records, model.variables[what])
        else:
            beside = {
                "offset": records.offset,
                "weights": records.weights,
                "groups": records.groups,
            }
            yield column, np.asarray(beside[what](), np.float64)


def _dense(entries: Iterator[_Entry], shape: tuple[int, int]) -> Dense:
    """A matrix that is stored by columns, since it is written and summed by columns."""
    a = np.zeros(shape, order="F")
    for columns, values in entries:
        a[slice(None) if isinstance(columns, int) else np.arange(len(a)), columns] = values
    return a


def _sparse(entries: Iterator[_Entry], shape: tuple[int, int], count: int) -> Sparse:
    """A matrix without its zeros, given the `count` of entries in each row."""
    from scipy.sparse import csr_array

    columns, values = np.empty((shape[0], count), np.int32), np.empty((shape[0], count))
    for place, entry in enumerate(entries):
        columns[:, place], values[:, place] = entry
    starts = count * np.arange(shape[0] + 1, dtype=np.int32)
    a = csr_array((values.ravel(), columns.ravel(), starts), shape)
    a.eliminate_zeros()
    return a


def _check_size(values: int) -> None:
    if values > limits.MAX_ENTRIES:
        raise InputError(f"the model's rows and terms make over {limits.MAX_ENTRIES:,} values")


def matrix(records: Records, model: Model, carried: Sequence[int | str] = ()) -> Matrix:
    """X and any `carried` columns. It is sparse if it is large, and mostly levels' indicators."""
    rows, width = shape = records.rows, len(model.terms) + len(carried)
    count = model.intercept + sum(bool(block.size) for block in model.blocks) + len(carried)
    sparse = width >= _SPARSE_TERMS * count and rows * width >= _SPARSE_CELLS
    _check_size(rows * (count if sparse else width))
    entries = _entries(records, model, carried)
    return _sparse(entries, shape, count) if sparse else _dense(entries, shape)


def _cohort_rows(records: Records, cohort: Cohort) -> tuple[Dense, Vector]:
    _check_size(records.rows * cohort.width)
    a = np.zeros((records.rows, cohort.width), order="F")
    for values, given, variable in zip(*np.split(a.T, 2), cohort.variables, strict=True):
        given[:] = ~np.isnan(records.values(variable.name))
        if variable.role is not Role.LABELS:
            values[:] = np.nan_to_num(_values(records, variable))
    return a, _values(records, cohort.by) if cohort.by else np.zeros(records.rows)


def design(records: Records, study: Model | Cohort) -> tuple[Matrix, Vector]:
    """A peer's A and b, from the `records` of the study's own selection."""
    if isinstance(study, Cohort):
        return _cohort_rows(records, study)
    return matrix(records, study, study.carried), _values(records, study.outcome)


def predictions(table: Table, model: Model, coef: Vector) -> Vector:
    """The fitted mean for each row of a table, or NaN where a value that it needs is missing."""
    records = Records(table, model.selection, predicting=True)
    fitted, eta = np.full(table.rows, np.nan), matrix(records, model) @ coef + records.offset()
    with np.errstate(over="ignore"):
        fitted[records.complete] = DISTRIBUTIONS[model.family].mean(eta)
    return fitted
