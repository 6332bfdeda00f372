"""The primal-dual hybrid gradient method, with the anchor and the restarts of PDLP and HPR-LP.

For the preconditioner D, and steps τ and s with τ s ‖A D^½‖² < 1, one step is

    x⁺ = prox(x + τ D Aᵀν, τ D)
    ν⁺ = shrink(ν + s (b − A (2 x⁺ − x)))

where shrinking does nothing under A x = b. The next (x, ν) is the reflection 2 (x⁺, ν⁺) − (x, ν),
averaged with the *anchor*, the point of the last restart, as in Halpern's iteration. At each
restart, the ratio s / τ is moved towards that of the distances which ν and x have covered.

The peers keep only the anchor's multipliers ν⁰. Every later ν is a combination of ν⁰, the anchor's
residual r⁰ and some A z. The root follows that combination, so a step takes only one product.
"""

import math
from dataclasses import dataclass

import numpy as np

from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.program import Program
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.first_order.method import relative_steps

# The power method underestimates ‖A D^½‖², so its result is multiplied by a margin.
_POWER_STEPS, _MARGIN = 10, 1.1
# Restart once a step is the first share of the first one since the last restart; or the second
# share, and growing again; or once the third share of the whole run has passed since then.
_SUFFICIENT, _NECESSARY, _LONGEST = 0.2, 0.8, 0.2
_SHORTEST_RUN = 5
# A restart moves s / τ this share of the way, on a log scale, and by at most this factor squared.
_ADAPTING, _LARGEST_CHANGE = 0.7, 100.0
_LARGEST_DRIFT = 1e12


@dataclass(frozen=True, eq=False)
class _Multipliers:
    """ν = kept · ν⁰ + gain · r⁰ − A z, with g = Aᵀν."""

    kept: float
    gain: float
    z: Vector
    g: Vector

    def blend(self, share: float, other: "_Multipliers", its_share: float) -> "_Multipliers":
        """share · self + its_share · other."""
        return _Multipliers(
            share * self.kept + its_share * other.kept,
            share * self.gain + its_share * other.gain,
            share * self.z + its_share * other.z,
            share * self.g + its_share * other.g,
        )

    def length(self, anchor: Evaluation) -> float:
        """‖ν‖, from the anchor's totals; or 0 if it is lost in their rounding."""
        overlap = anchor.dual_objective - anchor.columns.g_dot_x  # ν⁰ᵀr⁰
        known = self.kept * anchor.g + self.gain * anchor.correlation  # Aᵀ(ν + A z)
        terms = (
            (self.kept * anchor.nu_norm) ** 2,
            (self.gain * anchor.scaled_residual) ** 2,
            2 * self.kept * self.gain * overlap,
            -float(self.z @ (known + self.g)),
        )
        square = sum(terms)
        return math.sqrt(square) if square > 64 * EPSILON * sum(map(abs, terms)) else 0.0


class PrimalDual:
    """A first-order `Method`, which starts from `rest`: the evaluation of the x nearest 0."""

    def __init__(self, sums: Sums, rest: Evaluation) -> None:
        self._sums, self._relative = sums, relative_steps(sums)
        self._curvature = 0.0  # at least ‖A D^½‖², once that is measured
        self._weight = self._first_weight = 1.0  # the square root of s / τ
        self._steps = 0
        self._restart_from(rest, _Multipliers(0.0, 0.0, 0 * rest.x, 0 * rest.x))

    def _restart_from(self, anchor: Evaluation, nu: _Multipliers) -> None:
        self._anchor, self._x, self._nu, self._first_nu = anchor, anchor.x, nu, nu
        self._run, self._first_size, self._last_size = 0, 0.0, math.inf
        self._sums.ledger.anchor = anchor.tag

    def advance(self, steps: int) -> Program[Evaluation]:
        if not self._curvature:
            yield from self._choose_steps()
        for left in reversed(range(steps)):
            x, nu, size = yield from self._step()
            self._steps, self._run = self._steps + 1, self._run + 1
            restarting = self._is_time_to_restart(size)
            if restarting or not left:
                evaluation = yield from self._evaluate(x, nu)
            if restarting:
                self._adapt_weight(x, nu)
                self._restart_from(evaluation, _Multipliers(1.0, 0.0, 0 * x, evaluation.g))
                continue
            share = self._run / (self._run + 1)
            self._x = share * (2 * x - self._x) + (1 - share) * self._anchor.x
            self._nu = nu.blend(2.0, self._nu, -1.0).blend(share, self._first_nu, 1 - share)
        return evaluation

    def _choose_steps(self) -> Program[None]:
        """Measure ‖A D^½‖², and choose the s at which one step makes Aᵀν about a weight in size."""
        root, weights = np.sqrt(self._relative), self._sums.job.problem.regulariser.weights
        v = np.random.default_rng(0).standard_normal(root.size)
        for _ in range(_POWER_STEPS):
            v = root * (yield from self._sums.product(root * v / (norm(v) or 1.0)))
        self._curvature = _MARGIN * norm(v) or 1.0
        pull = float(np.abs(root * self._anchor.correlation).max())
        if weights.any() and pull:
            s = float(np.median((root * weights)[weights > 0])) / pull
        else:  # for the l2 norm, Aᵀν is to be x itself
            s = float(np.median(self._relative)) / self._curvature
        self._weight = self._first_weight = s * math.sqrt(self._curvature)

    def _step(self) -> Program[tuple[Vector, _Multipliers, float]]:
        """x⁺ and ν⁺, and how far they are from x and ν in the method's own norm."""
        problem, anchor, x, nu = self._sums.job.problem, self._anchor, self._x, self._nu
        tau, s = (self._weight**side / math.sqrt(self._curvature) for side in (-1, 1))
        new_x = problem.regulariser.prox(x + tau * self._relative * nu.g, tau * self._relative)
        reach = 2 * new_x - x - anchor.x
        product = yield from self._sums.product(reach)
        if (length := self._square(reach)) > 0:  # the power method may have missed a direction
            self._curvature = max(self._curvature, _MARGIN * float(reach @ product) / length)
        residual = _Multipliers(0.0, 1.0, reach, anchor.correlation - product)
        share = problem.loss.dual_shrinkage(s, nu.blend(1.0, residual, s).length(anchor))
        dx, dnu = new_x - x, nu.blend(share - 1, residual, share * s)
        square = self._square(dx) / tau + dnu.length(anchor) ** 2 / s + 2 * float(dnu.g @ dx)
        return new_x, nu.blend(1.0, dnu, 1.0), math.sqrt(max(square, 0.0))

    def _is_time_to_restart(self, size: float) -> bool:
        """Decide by the `size` of this step, and remember it."""
        first = self._first_size = self._first_size or size
        growing, self._last_size = size > self._last_size, size
        decayed = size < (_NECESSARY if growing else _SUFFICIENT) * first
        return self._run >= _SHORTEST_RUN and (decayed or self._run > _LONGEST * self._steps)

    def _adapt_weight(self, x: Vector, nu: _Multipliers) -> None:
        primal = math.sqrt(self._square(x - self._anchor.x))
        dual = nu.blend(1.0, self._first_nu, -1.0).length(self._anchor)
        if dual:  # if x has not moved at all, it waits for ν, which should hurry
            change = (
                (dual / primal / self._weight) ** _ADAPTING if primal else _LARGEST_CHANGE**0.25
            )
            weight, first = self._weight * _clipped(change, _LARGEST_CHANGE), self._first_weight
            self._weight = first * _clipped(weight / first, _LARGEST_DRIFT)

    def _evaluate(self, x: Vector, nu: _Multipliers) -> Program[Evaluation]:
        """Have the peers form ν. They know the residual of x, which is r⁰ − A (x − x⁰)."""
        u, base = nu.gain * (x - self._anchor.x) - nu.z, self._anchor.tag
        gains = min(max(nu.kept, -1.0), 1.0), nu.gain  # only rounding takes the first beyond ±1
        return self._sums.probe(x, base=base, u=u, with_residual=True, gains=gains)

    def _square(self, change: Vector) -> float:
        """The squared length of a change in x, in the preconditioned units."""
        return float(change @ (change / self._relative))


def _clipped(factor: float, most: float) -> float:
    return min(max(factor, 1 / most), most)
