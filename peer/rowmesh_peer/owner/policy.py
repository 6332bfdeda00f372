"""Which jobs a peer takes. Its owner decides, never the orchestrator."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.graph import Graph
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import Model

if TYPE_CHECKING:
    from rowmesh_peer.files import System
    from rowmesh_peer.owner.table.offer import Offer

# With two, each could take its own statistics from the pool and be left with the other's.
FEWEST_PRIVATE_PEERS = 3


@dataclass(frozen=True)
class Policy:
    name: str
    roster: tuple[str, ...]
    graph: Graph
    own: "System | None" = None
    private: bool = False
    offer: "Offer | None" = None  # a table for fits, in place of `own`

    @property
    def has_data(self) -> bool:
        return self.own is not None or self.offer is not None

    def __post_init__(self) -> None:
        if self.private and len(self.roster) < FEWEST_PRIVATE_PEERS:
            raise InputError(
                f"--private needs a cluster of at least three peers, not {len(self.roster)}: "
                "with fewer, the pooled statistics give away each owner's own"
            )

    def admit(self, job: Job) -> tuple[Matrix, Vector] | None:
        """Refuse the job, or give the peer's own rows for it, if it has any."""
        if job.peers != self.roster or job.graph != self.graph:
            raise InputError("the job's roster or links differ from those in its cluster file")
        if self.private and not job.private:
            raise InputError(f"it runs with --private, so use --method private, not {job.method}")
        if job.model is not None and job.own_rows:
            return self._design(job.model)
        if self.offer is not None:
            raise InputError("it offers a table and takes none from outside: use `rowmesh fit`")
        if self.own is None:
            if job.own_rows:
                raise InputError("it has no rows of its own: give A and b to it, or to solve")
            return None
        if not job.own_rows:
            raise InputError("it has its own rows and takes none from outside: leave out A and b")
        if self.own.is_complex and not job.paired:
            raise InputError("its rows are complex: upgrade rowmesh on the orchestrator")
        if self.own.a.shape[1] != job.unknowns:
            raise InputError(f"it has {self.own.a.shape[1]} columns, and the job {job.unknowns}")
        if job.names is None or self.own.names in (None, job.names):
            return self.own.a, self.own.b
        from rowmesh_peer.files import align

        return align(self.own, job.names).a, self.own.b

    def offered(self) -> "Offer":
        if self.offer is None:
            raise InputError("it has no table: start it with --table")
        return self.offer

    def _design(self, model: Model) -> tuple[Matrix, Vector]:
        a, b = self.offered().design(model)
        if self.private and b.size and model.holders < FEWEST_PRIVATE_PEERS:
            raise InputError(
                f"it runs with --private, and only {model.holders} of the owners would have rows "
                "in this fit, too few to hide its own: leave out a column with many missing values"
            )
        return a, b
