"""The interior-point method for a box of bounds on x, for a loss on single rows, and for both.

It is Mehrotra's method on the saddle point

    min over x, max over y:   penalty(x) + yᵀ(b − A x) − c ‖y‖² / 2,

with x within its bounds, and each row's multiplier y_k within the loss's limits. c is 1 if the loss
is `curved`, and else 0. Each set of bounds is a `Barrier`. Those on x add to the diagonal H of the
members' system, and those on y to its D, so neither adds a shared column or leaves its peer.

An entry of x whose penalty has a kink at 0 is split into two *parts* v₀ − v₁, both at least 0. Any
other is v₀ alone. Each bound has a slack s and a price z, and the *gap* is Σ s z over the
objective. A step takes one factor and three sums over the members, or more if it is refined.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import EPSILON, Dense, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.interior.barrier import Barrier, Move
from rowmesh_peer.numerics.problem.duality import ratio, worst
from rowmesh_peer.numerics.problem.losses import Loss
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.problem.row_losses import RowLoss, logarithms_of, usual_size
from rowmesh_peer.protocol.elimination.exchange import Steps
from rowmesh_peer.protocol.elimination.linear.refinement import project
from rowmesh_peer.protocol.elimination.linear.system import FIXED, System

_SIGNS = np.array([[1.0], [-1.0]])
# The most steps, and the most in a row without a gain of a tenth.
_MOST_STEPS, _PATIENCE = 500, 15
# The error at which the iterate is first read, how much lower it is for each later reading, and how
# many readings there are.
_FIRST_ERROR, _FURTHER, _READINGS = 2e-10, 1e-2, 3
# Once the gap is this share of the error, only rounding is left, and there are fewer such steps.
_SPENT, _PATIENCE_IF_SPENT = 1e-4, 3
# A run that stalls above this error has started too close to its bounds, unless there is no
# solution. It starts again so many times wider, up to the last number.
_NEAR, _WIDER, _WIDEST = 1e-2, 1e3, 1e6
# It has stalled too if Σ s z has grown so many times since its last gain.
_DIVERGED = 1e4
# An imbalance in Aᵀy counts for only this much under a loss on single rows, whose proof removes it.
_BALANCED = 1e-4
# A loss of less than this share of the data's is measured against that share, as it may be 0.
_NO_LOSS = 1e-5
# The factor's D is at least this share of a typical residual over the width of the limits. That
# keeps the rows that x fits exactly from swamping the others. It is lowered, as far as the second
# number, while it holds the rows' error above the share `_LAGGING` of the gap.
_FIRST_FLOOR, _LEAST_FLOOR = 1e-5, 1e-10
# The strength of the proximal term that keeps H from 0, where the rows are a cost.
_SLIGHT = 1e-10
# A step is refined once if the equations' error is above this share of the gap, and up to so many
# times if it is above the gap itself.
_LAGGING, _REFINEMENTS = 3e-2, 8
# Below this share of the gap, the equations' error is far ahead of it.
_AHEAD = 1e-3
# If a full step would go this many times too far, it stops this share of the way from the bound.
_SHORT, _WIDE_MARGIN = 4.0, 0.3
# Once a quarter of --timeout has passed, the iterate is offered every so many steps.
_REPORT_STEPS = 3


@dataclass(frozen=True, eq=False)
class _Iterate:
    parts: Barrier  # of x
    rows: Barrier  # y
    g: Vector  # Aᵀy


class _Figures(NamedTuple):
    """The sums from which an iterate's errors are made."""

    products: float  # Σ s z
    bounds: float  # the number of those products
    penalty: float
    misfit: float  # the loss
    image: float  # the loss that a residual of A x would have
    primal: float  # the error in the rows' equations
    dual: float  # the squared imbalance of the columns, each divided by its norm
    forces: float  # the square of what is to be balanced there


class _Side(NamedTuple):
    """The right-hand side of Newton's equations for a step that aims at some products s z."""

    parts: Dense
    rows: Vector
    targets: tuple[Dense | float, Dense | float]  # for the bounds on the parts, and on y


class SaddlePath:
    """One run of the method. Call `start`, and then `next_signs` for as long as that is useful.

    `regulariser` is on this member's columns, and `prices` give each a positive scale for its cost.
    `proximal` is the strength of a term that damps each step in x where A x = b must hold.
    `refute` then looks for a proof that no x is feasible, and is called if the run gets nowhere.
    """

    def __init__(
        self,
        system: System,
        b: Vector,
        loss: Loss,
        regulariser: Regulariser,
        prices: Vector,
        proximal: float = _SLIGHT,
        refute: Callable[[], Steps[None]] | None = None,
    ) -> None:
        self._system, self._b, self._loss = system, b, loss
        self._regulariser, self._prices, self.proximal = regulariser, prices, proximal
        self._refute, self._split = refute, regulariser.weights > 0
        self._box = box = regulariser.bounds.as_box(prices.size)
        halves = np.maximum([[box.lower, -box.upper], [box.upper, -box.lower]], 0.0)
        whole = np.array([[box.lower, 0 * prices], [box.upper, 0 * prices]])
        self._lower, self._upper = np.where(self._split, halves, whole)
        self._fixed = self._lower == self._upper
        self._target, self._readings = _FIRST_ERROR, 0
        # A long row weighs more in the factor, so its floor on D is higher.
        norms = np.where(system.rows.norms > 0, system.rows.norms, 1.0)
        self._row_lengths = norms / (math.exp(np.log(norms).mean()) if norms.size else 1.0)
        self._binding: NDArray[np.bool_] | None = None  # the parts' bounds, at a reading

    @property
    def x(self) -> Vector:
        """The iterate's x. At a reading, entries that are heading for a kink are put on it."""
        parts = np.clip(self._now.parts.value, self._lower, self._upper)
        if self._binding is not None:
            parts = np.where(self._binding[0], self._lower, parts)
            parts = np.where(self._binding[1], self._upper, parts)
        return self._box.project(parts[0] - parts[1])

    @property
    def y(self) -> Vector:
        return self._now.rows.value

    @property
    def precise_y(self) -> Dense:
        """y in double-double, which keeps its distance from the limits that it is close to."""
        (low, high), (above, below) = self._loss.limits, self._now.rows.slack
        limit, offset = np.where(above < below, low, high), np.where(above < below, above, -below)
        exact = compensated.add(*map(compensated.from_doubles, (limit, offset)))
        return np.where(np.abs(offset) < np.abs(self.y), exact, compensated.from_doubles(self.y))

    @property
    def g(self) -> Vector:
        return self._now.g

    @property
    def came_near(self) -> bool:
        return self.least_error <= _NEAR

    def start(self, x: Vector, widening: float = 1.0) -> Steps[None]:
        """Begin near x, with y = 0, all products s z alike, and sizes so many times the likely."""
        system, loss, prices = self._system, self._loss, self._prices
        self._origin, self._widening, x = x, widening, self._box.project(x)
        cut_off = system.times(self._origin - x)
        cost, cut_square, *logarithms = yield from system.total(
            system.dot(prices, np.abs(x)), cut_off @ cut_off, *logarithms_of(self._b)
        )
        usual = usual_size(*logarithms)
        self._usual = system.height * self._misfit(np.array([usual, -usual])) / 2
        used = system.used or 1
        # An entry may be as large as if all cost the same, or must make up for those cut off.
        even = (cost / used or usual or 1.0) / prices
        needed = np.sqrt(cut_square / used / system.column_squares)
        self._sizes = widening * np.maximum(even, needed)
        margin = np.minimum(self._sizes, (self._upper - self._lower) / 2)
        parts = np.where(self._split, np.maximum(_SIGNS * x, 0.0) + self._sizes, [x, 0 * x])
        parts = np.clip(parts, self._lower + margin, self._upper - margin)
        slopes, r = self._slopes(parts), self._b - system.times(parts[0] - parts[1])
        penalty, misfit, self._data, self._b_square = yield from system.total(
            system.dot(np.abs(slopes), margin),
            self._misfit(r),
            self._misfit(system.times(x)) + self._misfit(self._b),
            self._b @ self._b + cut_off @ cut_off,
        )
        count = system.used + system.height * isinstance(loss, RowLoss)
        self._mu = self._typical = (penalty + misfit or self._data or 1.0) / count
        columns = Barrier.centred(parts, self._lower, self._upper, widening * self._mu)
        rows = Barrier.centred(np.zeros(r.size), *loss.limits, widening * self._mu)
        beyond = r - np.clip(r, *loss.limits) * loss.curved
        columns = columns.pressed(slopes, np.abs(parts) + self._sizes)
        self._now = self._best = _Iterate(columns, rows.pressed(-beyond, np.inf), 0 * x)
        self.least_error = self._least_products = math.inf
        self._steps = self._last_gain = 0
        self._floor = _FIRST_FLOOR
        self._expected = math.inf  # the rows' error that the last step would leave without a floor

    def next_signs(self) -> Steps[Vector | None]:
        """Step until the error is small, and predict the optimum's signs, with 0 for a kink.

        Each further call aims at a smaller error first. A run that stalls still gives this one
        reading. None means that the readings are used up.
        """
        self._readings, self._binding = self._readings + 1, None
        if self._readings > _READINGS:
            return None
        if not (yield from self._follow()):
            self._readings = _READINGS
        self._target = _FURTHER * self.error
        self._binding = self._now.parts.binding(self._affine[0])
        return self._regulariser.signs_at(self.x)

    def reduced_costs(self, direction: Vector) -> Vector:
        """For each x_j, what it costs to leave its kink in this direction; inf if it cannot."""
        x, price = self.x, self._now.parts.price
        allowed = np.where(direction > 0, x < self._box.upper, x > self._box.lower)
        second = self._split & np.where(x == 0, direction < 0, x < 0)  # which part would move
        rising, falling = np.where(second, price[::-1, 1], price[:, 0])
        return np.where(allowed, np.where(direction > 0, rising, falling) + 1e-300, np.inf)

    def _follow(self) -> Steps[bool]:
        """Step until the error meets the target and say so, or go back to the best iterate."""
        system = self._system
        while True:
            yield from self._linearise()
            # While the loss falls as fast as the products do, their ratio shows no gain.
            closing = self._gap >= self.error and self._totals.products < 0.9 * self._least_products
            if self.error < 0.9 * self.least_error or closing:
                self._best, self._last_gain = self._now, self._steps
                self.least_error, self._least_products = self.error, self._totals.products
            if self.error <= self._target:
                return True
            patience = _PATIENCE if self._gap > _SPENT * self.error else _PATIENCE_IF_SPENT
            stalled = self._steps - self._last_gain >= patience or self._steps >= _MOST_STEPS
            stalled |= self._totals.products > _DIVERGED * self._least_products
            if stalled and not self.came_near:
                if self._refute:
                    yield from self._refute()
                if self._widening < _WIDEST:
                    yield from self.start(self._origin, _WIDER * self._widening)
                    continue
            if stalled or not math.isfinite(self.error):
                self._now = self._best
                yield from self._linearise()
                return False
            if self._late and self._steps % _REPORT_STEPS == 0 and not system.proved:
                yield from system.offer(self.x, self.y, polished=False)
            yield from self._step()

    def _misfit(self, r: Vector) -> float:
        """This member's term of the loss, which is 0 if the rows are a constraint."""
        if isinstance(self._loss, RowLoss):
            return float(self._loss.costs(r).sum())
        return self._loss.curved * float(r @ r) / 2

    def _slopes(self, parts: Dense) -> Dense:
        """The penalty's derivative by each part."""
        slopes = self._regulariser.penalty.slopes(np.abs(parts))
        return np.where(self._fixed, 0.0, np.where(self._split, 1.0, np.sign(parts)) * slopes)

    def _linearise(self) -> Steps[None]:
        """Factor Newton's equations at the iterate, measure its errors and find the affine step."""
        system, loss, parts, rows = self._system, self._loss, self._now.parts, self._now.rows
        self._factor()
        x = parts.value[0] - parts.value[1]
        fitted, slopes = system.times(x), self._slopes(parts.value)
        self._gradients = slopes - _SIGNS * self._now.g, loss.curved * self.y - (self._b - fitted)
        missed = rows.imbalance(self._gradients[1])
        if loss.enforced:
            primal = float(missed @ missed)
        else:  # what it could add to the objective, less the rounding in A x, which has to stay
            missed = np.maximum(np.abs(missed) - 2 * EPSILON * system.terms(x), 0.0)
            primal = self._misfit(missed) + float(missed @ np.abs(self.y))
        unbalanced = np.abs(parts.imbalance(self._gradients[0]) * ~self._fixed).max(axis=0)
        forces = (np.abs(slopes) + parts.price.sum(axis=0)).max(axis=0)
        mine = _Figures(
            products=system.dot(parts.slack, parts.price) + rows.products.sum(),
            bounds=parts.present[..., system.mine].sum() + rows.present.sum(),
            penalty=system.dot(np.abs(slopes), np.abs(parts.value)),
            misfit=self._misfit(self._b - fitted),
            image=self._misfit(fitted),
            primal=primal,
            dual=system.dot(unbalanced / system.column_squares, unbalanced),
            forces=float(self.y @ self.y) + system.dot(forces / system.column_squares, forces),
        )
        side = self._side(0.0, 0.0)
        totals = yield from system.exchange(mine, [system.late], [self._right(side)])
        self._late = bool(totals.maxima[0])
        self._take_errors(_Figures(*totals.sums.tolist()))
        self._affine = self._moves(side, *system.expand(*self._right(side), totals.shared[0]))

    def _factor(self) -> None:
        """Factor the members' system with the H and D of the iterate."""
        loss, parts, d = self._loss, self._now.parts, None
        sizes = np.abs(parts.value)
        damping = self.proximal * self._mu / (self._sizes * np.maximum(sizes, self._sizes))
        h = parts.stiffness + self._regulariser.penalty.curvature(sizes) + damping
        h = np.where(self._fixed, FIXED, h)
        # Eliminating the parts leaves each x_j with their two stiffnesses in series.
        self._coupling = 1 / (h[0] + h[1])
        self._shares = h[::-1] * self._coupling
        if isinstance(loss, RowLoss):
            floor = self._floor * self._typical / (loss.limits[1] - loss.limits[0]) ** 2
            d = self._now.rows.stiffness + (1.0 if loss.curved else floor * self._row_lengths)
        theta = np.where(self._fixed.all(axis=0), 0.0, (1 / h).sum(axis=0))
        self._system.factor(theta, soft=not loss.enforced, d=d)

    def _take_errors(self, totals: _Figures) -> None:
        """Make the relative errors of the iterate from the totals over all members."""
        loss, self._totals = self._loss, totals
        if loss.enforced:
            scale = totals.penalty + self._mu
            self._primal = math.sqrt(ratio(totals.primal, self._b_square))
        else:  # one huge outlier must not set the scale, and nor must a loss of 0
            data = min(totals.image + self._usual, self._data) or self._mu
            scale = totals.penalty + min(totals.misfit, data) + _NO_LOSS ** (1 + loss.curved) * data
            self._primal = ratio(totals.primal, scale)
        self._gap = ratio(totals.products, scale)
        dual = math.sqrt(ratio(totals.dual, totals.forces + loss.curved * scale))
        dual *= _BALANCED if isinstance(loss, RowLoss) else 1.0
        self.error = worst(self._gap, self._primal, dual)
        if not loss.enforced:  # no objective is below 0
            self.error = float(np.minimum(self.error, ratio(totals.penalty + totals.misfit, scale)))
        self._typical = min(self._typical, scale / self._system.height)
        if self._primal > max(_LAGGING * self._gap, self._target / 2, 2 * self._expected):
            self._floor = max(self._floor / 10, _LEAST_FLOOR)

    def _side(self, for_parts: Dense | float, for_rows: Dense | float) -> _Side:
        """The side that removes both gradients' imbalance, and aims the products at the targets."""
        parts = self._now.parts.push(for_parts) - self._gradients[0]
        rows = self._now.rows.push(for_rows) - self._gradients[1]
        return _Side(parts, rows, (for_parts, for_rows))

    def _right(self, side: _Side) -> tuple[Vector, Vector]:
        """f and g of the members' system, for this side."""
        return self._shares[1] * side.parts[1] - self._shares[0] * side.parts[0], side.rows

    def _moves(self, side: _Side, x_step: Vector, y_step: Vector) -> tuple[Move, Move]:
        """The steps of the parts and of y, with their slacks and prices, given those of x and y."""
        both = self._coupling * (side.parts[0] + side.parts[1])
        parts = (_SIGNS * self._shares * x_step + both) * ~self._fixed
        for_parts, for_rows = side.targets
        return self._now.parts.move(parts, for_parts), self._now.rows.move(y_step, for_rows)

    def _step(self) -> Steps[None]:
        """Predict, choose the products' target μ, correct, and go nearly to the nearest bound."""
        system, now, (parts, rows) = self._system, self._now, self._affine
        # The corrector's side depends on μ, which this sum decides. So it is solved for μ = 0 and
        # for the change that each unit of μ makes.
        second_order = -parts.slack * parts.price, -rows.slack * rows.price
        # Once the equations' error is far below the gap, it falls only as fast as μ does. Otherwise
        # y would grow without end where they leave some entry no room within its bounds.
        ahead = self._loss.enforced and self._primal < _AHEAD * self._gap
        held_back = ahead * self._gradients[1] * ratio(self._totals.bounds, self._totals.products)
        centring = _Side(now.parts.push(1.0), now.rows.push(1.0) + held_back, (1.0, 1.0))
        # What the primal and the dual step each add to Σ s z, and what they add together.
        changes = [
            system.dot(parts.slack, now.parts.price) + np.vdot(now.rows.slack, rows.price),
            system.dot(now.parts.slack, parts.price) + np.vdot(rows.slack, now.rows.price),
            system.dot(parts.slack, parts.price) + np.vdot(rows.slack, rows.price),
        ]
        right = [self._right(self._side(*second_order)), self._right(centring)]
        totals = yield from system.exchange(changes, self._rates(parts, rows), right)
        primal, dual = self._lengths(totals.maxima, 1.0)
        left = 1 + ratio(float(totals.sums @ [primal, dual, primal * dual]), self._totals.products)
        sigma = min(max(left, 0.0), 1.0) ** 3
        # A gap far below the rows' error would shut out what is needed to remove that. And the
        # proof of a loss on single rows needs y to keep some way from its limits.
        least = max(self._primal, self._target / 4 * isinstance(self._loss, RowLoss))
        sigma = max(sigma, min(0.5, ratio(least, self._gap)))
        mu = sigma * self._totals.products / (self._totals.bounds or 1.0)
        side = self._side(second_order[0] + mu, second_order[1] + mu)
        side = side._replace(rows=side.rows + mu * held_back)
        x_step, y_step = system.expand(*self._right(side), totals.shared[0] + mu * totals.shared[1])

        missed = side.rows - system.times(x_step)
        for refined in (False, True):
            parts, rows = self._moves(side, x_step, y_step)
            squares = [missed @ missed, side.rows @ side.rows]
            g_step, totals = yield from system.transposed(y_step, squares, self._rates(parts, rows))
            lagging = self._loss.enforced and self._primal > _LAGGING * self._gap
            if refined or not (lagging and totals.sums[0] > 1e-2 * totals.sums[1]):
                break
            passes = _REFINEMENTS if self._primal > self._gap else 1
            more = yield from project(system, 0 * x_step, missed, reduction=1e-2, steps=passes)
            x_step, y_step = x_step + more.x, y_step + more.y
        # Stay further from the bounds after a short step, and less so as the gap falls.
        margin = _WIDE_MARGIN if totals.maxima.max() > _SHORT else max(min(self._gap, 1e-2), 1e-4)
        primal, dual = self._lengths(totals.maxima, 1 - margin)
        self._now = _Iterate(
            now.parts.moved(parts, primal, dual),
            now.rows.moved(rows, dual, primal),
            now.g + dual * g_step,
        )
        self._steps, self._expected = self._steps + 1, (1 - primal) * self._primal

    def _rates(self, parts: Move, rows: Move) -> list[float]:
        """1 / α for the primal and the dual length α at which some bound is reached.

        The prices of y's limits are the two signs' parts of the residual, so they are primal.
        """
        of_parts, of_rows = self._now.parts.rates(parts), self._now.rows.rates(rows)
        return [max(of_parts[0], of_rows[1]), max(of_parts[1], of_rows[0])]

    def _lengths(self, rates: Vector, share: float) -> tuple[float, float]:
        """The two lengths that go this share of the way, up to 1. Any curvature ties them."""
        primal, dual = (share / max(share, rate) for rate in rates.tolist())
        if self._regulariser.penalty.linear and not self._loss.curved:
            return primal, dual
        return min(primal, dual), min(primal, dual)
