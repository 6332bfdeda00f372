"""Whether an elimination is within its limits, and within the work that it may take."""

from collections.abc import Callable

from rowmesh_peer import limits
from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.sparse.ordering import MOST_OPERATIONS, Cost
from rowmesh_peer.protocol.elimination.exchange import TooCostly
from rowmesh_peer.protocol.finish import costs
from rowmesh_peer.protocol.model.queries import triangle

# The most entries that S may have: as many as the largest dense matrix that the root takes.
_MOST_ENTRIES = triangle(limits.MAX_WORKING_SET)
# Where terms overlap, the sum of their sizes overstates S. Up to this factor it is worth counting.
_OVERLAP = 4
# The fraction of shared columns above which the cost of planning is itself checked.
_NEARLY_ALL = 0.95


class Budget:
    """The root's checks, each made as soon as its counts are known. Any may raise TooCostly.

    S is the Schur complement on the columns that several peers touch, and `shared` is their number.
    Each peer factors its own block and sends a term of S, which the root adds up and factors. One
    such factorisation may take this much `work`, in multiplications as `finish/costs.py` counts
    them.

    A refusal for size carries advice for the user. One for work alone has an empty message, and
    carries the work that was needed. `triangle(n)` is n (n + 1) / 2, the entries of a dense S.
    """

    def __init__(self, work: float, late: Callable[[], bool]) -> None:
        self._work, self._spent = work, 0.0
        self.late = late  # tells whether a quarter of the job's --timeout has passed

    @property
    def operations(self) -> float:
        """The most multiplications that any one peer's factorisation, or the root's, may take."""
        return min(self._work, MOST_OPERATIONS)

    def check_shared(self, shared: int, used: int) -> None:
        """Refuse if nearly all `used` (nonempty) columns are shared and planning is too dear.

        Merely counting the entries of the factors then costs about `costs.COUNTING`.
        """
        if shared > _NEARLY_ALL * used and self._work < costs.COUNTING:
            raise TooCostly("", costs.COUNTING)

    def check_coupling(self, shared: int, widest: Vector, entries: Vector) -> None:
        """Refuse if the peers' terms would make S too large, or too costly to assemble.

        For each peer, `widest` is the side of the largest dense block in its term, and `entries` an
        upper bound on that term's entries.
        """
        bound = min(entries.sum(), triangle(shared))
        if widest.max() > limits.MAX_WORKING_SET or bound > _OVERLAP * _MOST_ENTRIES:
            raise _too_many(shared)
        if (work := costs.sparse_factor(schur_entries=bound)) > self._work:
            raise TooCostly("", work)

    def check_peers(self, shared: int, entries: float, largest: Cost) -> None:
        """Refuse if S or a peer's factor is too large, and charge the peers' work to the budget.

        `entries` counts the entries of all peers' terms of S. `largest` has the most entries and
        the most operations of any peer's factor.
        """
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
        """Refuse if the factor of S, of this `cost`, is too large; or charge it to the budget."""
        if cost.is_too_large:
            raise _too_many(shared)
        self._spend(costs.sparse_factor(cost.operations))

    def _spend(self, work: float) -> None:
        """Add to the estimated work of one factorisation, and refuse if that passes the budget."""
        self._spent += work
        if self._spent > self._work:
            raise TooCostly("", self._spent)


def _too_many(shared: int) -> TooCostly:
    """The refusal for an S on this many columns that passes the limits of size."""
    return TooCostly(
        f"{shared:,} columns are shared between peers, and elimination takes more than "
        f"{limits.MAX_WORKING_SET:,} only if few of them are coupled; give each peer rows that "
        "share fewer columns (--partition graph), or use fewer peers",
    )
