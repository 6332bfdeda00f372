"""Which jobs an owner allows, whatever its data. The owner decides, never the orchestrator."""

from dataclasses import dataclass

from rowmesh_peer.errors import InputError, TrustError
from rowmesh_peer.graph import Graph, among, centre
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.signer import ORCHESTRATOR
from rowmesh_peer.protocol.model.specification import PLAIN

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
    keep_local: bool = False  # whether the unknowns that only this peer touches stay with it
    dispensable: tuple[str, ...] | None = None  # the peers that a job may leave out; None for any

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
        places = [place for place, name in enumerate(self.roster) if name in job.peers]
        expected = tuple(self.roster[place] for place in places), among(self.graph, places)
        if (job.peers, job.graph) != expected or self.name not in job.peers:
            raise InputError("the job's roster or links differ from those in its cluster file")
        # The root of these jobs steers sums over the records, so the analyst may not choose it.
        is_steered = job.model is not None and job.model.specification != PLAIN
        if (is_steered or job.cohort is not None) and job.root != centre(job.graph):
            raise InputError("the job's root is not the peer at the centre of its links")
        self._check_absent([name for name in self.roster if name not in job.peers])
        if self.keep_local and not job.keep_local:
            raise InputError(
                "it runs with --keep-local, so it takes only a solve with --union, on the peers' "
                "own rows"
            )
        if self.private and not job.private:
            raise InputError(f"it runs with --private, so use --method private, not {job.method}")

    def _check_absent(self, absent: list[str]) -> None:
        """The sums with and without a peer differ by that peer's own, which masks were to hide."""
        allowed = self.roster if self.dispensable is None else self.dispensable
        if needed := [name for name in absent if name not in allowed]:
            raise InputError(
                "the job's roster or links differ from those in its cluster file, and its owner "
                f"allows no job without {', '.join(needed)}: see --allow-without"
            )
        if self.private and len(self.roster) - len(absent) < FEWEST_PRIVATE_PEERS:
            raise InputError("it runs with --private, which needs a job of at least three peers")

    def check_holders(self, holders: int) -> None:
        """Refuse a fit in which too few owners have rows for the sums to hide this owner's.

        The job's count is checked against what the owners sign, before any sum is answered.
        """
        if self.private and holders < FEWEST_PRIVATE_PEERS:
            raise InputError(
                f"it runs with --private, and only {holders} of the owners would have rows "
                "in this fit, too few to hide its own: leave out a column with many missing values"
            )
