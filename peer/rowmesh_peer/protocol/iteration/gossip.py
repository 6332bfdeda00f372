"""Gossip, the default method: asynchronous ADMM for consensus along the edges of the graph.

    for each neighbour with a fresh message q_ji:   move z_ij towards q_ji, as `edges.py` says
    x_i ← step(mean_j z_ij, T / d_i)
    send q_ij = 2 x_i − z_ij to each neighbour

`step` is the proximal map of the peer's own problem. The step size is T = 1 / (m ρ), for m peers
and ADMM's penalty ρ. The mean and the degree d_i count only the links that are up, since a frozen
z_ij would hold the peer back for ever. It converges from any z, so nothing needs saving. A restart
begins a new *epoch*, which spreads with the messages and brings its own T; the root decides on it
in `root/restarts.py`. BLAS's `daxpy(x, y, a=a)` gives y + a x.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy, ddot

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.step import Stepper
from rowmesh_peer.protocol.iteration.edges import Edges, rescaled
from rowmesh_peer.protocol.model.job import Job, Timing
from rowmesh_peer.protocol.model.messages import Send, State

# A proximal step may err by this share of the change in its input, which vanishes in the limit.
_INEXACTNESS = 0.02
# A slow neighbour is waited for no longer than this many of a peer's own steps take.
_PATIENCE_STEPS = 4
# The weight of the latest step in the moving average of how long a step takes.
_SMOOTHING = 0.3
# A peer with no neighbour takes proximal steps, which gain from being long.
_LONE_STEP_FACTOR = 10.0
# Sums of squares are cut off here, so that the total over all peers is finite.
_LARGEST_SQUARE = 1e300


class Gossip:
    """One peer's ADMM iteration. Pass messages to `receive`, and call `advance` at the time `due`.

    Its equations are constraints if `enforced`, and otherwise cost ‖A x − b‖² / 2ε, where ε is the
    `softness`. `up` is the caller's live set of connected neighbours. An `incarnation` is a random
    number that changes when a peer restarts. `start` is the first value of x_i and of each z_ij.
    """

    def __init__(
        self,
        stepper: Stepper,
        job: Job,
        start: Vector,
        *,
        enforced: bool,
        incarnation: int,
        up: set[int],
        send: Send,
        timing: Timing,
        clock: Callable[[], float],
    ) -> None:
        self._stepper, self._peers, self._enforced = stepper, len(job.peers), enforced
        self._incarnation, self._up, self._send = incarnation, up, send
        self._timing, self._clock = timing, clock
        # x_i; the input v of the last step(v, t); and x_i at the last anchored restart.
        self.x = self._v = self._x_at_restart = start
        self.rounds = 0
        self.softness = 1.0  # ε, which the root may change
        # The newest epoch heard of, the one in which the last step ran, and the highest paused.
        # The peer stands still while the newest is no higher than the paused one, as at first.
        self._newest_epoch = self._current_epoch = self._paused_epoch = 0
        # T in the current epoch, T in the newest, and the t of the last step(v, t).
        self._step_size = self._next_step_size = self._t = 1.0
        self._anchored = False
        self._edges = Edges(start)
        self._fresh: dict[int, State] = {}  # each neighbour's newest message since the last step
        self._seen: dict[int, tuple[int, int]] = {}  # each neighbour's last incarnation and count
        # The times of the first fresh message and of the last step, which is −∞ to step at once.
        self._first_arrival = self._last_step = -math.inf
        self._step_seconds = 0.0  # a moving average of how long a step takes

    def start(self, epoch: int, step_size: float, anchored: bool) -> None:
        """Adopt a newer epoch from the next step on. A paused peer takes that step at once.

        The epoch has this step size T. If `anchored`, it uses Halpern's iteration, which averages
        each z_ij with its value at the epoch's start.
        """
        if epoch > self._newest_epoch:
            if self._newest_epoch <= self._paused_epoch:
                self._last_step = -math.inf
            self._newest_epoch, self._next_step_size, self._anchored = epoch, step_size, anchored

    def pause(self, epoch: int) -> None:
        """Stop stepping until an epoch after this one begins, and free the large arrays."""
        if self._paused_epoch < self._newest_epoch <= epoch:  # it was running, and now stops
            self._stepper.block.release()
            self._edges.drop_anchors()
        self._paused_epoch = max(self._paused_epoch, epoch)

    def receive(self, sender: int, state: State) -> None:
        """Keep a neighbour's message for the next step, unless it is a repeat or out of order."""
        incarnation, count = self._seen.get(sender, (0, 0))
        if state.incarnation == incarnation and state.count <= count:
            return
        self._seen[sender] = state.incarnation, state.count
        self.start(state.epoch, state.step_size, state.anchored)
        if not self._fresh:
            self._first_arrival = self._clock()
        self._fresh[sender] = state

    def link_changed(self, neighbour: int) -> None:
        """Drop this neighbour's unused message, and step at once if its link has come up."""
        self._fresh.pop(neighbour, None)
        if neighbour in self._up:
            self._last_step = -math.inf

    @property
    def due(self) -> float:
        """When to step: once every neighbour has sent a message, or soon after the first has.

        If none does, the peer steps after an idle period, which makes up for lost messages.
        """
        if self._newest_epoch <= self._paused_epoch:
            return math.inf
        if self._peers == 1 or (self._fresh and len(self._fresh) >= len(self._up)):
            return -math.inf
        if self._fresh and self._last_step > -math.inf:
            for_slow_steps = _PATIENCE_STEPS * self._step_seconds
            return self._first_arrival + self._timing.patience + for_slow_steps
        return self._last_step + self._timing.idle

    def advance(self) -> None:
        """Run one round: update each z_ij, take the proximal step, and send each 2 x_i − z_ij."""
        began, edges, neighbours = self._clock(), self._edges, sorted(self._up)
        restarting = self._current_epoch < self._newest_epoch and self._anchored
        if self._current_epoch < self._newest_epoch:
            self._enter_epoch()
        # A neighbour that has not heard of this epoch yet has used another step size.
        fresh = {
            neighbour: rescaled(state.vector, self.x, self._step_size / state.step_size)
            for neighbour, state in self._fresh.items()
        }
        self._fresh.clear()
        if restarting:
            edges.restart(fresh)
        else:
            for neighbour, q in fresh.items():
                edges.update(neighbour, q)
        if neighbours:
            share = 1 / len(neighbours)
            self._proximal_step(edges.mean(neighbours, share), self._step_size * share)
        else:
            self._proximal_step(self.x, self._step_size * _LONE_STEP_FACTOR)
        if restarting:
            self._x_at_restart = self.x
        self.rounds += 1
        header = self._newest_epoch, self._step_size, self._incarnation, self.rounds
        for neighbour in neighbours:
            q = daxpy(self.x, -edges[neighbour], a=2.0)
            self._send(neighbour, State(*header, q, self._anchored))
        self._last_step = self._clock()
        self._step_seconds += _SMOOTHING * (self._last_step - began - self._step_seconds)

    def multipliers(self) -> Vector:
        """Return the multipliers of this peer's rows, ν_i = λ_i / (m t), for the last step(v, t).

        λ_i are that step's own multipliers. With t = T / d_i, this is ρ d_i λ_i.
        """
        return self._stepper.multipliers() / (self._peers * self._t)

    def motion(self) -> Vector:
        """Return this peer's terms of the four sums from which the root decides on restarts.

        They are its rounds over the number of peers; Σ_j ‖q_ji − z_ij‖²; and the squared primal and
        dual change of its z_ij since the last anchored restart.
        """
        squares = self._edges.motion(sorted(self._up), self.x - self._x_at_restart)
        return np.fmin([self.rounds / self._peers, *squares], _LARGEST_SQUARE)

    def _enter_epoch(self) -> None:
        """Switch to the newest epoch: drop the anchors, and convert the states to its step size."""
        factor = self._next_step_size / self._step_size
        self._edges.drop_anchors()
        self._edges.rescale(self.x, factor)
        # Convert the last step's input too. Otherwise the rescaling would count as a change in it,
        # and allow the next step an error far above the residual.
        self._v = rescaled(self._v, self.x, factor)
        self._current_epoch, self._step_size = self._newest_epoch, self._next_step_size

    def _proximal_step(self, v: Vector, t: float) -> None:
        """Set x_i ← step(v, t), to an accuracy in proportion to the change in v since last time."""
        moved = v - self._v
        # The first step has no earlier v, so the likely length of a solution stands in.
        change = math.sqrt(ddot(moved, moved)) if self.rounds else self._stepper.solution_norm
        slack = _INEXACTNESS * change
        # Each peer has 1 / m of the penalty, so in step(v, t) the rows cost m t ‖r‖² / 2ε.
        softness = 0.0 if self._enforced else self.softness / (self._peers * t)
        self.x, self._v, self._t = self._stepper.step(v, t, softness, slack), v, t
