"""The data that an owner holds, and the rows that it gives to a job."""

from typing import TYPE_CHECKING

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import System, align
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
            self.digest = digest_rows(system.a, system.b, system.names)
        elif offer is not None:
            self.digest = digest_table(offer.table)

    @property
    def is_empty(self) -> bool:
        return self.system is None and self.offer is None

    def offered(self) -> "Offer":
        """The offer of a table. Raises InputError if there is none."""
        if self.offer is None:
            raise InputError("it has no table: start it with --table")
        return self.offer

    def rows_for(self, job: Job, me: str) -> tuple[Matrix, Vector] | None:
        """A and b with the columns in the job's order, or None if they are to be uploaded.

        `me` is the peer's name. Raises InputError if the job does not fit this data.
        """
        if job.model is not None and job.own_rows:
            return self.offered().design(job, me)
        if self.offer is not None:
            raise InputError("it offers a table and takes none from outside: use `rowmesh fit`")
        if (system := self.system) is None:
            if job.own_rows:
                raise InputError("it has no rows of its own: give A and b to it, or to solve")
            return None
        if not (job.own_rows or self.placed):
            raise InputError("it has its own rows and takes none from outside: leave out A and b")
        if system.is_complex and not job.paired:
            raise InputError("its rows are complex: upgrade rowmesh on the orchestrator")
        if system.a.shape[1] != job.unknowns:
            raise InputError(f"it has {system.a.shape[1]} columns, and the job {job.unknowns}")
        return (system if job.names is None else align(system, job.names)).a, system.b
