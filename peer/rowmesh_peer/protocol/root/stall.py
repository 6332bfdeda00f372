"""Detecting that an iteration has stalled, and choosing how often the root checks it."""

import math

from rowmesh_peer.numerics.evaluation import Assessment
from rowmesh_peer.protocol.finish.program import Program, Wait
from rowmesh_peer.protocol.finish.sums import Sums

# The residual or the duality gap has gained when it falls below this share of its last record.
_GAIN_RATIO = 0.9
# The objective has moved when it changes by this share of its value.
_VALUE_CHANGE = 1e-3
# The share of the way to a stall at which gossip goes back to its first settings.
_FALLBACK = 2 / 3
# Once the error is within this many tolerances, the root checks this many times as often.
_NEAR, _CHECKS_WHEN_NEAR = 30.0, 4


class Progress:
    """Counts an iteration's rounds, and tells when it has stalled or spent its `budget` of them.

    A *gain* is a clear fall in the residual or the duality gap. A job has stalled once `stretch`
    rounds, and half of its whole run, have passed without one. With `by_value`, a change in the
    objective is a gain too: the flow's gap stays wide while its norm falls, and closes only at the
    very end. `unit` is what a message calls the rounds.
    """

    def __init__(
        self,
        sums: Sums,
        stretch: float,
        budget: int,
        *,
        by_value: bool = False,
        unit: str = "rounds",
    ) -> None:
        self._sums, self._stretch, self._by_value, self._unit = sums, stretch, by_value, unit
        self._budget = budget if sums.job.timeout is None else math.inf  # a timeout replaces it
        # The rounds so far, the round of the last gain, and the disturbances already allowed for.
        self.rounds = self._last_gain = self._disturbances = 0
        # The residual, the gap and the objective, each as it was at its own last gain.
        self._records, self._value = [math.inf, math.inf], 0.0
        self.diagnosed = False  # whether the root has tested the system for a contradiction
        self._nearly_done = False

    @property
    def rounds_without_gain(self) -> int:
        """The number of rounds since the last gain."""
        return self.rounds - self._last_gain

    @property
    def gaining(self) -> bool:
        """Whether the last gain is recent enough for the job to be well short of a stall."""
        return self.rounds_without_gain <= _FALLBACK * max(self._stretch, self._last_gain)

    def wait(self, least: int, share: float) -> Program[None]:
        """Let the iteration run until the next check: `share` of its rounds so far, or `least`.

        It is whichever is more, and is cut short when the error is near the tolerance. Checks thus
        grow rarer, and convergence is noticed at most that share of the run too late.
        """
        rounds = max(least, int(share * self.rounds))
        if self._nearly_done:
            rounds = max(1, rounds // _CHECKS_WHEN_NEAR)
        self.rounds += yield Wait(rounds)

    def reason_to_stop(self, assessment: Assessment) -> str | None:
        """Record any gain in this assessment, and return the reason to give up, if there is one."""
        self._nearly_done = assessment.error < _NEAR * self._sums.job.tol
        disturbances = self._sums.ledger.disturbances  # how many sums have lacked some peer
        if self._disturbances != disturbances:  # an outage sets the estimates back
            self._disturbances, self._records = disturbances, [math.inf, math.inf]
        for index, figure in enumerate((assessment.residual, assessment.gap)):
            record = self._records[index]
            # A figure that is within the tolerance already has nothing more to gain.
            if figure < _GAIN_RATIO * record and record > self._sums.job.tol:
                self._records[index], self._last_gain = figure, self.rounds
        if self._by_value and abs(assessment.value - self._value) > _VALUE_CHANGE * self._value:
            self._value, self._last_gain = assessment.value, self.rounds
        if self.rounds_without_gain > max(self._stretch, self._last_gain):
            return f"Progress stalled after {self.rounds:,} {self._unit}"
        if self.rounds >= self._budget:
            return (
                f"The budget of {self._budget:,} {self._unit}, which --timeout replaces, is spent"
            )
        return None
