"""The rows of a table that a job takes, and its variables' values in them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.records.table import Column, Kind, Table
from rowmesh_peer.owner.table.evaluation import Mask, evaluate, usable
from rowmesh_peer.protocol.model.expressions import Expression
from rowmesh_peer.protocol.model.specification import Selection

# Within this range, sums of squares stay finite when they are weighted.
_LEAST_WEIGHT, _GREATEST_WEIGHT = 1e-30, 1e30


def _with_declared_categories(table: Table, selection: Selection) -> Selection:
    """What the table's source declares a category is one, unless it is the outcome."""
    variables = selection.names if selection.describes else selection.names[1:]
    columns = (name for name in variables if name not in selection.specification.expressions)
    declared = [name for name in columns if table.column(name).declared]
    return replace(selection, categorical=(*selection.categorical, *declared))


def _filled(table: Table, selection: Selection, columns: Iterable[str]) -> Mask:
    """Mark the rows that have a value in each of these columns."""
    filled = np.ones(table.rows, dtype=bool)
    for name in columns:
        # Only the gaps count in a column that is no variable, so it may as well be a category.
        categorical = name in selection.categorical or name not in selection.names
        filled &= ~np.isnan(usable(table, name, categorical=categorical).values)
    return filled


class Records:
    """The rows that meet the selection's condition, and have a value in every required column.

    When `predicting`, the condition is ignored, and only predictors and offsets are required.
    """

    def __init__(self, table: Table, selection: Selection, *, predicting: bool = False) -> None:
        asked, names = selection.specification, selection.names[predicting:]
        plain = {name for name in names if name not in asked.expressions}
        if len({*map(table.own_name, plain)}) < len(plain):
            raise InputError("it has one column for two names that differ only in case or spaces")
        self.table = table
        self.selection = selection = _with_declared_categories(table, selection)
        required: Iterable[str] = selection.required
        if predicting:
            used = (column for name in names for column in asked.columns_of(name))
            required = (*used, *filter(None, (asked.offset, asked.exposure)))
        self.complete, outside = _filled(table, selection, required), 0
        if asked.where is not None and not predicting:
            inside = evaluate(asked.where, table, self.complete)
            self.complete &= inside == 1
            outside = int(np.count_nonzero(inside == 0))
        self.rows = int(np.count_nonzero(self.complete))
        self.dropped = table.rows - outside - self.rows  # for a missing value
        self.columns = {name: self._variable(name) for name in names}
        if asked.shifts_outcome and not predicting:
            self._take_offset_from_outcome()

    def _variable(self, name: str) -> Column:
        """A condition is a category, unless it is the outcome."""
        expression = self.selection.specification.expressions.get(name)
        if expression is None:
            return usable(self.table, name, categorical=name in self.selection.categorical)
        if expression.operation == "C":
            return usable(self.table, expression.columns[0], categorical=True)
        values = evaluate(expression, self.table, self.complete)
        if expression.is_condition and name != self.selection.names[0]:
            return Column(Kind.TEXT, values, ("False", "True"))
        return Column(Kind.NUMBERS, values)

    def _take_offset_from_outcome(self) -> None:
        outcome = self.columns[name := self.selection.names[0]]
        if outcome.kind is not Kind.TEXT:
            offset = self._numbers(self.selection.specification.offset, "an offset")
            self.columns[name] = replace(outcome, values=outcome.values - offset)

    def _taken(self, values: Vector) -> Vector:
        return values if self.rows == self.table.rows else values[self.complete]

    def values(self, name: str) -> Vector:
        """Those of a variable. For a cohort's table, some may be missing."""
        return self._taken(self.columns[name].values)

    def is_category(self, name: str) -> bool:
        return self.columns[name].kind is Kind.TEXT or name in self.selection.categorical

    def truth(self, comparison: Expression) -> Mask:
        return np.asarray(self._taken(evaluate(comparison, self.table, self.complete)) == 1)

    def _numbers(self, name: str, use: str) -> Vector:
        column = usable(self.table, name, categorical=False)
        if self.rows and column.kind in (Kind.TEXT, Kind.DATES):
            raise InputError(f"the column {quote(name)} holds {column.kind}, and cannot be {use}")
        return column.values

    def _positive(self, name: str, use: str) -> Vector:
        values = self._taken(self._numbers(name, use))
        if not ((values >= _LEAST_WEIGHT) & (values <= _GREATEST_WEIGHT)).all():
            raise InputError(
                f"the column {quote(name)} is {use}, so its values must be above 0 (from "
                f"{_LEAST_WEIGHT:g} to {_GREATEST_WEIGHT:g}): leave the others out with --where"
            )
        return values

    def offset(self) -> Vector:
        """The offset plus the logarithm of the exposure. Either is 0 if the model lacks it."""
        asked, offset = self.selection.specification, np.zeros(self.rows)
        if asked.offset:
            offset += self._taken(self._numbers(asked.offset, "an offset"))
        if asked.exposure:
            offset += np.log(self._positive(asked.exposure, "an exposure"))
        return offset

    def weights(self) -> Vector:
        return self._positive(self.selection.specification.row_weights, "a weight")

    def groups(self) -> Indices:
        """Each row's group for grouped errors, from 0. None spans two of any stacked tables."""
        column = usable(self.table, self.selection.specification.groups, categorical=True)
        labels = np.unique(self._taken(column.values), return_inverse=True)[1]
        origins = np.repeat(np.arange(len(self.table.heights)), self.table.heights)[self.complete]
        return np.unique(origins * self.rows + labels, return_inverse=True)[1]
