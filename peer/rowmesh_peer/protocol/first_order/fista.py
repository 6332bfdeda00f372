"""FISTA (Beck and Teboulle), for the lasso min ½‖r‖² + β penalty(x), where r = b − A x.

    y  = x + m (x − the x before)
    x⁺ = prox(y + t D Aᵀ(b − A y), β t D)

The momentum m starts afresh when it works against the step (O'Donoghue and Candès). D is the
preconditioner, and 1 / t an estimate of AᵀA's curvature along the steps. The one sum of a step is
AᵀA (x⁺ − x), from which Aᵀr and ‖r‖² follow. The multipliers are r itself.

β falls from where x is 0 to the job's own, which is 1. Under a noise bound σ, it is then steered
to where ‖r‖ = σ. With no penalty, the method finds the best fit within the bounds.
"""

import math

import numpy as np

from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.protocol.finish.program import Program
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.first_order.method import emptying_factor, relative_steps

# The estimate of the curvature falls by the first factor after each step. A step along which the
# curvature is greater is taken again, with the second factor times what it has shown.
_RELAXING, _MARGIN = 0.93, 1.3
# The least and the greatest factor by which β changes in one step.
_FALL, _RISE = 0.7, 1.3
# The factor by which the steering of β grows while it has too little effect, and its limit.
_GAIN_CHANGE, _MOST_GAIN = 1.5, 1e9
# How far β may stray from its first value, so that it neither overflows nor vanishes.
_RANGE = 1e30


class Fista:
    """A first-order `Method`, which starts from `rest`: the evaluation of the x nearest 0."""

    def __init__(self, sums: Sums, rest: Evaluation) -> None:
        self._sums, self._relative = sums, relative_steps(sums)
        self._take_up(rest)
        self._beta = self._first_beta = emptying_factor(sums, rest) or 1.0
        # Under a noise bound, β first falls as for a lasso, to a guess at where it will end.
        loss, regulariser = sums.job.problem.loss, sums.job.problem.regulariser
        self._likely_beta, self._falling = loss.first_softness(sums.scales, regulariser), True
        self._gain = 1.0  # the power of σ / ‖r‖ by which β is then steered
        self._curvature = 1.0  # in the preconditioned units, in which a column's norm is about 1
        self._change = self._product = np.zeros(rest.x.size)  # the last x⁺ − x, and AᵀA times it
        self._count = 1.0  # FISTA's own parameter, about half the steps since the momentum started
        self._momentum = 0.0

    def advance(self, steps: int) -> Program[Evaluation]:
        before = self._square - self._target**2
        for _ in range(steps):
            self._steer()
            yield from self._step()
        evaluation = yield from self._sums.probe(self._x, with_residual=True)
        self._take_up(evaluation)
        # Near the least possible residual, ‖r‖ hardly follows β, which must then move further.
        left = (self._square - self._target**2) / (before or math.inf)
        if left < 0:
            self._gain = max(self._gain / _GAIN_CHANGE**2, 1.0)
        elif 0.5 < left < 1 and not self._falling:
            self._gain = min(self._gain * _GAIN_CHANGE, _MOST_GAIN)
        return evaluation

    def _take_up(self, evaluation: Evaluation) -> None:
        """Go on from what the peers have measured, which drops the rounding of the updates."""
        sums, self._x, self._correlation = self._sums, evaluation.x, evaluation.correlation
        self._square = evaluation.scaled_residual**2
        self._target = sums.job.problem.loss.target(evaluation.term_size(sums.scales), sums.job.tol)

    def _steer(self) -> None:
        """Choose this step's β. The more momentum, the later ‖r‖ follows, so the gentler it is."""
        ratio = (
            self._target / math.sqrt(self._square) if min(self._square, self._target) > 0 else _RISE
        )
        self._falling &= self._beta > self._likely_beta and ratio < 1
        if self._falling or not self._sums.job.problem.loss.radius:
            self._beta = max(_FALL * self._beta, self._likely_beta)
            return
        change = min(max(self._gain * math.log(ratio), math.log(_FALL)), math.log(_RISE))
        beta = self._beta * math.exp(change / math.sqrt(self._count))
        self._beta = min(max(beta, self._first_beta / _RANGE), self._first_beta * _RANGE)

    def _step(self) -> Program[None]:
        x, momentum, regulariser = self._x, self._momentum, self._sums.job.problem.regulariser
        y, carried = x + momentum * self._change, momentum * self._product
        descent = self._relative * (self._correlation - carried)
        while True:
            t = 1 / self._curvature
            new = regulariser.prox(y + t * descent, self._beta * t * self._relative)
            change, step = new - x, new - y
            product = (yield from self._sums.product(change)) if change.any() else 0 * change
            length = float(step @ (weighted := step / self._relative))
            seen = float(step @ (product - carried)) / length if length else 0.0
            if not seen > self._curvature:
                break
            self._curvature = _MARGIN * seen
        if length:
            self._curvature *= _RELAXING
        self._square += float(change @ product) - 2 * float(change @ self._correlation)
        self._x, self._correlation = new, self._correlation - product
        self._change, self._product = change, product
        count = 0.0 if weighted @ change < 0 else self._count
        self._count = (1 + math.sqrt(1 + 4 * count**2)) / 2
        self._momentum = max(count - 1, 0.0) / self._count
