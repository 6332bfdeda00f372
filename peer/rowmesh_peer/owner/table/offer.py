"""A table that its owner offers to fits. Every use of it passes the owner's rules."""

from dataclasses import replace

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.records.table import Column, Table
from rowmesh_peer.owner.table.design import design, selection_of
from rowmesh_peer.owner.table.levels import places_in
from rowmesh_peer.owner.table.rules import Rules
from rowmesh_peer.owner.table.tabulation import tabulate
from rowmesh_peer.protocol.model.regression import Model, Selection, Tabulation


def _without_example(column: Column) -> Column:
    """The column, with no cell quoted in its fault. A refusal is read by other parties."""
    return replace(column, fault=column.fault and replace(column.fault, example=""))


class Offer:
    """The columns of a table that its owner allows, and the rules for their use."""

    def __init__(self, table: Table, rules: Rules) -> None:
        self.rules = rules
        self.names = table.names if rules.columns is None else rules.columns
        # These are for the owner alone.
        self.remarks = [text for name in self.names for text in table.column(name).remarks(name)]
        self.table = table.select(self.names, _without_example)

    def tabulate(self, selection: Selection) -> Tabulation:
        return tabulate(self.table, selection, self.rules)

    def design(self, model: Model) -> tuple[Matrix, Vector]:
        """X and y for a model. The rules are checked again, since a job need not tabulate first."""
        variables = self.tabulate(selection_of(model)).variables
        self.rules.check_folds(model)
        for own, pooled in zip(variables, (model.outcome, *model.predictors), strict=False):
            if None in places_in(pooled.levels, own.levels):
                raise InputError(f"its column {quote(own.name)} has a level that the job lacks")
        return design(self.table, model)
