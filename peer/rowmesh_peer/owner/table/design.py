"""A table's rows of the design matrix: one column for each term of a model."""

from dataclasses import replace

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.records.table import Kind, Table
from rowmesh_peer.owner.table.levels import places_in
from rowmesh_peer.owner.table.tabulation import Records
from rowmesh_peer.protocol.model.regression import Model, Role, Selection, Variable

_KINDS = {Role.DATES: Kind.DATES, Role.DURATIONS: Kind.DURATIONS}


def selection_of(model: Model) -> Selection:
    """The columns of a table that a model uses, and which of them are categories."""
    categories = (each.name for each in model.predictors if each.role is Role.CATEGORY)
    return Selection(model.used, tuple(categories))


def _numbers(records: Records, variable: Variable) -> Vector:
    kind, wanted = records.columns[variable.name].kind, _KINDS.get(variable.role, Kind.NUMBERS)
    if records.rows and kind is not wanted:
        raise InputError(f"the column {quote(variable.name)} holds {kind}, not {wanted}")
    return records.values(variable.name)


def _indicators(records: Records, variable: Variable, columns: Dense) -> None:
    """Fill `columns` with a category's 0/1 indicators, one for each level but the first."""
    distinct, inverse = np.unique(records.values(variable.name), return_inverse=True)
    levels = records.columns[variable.name].levels(distinct)
    known = places_in(variable.levels, levels)
    if None in known:
        raise InputError(
            f"the column {quote(variable.name)} has the level {quote(levels[known.index(None)])}, "
            "which the model lacks"
        )
    places = np.array(known, np.int64)[inverse]
    rows = np.flatnonzero(places)
    columns[rows, places[rows] - 1] = 1.0


def matrix(records: Records, model: Model) -> Dense:
    """The design matrix X. It is stored by columns, since it is written and summed by columns."""
    if records.rows * len(model.terms) > limits.MAX_ENTRIES:
        raise InputError(f"the model's rows and terms make over {limits.MAX_ENTRIES:,} values")
    a = np.zeros((records.rows, len(model.terms)), order="F")
    a[:, : model.intercept] = 1.0
    for variable, places in model.places():
        if variable.role is Role.CATEGORY:
            _indicators(records, variable, a[:, places])
        else:
            a[:, places.start] = _numbers(records, variable)
    return a


def design(table: Table, model: Model) -> tuple[Dense, Vector]:
    """X and y of the rows that have a value in every column of the model."""
    records = Records(table, selection_of(model))
    return matrix(records, model), _numbers(records, model.outcome)


def predictions(table: Table, model: Model, coef: Vector) -> Vector:
    """Xβ for each row of a table, or NaN where a predictor is missing."""
    selection = selection_of(model)
    records = Records(table, replace(selection, names=selection.names[1:]))
    fitted = np.full(table.rows, np.nan)
    fitted[records.complete] = matrix(records, model) @ coef
    return fitted
