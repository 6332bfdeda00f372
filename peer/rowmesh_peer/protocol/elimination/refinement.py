"""Exact solutions from a factor that is only nearly exact.

Each routine takes the factor's answer as a direction, makes its image orthogonal to the earlier
ones, and moves as far as lowers the residual most (generalised conjugate residuals). One or two
steps settle all but the nearly singular directions, and those take about a step each.
"""

import math
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np

from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.protocol.elimination.exchange import Steps
from rowmesh_peer.protocol.elimination.system import System

# Equations with this error are met.
ROUNDING = 4 * EPSILON
_STEPS, _RECONCILIATIONS = 60, 12
# So many steps that together leave this share of the residual show that it is out of reach.
_FRUITLESS, _LEFT = 3, 0.97
# An image that loses more of its square than this to the earlier ones is made orthogonal again.
_CANCELLED = 1e-4
# An image with this much rounding in it is that of a direction in the null space.
_NULL = 1e-4


@dataclass(frozen=True, eq=False)
class Projection:
    """An x that has been moved towards A x = b by Θ Aᵀy, and how near it has come."""

    x: Vector
    y: Vector
    residual: Vector
    error: float  # the residual's norm, over that of its terms |A||x| + |b|
    largest_terms: float  # of any one row


@dataclass(frozen=True, eq=False)
class _Move:
    """A direction, and how far to go along it."""

    step: Vector
    image: Vector  # what it takes off the residual; of unit length
    length: float  # the multiple of both that lowers the residual most
    rounding: float  # in the image


class _Directions:
    """Directions whose images are orthonormal under `weights`, which are 0 for others' entries."""

    def __init__(self, system: System, weights: Vector) -> None:
        self._system, self._weights = system, weights
        self._moves: list[_Move] = []

    def add(
        self,
        step: Vector,
        image: Vector,
        terms: SupportsFloat,
        residual: Vector,
        slope: Vector | None = None,
    ) -> Steps[_Move | None]:
        """Make the image orthogonal to the earlier ones (Gram–Schmidt), and give the best move.

        None means that the step leads nowhere new. `terms` is the member's sum of squares of the
        products that make up the image. With `slope`, the step is over the columns, and slopeᵀx is
        added to the ½‖residual‖² that is minimised.
        """
        system = self._system
        for _ in range(3):
            weighted = self._weights * image
            mine = weighted @ residual - (0.0 if slope is None else system.dot(slope, step))
            descent, all_terms, square, *overlaps = yield from system.total(
                mine, terms, weighted @ image, *(weighted @ each.image for each in self._moves)
            )
            for overlap, earlier in zip(overlaps, self._moves, strict=True):
                step, image = step - overlap * earlier.step, image - overlap * earlier.image
            left = square - math.fsum(overlap * overlap for overlap in overlaps)
            if left > _CANCELLED * square:
                size = math.sqrt(left)
                rounding = EPSILON * math.sqrt(all_terms) / size
                self._moves.append(_Move(step / size, image / size, descent / size, rounding))
                return self._moves[-1] if rounding < _NULL else None
        return None


def project(
    system: System,
    x: Vector,
    b: Vector,
    *,
    reduction: float = 0.0,
    steps: int = _STEPS,
    shortest: bool = False,
) -> Steps[Projection]:
    """Project x on A x = b, in the norm Σ Δx_j² / θ_j of the present factor.

    It stops at rounding, after so many `steps`, or when the residual has shrunk to the share
    `reduction`. The move is only nearly the shortest, unless `shortest` spends more sums on that.
    """
    weights, zero, y = 1 / system.lengths, np.zeros_like(x), np.zeros_like(b)
    directions, r = _Directions(system, weights), b - system.times(x)
    norms: list[float] = []
    while True:
        terms = system.terms(x) + np.abs(b)
        totals = yield from system.exchange(
            [weights @ r**2, weights @ terms**2], [terms.max(initial=0.0)], [(zero, r)]
        )
        r_norm, terms_norm = map(math.sqrt, totals.sums)
        norms.append(r_norm)
        reached = Projection(x, y, r, r_norm / (terms_norm or 1.0), totals.maxima[0])
        if reached.error <= EPSILON or r_norm <= reduction * norms[0] or _stalled(norms, steps):
            return reached
        dx, dy = system.expand(zero, r, totals.shared[0])
        if shortest:
            dx, dy = yield from system.sharpen(zero, dx, dy)
        squares = weights @ system.terms(dx) ** 2
        move = yield from directions.add(np.append(dx, dy), system.times(dx), squares, r)
        if move is None:
            return reached
        step = move.length * move.step
        x, y, r = x + step[: x.size], y + step[x.size :], r - move.length * move.image


def reconcile(system: System, projection: Projection, tol: float) -> Steps[Vector | None]:
    """A b that some x meets exactly, within `tol` of the given one entry by entry; or None.

    Dependent rows seldom agree to the last digit, so a projection leaves a residual. Rows with few
    terms cannot bear any of it, so it is moved into b in proportion to |b_k|.
    """
    weights, b, sizes = 1 / system.lengths, system.b, np.abs(system.b)
    directions = _Directions(system, weights)
    for _ in range(_RECONCILIATIONS):
        step = sizes * weights * projection.residual
        image = (yield from project(system, 0 * projection.x, step)).residual
        move = yield from directions.add(step, image, weights @ step**2, projection.residual)
        if move is None:
            break
        b = b - move.length * move.step
        if (yield from system.total(np.count_nonzero(np.abs(b - system.b) > 0.9 * tol * sizes)))[0]:
            break
        if (projection := (yield from project(system, projection.x, b))).error <= ROUNDING:
            return b
    return None


def refine_dual(
    system: System, y: Vector, g: Vector, target: Vector, theta: Vector, *, sharply: bool = False
) -> Steps[tuple[Vector, Vector]]:
    """Change y, and with it g = Aᵀy, so that g equals `target` wherever θ is not 0.

    The system must be factored with this θ. `sharply` spends more sums on each solve.
    """
    weights, zero = np.zeros_like(theta), np.zeros_like(y)
    weights[system.mine] = theta[system.mine]
    directions = _Directions(system, weights)
    norms: list[float] = []
    while True:
        f = (target - g) * (theta > 0)
        totals = yield from system.exchange(
            [weights @ f**2, system.lengths @ y**2], right=[(f, zero)]
        )
        f_norm, terms_norm = map(math.sqrt, totals.sums)
        norms.append(f_norm)
        if f_norm <= 16 * EPSILON * terms_norm or _stalled(norms, _STEPS):
            return y, g
        x, step = system.expand(f, zero, totals.shared[0])
        if sharply:
            _, step = yield from system.sharpen(f, x, step)
        image, _ = yield from system.transposed(step)
        move = yield from directions.add(step, image, system.lengths @ step**2, f)
        if move is None:
            return y, g
        y, g = y + move.length * move.step, g + move.length * move.image


def fit(
    system: System,
    x: Vector,
    b: Vector,
    slope: Vector,
    curvature: Vector | float = 0.0,
    *,
    accuracy: float = 0.0,
) -> Steps[tuple[Vector, Vector]]:
    """From x, minimise ½‖b − A x‖² + slopeᵀx + ½ Σ curvature_j x_j². Gives x and b − A x.

    The factor must be soft, with θ = 1 / curvature where x may move. The residual is carried along
    and not computed anew, so it lacks the rounding of b − A x.
    """
    # The curvature counts as one more row for each column, which asks for x_j = 0.
    roots = np.sqrt(curvature + 0 * x)[system.mine]

    def image_of(v: Vector) -> Vector:
        return (
            np.append(system.times(v), roots * v[system.mine]) if roots.any() else system.times(v)
        )

    r = -image_of(x)
    r[: b.size] += b
    directions = _Directions(system, np.ones(r.size))
    for _ in range(_STEPS):
        f, g = slope + curvature * x, r[: b.size]
        totals = yield from system.exchange([r @ r, b @ b], right=[(f, g)])
        r_norm, b_norm = map(math.sqrt, totals.sums)
        step, _ = system.expand(f, g, totals.shared[0])
        squares = system.dot(system.squares, step**2)
        move = yield from directions.add(step, image_of(step), squares, r, slope)
        if move is None:
            break
        if abs(move.length) <= move.rounding * r_norm + 16 * EPSILON * b_norm:
            # The best length is lost in rounding, but the whole step still cancels Aᵀr.
            return x + step, g - system.times(step)
        x, r = x + move.length * move.step, r - move.length * move.image
        if abs(move.length) <= accuracy * r_norm:
            break
    return x, r[: b.size]


def _stalled(norms: list[float], steps: int) -> bool:
    """Whether the steps are used up, or the last few have hardly lowered the residual's norm."""
    recent = norms[-_FRUITLESS - 1 :]
    return len(norms) > steps or (len(norms) > _FRUITLESS and recent[-1] > _LEFT * recent[0])
