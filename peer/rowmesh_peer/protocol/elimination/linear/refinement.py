"""Exact solutions from a factor that is only nearly exact.

Each routine takes the factor's answer as a direction, makes its image orthogonal to the earlier
ones, and moves as far as lowers the residual most (generalised conjugate residuals). One or two
steps settle all but the nearly singular directions, and those take about a step each.

The factor is the one from the latest `system.factor(θ, soft)`, and Θ = diag(θ). Each member (a
peer, or the root) holds its own rows and columns of every vector. Norms and inner products are
network-wide, and each `yield from` takes one or more sums. A direction's *image* is what a unit
step along it takes off the residual.

The factor solves −Θ⁻¹x + Aᵀy = f with A x = g, or with A x + y = g if it is soft. A solve has two
halves: `system.exchange(sums, maxima, right=[(f, g)])` finds x on the columns that peers share, in
the same sum as the norms, and `system.expand` then gives this member's x and y.

`system.row_squares` is the diagonal of A Θ Aᵀ, and `system.column_squares` holds ‖a_j‖².
`system.terms(x)` is |A||x|, which sets the rounding in A x. `system.mine` selects the columns that
this member counts in a sum, so that each is counted once.
"""

import math
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np

from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.protocol.elimination.exchange import Steps
from rowmesh_peer.protocol.elimination.linear.system import System, ceiling

# A `Projection.error` of at most this is rounding, so the equations count as met.
ROUNDING = 4 * EPSILON
# The most steps of one refinement, and the most changes of b in `reconcile`.
_STEPS, _RECONCILIATIONS = 60, 12
# Plain refinement takes at most so many steps, each at most this fraction of the last. It is done
# when the next would be this fraction of the first.
_PLAIN_STEPS, _SLOWEST, _NEXT_STEP = 10, 0.1, 1e-12
# A refinement has stalled if this many steps together leave over this fraction of the residual.
_FRUITLESS, _LEFT = 3, 0.97
# Gram–Schmidt is repeated if it leaves less than this fraction of an image's squared norm.
_CANCELLED = 1e-4
# A direction is taken to be in the null space if its image has this relative rounding error.
_NULL = 1e-4


@dataclass(frozen=True, eq=False)
class Projection:
    """An x that has been moved towards A x = b by Θ Aᵀy, and how near it has come."""

    x: Vector
    y: Vector
    residual: Vector
    error: float  # ‖r‖ / ‖|A||x| + |b|‖, with each row divided by its norm in A Θ^½
    largest_terms: float  # up to twice the largest entry of |A||x| + |b|, over all peers


@dataclass(frozen=True, eq=False)
class _Move:
    """A direction, and how far to go along it."""

    step: Vector
    image: Vector  # what it takes off the residual; of unit length
    length: float  # the multiple of both that lowers the residual most
    rounding: float  # the image's estimated relative error
    drift: float  # the same, with the errors of the earlier images that were taken off it


class _Directions:
    """The directions so far, whose images are orthonormal in the inner product Σ w_k u_k v_k.

    That sum runs over all members. The `weights` w are 0 on entries that another member counts.
    """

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

        The move minimises ½‖residual − length · image‖², plus length · slopeᵀstep if a `slope` over
        the columns is given. `terms` is the member's sum of squares of the products that make up
        the image, from which its rounding is estimated. None means that the image is only rounding,
        or still lies in the span of the earlier ones after three passes.
        """
        system, inherited = self._system, 0.0
        for _ in range(3):
            weighted = self._weights * image
            # This member's term of the rate of descent. Gram–Schmidt does not change that rate,
            # since the earlier moves have left no descent along their own directions.
            mine = weighted @ residual - (0.0 if slope is None else system.dot(slope, step))
            descent, all_terms, square, *overlaps = yield from system.total(
                mine, terms, weighted @ image, *(weighted @ each.image for each in self._moves)
            )
            for overlap, earlier in zip(overlaps, self._moves, strict=True):
                step, image = step - overlap * earlier.step, image - overlap * earlier.image
                inherited = math.hypot(inherited, overlap * earlier.drift)
            left = square - math.fsum(overlap * overlap for overlap in overlaps)  # by Pythagoras
            if left > _CANCELLED * square:
                size = math.sqrt(left)
                rounding = EPSILON * math.sqrt(all_terms) / size
                drift = math.hypot(rounding, inherited / size)
                self._moves.append(
                    _Move(step / size, image / size, descent / size, rounding, drift)
                )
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
    """Project x on A x = b, in the norm Σ Δx_j² / θ_j of the present factor, which is not soft.

    It stops when the residual is rounding, has stalled or has shrunk to the fraction `reduction` of
    its first norm, or after `steps` steps. So the result may miss the equations: see its `error`.
    The move is only nearly the shortest, unless `shortest` spends more sums on refining each solve.
    """
    weights, zero, y = 1 / system.row_squares, np.zeros_like(x), np.zeros_like(b)
    directions, r = _Directions(system, weights), b - system.times(x)
    norms: list[float] = []
    while True:
        terms = system.terms(x) + np.abs(b)
        totals = yield from system.exchange(
            [weights @ r**2, weights @ terms**2], [ceiling(terms)], [(zero, r)]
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
        # x and y move together, so the direction holds both, end to end.
        move = yield from directions.add(np.append(dx, dy), system.times(dx), squares, r)
        if move is None:
            return reached
        step = move.length * move.step
        x, y, r = x + step[: x.size], y + step[x.size :], r - move.length * move.image


def reconcile(system: System, projection: Projection, tol: float) -> Steps[Vector | None]:
    """Find a b′ in the range of A with |b′_k − b_k| < tol |b_k| in every row; or give None.

    Dependent rows seldom agree to the last digit, so the `projection` on A x = b has left a
    residual r that no x removes. An answer must pass |r_k| ≤ tol (|a_k|·|x| + |b_k|) in each row,
    which a row with small terms fails if any of r falls on it. An x with A x = b′ passes in all.
    """
    weights, b, sizes = 1 / system.row_squares, system.b, np.abs(system.b)
    directions = _Directions(system, weights)
    for _ in range(_RECONCILIATIONS):
        # Change b along r, weighted by |b_k|. Only the change's part outside the range of A, which
        # is what a projection leaves of it, takes anything off r.
        step = sizes * weights * projection.residual
        image = (yield from project(system, 0 * projection.x, step)).residual
        move = yield from directions.add(step, image, weights @ step**2, projection.residual)
        if move is None:
            break
        b = b - move.length * move.step
        # Give up once an entry has moved by 0.9 of its tolerance. The rest is a margin.
        if (yield from system.total(np.count_nonzero(np.abs(b - system.b) > 0.9 * tol * sizes)))[0]:
            break
        if (projection := (yield from project(system, projection.x, b))).error <= ROUNDING:
            return b
    return None


def refine_dual(
    system: System, y: Vector, g: Vector, target: Vector, theta: Vector, *, sharply: bool = False
) -> Steps[tuple[Vector, Vector]]:
    """Change y, and with it g = Aᵀy, so that g equals `target` wherever θ is not 0. Gives both.

    It minimises Σ θ_j (target_j − g_j)², until that is rounding or stalls. The system must be
    factored with this θ, and not soft. `sharply` spends more sums on refining each solve.
    """
    weights, zero = np.zeros_like(theta), np.zeros_like(y)
    weights[system.mine] = theta[system.mine]
    directions = _Directions(system, weights)
    norms: list[float] = []
    while True:
        f = (target - g) * (theta > 0)
        totals = yield from system.exchange(
            [weights @ f**2, system.row_squares @ y**2], right=[(f, zero)]
        )
        f_norm, terms_norm = map(math.sqrt, totals.sums)
        norms.append(f_norm)
        # `terms_norm` is the size of the products that add up to Aᵀy, in the same norm as f. An
        # error within 16 roundings of it counts as rounding.
        if f_norm <= 16 * EPSILON * terms_norm or _stalled(norms, _STEPS):
            return y, g
        x, step = system.expand(f, zero, totals.shared[0])
        if sharply:
            _, step = yield from system.sharpen(f, x, step)
        image, _ = yield from system.transposed(step)
        move = yield from directions.add(step, image, system.row_squares @ step**2, f)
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

    The factor must be soft (that of least squares), with θ = 1 / curvature where x may move and 0
    elsewhere. It stops at rounding, or once a step changes the residual by at most the fraction
    `accuracy` of its norm. The residual is updated with each step and not computed anew, so it
    lacks the rounding of b − A x.
    """
    # The curvature counts as one more row for each column, which asks for x_j = 0.
    roots = np.sqrt(curvature + 0 * x)[system.mine]

    def image_of(v: Vector) -> Vector:
        """A v, followed by √curvature ∘ v if there is any curvature."""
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
        squares = system.dot(system.column_squares, step**2)
        move = yield from directions.add(step, image_of(step), squares, r, slope)
        if move is None:
            break
        # The image has unit length, so |length| is the change in r. It is compared with the error
        # that the image's rounding causes in it, plus 16 roundings of b.
        if abs(move.length) <= move.drift * r_norm + 16 * EPSILON * b_norm:
            # The best length is lost in rounding, but the whole step still cancels Aᵀr.
            return x + step, g - system.times(step)
        x, r = x + move.length * move.step, r - move.length * move.image
        if abs(move.length) <= accuracy * r_norm:
            break
    return x, r[: b.size]


def solve_plainly(system: System, b: Vector, *, exact: bool) -> Steps[tuple[Vector, Vector] | None]:
    """Solve A x + r = b and Aᵀr = 0 by iterative refinement, with r held at 0 if `exact`.

    Each step takes one sum and no search, so it needs a soft factor that is nearly exact. It gives
    x and r, or None if the steps do not shrink fast. It stops once the next one is expected to be
    rounding.
    """
    x, r = np.zeros(system.columns.size), np.zeros(b.size)
    step, sizes = x, list[float]()
    for _ in range(_PLAIN_STEPS):
        f, g = -system.partly_transposed(r), b - system.times(x) - r
        # A step's size comes with the next sum. So `sizes` begins with a 0.
        square = system.dot(system.column_squares, step**2)
        totals = yield from system.exchange([square], right=[(f, g)], partial=True)
        step, change = system.expand(f, g, totals.shared[0])
        x, r = x + step, r if exact else r + change
        sizes.append(math.sqrt(totals.sums[0]))
        if len(sizes) > 2:
            rate = sizes[-1] / (sizes[-2] or 1.0)
            if sizes[-1] * rate * rate <= _NEXT_STEP * sizes[1]:
                return x, r
            if not rate < _SLOWEST:
                break
    return None


def _stalled(norms: list[float], steps: int) -> bool:
    """Whether all `steps` are used up, or the last few have hardly lowered the residual's norm.

    `norms` has that norm at the start, and after each step so far.
    """
    recent = norms[-_FRUITLESS - 1 :]
    return len(norms) > steps or (len(norms) > _FRUITLESS and recent[-1] > _LEFT * recent[0])
