"""Telling when more rounds are of no use."""

import math

from rowmesh_peer.numerics.evaluation import Assessment
from rowmesh_peer.protocol.finish.program import Program, Wait
from rowmesh_peer.protocol.finish.sums import Sums

_GAIN = 0.9
_DRIFT = 1e-3
# The share of the way to a stall at which gossip gives up its restarts.
_FALLBACK = 2 / 3
# Within this many tolerances of the end, the root looks this many times as often.
_NEAR, _HASTE = 30.0, 4


class Progress:
    """A job has stalled after `stretch` rounds, and half of its whole run, without a real gain.

    With `by_value`, a moving objective is a gain too: the flow's gap stays wide while its norm
    falls, and closes only at the very end.
    """

    def __init__(self, sums: Sums, stretch: float, budget: int, *, by_value: bool = False) -> None:
        self._sums, self._stretch, self._by_value = sums, stretch, by_value
        self._budget = budget if sums.job.timeout is None else math.inf
        self.rounds = self._gained = self._disturbances = 0
        self._marks, self._value = [math.inf, math.inf], 0.0
        self.diagnosed = self._near = False

    @property
    def fruitless(self) -> int:
        return self.rounds - self._gained

    @property
    def gaining(self) -> bool:
        return self.fruitless <= _FALLBACK * max(self._stretch, self._gained)

    def wait(self, least: int, share: float) -> Program[None]:
        """Look less and less often, at a cost in lateness of `share` of the run."""
        rounds = max(least, int(share * self.rounds))
        self.rounds += yield Wait(max(1, rounds // _HASTE) if self._near else rounds)

    def halt(self, assessment: Assessment) -> str | None:
        """Why to stop now, if there is a reason."""
        self._near = assessment.error < _NEAR * self._sums.job.tol
        if (
            self._disturbances != self._sums.ledger.disturbances
        ):  # an outage sets the estimates back
            self._disturbances, self._marks = self._sums.ledger.disturbances, [math.inf, math.inf]
        for index, figure in enumerate((assessment.residual, assessment.gap)):
            if figure < _GAIN * self._marks[index] and self._marks[index] > self._sums.job.tol:
                self._marks[index], self._gained = figure, self.rounds
        if self._by_value and abs(assessment.value - self._value) > _DRIFT * self._value:
            self._value, self._gained = assessment.value, self.rounds
        if self.fruitless > max(self._stretch, self._gained):
            return f"Progress stalled after {self.rounds:,} rounds"
        if self.rounds >= self._budget:
            return f"The budget of {self._budget:,} rounds, which --timeout replaces, is spent"
        return None
