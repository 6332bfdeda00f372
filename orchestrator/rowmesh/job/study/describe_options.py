"""The options of a cohort's table once they are checked, and the job that they make."""

from collections.abc import Mapping
from dataclasses import replace

from rowmesh.job.declarations import DescribeKeywords
from rowmesh.job.options import with_fields_of
from rowmesh.job.owners import Columns
from rowmesh.job.study.options import Study, StudyOptions, counts_of, pooled_variables
from rowmesh_peer.graph import Graph
from rowmesh_peer.owner.table.asking.choices import CohortChoice
from rowmesh_peer.protocol.model.coding import Role, Variable
from rowmesh_peer.protocol.model.cohort import Cohort
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import Tabulation
from rowmesh_peer.protocol.model.specification import Selection


@with_fields_of(DescribeKeywords)
class DescribeOptions(StudyOptions):
    KEYWORDS, NOUN, CHOOSING = DescribeKeywords, "cohort's table", "columns"

    @property
    def choice(self) -> CohortChoice:
        given = self.model_dump(include=set(CohortChoice.model_fields), exclude_none=True)
        return CohortChoice(**given)

    def study(self, selection: Selection, accounts: Mapping[str, Tabulation]) -> Cohort:
        variables = pooled_variables(selection, accounts)
        return Cohort(
            by=variables.pop(0) if selection.by else None,
            variables=tuple(variables),
            where=selection.specification.where,
            complete_on=selection.complete_on,
            min_level_rows=max(self.min_level_rows, *(a.min_level_rows for a in accounts.values())),
            **counts_of(accounts),
        )

    def stand_in(self, holders: int) -> Cohort:
        return Cohort(variables=(Variable("", Role.LABELS),), rows=1, holders=holders)

    def study_job(
        self, name: str, roster: tuple[str, ...], graph: Graph, study: Study, *, own_rows: bool
    ) -> Job:
        assert isinstance(study, Cohort)
        job = self.job(name, roster, graph, Columns(study.width, None), own_rows=own_rows)
        return replace(job, cohort=study)
