"""Which jobs an owner allows, whatever its data. The owner decides, never the orchestrator."""

from dataclasses import dataclass

from rowmesh_peer.errors import InputError, TrustError
from rowmesh_peer.graph import Graph
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import Model
from rowmesh_peer.protocol.model.signer import ORCHESTRATOR

# With two, each could subtract its own statistics from the pooled ones and get the other's.
FEWEST_PRIVATE_PEERS = 3


@dataclass(frozen=True)
class Policy:
    """A peer's place in its cluster and its owner's conditions, fixed for the peer's lifetime."""

    name: str
    roster: tuple[str, ...]
    graph: Graph
    private: bool = False  # whether it takes part only in the method `private`
    analysts: tuple[str, ...] = (ORCHESTRATOR,)  # who may start and follow jobs

    def __post_init__(self) -> None:
        if self.private and len(self.roster) < FEWEST_PRIVATE_PEERS:
            raise InputError(
                f"--private needs a cluster of at least three peers, not {len(self.roster)}: "
                "with fewer, the pooled statistics give away each owner's own"
            )

    def check_analyst(self, name: str) -> None:
        """Refuse a member that is a peer, or an analyst whom this owner has shut out."""
        if name in self.roster:
            raise TrustError(f"only the orchestrator or an analyst controls jobs, not {name!r}")
        if name not in self.analysts:
            raise TrustError(f"its cluster file does not allow {name!r} to control jobs")

    def check_job(self, job: Job) -> None:
        """Refuse a job among other peers, over other links, or by a method that is not allowed."""
        if job.peers != self.roster or job.graph != self.graph:
            raise InputError("the job's roster or links differ from those in its cluster file")
        if self.private and not job.private:
            raise InputError(f"it runs with --private, so use --method private, not {job.method}")

    def check_holders(self, model: Model) -> None:
        """Refuse a fit in which too few owners have rows for the sums to hide this owner's.

        The job's count is checked against what the owners sign, before any sum is answered.
        """
        if self.private and model.holders < FEWEST_PRIVATE_PEERS:
            raise InputError(
                f"it runs with --private, and only {model.holders} of the owners would have rows "
                "in this fit, too few to hide its own: leave out a column with many missing values"
            )
