"""The programs that charge Σ w_j |x_j|: `l1`, with or without a noise bound, and the lasso."""

import math

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.penalty import Absolute, Moduli
from rowmesh_peer.protocol.elimination import support
from rowmesh_peer.protocol.elimination.exchange import Claim, Finding, Steps
from rowmesh_peer.protocol.elimination.fits import independent, least_squares, ridge
from rowmesh_peer.protocol.elimination.interior import Path, signs_of
from rowmesh_peer.protocol.elimination.refinement import ROUNDING, fit, match, meet, reconcile
from rowmesh_peer.protocol.elimination.system import System
from rowmesh_peer.protocol.model.job import Job

_PASSES, _PROJECTIONS = 3, 6
# A gap within this many tolerances may be no more than the rounding in y.
_BLURRED = 1e3
# Multipliers that pass their bounds by more than this belong to the wrong nonzeros.
_ROUGHLY = 1e-6
# The penalties that are tried for a noise bound, and the most that one differs from the last.
_PENALTIES, _LEAP = 16, 30.0


class Sparsest:
    def __init__(self, system: System, job: Job) -> None:
        self._system, self._job = system, job
        weights = np.ones(job.columns) if job.weights is None else job.weights
        self._any_free, self._timed = not weights.all(), job.timeout is not None
        self._searched = False  # for a contradiction
        self._w = w = weights[system.columns]
        # A column of weight 0 still needs a scale, and its bound is left to the very end.
        self._prices = np.where(w > 0, w, np.median(weights[weights > 0]))
        kind = Moduli if job.paired else Absolute
        self._bounds = kind(np.where(w > 0, w, np.inf), job.nonnegative)

    def least_l1(self) -> Steps[None]:
        system, job = self._system, self._job
        if system.height >= system.used and (yield from independent(system)):
            yield from self._only_solution()
            yield from self._contradiction()
            return
        if job.paired:  # moduli make it a cone program, which only the working set solves
            return
        system.factor(1 / self._prices**2, soft=False)
        start = yield from meet(system, np.zeros(self._w.size), system.b)
        b = system.b if start.error <= ROUNDING else (yield from reconcile(system, start, job.tol))
        if b is None:
            yield from self._contradiction()
        yield from self._from_inside(start.x, system.b if b is None else b)
        yield from self._contradiction()

    def lasso(self, beta: float) -> Steps[None]:
        path = yield from self._soft_path(beta)
        while (signs := (yield from path.next_signs())) is not None:
            x, r = yield from support.best_fit(self._system, path.x, signs, beta * self._w)
            if (yield from self._reach(r)) <= beta * (1 + _ROUGHLY):
                yield from self._offer(x, self._system.times(x), r)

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
            x, r = yield from support.best_fit(system, path.x, signs, beta * w)
            dx, dr = yield from fit(system, 0 * x, 0 * r, beta * w * np.sign(x))
            square, growth = yield from system.total(r @ r, dr @ dr)
            low, high = (beta, high) if square < sigma**2 else (low, beta)
            times = math.sqrt(max(1 + (sigma**2 - square) / growth, 0.0)) if growth else 0.0
            moved, r = x + (times - 1) * dx, r + (times - 1) * dr
            crossed = yield from system.count(moved * x * w < 0)
            if (
                times
                and not crossed
                and (yield from self._reach(r)) <= times * beta * (1 + _ROUGHLY)
            ):
                yield from self._offer(moved, system.times(moved), r)
            beta *= min(max(times, 1 / _LEAP), _LEAP)
            if not low <= beta <= high:
                beta = math.sqrt(max(low, high / _LEAP) * high)
            if high <= low * (1 + _ROUGHLY):
                break
        yield from self._contradiction()

    def _soft_path(self, beta: float) -> Steps[Path]:
        system = self._system
        signs = signs_of(system, self._job.nonnegative)
        path = Path(system, system.b, signs, beta * self._w, soft=True)
        yield from path.start((yield from ridge(system)), beta * self._prices)
        return path

    def _from_inside(self, start: Vector, b: Vector) -> Steps[None]:
        system, w, tol = self._system, self._w, self._job.tol
        path = Path(system, b, signs_of(system, self._job.nonnegative), w)
        yield from path.start(start, self._prices)
        while (signs := (yield from path.next_signs(reporting=self._timed))) is not None:
            if not system.proved:
                x = (yield from meet(system, path.x, b, steps=_PROJECTIONS)).x
                yield from self._offer_first(self._clipped(x), path.y)
            if not (found := (yield from support.exactly(system, path.x, signs, b, path))):
                continue
            x, y, g = found.x, path.y, path.g
            if (gap := (yield from self._gap(x, y, g))) > tol / 2 or self._any_free:
                theta = (x != 0) / system.squares
                system.factor(theta, soft=False)
                y, g = yield from match(system, y, g, np.sign(x) * w, theta)
                gap = yield from self._gap(x, y, g)
            if (found.exact and gap <= tol) or (self._any_free and gap <= tol):
                yield from self._offer(x, b, y)
            if found.exact and gap > _BLURRED * tol:
                continue
            # A vertex is not worth its cost until this x has passed.
            g = yield from self._offer_first(x, y)
            if system.failed is Finding.GAP and gap <= _BLURRED * tol:
                y = yield from self._perfect(x, y, g, x != 0, polished=False)
            if not system.failed:
                yield from self._offer(x, b, y)
            elif system.failed is Finding.ROWS:
                x = self._clipped((yield from support.with_tails(system, x, b)))
                few = (yield from system.count(x)) <= system.height
                yield from system.offer(x, y, polished=few and found.fading)
            if system.proved and found.fading:
                return

    def _only_solution(self) -> Steps[None]:
        """With independent columns there is nothing to choose, and y too solves equations."""
        system, zero = self._system, np.zeros(self._w.size)
        met = yield from meet(system, zero, system.b)
        x, target = self._clipped(met.x), self._bounds.sign(met.x) * self._w
        y, _ = yield from match(system, 0 * system.b, zero, target, 1 / system.squares)
        signs = support.significant(system, met, np.sign(x))
        clean = not (yield from system.count(signs != np.sign(met.x)))
        g = yield from self._offer_first(x, y, polished=clean)
        if not clean and (found := (yield from support.exactly(system, x, signs, system.b))):
            yield from system.offer(found.x, y)
            if system.failed is Finding.GAP and (found.exact or not system.proved):
                yield from self._perfect(found.x, 0 * y, zero, zero + 1)
        if not system.proved:
            y = yield from self._perfect(x, y, g, zero + 1, polished=clean)
        if system.proved:  # x fades away. Only where b is 0 is its tail cut off.
            touched, _ = yield from system.transposed(system.b)
            yield from system.offer(np.where(touched, x, self._clipped(support.trimmed(system, met))), y)

    def _clipped(self, x: Vector) -> Vector:
        return np.maximum(x, 0.0) if self._job.nonnegative else x

    def _offer_first(self, x: Vector, y: Vector, *, polished: bool = False) -> Steps[Vector]:
        """Rows whose terms fade below rounding pass only once no contradiction can be proved."""
        system = self._system
        g = yield from system.offer(x, y, polished=polished)
        if system.failed is Finding.ROWS and not self._searched:
            yield from self._contradiction()
            yield from system.offer(x, y, polished=polished)
        return g

    def _offer(self, x: Vector, image: Vector, y: Vector) -> Steps[None]:
        """Propose a vertex that is as good as x, and failing that x itself."""
        system = self._system
        for each in ((yield from support.vertex(system, x, image, self._w)), x):
            g = yield from system.offer(each, y)
            if self._any_free:
                held = (self._w == 0) & ((x != 0) | (g > 0) | (not self._job.nonnegative))
                yield from self._perfect(each, y, g, held)

    def _perfect(
        self, x: Vector, y: Vector, g: Vector, held: Vector, *, polished: bool = True
    ) -> Steps[Vector]:
        """Bring g = Aᵀy to ±w on the `held` columns, beyond a double's digits if need be."""
        system, target = self._system, self._bounds.sign(x) * self._w
        kept, theta = y if y.ndim > 1 else compensated.pair(y), held / system.squares
        system.factor(theta, soft=False)
        for _ in range(_PASSES):
            change, _ = yield from match(system, 0 * system.b, g, target, theta, sharply=True)
            kept = compensated.add(kept, compensated.pair(change))
            g = yield from system.offer(x, kept, polished=polished)
            if system.failed is not Finding.GAP:
                break
        return kept

    def _contradiction(self) -> Steps[None]:
        if not (self._system.proved or self._searched):
            self._searched = True
            yield from least_squares(self._system, self._job.nonnegative, Claim.CONTRADICTION)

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
