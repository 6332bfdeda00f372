"""When gossip takes an anchor, when it restarts, and with what step size.

The rules follow the first-order LP solvers PDLP and HPR-LP. They steer the iteration only: whatever
they choose, the proof alone decides the status.
"""

import math
from dataclasses import replace

from rowmesh_peer.protocol.finish.program import Start
from rowmesh_peer.protocol.finish.sums import Motion

# An anchor holds a quick descent back. It is taken once a round multiplies the residual by more
# than the first of these, and let go if a round multiplies it by less than the second.
_SLOW_RATE, _QUICK_RATE = 0.87, 0.65
# Restart once the residual is this share of what it was at the last restart,
_SUFFICIENT_DECAY = 0.3
# or once this share of the whole run has passed since then.
_LONGEST_SHARE = 0.2
# The most by which one restart changes the step size, and all restarts together. Beyond the second,
# either x or the multipliers would lose too many digits in the states, which hold their sum.
_LARGEST_CHANGE = 10.0
_LARGEST_DRIFT = 1e6


class Restarts:
    def __init__(self, step_size: float) -> None:
        self._relaxed = self._start = Start(step_size)
        # The rounds and the residual at the last restart; without an anchor, at the last look.
        self._rounds, self._residual = 0.0, math.inf

    def resume(self) -> Start:
        """What sets gossip going, at first or after a rest."""
        return self._start

    def review(self, motion: Motion, *, gaining: bool) -> Start | None:
        """The new epoch that is due, if any is. Without gains, it is the update with a proof."""
        # In this norm, residuals under different step sizes compare.
        residual = math.sqrt(motion.residual / self._start.step_size)
        age = motion.rounds - self._rounds
        # A residual that was zero or unknown says nothing of the rate.
        fall = residual / self._residual if self._residual else 0.0
        rate = min(fall, 1.0) ** (1 / max(age, 1.0))
        start: Start | None = None
        if not gaining:
            start = None if self._start == self._relaxed else self._relaxed
        elif not self._start.anchored:
            start = replace(self._start, anchored=True) if rate > _SLOW_RATE else None
        elif rate < _QUICK_RATE:
            start = replace(self._start, anchored=False)
        elif fall < _SUFFICIENT_DECAY or age > _LONGEST_SHARE * motion.rounds:
            start = Start(self._balanced(motion), anchored=True)
        else:
            return None
        self._rounds, self._residual = motion.rounds, residual
        self._start = start or self._start
        return start

    def _balanced(self, motion: Motion) -> float:
        """Halfway, on a log scale, to the step size at which primal and dual parts move alike."""
        step_size, first = self._start.step_size, self._relaxed.step_size
        if motion.primal > 0 and motion.dual > 0:
            change = motion.primal**0.25 / motion.dual**0.25
            step_size *= min(max(change, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        return min(max(step_size, first / _LARGEST_DRIFT), first * _LARGEST_DRIFT)
