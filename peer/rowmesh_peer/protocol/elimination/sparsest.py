"""The programs that charge Σ w_j |x_j|: `l1`, with or without a noise bound, and the lasso."""

import math

import numpy as np

from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics.penalty import Absolute, Moduli
from rowmesh_peer.protocol.elimination import support
from rowmesh_peer.protocol.elimination.exchange import Finding, Steps
from rowmesh_peer.protocol.elimination.fits import independent, ridge
from rowmesh_peer.protocol.elimination.interior import Path, signs_of
from rowmesh_peer.protocol.elimination.offers import Offers
from rowmesh_peer.protocol.elimination.refinement import ROUNDING, fit, match, meet, reconcile
from rowmesh_peer.protocol.elimination.system import System
from rowmesh_peer.protocol.model.job import Job

_PROJECTIONS = 3
# A gap within this many tolerances may be no more than the rounding in y.
_BLURRED = 1e3
# Multipliers that pass their bounds by more than this belong to the wrong nonzeros.
_ROUGHLY = 1e-6
# The penalties that are tried for a noise bound, and the most that one differs from the last.
_PENALTIES, _LEAP = 16, 30.0
# Where x ≥ 0 leaves no interior to move through, negative entries are allowed at these prices.
_NEGATIVE_PRICES = (1e2, 1e5)


class Sparsest:
    def __init__(self, system: System, job: Job) -> None:
        self._system, self._job = system, job
        weights = np.ones(job.columns) if job.weights is None else job.weights
        self._any_free = not weights.all()
        self._has_tails = False  # whether x fades away, so that no polish can succeed
        self._w = w = weights[system.columns]
        # A column of weight 0 still needs a scale, and its bound is left to the very end.
        self._prices = np.where(w > 0, w, np.median(weights[weights > 0]))
        kind = Moduli if job.paired else Absolute
        self._bounds = kind(np.where(w > 0, w, np.inf), job.nonnegative)
        self._offers = Offers(system, job, kind(w, job.nonnegative))

    def least_l1(self) -> Steps[None]:
        system, job = self._system, self._job
        if system.height >= system.used and (yield from independent(system)):
            yield from self._only_solution()
            yield from self._offers.contradiction()
            return
        if job.paired:  # moduli make it a cone program, which only the working set solves
            return
        system.factor(1 / self._prices**2, soft=False)
        start = yield from meet(system, np.zeros(self._w.size), system.b)
        b = system.b if start.error <= ROUNDING else (yield from reconcile(system, start, job.tol))
        if b is None:
            b = system.b
            yield from self._offers.contradiction()
        signs = signs_of(system, job.nonnegative)
        yield from self._from_inside(path := Path(system, b, signs, self._w), start.x, b)
        # The drag holds back columns in small units, which can cost the proof or the polish.
        if (path.was_held_back and not self._has_tails) if system.proved else path.came_near:
            yield from self._from_inside(Path(system, b, signs, self._w, dragged=False), start.x, b)
        for price in _NEGATIVE_PRICES if job.nonnegative else ():
            if not system.proved:
                costs = np.stack([self._w, price * self._prices])
                yield from self._from_inside(
                    Path(system, b, signs_of(system, False), costs), start.x, b
                )
        yield from self._offers.contradiction()

    def lasso(self, beta: float) -> Steps[None]:
        system, path = self._system, (yield from self._soft_path(beta))
        while (signs := (yield from path.next_signs())) is not None:
            if not system.proved:
                yield from system.offer(path.x, path.y, polished=False)
            x, r, settled = yield from self._best_fit(path, signs, beta)
            if settled or (yield from self._reach(r)) <= beta * (1 + _ROUGHLY):
                yield from self._offers.vertex(x, system.times(x), r)
                if not system.failed:
                    return

    def denoise(self, sigma: float) -> Steps[None]:
        """Lassos, each at the penalty that would give the last one's nonzeros this residual."""
        system, w = self._system, self._w
        (square,) = yield from system.total(system.b @ system.b)
        if square <= sigma**2:
            yield from system.offer(0 * w, None)
            return
        system.factor(np.full(w.size, np.inf), soft=True)
        _, r = yield from fit(system, 0 * w, system.b, 0 * w)
        (least,) = yield from system.total(r @ r)
        low, high = 0.0, (yield from self._reach(system.b))
        beta = high * sigma / math.sqrt(square)
        for _ in range(_PENALTIES if least < sigma**2 and beta else 0):
            path = yield from self._soft_path(beta)
            if (signs := (yield from path.next_signs())) is None:
                break
            aim = yield from self._aim(path.x, sigma)
            if not system.proved:
                yield from self._offer_scaled(path.x, path.y, aim)
            x, r, _ = yield from self._best_fit(path, signs, beta)
            dx, dr = yield from fit(system, 0 * x, 0 * r, beta * w * np.sign(x))
            square, growth = yield from system.total(r @ r, dr @ dr)
            low, high = (beta, high) if square < aim**2 else (low, beta)
            times = math.sqrt(max(1 + (aim**2 - square) / growth, 0.0)) if growth else 0.0
            moved, r = x + (times - 1) * dx, r + (times - 1) * dr
            crossed = yield from system.count(moved * x * w < 0)
            if (
                times
                and not crossed
                and (yield from self._reach(r)) <= times * beta * (1 + _ROUGHLY)
            ):
                image = system.times(moved)
                yield from self._offers.vertex(moved, image, r)
                if system.proved:
                    return
            beta *= min(max(times, 1 / _LEAP), _LEAP)
            if not low <= beta <= high:
                beta = math.sqrt(max(low, high / _LEAP) * high)
            if high <= low * (1 + _ROUGHLY):
                break
        yield from self._offers.contradiction()

    def _aim(self, x: Vector, sigma: float) -> Steps[float]:
        """A residual far enough inside σ that rounding x cannot cross it."""
        system = self._system
        squares = yield from system.total(system.b @ system.b, system.dot(system.squares, x**2))
        rounding = 2 * EPSILON * sum(map(math.sqrt, squares))
        return min(sigma, max(sigma * (1 + self._job.tol / 2) - rounding, sigma / 2))

    def _offer_scaled(self, x: Vector, y: Vector, sigma: float) -> Steps[None]:
        """A lasso's answer, times the number that brings its residual to σ.

        That moves along the tangent of the optimal curve, so the gap is the square of the move.
        """
        system, image = self._system, self._system.times(x)
        r = system.b - image
        square, slope, curve = yield from system.total(r @ r, r @ image, image @ image)
        excess = square - sigma**2
        if slope > 0 and (room := slope**2 - curve * excess) >= 0:
            x = x * (1 + excess / (slope + math.sqrt(room)))
        yield from system.offer(x, y, polished=False)

    def _soft_path(self, beta: float) -> Steps[Path]:
        system = self._system
        signs = signs_of(system, self._job.nonnegative)
        path = Path(system, system.b, signs, beta * self._w, soft=True)
        yield from path.start((yield from ridge(system)), beta * self._prices)
        return path

    def _best_fit(
        self, path: Path, signs: Vector, beta: float
    ) -> Steps[tuple[Vector, Vector, bool]]:
        return support.best_fit(self._system, path.x, signs, beta * self._w, self._job.nonnegative)

    def _from_inside(self, path: Path, start: Vector, b: Vector) -> Steps[None]:
        system = self._system
        yield from path.start(start, self._prices)
        while (signs := (yield from path.next_signs())) is not None:
            if not system.proved:
                x = (yield from meet(system, path.x, b, steps=_PROJECTIONS)).x
                g = yield from self._offers.first(x := self._clipped(x), path.y)
                if system.failed is Finding.GAP and path.came_near:
                    yield from self._offers.perfected(x, path.y, g, signs != 0, polished=False)
                elif system.failed is Finding.ROWS:  # let each entry move in proportion to its size
                    system.factor(path.x**2, soft=False)
                    x = (yield from meet(system, path.x, b, steps=_PROJECTIONS)).x
                    yield from system.offer(x, path.y, polished=False)
            found = yield from support.exactly(system, path.x, self._clipped(signs), b, path)
            if found is not None:
                yield from self._prove(found, b, path.y, path.g)
                if system.proved and (found.exact or found.fading):
                    return

    def _prove(self, found: support.Polish, b: Vector, y: Vector, g: Vector) -> Steps[None]:
        """Offer an x with exact zeros, with multipliers that are made to match its signs."""
        system, offers, x, tol = self._system, self._offers, found.x, self._job.tol
        if (gap := (yield from self._gap(x, y, g))) > tol / 2 or self._any_free:
            theta = (x != 0) / system.squares
            system.factor(theta, soft=False)
            y, g = yield from match(system, y, g, np.sign(x) * self._w, theta)
            gap = yield from self._gap(x, y, g)
        if gap <= tol and (found.exact or self._any_free):
            yield from offers.vertex(x, b, y)
            if not system.failed:
                return
        # Otherwise a vertex is not worth its cost until this x has passed.
        g = yield from offers.first(x, y)
        if system.failed is Finding.GAP and gap <= _BLURRED * tol:
            y = yield from offers.perfected(x, y, g, x != 0, polished=False)
        if not system.failed:
            yield from offers.vertex(x, b, y)
        elif system.failed is Finding.ROWS:
            self._has_tails = True
            x = yield from support.with_tails(system, x, b, self._job.nonnegative)
            yield from system.offer(x, y, polished=False)

    def _only_solution(self) -> Steps[None]:
        """With independent columns there is nothing to choose, and y too solves equations."""
        system, offers, zero = self._system, self._offers, np.zeros(self._w.size)
        met = yield from meet(system, zero, system.b)
        x = self._clipped(met.x)
        target = self._bounds.sign(x) * self._w
        y, _ = yield from match(system, 0 * system.b, zero, target, 1 / system.squares)
        signs = support.significant(system, met, np.sign(x))
        clean = not (yield from system.count(signs != np.sign(met.x)))
        g = yield from offers.first(x, y, polished=clean)
        found = None if clean else (yield from support.exactly(system, x, signs, system.b))
        if found and (found.exact or not system.proved):
            yield from system.offer(found.x, y)
            if system.failed is Finding.GAP:
                yield from offers.perfected(found.x, 0 * y, zero, zero + 1)
        if not system.proved:
            y = yield from offers.perfected(x, y, g, zero + 1, polished=clean)
        if system.proved:  # x fades away, and its tail is cut off wherever b is 0
            touched, _ = yield from system.transposed(system.b)
            yield from system.offer(
                np.where(touched, x, support.trimmed(system, met)), y, polished=False
            )

    def _clipped(self, x: Vector) -> Vector:
        return np.maximum(x, 0.0) if self._job.nonnegative else x

    def _reach(self, y: Vector) -> Steps[float]:
        """‖Aᵀy / w‖∞."""
        g, _ = yield from self._system.transposed(y)
        ratio = self._bounds.dual_ratio(g).max(initial=0.0)
        return float((yield from self._system.exchange(peaks=[ratio])).peaks[0])

    def _gap(self, x: Vector, y: Vector, g: Vector) -> Steps[float]:
        """What the root will find, as a share of the norm."""
        system = self._system
        totals = yield from system.exchange(
            [system.dot(self._w, np.abs(x)), system.b @ y],
            [self._bounds.dual_ratio(g).max(initial=1.0)],
        )
        value, bound = totals.sums / (1.0, totals.peaks[0])
        return float(abs(value - bound) / value) if value else 0.0
