"""A table that its owner offers to fits. Every use of it passes the owner's rules."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.records.table import Column, Table
from rowmesh_peer.owner.table.design import design
from rowmesh_peer.owner.table.groups import Deal, Groups
from rowmesh_peer.owner.table.history import Memory
from rowmesh_peer.owner.table.levels import places_in
from rowmesh_peer.owner.table.plan import Plan
from rowmesh_peer.owner.table.rarity import check_beside_plan, check_groups, check_span, subgroups
from rowmesh_peer.owner.table.records import Records
from rowmesh_peer.owner.table.rules import Rules, allowances_for
from rowmesh_peer.owner.table.tabulation import tabulate
from rowmesh_peer.protocol.model.coding import Role, Variable
from rowmesh_peer.protocol.model.cohort import Cohort
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import Model, Tabulation
from rowmesh_peer.protocol.model.specification import Selection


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
        """What the orchestrator needs to set up a job. Another owner may yet refuse that job."""
        records = self._admit(selection)
        tabulation = tabulate(records, self.rules)
        if self._groups:
            self._groups.check(records)
        return tabulation

    def rehearse(self) -> Iterator[str]:
        """Why entries of the plan would be refused for their rows or levels, if all were run."""
        groups = self._groups and self._groups.for_rehearsal()
        for name, selection in self.plan.selections(self.table) if self.plan else ():
            try:
                tabulate(records := Records(self.table, selection), self.rules)
                if groups:
                    groups.remember(records, None, counts_only=False)
            except InputError as error:
                yield f"{name} of the plan would be refused: {error}"

    def design(self, job: Job, me: str) -> tuple[Matrix, Vector]:
        """A and b for a job. The rules are checked again, since a job need not tabulate first."""
        assert job.study is not None
        records = self._admit(job.study.selection, job.fit_settings)
        variables = tabulate(records, self.rules).variables
        if job.model is not None:
            self._check_model(job.model, records, variables)
        elif job.cohort is not None:
            self._check_cohort(job.cohort, variables)
        if self._groups:
            self._groups.check(records, _deal(job, me))
        rows = design(records, job.study)
        if job.model is not None:
            check_span(job.model, *rows, self.rules)
        return rows

    def remember(self, job: Job, me: str, *, counts_only: bool = False) -> None:
        """Note which rows a job takes, before their sums are told, or `counts_only`."""
        if self._groups and job.study:
            records = Records(self.table, job.study.selection)
            self._groups.remember(records, _deal(job, me), counts_only=counts_only)

    def _admit(self, selection: Selection, settings: Mapping[str, Any] | None = None) -> Records:
        """The records of a selection, if the owner's plan or its --allow lets it be used."""
        is_approved = self._is_approved(selection, settings)
        self.rules.check_columns(selection.needed)
        if not is_approved:
            self.rules.check_allowed(allowances_for(selection))
            self.rules.check_expressions(selection, self.table)
        records = Records(self.table, selection)
        if not is_approved and (comparison := next(subgroups(records, self.rules), None)):
            why = f"the formula's {quote(str(comparison))} picks a subgroup, and "
            self.rules.check_allowed(["where"], why)
        return records

    def _is_approved(self, selection: Selection, settings: Mapping[str, Any] | None) -> bool:
        """A plan refuses what it does not list, unless that is a table under --allow describe."""
        if self.plan is None:
            return False
        try:
            self.plan.check(self.table, selection, settings)
        except InputError:
            if not (selection.describes and self.rules.allows("describe")):
                raise
            if self._groups:
                return False
            # Without a memory of its jobs, only the whole table can be compared with all others.
            if selection.specification.where or (records := Records(self.table, selection)).dropped:
                raise
            check_beside_plan(records, self.plan.rows_taken(self.table), self.rules)
        return True

    def _check_cohort(self, cohort: Cohort, variables: Sequence[Variable]) -> None:
        """`variables` are the table's, as they are here alone."""
        if cohort.min_level_rows < self.rules.min_level_rows:
            raise InputError("the job's small cells are not held to its --min-level-rows")
        pooled = {each.name: each.role for each in cohort.all_variables}
        for own in variables:
            if own.role is Role.LABELS and pooled[own.name] is not Role.LABELS:
                raise InputError(
                    f"its column {quote(own.name)} only labels rows, and the job's does not"
                )

    def _check_model(self, model: Model, records: Records, variables: Sequence[Variable]) -> None:
        """`variables` are the model's, as they are in this table alone."""
        self.rules.check_folds(model)
        for own, pooled in zip(variables, model.variables, strict=False):
            if None in places_in(pooled.levels, own.levels):
                raise InputError(f"its column {quote(own.name)} has a level that the job lacks")
            if own.role is Role.CATEGORY and pooled.role is not Role.CATEGORY:
                raise InputError(
                    f"its column {quote(own.name)} is a category, and the job's is not"
                )
        if model.specification.groups:
            check_groups(records, len(model.terms), self.rules)
