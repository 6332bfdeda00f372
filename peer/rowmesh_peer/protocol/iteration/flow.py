"""The paper's subgradient flow, discretised with step h. Each peer waits only for its neighbours.

    y_i⁺ = step(y_i − h Σ_j φ_ij, h k(t))
    φ_ij ← clip(φ_ij + (ȳ_i − ȳ_j) / (2 h d_max), −1, 1)        ȳ = 2 y⁺ − y

`step` is the proximal map of the penalty on the peer's equations, k(t) its weight, and d_max is
the graph's largest degree. φ_ij is the selection from sgn(y_i − y_j). Keeping it as state is what
stops the chatter of explicit Euler. Both ends compute it from the same two vectors, so φ_ij = −φ_ji
exactly (the paper's Assumption 1).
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
    """Return k(t), the weight of the l1 norm against the consensus term Σ_j sgn(y_i − y_j).

    It is 0 for the paper's Theorem 1, which seeks any solution; constant for Theorem 2, which has
    one peer; and δ̄ / (t + 1) + δ for Theorem 3.
    """
    if job.problem.penalty.constant:
        return 0.0
    return 1.0 if len(job.peers) == 1 else job.delta_bar / (t + 1) + job.delta


class Flow:
    """One peer's estimate y_i and edge signs φ_ij. Call `move`, then `couple`, in turn.

    y_i(0) is the point nearest to `start` that meets the peer's equations: by default A_i⁺ b_i.
    """

    def __init__(
        self, stepper: Stepper, neighbours: Sequence[int], job: Job, start: Vector | None = None
    ) -> None:
        # `stepper.step` starts its search from its last multipliers, which `forget` clears. With a
        # weight of 0, that step is the projection on the peer's equations.
        self._stepper, self._job = stepper, job
        stepper.forget()
        self.y = stepper.step(np.zeros(job.columns) if start is None else start, 0.0)
        stepper.forget()
        self.phi = np.zeros((len(neighbours), job.columns))  # a row for each neighbour
        self.steps = 0
        self._extrapolated = self.y  # ȳ_i
        self._threshold = 0.0  # h k(t) in the last step
        # h for each neighbour, and 1 / (2 h d_max). They are arrays, since NumPy takes longer to
        # convert a number than to do a short sum.
        self._step_sizes = np.full(len(neighbours), job.step)
        self._dual_step_size = np.array(1 / (2 * job.step * max(1, job.widest)))

    @property
    def time(self) -> float:
        """The time t of the continuous flow that the steps have reached."""
        return self.steps * self._job.step

    def move(self) -> Vector:
        """Set y_i⁺ = step(y_i − h Σ_j φ_ij, h k(t)), and return ȳ_i = 2 y_i⁺ − y_i to be sent."""
        self._threshold = self._job.step * gain(self._job, self.time)
        moved = self._stepper.step(self.y - self._step_sizes.dot(self.phi), self._threshold)
        self._extrapolated, self.y = moved + moved - self.y, moved
        self.steps += 1
        return self._extrapolated

    def couple(self, theirs: Sequence[Vector]) -> None:
        """Set φ_ij ← clip(φ_ij + (ȳ_i − ȳ_j) / (2 h d_max), −1, 1), given each ȳ_j of this step."""
        if theirs:
            pull = (self._extrapolated - np.array(theirs)) * self._dual_step_size
            self.phi = np.minimum(np.maximum(self.phi + pull, _LOW), _HIGH)

    def multipliers(self) -> Vector:
        """Return ν_i = λ_i / (m h k) for m peers, where λ_i are the last step's multipliers.

        At a fixed point the φ_ij cancel over the network, so Σ A_iᵀν_i is a subgradient of the
        norm.
        """
        scale = len(self._job.peers) * self._threshold
        return self._stepper.multipliers() * (1 / scale if scale else 0.0)


class Lockstep:
    """Runs a Flow in synchronous rounds over links that lose messages, with Gossip's interface.

    An *epoch* is one run from t = 0, which the root begins. A neighbour can be one step behind, so
    a message carries the last two values of ȳ_i. If the graph is bipartite, the two sides take
    turns: each receives two steps, takes two and sends two. The numbers are the same, in half the
    messages. A state's `count` is its sender's steps, its `vector` that step's ȳ, and `earlier` the
    ȳ of the step before. Epoch 0 means that the flow has not been started.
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
        self._neighbours, self._side = job.graph[me], _bipartite_side(job, me)
        self._new_flow = partial(Flow, stepper, self._neighbours, job, start)
        self._send, self._timing, self._clock = send, timing, clock
        self.flow = self._new_flow()
        self.rounds = 0  # steps in all epochs together
        self._epoch = self._flow_epoch = 0  # the newest heard of, and the one that `flow` runs
        self._received: dict[int, State] = {}  # each neighbour's newest state, until it is used up
        self._extrapolated: Vector | None = None  # the latest ȳ_i, once this epoch has one
        self._earlier: Vector | None = None  # the ȳ_i before that
        self._last_sent = -math.inf

    @property
    def x(self) -> Vector:
        """This peer's estimate of the solution, which the paper calls y_i."""
        return self.flow.y

    def start(self, epoch: int, step_size: float, anchored: bool) -> None:
        """Restart from t = 0 if this epoch is new. The other arguments matter only to gossip."""
        if epoch > self._epoch:
            self._epoch, self._received, self._extrapolated = epoch, {}, None

    def pause(self, epoch: int) -> None:
        """Do nothing: the flow keeps running when the root asks gossip to pause."""

    def receive(self, sender: int, state: State) -> None:
        """Keep a neighbour's state if it is of this peer's current step or of the next."""
        self.start(state.epoch, state.step_size, state.anchored)
        lead = state.count - (self.flow.steps if self._flow_epoch == self._epoch else 0)
        # A state of the current step must not replace one that is kept, which may be of the next.
        useful = lead == 1 or (lead == 0 and sender not in self._received)
        if state.epoch == self._epoch and useful:
            if state.earlier is None and state.count > 1:
                raise WireError("a state of the flow lacks the step before it")
            self._received[sender] = state

    def link_changed(self, neighbour: int) -> None:
        """Have the last state sent again at once, since the link may have lost it."""
        self._last_sent = -math.inf

    @property
    def due(self) -> float:
        """When to call `advance`: at once if a step is possible, or else when a resend is due."""
        if not self._epoch:
            return math.inf
        return -math.inf if self._may_move() else self._last_sent + self._timing.idle

    def advance(self) -> None:
        """Take a step if all neighbours have, and send the latest state, be it new or a repeat."""
        if self._may_move():
            self._move()
            if self.flow.steps % 2 == self._side and self.flow.steps > 1:
                # On a bipartite graph, side 0 holds back its even steps and side 1 its odd ones, to
                # send each with the next. Everyone sends step 1, or the turns could not begin.
                return
        assert self._extrapolated is not None
        # The flow has no use for gossip's step size, incarnation and anchoring.
        state = State(
            self._epoch, 1.0, 0, self.flow.steps, self._extrapolated, False, self._earlier
        )
        for neighbour in self._neighbours:
            self._send(neighbour, state)
        self._last_sent = self._clock()

    def multipliers(self) -> Vector:
        """Return the multipliers of this peer's rows, as the flow's last step estimates them."""
        return self.flow.multipliers()

    def motion(self) -> Vector:
        """Return zeros in place of the figures from which the root decides gossip's restarts."""
        return np.zeros(4)

    def _move(self) -> None:
        """Update φ from the neighbours' ȳ_j of this step, or begin a new epoch; then step."""
        if self._flow_epoch < self._epoch:
            self.flow, self._flow_epoch = self._new_flow(), self._epoch
        else:
            theirs = []
            for neighbour in self._neighbours:
                state = self._received[neighbour]
                # A neighbour that is a step ahead has also sent this step's value. Its newer one
                # stays for the next step.
                if state.count > self.flow.steps and state.earlier is not None:
                    theirs.append(state.earlier)
                else:
                    theirs.append(self._received.pop(neighbour).vector)
            self.flow.couple(theirs)
        self._earlier, self._extrapolated = self._extrapolated, self.flow.move()
        self.rounds += 1

    def _may_move(self) -> bool:
        """Tell whether a new epoch has begun, or every neighbour's state has arrived."""
        return self._flow_epoch < self._epoch or len(self._received) == len(self._neighbours)


def _bipartite_side(job: Job, me: int) -> int | None:
    """Return this peer's colour, 0 or 1, in a two-colouring of the graph; None if there is none."""
    sides, queue = {job.root: 0}, [job.root]
    for peer in queue:
        for neighbour in job.graph[peer]:
            if neighbour not in sides:
                sides[neighbour] = 1 - sides[peer]
                queue.append(neighbour)
            elif sides[neighbour] == sides[peer]:
                return None
    return sides[me]
