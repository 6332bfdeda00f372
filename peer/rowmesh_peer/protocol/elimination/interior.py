"""Mehrotra's predictor-corrector method, with each member keeping the variables of its columns.

    minimise Σ cost·parts over parts ≥ 0, where x = Σ signs·parts and A x = b

If `soft`, ½‖A x − b‖² is charged instead of the equations. A step takes a factor and three sums.
"""

import math
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.protocol.elimination.exchange import Steps
from rowmesh_peer.protocol.elimination.refinement import meet
from rowmesh_peer.protocol.elimination.system import System

_STEPS = 200
# The method has stalled after this many steps that do not lower its error by a tenth.
# With an answer proved already, it gives up sooner.
_FRUITLESS, _FRUITLESS_IF_PROVED = 12, 3
# An error above this after so many steps shows that the optimum lies far beyond the start, as it
# may in an ill-conditioned fit. The method then starts again, this much wider.
_CRAWLING, _WIDER = 1e-2, 1e4
# The relative gap at which the nonzeros are first read off, and how much lower each later one is.
_FIRST_GAP, _FURTHER, _READINGS = 5e-10, 1e-2, 3
# A step pays this share of the price for the square of each move (a proximal term), which caps θ.
# The factor is regularised in proportion to the largest θ of a row, so a larger θ would hide the
# columns that x needs only a little of. The drag lets Aᵀy pass its bounds for as long as x moves,
# so it is eased if nothing else holds the method up.
_DRAG, _LEAST_DRAG = 1e-4, 1e-10
# When time is short, the root is shown the iterate this often, in case it is the last.
_REPORT = 3
# A step is refined once if the residual is no longer this far below the gap, and up to so many
# times if it is above the gap.
_LAGGING, _REFINEMENTS = 3e-2, 8


@dataclass(frozen=True, eq=False)
class _Direction:
    parts: Dense
    slack: Dense
    y: Vector


class Path:
    """The iterates. `signs` has a row for each part, as has `cost` if the parts differ in it."""

    def __init__(
        self,
        system: System,
        b: Vector,
        signs: Dense,
        cost: Vector,
        *,
        soft: bool = False,
        dragged: bool = True,
    ) -> None:
        self._system, self._b, self._signs, self._cost, self._soft = system, b, signs, cost, soft
        self.y, self.g = np.zeros(b.size), np.zeros(signs.shape[1])  # with g = Aᵀy
        self._drag = _DRAG if dragged and not soft else _LEAST_DRAG
        self._least, self._wanted = math.inf, _FIRST_GAP
        self._steps = self._gained = self._readings = 0

    @property
    def x(self) -> Vector:
        return np.asarray((self._signs * self._parts).sum(axis=0))

    @property
    def came_near(self) -> bool:
        return self._least <= _CRAWLING

    @property
    def was_held_back(self) -> bool:
        return self._drag < _DRAG

    def start(self, x: Vector, prices: Vector) -> Steps[None]:
        """Begin near x, with the slacks at `prices`, well inside the bounds."""
        system = self._system
        (value,) = yield from system.total(system.dot(prices, np.abs(x)))
        self._prices, self._size = prices, value / system.used or 1.0
        self._parts = np.maximum(self._signs * x, 0.0) + self._size / prices
        self._slack = np.maximum(np.tile(prices, (len(self._signs), 1)), self._cost)
        self._wider = [(_WIDER * self._parts, _WIDER * self._slack)] * self._soft
        self._free = (np.atleast_2d(self._cost) == 0).all(axis=0) & (len(self._signs) > 1)
        self._cost = np.where(self._free, prices, self._cost)
        self._best = self._parts, self._slack, self.y, self.g, self._cost

    def next_signs(self) -> Steps[Vector | None]:
        """Go on until the gap is small, and give the signs that x is heading for.

        Each further call comes nearer to the optimum first. None means that there is no more to
        be had.
        """
        hasty = self._system.proved and self._readings > 0
        self._readings += 1
        while self._readings <= _READINGS:
            d = yield from self._predict()
            if self._error < 0.9 * self._least:
                self._least, self._gained = self._error, self._steps
                self._best = self._parts, self._slack, self.y, self.g, self._cost
            if self._wider and self._steps == _FRUITLESS and self._least > _CRAWLING:
                self._parts, self._slack = self._wider.pop()
                self.y, self.g, self._least, self._steps = 0 * self.y, 0 * self.g, math.inf, 0
                continue
            patience = _FRUITLESS_IF_PROVED if hasty else _FRUITLESS
            stalled = self._steps - self._gained >= patience or self._steps >= _STEPS
            if stalled and self._error > self._least:
                self._parts, self._slack, self.y, self.g, self._cost = self._best
                d = yield from self._predict()
            if stalled or self._error <= self._wanted:
                self._wanted = _FURTHER * self._error
                self._readings += stalled * _READINGS
                # Of a part and its slack, the predictor takes one to zero and leaves the other.
                kept = d.parts / self._parts > d.slack / self._slack
                return np.where(self._free, np.sign(self.x), (self._signs * kept).sum(axis=0))
            if hasty and self._lagging:  # further steps are dear, and show little
                break
            yield from self._correct(d)
            if self._late and not self._system.proved and self._steps % _REPORT == 0:
                yield from self._system.offer(self.x, self.y, polished=False)
        return None

    def entry_costs(self, direction: Vector) -> Vector:
        """The slack of the part that would move each entry of x this way; infinite if none can."""
        return np.asarray(np.where(self._signs * direction > 0, self._slack, np.inf).min(axis=0))

    def _predict(self) -> Steps[_Direction]:
        """Factor, measure the error, and find Newton's direction to the optimum."""
        system, parts, slack = self._system, self._parts, self._slack
        drag = self._drag * self._prices / np.maximum(parts, self._size / self._prices)
        self._theta = 1 / (slack / parts + drag)
        self._h = 1 / self._theta.sum(axis=0)
        system.factor(1 / self._h, soft=self._soft)
        self._residual = r = self._b - system.times(self.x) - self._soft * self.y
        self._excess = self._cost - self._signs * self.g - slack
        change = -parts * slack
        f = self._right(change)
        figures: list[SupportsFloat] = [
            system.dot(parts, slack),
            system.dot(self._prices, parts.sum(axis=0)),
            system.dot(np.abs(self._excess), parts),
            r @ r,
            self._b @ self._b,
        ]
        over = ((self._signs * self.g - self._cost) / self._prices).max(initial=0.0)
        totals = yield from system.exchange(figures, [over, system.late], [(f, r)])
        self._late = bool(totals.peaks[1])
        self._products, value, excess, miss, size = totals.sums.tolist()
        self._gap = self._products / (value + self._size)
        self._miss = math.sqrt(miss / (size or 1.0))
        self._lagging = not self._soft and self._miss > _LAGGING * self._gap
        held = max(self._gap, self._miss) < _FIRST_GAP < totals.peaks[0]
        if held and self._steps > self._gained + 2 and self._drag > 2 * _LEAST_DRAG:
            self._drag, self._gained = self._drag / 100, self._steps
        self._error = max(self._gap, self._miss, excess / (value + self._size), totals.peaks[0])
        return self._direction(change, f, *system.expand(f, r, totals.shared[0]))

    def _correct(self, d: _Direction) -> Steps[None]:
        """Aim at the central path, as near to the optimum as the predictor has shown to be safe."""
        system, parts, slack, r = self._system, self._parts, self._slack, self._residual
        change = -parts * slack - d.parts * d.slack
        # The right-hand side depends on what this sum will show, so both its pieces are solved for.
        f, centring = (
            self._right(change),
            -self._h * (self._signs * self._theta / parts).sum(axis=0),
        )
        pairs = (d.parts, slack), (parts, d.slack), (d.parts, d.slack)
        totals = yield from system.exchange(
            [system.dot(*pair) for pair in pairs], self._falls(d), [(f, r), (centring, 0 * r)]
        )
        primal, dual = self._lengths(totals.peaks, 1.0)
        by_parts, by_slack, by_both = totals.sums.tolist()
        left = 1 + (primal * by_parts + dual * by_slack + primal * dual * by_both) / self._products
        left = min(max(left, 0.0), 1.0)
        # A gap far below the residual would shut out the columns that are needed to remove it.
        shrink = max(left * left * left, min(0.5, self._miss / self._gap))
        centre = shrink * self._products / (system.used * len(parts))
        f = f + centre * centring
        x, y = system.expand(f, r, totals.shared[0] + centre * totals.shared[1])
        d, missed = self._direction(change + centre, f, x, y), r - system.times(x)
        g, totals = yield from system.transposed(y, [missed @ missed, r @ r], self._falls(d))
        if self._lagging and totals.sums[0] > 1e-2 * totals.sums[1]:
            steps = _REFINEMENTS if self._miss > self._gap else 1
            more = yield from meet(system, 0 * x, missed, gain=1e-2, steps=steps)
            d = self._direction(change + centre, f, x + more.x, y + more.y)
            g, totals = yield from system.transposed(d.y, peaks=self._falls(d))
        primal, dual = self._lengths(totals.peaks, 1 - min(max(self._gap, 1e-4), 1e-2))
        self._parts, self._slack = parts + primal * d.parts, slack + dual * d.slack
        self.y, self.g = self.y + dual * d.y, self.g + dual * g
        self._steps += 1
        # A cost of 0 would let both parts grow without end, so it is only approached.
        self._cost = np.minimum(self._cost, np.where(self._free, self._gap * self._prices, np.inf))

    def _right(self, change: Dense) -> Vector:
        """The f that asks for this change in parts·slack."""
        moves = self._signs * self._theta * (change / self._parts - self._excess)
        return np.asarray(-self._h * moves.sum(axis=0))

    def _direction(self, change: Dense, f: Vector, x: Vector, y: Vector) -> _Direction:
        pull = change / self._parts - self._excess + self._signs * (f + self._h * x)
        parts = self._theta * pull
        return _Direction(parts, (change - self._slack * parts) / self._parts, y)

    def _falls(self, d: _Direction) -> list[float]:
        """The largest shares by which a whole step would lower a part, and a slack."""
        pairs = (d.parts, self._parts), (d.slack, self._slack)
        return [-float((step / value).min(initial=0.0)) for step, value in pairs]

    def _lengths(self, falls: Vector, share: float) -> tuple[float, float]:
        primal, dual = (share / max(share, fall) for fall in falls.tolist())
        return (min(primal, dual),) * 2 if self._soft else (primal, dual)


def signs_of(system: System, nonnegative: bool) -> Dense:
    return np.outer([1.0] if nonnegative else [1.0, -1.0], np.ones(system.columns.size))
