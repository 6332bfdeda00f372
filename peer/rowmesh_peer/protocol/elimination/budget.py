"""Whether elimination is within its limits, and whether it is likely to beat the working set.

Times are rough, in seconds of one ordinary core. Only their ratios decide anything.
"""

from collections.abc import Callable

from rowmesh_peer import limits
from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.sparse.ordering import MOST_OPERATIONS, Cost
from rowmesh_peer.protocol.elimination.exchange import TooCostly
from rowmesh_peer.protocol.model.queries import triangle

_MOST_ENTRIES = triangle(limits.MAX_WORKING_SET)
# Where terms overlap, the sum of their sizes overstates S. Up to this factor it is worth counting.
_OVERLAP = 4
_SECONDS_AN_ENTRY = 1e-7  # to form, send and add up an entry of S
_SECONDS_AN_OPERATION = 1e-9
_NEARLY_ALL, _SECONDS_OF_COUNTING = 0.95, 0.25


class Budget:
    """The root's checks, each made once its counts are known. One factor may take `seconds`."""

    def __init__(self, seconds: float, late: Callable[[], bool]) -> None:
        self._seconds, self._spent = seconds, 0.0
        self.late = late  # whether the job's time may run out before the next answer

    @property
    def operations(self) -> float:
        return min(self._seconds / _SECONDS_AN_OPERATION, MOST_OPERATIONS)

    def admit_shared(self, shared: int, used: int) -> None:
        """Where nearly nothing can be eliminated, counting on may cost more than the budget."""
        if shared > _NEARLY_ALL * used and self._seconds < _SECONDS_OF_COUNTING:
            raise TooCostly("", _SECONDS_OF_COUNTING)

    def admit_coupling(self, shared: int, widest: Vector, entries: Vector) -> None:
        bound = min(entries.sum(), triangle(shared))
        if widest.max() > limits.MAX_WORKING_SET or bound > _OVERLAP * _MOST_ENTRIES:
            raise _too_many(shared)
        if bound * _SECONDS_AN_ENTRY > self._seconds:
            raise TooCostly("", bound * _SECONDS_AN_ENTRY)

    def admit_peers(self, shared: int, entries: float, largest: Cost) -> None:
        entries = min(entries, triangle(shared))
        if entries > _MOST_ENTRIES:
            raise _too_many(shared)
        if largest.is_too_large:
            raise TooCostly(
                "eliminating a peer's own columns would fill a factor beyond the limit, with about "
                f"{largest.entries:.0e} entries; spread the rows over more peers",
            )
        self._spend(entries * _SECONDS_AN_ENTRY + largest.operations * _SECONDS_AN_OPERATION)

    def admit_root(self, shared: int, cost: Cost) -> None:
        if cost.is_too_large:
            raise _too_many(shared)
        self._spend(cost.operations * _SECONDS_AN_OPERATION)

    def _spend(self, seconds: float) -> None:
        self._spent += seconds
        if self._spent > self._seconds:
            raise TooCostly("", self._spent)


def _too_many(shared: int) -> TooCostly:
    return TooCostly(
        f"{shared:,} columns are shared between peers, and elimination takes more than "
        f"{limits.MAX_WORKING_SET:,} only if few of them are coupled; give each peer rows that "
        "share fewer columns (--partition graph), or use fewer peers",
    )
