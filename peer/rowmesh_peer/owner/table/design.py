"""A table's rows of the design matrix: one column for each term of a model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import Dense, Indices, Matrix, Sparse, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.records.table import Kind, Table
from rowmesh_peer.owner.table.levels import places_in
from rowmesh_peer.owner.table.tabulation import Records
from rowmesh_peer.protocol.model.regression import Model, Role, Variable

_KINDS = {Role.DATES: Kind.DATES, Role.DURATIONS: Kind.DURATIONS}
# X is sparse if it has this many terms for each variable, and so many cells that the saving
# outweighs importing scipy.sparse.
_SPARSE_TERMS, _SPARSE_CELLS = 3, 1 << 21


def _numbers(records: Records, variable: Variable) -> Vector:
    kind, wanted = records.columns[variable.name].kind, _KINDS.get(variable.role, Kind.NUMBERS)
    if records.rows and kind is not wanted:
        raise InputError(f"the column {quote(variable.name)} holds {kind}, not {wanted}")
    return records.values(variable.name)


def _levels(records: Records, variable: Variable) -> Indices:
    """Each row's level of a category, as its place among the model's levels."""
    values = records.values(variable.name)
    distinct = np.unique(values)
    levels = records.columns[variable.name].levels(distinct)
    known = places_in(variable.levels, levels)
    if None in known:
        raise InputError(
            f"the column {quote(variable.name)} has the level {quote(levels[known.index(None)])}, "
            "which the model lacks"
        )
    return np.array(known, np.int64)[np.searchsorted(distinct, values)]


def _entries(records: Records, model: Model) -> Iterator[tuple[Indices | int, Vector | float]]:
    """The column and the value of the one entry that each variable gives to each row of X.

    A single number stands for all rows. A category's first level has no column, so its rows get a 0
    in the next level's.
    """
    if model.intercept:
        yield 0, 1.0
    for variable, places in model.places():
        if variable.role is not Role.CATEGORY:
            yield places.start, _numbers(records, variable)
            continue
        levels = _levels(records, variable)
        if variable.terms:
            yield places.start + np.maximum(levels - 1, 0), (levels > 0).astype(np.float64)


def _dense(records: Records, model: Model) -> Dense:
    """X stored by columns, since it is written and summed by columns."""
    a = np.zeros((records.rows, len(model.terms)), order="F")
    for columns, values in _entries(records, model):
        a[slice(None) if isinstance(columns, int) else np.arange(records.rows), columns] = values
    return a


def _sparse(records: Records, model: Model, variables: int) -> Sparse:
    """X without its zeros, given how many `variables` have an entry in each row."""
    from scipy.sparse import csr_array

    shape = records.rows, variables
    columns, values = np.empty(shape, np.int32), np.empty(shape)
    for place, entry in enumerate(_entries(records, model)):
        columns[:, place], values[:, place] = entry
    starts = variables * np.arange(records.rows + 1, dtype=np.int32)
    a = csr_array((values.ravel(), columns.ravel(), starts), (records.rows, len(model.terms)))
    a.eliminate_zeros()
    return a


def matrix(records: Records, model: Model) -> Matrix:
    """The design matrix X. It is sparse if it is large, and mostly the indicators of levels."""
    rows, terms = records.rows, len(model.terms)
    variables = model.intercept + sum(bool(each.terms) for each in model.predictors)
    sparse = terms >= _SPARSE_TERMS * variables and rows * terms >= _SPARSE_CELLS
    if rows * (variables if sparse else terms) > limits.MAX_ENTRIES:
        raise InputError(f"the model's rows and terms make over {limits.MAX_ENTRIES:,} values")
    return _sparse(records, model, variables) if sparse else _dense(records, model)


def design(table: Table, model: Model) -> tuple[Matrix, Vector]:
    """X and y of the rows that have a value in every column of the model."""
    records = Records(table, model.selection)
    return matrix(records, model), _numbers(records, model.outcome)


def predictions(table: Table, model: Model, coef: Vector) -> Vector:
    """Xβ for each row of a table, or NaN where a predictor is missing."""
    records = Records(table, replace(model.selection, names=model.used[1:], complete_on=()))
    fitted = np.full(table.rows, np.nan)
    fitted[records.complete] = matrix(records, model) @ coef
    return fitted
