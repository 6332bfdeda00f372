"""Adaptive restarts for gossip: when it uses Halpern's anchor, and with what step size.

The rules follow the first-order LP solvers PDLP and HPR-LP. They steer the iteration only: whatever
they choose, the proof alone decides the status.

Gossip is ADMM. Its *relaxed* update is the usual averaged one. Its *anchored* update is Halpern's,
which mixes in the state at the last restart with a weight that falls like 1 / k.
"""

import math
from dataclasses import replace

from rowmesh_peer.protocol.finish.program import Start
from rowmesh_peer.protocol.finish.sums import Motion

# An anchor slows an iteration that converges quickly. It is turned on once a round multiplies the
# residual by more than the first of these, and off once that factor is below the second.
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
    """The root's choice of gossip's settings. A `Start` holds a step size and the anchor's use."""

    def __init__(self, step_size: float) -> None:
        self._initial = self._current = Start(step_size)
        # The rounds and the residual at the last restart, or if unanchored at the last review.
        self._rounds, self._residual = 0.0, math.inf

    def resume(self) -> Start:
        """Return the settings with which to start gossip, at first or after a pause."""
        return self._current

    def review(self, motion: Motion, *, gaining: bool) -> Start | None:
        """Return the settings to restart gossip with, or None if it should carry on as it is.

        The choice rests on the decay of the fixed-point residual. `gaining` says whether the job's
        residual or duality gap has fallen lately. If not, gossip goes back to its first step size
        and the relaxed update, whose convergence is proved. In `motion`, `residual` is the squared
        fixed-point residual summed over all edges, and `rounds` is the peers' mean count of rounds.
        """
        # In this norm, residuals under different step sizes compare.
        residual = math.sqrt(motion.residual / self._current.step_size)
        age = motion.rounds - self._rounds
        # An earlier residual of 0, or none yet (∞), gives a decay of 0, which counts as quick.
        decay = residual / self._residual if self._residual else 0.0
        rate = min(decay, 1.0) ** (1 / max(age, 1.0))  # the decay in one round
        start: Start | None = None
        if not gaining:
            start = None if self._current == self._initial else self._initial
        elif not self._current.anchored:
            start = replace(self._current, anchored=True) if rate > _SLOW_RATE else None
        elif rate < _QUICK_RATE:
            start = replace(self._current, anchored=False)
        elif decay < _SUFFICIENT_DECAY or age > _LONGEST_SHARE * motion.rounds:
            start = Start(self._balanced_step_size(motion), anchored=True)
        else:
            return None
        self._rounds, self._residual = motion.rounds, residual
        self._current = start or self._current
        return start

    def _balanced_step_size(self, motion: Motion) -> float:
        """Return the step size T · (‖Δprimal‖ / ‖Δdual‖)^½, within the limits on its change.

        On a log scale, that is halfway to the step size at which the primal and dual parts of the
        states would have moved equally far. `motion` holds the squares of both norms.
        """
        step_size, first = self._current.step_size, self._initial.step_size
        if motion.primal > 0 and motion.dual > 0:
            change = motion.primal**0.25 / motion.dual**0.25
            step_size *= min(max(change, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        return min(max(step_size, first / _LARGEST_DRIFT), first * _LARGEST_DRIFT)
