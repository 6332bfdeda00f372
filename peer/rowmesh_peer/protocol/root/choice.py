"""Which finish runs, the working set or elimination, and when one takes over from the other.

Elimination's cost can be counted beforehand, but the working set's depends on the answer. So unless
elimination is cheap, the working set starts, and yields once it is about to cost as much.
"""

import math

from rowmesh_peer import limits
from rowmesh_peer.numerics.penalty import Penalty
from rowmesh_peer.protocol.elimination.exchange import TooCostly
from rowmesh_peer.protocol.finish.explanation import explain
from rowmesh_peer.protocol.finish.least_norm import FEW_COLUMNS
from rowmesh_peer.protocol.finish.sums import Ending, Program, Stuck, Sums
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import ELIMINATION, Status
from rowmesh_peer.protocol.root.reach import Reach, too_full, working_size

# Rough seconds, as in the budget of an elimination. A working set of k columns costs the first
# times k³. Gossip's first rounds, and a step of conjugate gradients, go by the nonzeros of A.
_SECONDS_A_CUBE, _SECONDS_OF_GOSSIP, _SECONDS_OF_A_STEP = 2e-9, 2e-5, 2e-8
_SECONDS_A_SUM = 3e-3
# An interior-point method takes about so many factors and sums. One solve takes a tenth as many.
_FACTORS, _SUMS = 20, 80
_LASSOS = 4.0  # for a noise bound
# Elimination goes first if it takes less than this, and than a quarter of the other's worst case.
# Conjugate gradients can be quicker than any working set, and leave it a quarter of this.
_CHEAP = 4.0
# With no more rows than this, the working set is quick whatever the answer, and takes fewer sums.
_FEW_ROWS = 1_000
# If an unpolished x needs no more columns than this, the working set has one quick try at it.
_FEW = 500
# More nonzeros than this, which fill this share of the cells, are not sparse.
_FEW_NONZEROS, _DENSE = 1 << 16, 0.1


class Choice:
    """Elimination may be found too costly several times, but it runs at most once."""

    def __init__(self, sums: Sums, penalty: Penalty) -> None:
        job, scales = sums.job, sums.scales
        self._sums, self._reach = sums, Reach(sums, penalty)
        # For l1, each nonzero of x explains about as many entries of b as a column has.
        self._likely = scales.b_nonzeros * job.columns / (scales.nonzeros or 1)
        self._likely *= job.objective == "l1"
        self._interior = job.objective in ("l1", "lasso") or job.nonnegative
        self._open = (
            job.finish
            and (job.weights is None or bool(job.weights.any()))
            and not (job.paired and (job.sigma or job.objective == "lasso"))
            and not (job.paired and self._interior and scales.rows < job.columns)
            and scales.nonzeros <= max(_FEW_NONZEROS, _DENSE * scales.rows * job.columns)
        )
        self._most = min(scales.rows, job.columns) if self._interior else job.columns
        self.small = self._most <= (_FEW_ROWS if self._interior else FEW_COLUMNS)
        self._needed = 0.0  # a lower bound on the seconds of one factor
        self._spent = 0.0  # by the other finish, with its next step
        self._polishing = False  # whether the working set runs only to give a proved x its zeros
        self.advice = ""

    def eliminate_if_quicker(self) -> Program[Ending | None]:
        ending = yield from self._eliminate(self._first_budget())
        return ending or (None if self._polishing else (yield from self._if_too_full(self._likely)))

    def eliminate_instead(self) -> Program[Ending | None]:
        return (yield from self._eliminate(math.inf))

    def offer(self, query: q.Query) -> Program[Ending | None]:
        """Before each costly sum of the other finish, elimination may take over."""
        # Far fewer columns than rows are independent, and take one factor, not an interior method.
        size = working_size(query)
        self._spent += (
            _SECONDS_A_CUBE * size**3 / (_FACTORS if 4 * size < self._sums.scales.rows else 1)
        )
        if isinstance(query, q.Product):
            self._spent += _SECONDS_A_SUM + _SECONDS_OF_A_STEP * self._sums.scales.nonzeros
        if self._polishing and (self._spent > _CHEAP / 4 or self._sums.precise):
            return self._sums.reserve
        # A small system is likely to end soon all the same, unless its first attempt has failed.
        patience = (1 if self._sums.precise else 4) if self.small else 1 / 4
        costly = self._spent > patience * _CHEAP
        ending = (yield from self._eliminate(self._spent)) if costly else None
        return ending or (yield from self._if_too_full(size))

    def _if_too_full(self, columns: float) -> Program[Ending | None]:
        """If the working set is bound to fail, eliminate at any cost, or refuse now."""
        if not (self._open and self._needed and (yield from self._reach.is_passed(columns))):
            return None
        if (ending := (yield from self.eliminate_instead())) or not self.advice:
            return ending
        return Ending(Status.NOT_CONVERGED, f"Not solved: {too_full()}; {self.advice}.")

    def _first_budget(self) -> float:
        """The seconds that the other way is expected to take."""
        scales, most = self._sums.scales, self._most
        if self.small:
            return 0.0
        seconds = (
            _SECONDS_A_CUBE * min(self._likely, most) ** 3 + _SECONDS_OF_GOSSIP * scales.nonzeros
        )
        cheap = _CHEAP if self._interior else _CHEAP / 4
        return max(seconds, min(_SECONDS_A_CUBE * most**3 / 4, cheap))

    def _eliminate(self, seconds: float) -> Program[Ending | None]:
        share = _LASSOS if self._sums.job.sigma else 1.0 if self._interior else 0.1
        allowed = (seconds / share - _SUMS * _SECONDS_A_SUM) / _FACTORS
        if not (self._open and allowed > self._needed):
            return None
        from rowmesh_peer.protocol.elimination.finish import eliminate  # it imports scipy.sparse

        sums, before = self._sums, self._sums.finish
        self._open, sums.finish = False, ELIMINATION
        try:
            return (yield from eliminate(sums, allowed))
        except TooCostly as refusal:
            self._open, self._needed, self.advice = True, refusal.seconds, str(refusal)
        except Stuck as stuck:
            if sums.unpolished:
                self._polishing = not self._spent and sums.significant(sums.unpolished[0].x) <= _FEW
                if not self._polishing:
                    return sums.reserve
            elif sums.best and sums.significant(sums.best[0].x) > limits.MAX_WORKING_SET:
                reason = yield from explain(sums, str(stuck))
                return Ending(Status.NOT_CONVERGED, f"Not solved: {reason}.")
        sums.finish = before
        return None
