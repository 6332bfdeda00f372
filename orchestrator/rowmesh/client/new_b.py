"""Solving again with the A that the peers were last handed, and a new b."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rowmesh.job.owners import Columns
from rowmesh.job.partition import read_partition
from rowmesh_peer.arrays import Indices
from rowmesh_peer.files import System
from rowmesh_peer.files.callers import as_new_b
from rowmesh_peer.protocol.model.job import Job


@dataclass(frozen=True)
class NewB:
    """A caller's b, as yet unchecked, for the A of the cluster's last job."""

    values: object


@dataclass(frozen=True)
class Handed:
    """What the orchestrator remembers of an A that it has handed out: none of its values."""

    job: str
    roster: tuple[str, ...]
    columns: Columns
    is_complex: bool
    matrix_free: bool
    rows: int
    labels: tuple[str, ...] | None
    row_peers: Indices | None
    partition: str | None  # the name of the way in which it was divided, if it has one

    @classmethod
    def of(cls, job: Job, system: System, row_peers: Indices | None, partition: object) -> Self:
        columns = Columns(job.unknowns, job.names, job.shared)
        labels = tuple(system.labels) if system.labels and system.a_has_labels else None
        way = partition if isinstance(partition, str) else None
        kind = system.is_complex, system.matrix_free
        return cls(job.id, job.peers, columns, *kind, system.b.size, labels, row_peers, way)

    def was_divided_by(self, partition: object) -> bool:
        """Whether a job's `partition`, if it has one, leaves the rows where they are."""
        if partition is None or (isinstance(partition, str) and partition == self.partition):
            return True
        how = read_partition(partition, self.rows)
        if isinstance(how, str) or self.row_peers is None:
            return isinstance(how, str) and how == "in-order" and self.row_peers is None
        return np.array_equal(how, self.row_peers)

    def checked(self, new: NewB, row_weights: object) -> System:
        """The new b and its weights in the order of A's rows, as a system of no columns."""
        return as_new_b(new.values, row_weights, self.rows, self.labels)
