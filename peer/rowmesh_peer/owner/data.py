"""The data that an owner holds, and the rows that it gives to a job."""

from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import System, align
from rowmesh_peer.files.common.names import distinct_names, places_among, spread
from rowmesh_peer.operators import Operator
from rowmesh_peer.owner import matching
from rowmesh_peer.owner.digests import digest_rows, digest_table
from rowmesh_peer.protocol.model.job import Job

if TYPE_CHECKING:  # a peer without a table starts sooner for not importing it
    from rowmesh_peer.owner.table.offer import Offer


class Data:
    """The rows of a `system`, or the `offer` of a table to fits, or neither.

    A peer with neither takes its rows from the orchestrator. A peer reads these attributes afresh
    for each job, so a subclass may change what it holds between jobs.
    """

    # Whether the orchestrator placed the system here itself. Its jobs then do not say `own_rows`,
    # and it is given the dual.
    placed = False

    def __init__(self, system: System | None = None, offer: "Offer | None" = None) -> None:
        self.system, self.offer = system, offer
        self.digest = ""  # of the data as it was read; it never leaves the host
        if system is not None:
            self.digest = digest_rows(system.a, system.b, system.names, system.row_weights)
        elif offer is not None:
            self.digest = digest_table(offer.table)

    def take(self, newer: "Data") -> None:
        """Hold the newer data from now on. No job may be reserved or running."""
        self.system, self.offer, self.digest = newer.system, newer.offer, newer.digest

    def touched_names(self) -> list[str]:
        """The names of the system's columns that are not all zeros."""
        assert self.system is not None
        a = self.system.matrix
        if isinstance(a, np.ndarray):
            touched = np.asarray(a.any(axis=0))
        else:
            touched = np.bincount(a.indices[a.data != 0], minlength=a.shape[1]) > 0
        return list(compress(distinct_names(self.system.names), touched))

    @property
    def rows(self) -> int:
        return self.offer.table.rows if self.offer else self.system.b.size if self.system else 0

    @property
    def is_empty(self) -> bool:
        return self.system is None and self.offer is None

    def offered(self) -> "Offer":
        """The offer of a table. Raises InputError if there is none."""
        if self.offer is None:
            raise InputError("it has no table: start it with --table")
        return self.offer

    def rows_for(
        self, job: Job, me: str, *, keep_local: bool = False
    ) -> "tuple[Matrix | Operator, Vector] | None":
        """A and b with the columns in the job's order, or None if they are to be uploaded.

        `me` is the peer's name. With `keep_local`, the columns that the job does not name come
        after those that it does. Raises InputError if the job does not fit this data.
        """
        if job.study is not None and job.own_rows:
            return self.offered().design(job, me)
        if self.offer is not None:
            raise InputError("it offers a table and takes none from outside: use `rowmesh fit`")
        if (system := self.system) is None:
            if job.own_rows:
                raise InputError("it has no rows of its own: give A and b to it, or to solve")
            return None
        if not (job.own_rows or self.placed):
            raise InputError("it has its own rows and takes none from outside: leave out A and b")
        if system.is_complex and not job.complex_rows:
            raise InputError("its rows are complex: upgrade rowmesh on the orchestrator")
        if system.matrix_free and not job.matrix_free:
            raise InputError("it has an operator: upgrade rowmesh on the orchestrator")
        if job.shared is not None:
            return self._in_union(system, job, keep_local=keep_local), system.b
        if system.a.shape[1] != job.unknowns:
            raise InputError(f"it has {system.a.shape[1]} columns, and the job {job.unknowns}")
        return (system if job.names is None else align(system, job.names)).a, system.b

    def local_names(self, job: Job) -> list[str]:
        """The columns that its rows touch and the job does not name, in the file's order."""
        named = set(job.names or ())
        return [name for name in self.touched_names() if name not in named]

    def _in_union(self, system: System, job: Job, *, keep_local: bool) -> Matrix:
        """A on the job's columns, and then on its `local_names`. Its other columns are zeros."""
        local = self.local_names(job)
        if (local and not keep_local) or (job.keep_local and not self._was_matched(job)):
            raise InputError("its columns have changed since they were matched: try again")
        names = (*(job.names or ()), *local)
        places, width = places_among(system.names or (), names)
        a = spread(system.matrix, places, width)
        return a if width == len(names) else a[:, : len(names)]

    def _was_matched(self, job: Job) -> bool:
        """Whether the job's shared names were found from the very names that this data has."""
        names, salts = self.touched_names(), {each[: matching.SALT_BYTES] for each in job.receipts}
        return any(matching.receipt(salt, names) in job.receipts for salt in salts if salt)
