"""Whether an elimination is within its limits, and within the work that it may take."""

from collections.abc import Callable

from rowmesh_peer import limits
from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.sparse.ordering import MOST_OPERATIONS, Cost
from rowmesh_peer.protocol.elimination.exchange import TooCostly
from rowmesh_peer.protocol.finish import costs
from rowmesh_peer.protocol.model.queries import triangle

_MOST_ENTRIES = triangle(limits.MAX_WORKING_SET)
# Where terms overlap, the sum of their sizes overstates S. Up to this factor it is worth counting.
_OVERLAP = 4
_NEARLY_ALL = 0.95


class Budget:
    """The root's checks, each made as soon as its counts are known. Any may raise TooCostly.

    One factor may take this much `work`, as `finish/costs.py` counts it. S is the root's matrix on
    the `shared` columns.
    """

    def __init__(self, work: float, late: Callable[[], bool]) -> None:
        self._work, self._spent = work, 0.0
        self.late = late  # whether the job's time may run out before the next answer

    @property
    def operations(self) -> float:
        """The most that any one member's factor may take."""
        return min(self._work, MOST_OPERATIONS)

    def check_shared(self, shared: int, used: int) -> None:
        """Where nearly all columns in use are shared, even counting on may cost too much."""
        if shared > _NEARLY_ALL * used and self._work < costs.COUNTING:
            raise TooCostly("", costs.COUNTING)

    def check_coupling(self, shared: int, widest: Vector, entries: Vector) -> None:
        """Given the side of each peer's largest dense block in S, and a bound on its entries."""
        bound = min(entries.sum(), triangle(shared))
        if widest.max() > limits.MAX_WORKING_SET or bound > _OVERLAP * _MOST_ENTRIES:
            raise _too_many(shared)
        if (work := costs.sparse_factor(schur_entries=bound)) > self._work:
            raise TooCostly("", work)

    def check_peers(self, shared: int, entries: float, largest: Cost) -> None:
        """Given the entries of S that the peers send, and the cost of the dearest peer's factor."""
        entries = min(entries, triangle(shared))
        if entries > _MOST_ENTRIES:
            raise _too_many(shared)
        if largest.is_too_large:
            raise TooCostly(
                "eliminating a peer's own columns would fill a factor beyond the limit, with about "
                f"{largest.entries:.0e} entries; spread the rows over more peers",
            )
        self._spend(costs.sparse_factor(largest.operations, entries))

    def check_root(self, shared: int, cost: Cost) -> None:
        """Given the cost of S's own factor."""
        if cost.is_too_large:
            raise _too_many(shared)
        self._spend(costs.sparse_factor(cost.operations))

    def _spend(self, work: float) -> None:
        self._spent += work
        if self._spent > self._work:
            raise TooCostly("", self._spent)


def _too_many(shared: int) -> TooCostly:
    return TooCostly(
        f"{shared:,} columns are shared between peers, and elimination takes more than "
        f"{limits.MAX_WORKING_SET:,} only if few of them are coupled; give each peer rows that "
        "share fewer columns (--partition graph), or use fewer peers",
    )
