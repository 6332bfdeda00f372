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
class Met:
    """How near x has come to A x = b. Its move was Θ Aᵀy."""

    x: Vector
    y: Vector
    residual: Vector
    error: float  # the residual's norm, beside that of its terms
    largest: float  # the terms of the row that has most


@dataclass(frozen=True, eq=False)
class _Move:
    step: Vector
    image: Vector  # of unit length
    length: float  # the best multiple of them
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
        """The next move, or None if the step leads nowhere new.

        `terms` is the member's sum of squares of the products that make up the image. With `slope`,
        the step is over the columns, and slopeᵀx is minimised too.
        """
        system = self._system
        for _ in range(3):
            weighted = self._weights * image
            mine = weighted @ residual - (0.0 if slope is None else system.dot(slope, step))
            pull, all_terms, square, *shares = yield from system.total(
                mine, terms, weighted @ image, *(weighted @ each.image for each in self._moves)
            )
            for share, earlier in zip(shares, self._moves, strict=True):
                step, image = step - share * earlier.step, image - share * earlier.image
            left = square - math.fsum(share * share for share in shares)
            if left > _CANCELLED * square:
                size = math.sqrt(left)
                rounding = EPSILON * math.sqrt(all_terms) / size
                self._moves.append(_Move(step / size, image / size, pull / size, rounding))
                return self._moves[-1] if rounding < _NULL else None
        return None


def meet(
    system: System,
    x: Vector,
    b: Vector,
    *,
    gain: float = 0.0,
    steps: int = _STEPS,
    shortest: bool = False,
) -> Steps[Met]:
    """Move x a short way, as the factor's H measures, so that A x = b.

    With `shortest`, more sums are spent to make it the shortest way, and to get its y right.
    """
    weights, zero, y = 1 / system.lengths, np.zeros_like(x), np.zeros_like(b)
    directions, r = _Directions(system, weights), b - system.times(x)
    norms: list[float] = []
    while True:
        terms = system.terms(x) + np.abs(b)
        totals = yield from system.exchange(
            [weights @ r**2, weights @ terms**2], [terms.max(initial=0.0)], [(zero, r)]
        )
        left, size = map(math.sqrt, totals.sums)
        norms.append(left)
        met = Met(x, y, r, left / (size or 1.0), totals.peaks[0])
        if met.error <= EPSILON or left <= gain * norms[0] or _stalled(norms, steps):
            return met
        dx, dy = system.expand(zero, r, totals.shared[0])
        if shortest:
            dx, dy = yield from system.sharpen(zero, dx, dy)
        squares = weights @ system.terms(dx) ** 2
        move = yield from directions.add(np.append(dx, dy), system.times(dx), squares, r)
        if move is None:
            return met
        step = move.length * move.step
        x, y, r = x + step[: x.size], y + step[x.size :], r - move.length * move.image


def reconcile(system: System, met: Met, tol: float) -> Steps[Vector | None]:
    """A b that can be met, within `tol` of the given one entry by entry; or None.

    Dependent rows seldom agree to the last digit, and those with few terms cannot take a share.
    """
    weights, b, sizes = 1 / system.lengths, system.b, np.abs(system.b)
    directions = _Directions(system, weights)
    for _ in range(_RECONCILIATIONS):
        step = sizes * weights * met.residual
        image = (yield from meet(system, 0 * met.x, step)).residual
        if not (move := (yield from directions.add(step, image, weights @ step**2, met.residual))):
            break
        b = b - move.length * move.step
        if (yield from system.total(np.count_nonzero(np.abs(b - system.b) > 0.9 * tol * sizes)))[0]:
            break
        if (met := (yield from meet(system, met.x, b))).error <= ROUNDING:
            return b
    return None


def match(
    system: System, y: Vector, g: Vector, target: Vector, theta: Vector, *, sharply: bool = False
) -> Steps[tuple[Vector, Vector]]:
    """Change y, and with it g = Aᵀy, so that g meets `target` where the factor's θ is not 0."""
    weights, zero = np.zeros_like(theta), np.zeros_like(y)
    weights[system.mine] = theta[system.mine]
    directions = _Directions(system, weights)
    norms: list[float] = []
    while True:
        f = (target - g) * (theta > 0)
        totals = yield from system.exchange(
            [weights @ f**2, system.lengths @ y**2], right=[(f, zero)]
        )
        left, size = map(math.sqrt, totals.sums)
        norms.append(left)
        if left <= 16 * EPSILON * size or _stalled(norms, _STEPS):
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
    system: System, x: Vector, b: Vector, slope: Vector, *, accuracy: float = 0.0
) -> Steps[tuple[Vector, Vector]]:
    """From x, minimise ½‖b − A x‖² + slopeᵀx with a soft factor. Gives x and the residual.

    That residual is carried along and not computed anew, so it lacks the rounding of b − A x.
    """
    directions, r = _Directions(system, np.ones(b.size)), b - system.times(x)
    for _ in range(_STEPS):
        totals = yield from system.exchange([r @ r, b @ b], right=[(slope, r)])
        norm, size = map(math.sqrt, totals.sums)
        step, _ = system.expand(slope, r, totals.shared[0])
        squares = system.dot(system.squares, step**2)
        move = yield from directions.add(step, system.times(step), squares, r, slope)
        if move is None:
            break
        if abs(move.length) <= move.rounding * norm + 16 * EPSILON * size:
            # The best length is lost in rounding, but the whole step still cancels Aᵀr.
            return x + step, r - system.times(step)
        x, r = x + move.length * move.step, r - move.length * move.image
        if abs(move.length) <= accuracy * norm:
            break
    return x, r


def _stalled(norms: list[float], steps: int) -> bool:
    recent = norms[-_FRUITLESS - 1 :]
    return len(norms) > steps or (len(norms) > _FRUITLESS and recent[-1] > _LEFT * recent[0])
