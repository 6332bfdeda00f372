"""A table that its owner offers to fits. Every use of it passes the owner's rules."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.records.table import Column, Table
from rowmesh_peer.owner.table.design import design
from rowmesh_peer.owner.table.groups import Deal, Groups
from rowmesh_peer.owner.table.history import Memory
from rowmesh_peer.owner.table.levels import places_in
from rowmesh_peer.owner.table.plan import Plan
from rowmesh_peer.owner.table.rules import Rules
from rowmesh_peer.owner.table.tabulation import tabulate
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import Role, Selection, Tabulation


def _without_example(column: Column) -> Column:
    """The column, with no cell quoted in its fault. A refusal is read by other parties."""
    return replace(column, fault=column.fault and replace(column.fault, example=""))


def _deal(job: Job, me: str) -> Deal | None:
    """How the peer of this name deals its rows into the job's folds, if there are any."""
    model = job.model
    return partial(model.folds_of, job.peers.index(me)) if model and model.folds else None


class Offer:
    """The columns of a table that its owner allows, and the rules for their use."""

    def __init__(self, table: Table, rules: Rules, plan: Plan | None = None) -> None:
        self.rules, self.plan = rules, plan
        self.names = table.names if rules.columns is None else rules.columns
        # These are for the owner alone.
        self.remarks = [text for name in self.names for text in table.column(name).remarks(name)]
        self.table = table.select(self.names, _without_example)
        self._groups: Groups | None = None

    def recall(self, memory: Memory | None, keep: Callable[[Memory], None]) -> None:
        """Put --min-difference in force, with the `memory` of earlier fits that `keep` has kept."""
        self._groups = Groups(self.table, self.rules, memory, keep)

    def tabulate(self, selection: Selection) -> Tabulation:
        if self.plan:
            self.plan.check(self.table, selection)
        tabulation = tabulate(self.table, selection, self.rules)
        if self._groups:
            self._groups.check(selection)
        return tabulation

    def design(self, job: Job, me: str) -> tuple[Matrix, Vector]:
        """X and y for a fit. The rules are checked again, since a job need not tabulate first."""
        model = job.model
        assert model is not None
        if self.plan:
            self.plan.check(self.table, model.selection, job.fit_settings)
        variables = tabulate(self.table, model.selection, self.rules).variables
        self.rules.check_folds(model)
        for own, pooled in zip(variables, (model.outcome, *model.predictors), strict=False):
            if None in places_in(pooled.levels, own.levels):
                raise InputError(f"its column {quote(own.name)} has a level that the job lacks")
            if own.role is Role.CATEGORY and pooled.role is not Role.CATEGORY:
                raise InputError(
                    f"its column {quote(own.name)} is a category, and the job's is not"
                )
        if self._groups:
            self._groups.check(model.selection, _deal(job, me))
        return design(self.table, model)

    def remember(self, job: Job, me: str, *, counts_only: bool = False) -> None:
        """Note which rows a fit takes, before their sums are told, or `counts_only`."""
        if self._groups and job.model:
            self._groups.remember(job.model.selection, _deal(job, me), counts_only=counts_only)
