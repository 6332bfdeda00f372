"""The paper's updates on a network, with step h and each peer in step with its neighbours only.

    y_i⁺ = step(y_i − h Σ_j φ_ij, h k(t))
    φ_ij ← clip(φ_ij + (ȳ_i − ȳ_j) / (2 h d_max), −1, 1)        ȳ = 2 y⁺ − y

φ_ij is the selection from sgn(y_i − y_j). Keeping it as state is what stops the chatter of explicit
Euler. Both ends compute it from the same two vectors, so φ_ij = −φ_ji exactly (Assumption 1).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import WireError
from rowmesh_peer.numerics.step import Stepper
from rowmesh_peer.protocol.model.job import Job, Timing
from rowmesh_peer.protocol.model.messages import Send, State

_LOW, _HIGH = np.array(-1.0), np.array(1.0)


def gain(job: Job, t: float) -> float:
    """k(t): none for Theorem 1, constant for Theorem 2, and δ̄ / (t + 1) + δ for Theorem 3."""
    if job.problem.penalty.constant:
        return 0.0
    return 1.0 if len(job.peers) == 1 else job.delta_bar / (t + 1) + job.delta


class Flow:
    """One peer's y_i and φ_ij. Call `move`, then `couple`, in turn.

    y_i(0) is the point nearest to `start` that meets the peer's equations: by default A_i⁺ b_i.
    """

    def __init__(
        self, stepper: Stepper, neighbours: Sequence[int], job: Job, start: Vector | None = None
    ) -> None:
        self._stepper, self._job = stepper, job
        stepper.forget()
        self.y = stepper.step(np.zeros(job.columns) if start is None else start, 0.0)
        stepper.forget()
        self.phi = np.zeros((len(neighbours), job.columns))  # a row for each neighbour
        self.steps = 0
        self._ahead = self.y
        self._shrink = 0.0
        # Arrays, since NumPy takes longer to convert a number than to do a short sum.
        self._lengths = np.full(len(neighbours), job.step)
        self._rate = np.array(1 / (2 * job.step * max(1, job.widest)))

    @property
    def time(self) -> float:
        return self.steps * self._job.step

    def move(self) -> Vector:
        """Take one step, and return ȳ_i for the neighbours."""
        self._shrink = self._job.step * gain(self._job, self.time)
        moved = self._stepper.step(self.y - self._lengths.dot(self.phi), self._shrink)
        self._ahead, self.y = moved + moved - self.y, moved
        self.steps += 1
        return self._ahead

    def couple(self, theirs: Sequence[Vector]) -> None:
        """Update each φ_ij from that neighbour's ȳ_j of the same step."""
        if theirs:
            pull = (self._ahead - np.array(theirs)) * self._rate
            self.phi = np.minimum(np.maximum(self.phi + pull, _LOW), _HIGH)

    def multipliers(self) -> Vector:
        """At rest the φ cancel, so Σ A_iᵀλ_i / (m h k) is a subgradient of the norm."""
        scale = len(self._job.peers) * self._shrink
        return self._stepper.multipliers() * (1 / scale if scale else 0.0)


class Lockstep:
    """Runs a Flow over links that lose messages. A new epoch starts it again from t = 0.

    A neighbour can be one step behind, so a state carries the last two. If the peers fall into two
    sides with every edge between them, the sides take turns: each hears two steps, takes two and
    sends two. The numbers are the same, in half the messages.
    """

    def __init__(
        self,
        stepper: Stepper,
        job: Job,
        me: int,
        start: Vector,
        *,
        send: Send,
        timing: Timing,
        clock: Callable[[], float],
    ) -> None:
        self._neighbours, self._side = job.graph[me], _side(job, me)
        self._new_flow = partial(Flow, stepper, self._neighbours, job, start)
        self._send, self._timing, self._clock = send, timing, clock
        self.flow = self._new_flow()
        self.rounds = 0
        self._epoch = self._begun = 0
        self._heard: dict[int, State] = {}  # each neighbour's newest, while it is of use
        self._ahead: Vector | None = None
        self._earlier: Vector | None = None
        self._spoke = -math.inf

    @property
    def x(self) -> Vector:
        return self.flow.y

    def start(self, epoch: int, step_size: float, anchored: bool) -> None:
        if epoch > self._epoch:
            self._epoch, self._heard, self._ahead = epoch, {}, None

    def pause(self, epoch: int) -> None:
        """The flow gets no help from the finish, so it has nothing to rest for."""

    def receive(self, sender: int, state: State) -> None:
        self.start(state.epoch, state.step_size, state.anchored)
        lead = state.count - (self.flow.steps if self._begun == self._epoch else 0)
        if state.epoch == self._epoch and (lead == 1 or (lead == 0 and sender not in self._heard)):
            if state.earlier is None and state.count > 1:
                raise WireError("a state of the flow lacks the step before it")
            self._heard[sender] = state

    def link_changed(self, neighbour: int) -> None:
        self._spoke = -math.inf

    @property
    def due(self) -> float:
        if not self._epoch:
            return math.inf
        return -math.inf if self._may_move() else self._spoke + self._timing.idle

    def advance(self) -> None:
        """Take a step if all neighbours have; or else repeat the last, which may have been lost."""
        if self._may_move():
            self._move()
            if self.flow.steps % 2 == self._side and self.flow.steps > 1:
                return
        assert self._ahead is not None
        state = State(self._epoch, 1.0, 0, self.flow.steps, self._ahead, False, self._earlier)
        for neighbour in self._neighbours:
            self._send(neighbour, state)
        self._spoke = self._clock()

    def multipliers(self) -> Vector:
        return self.flow.multipliers()

    def motion(self) -> Vector:
        """The flow has no restarts to measure anything for."""
        return np.zeros(4)

    def _move(self) -> None:
        if self._begun < self._epoch:
            self.flow, self._begun = self._new_flow(), self._epoch
        else:
            theirs = []
            for neighbour in self._neighbours:
                state = self._heard[neighbour]
                if state.count > self.flow.steps and state.earlier is not None:
                    theirs.append(state.earlier)
                else:
                    theirs.append(self._heard.pop(neighbour).vector)
            self.flow.couple(theirs)
        self._earlier, self._ahead = self._ahead, self.flow.move()
        self.rounds += 1

    def _may_move(self) -> bool:
        return self._begun < self._epoch or len(self._heard) == len(self._neighbours)


def _side(job: Job, me: int) -> int | None:
    """0 or 1, if the graph is bipartite."""
    sides, queue = {job.root: 0}, [job.root]
    for peer in queue:
        for neighbour in job.graph[peer]:
            if neighbour not in sides:
                sides[neighbour] = 1 - sides[peer]
                queue.append(neighbour)
            elif sides[neighbour] == sides[peer]:
                return None
    return sides[me]
