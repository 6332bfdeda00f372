"""From an interior point to exact zeros: solves that use only the columns that x needs."""

from dataclasses import dataclass, replace

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics.problem.bounds import Bounds
from rowmesh_peer.numerics.problem.penalties import NoPenalty
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.sparse import crossover
from rowmesh_peer.protocol.elimination.exchange import Exchange, Steps
from rowmesh_peer.protocol.elimination.interior import Path
from rowmesh_peer.protocol.elimination.refinement import ROUNDING, Projection, fit, project
from rowmesh_peer.protocol.elimination.system import System

# An entry that adds less than this to A x, beside the largest terms of a row, is rounding.
_NEGLIGIBLE = 1e-14
# One that adds less than this is well within the rounding that the test of single rows allows.
_IMPERCEPTIBLE = EPSILON / 64
# Changes of the support; and how many in a row may gain nothing, once an answer is proved.
_CHANGES, _PATIENCE = 12, 3
# A residual above this shows that the support is far from right, and not a few columns short.
_WRONG_SUPPORT = 1e-6
# A column joins a fit if |aᵀr| passes its weight by this share of both.
_OVER = 1e-12
# Vectors of the null space that are found at once, and the solves that each one takes.
_FIRST_BATCH, _LARGEST_BATCH, _PROJECTIONS = 48, 128, 3
_BATCH_ENTRIES = 1 << 21


@dataclass(frozen=True, eq=False)
class Polish:
    """An x with exact zeros."""

    x: Vector
    exact: bool  # whether it meets the equations to rounding
    fading: bool = False  # whether it did so only with entries that were too small to keep


def unpenalised(system: System, bounds: Bounds) -> Regulariser:
    """These bounds alone, on the member's columns."""
    return Regulariser(NoPenalty(np.zeros(system.columns.size)), bounds)


def significant_signs(system: System, solution: Projection, signs: Vector) -> Vector:
    """These signs, with 0 where the entry of x has the other sign or is no more than rounding."""
    terms = solution.x * signs * np.sqrt(system.squares)
    return np.where(terms > _NEGLIGIBLE * solution.largest_terms, signs, 0.0)


def without_tail(system: System, solution: Projection) -> Vector:
    """x without the entries that are too small for any row to miss."""
    terms = np.abs(solution.x) * np.sqrt(system.squares)
    return np.where(terms > _IMPERCEPTIBLE * solution.largest_terms, solution.x, 0.0)


def polish(
    system: System, x: Vector, signs: Vector, b: Vector, path: Path | None = None
) -> Steps[Polish | None]:
    """An x near the given one with A x = b, whose entries have these signs or are exactly 0.

    x is projected on the equations using only its support, and entries that lose their sign leave
    for good. An interior point misses entries that are smaller than its own error, so given the
    `path`, columns may also enter. None means that the support is far from right.
    """
    has_left, errors = np.zeros(x.size, dtype=bool), []
    for _ in range(_CHANGES):
        system.factor(np.abs(signs) / system.squares, soft=False)
        solution = yield from project(system, np.where(signs, x, 0.0), b)
        if solution.error > _WRONG_SUPPORT:
            return None
        x, leaving = solution.x, significant_signs(system, solution, signs) != signs
        errors.append(solution.error)
        if system.proved and solution.error > ROUNDING and not (path and _is_gaining(errors)):
            break
        if (yield from system.count(leaving)):
            signs, has_left = np.where(leaving, 0.0, signs), has_left | leaving
            continue
        if solution.error <= ROUNDING:
            return Polish(x, exact=True)
        if path is None:
            break
        if (entering := (yield from _entering(system, solution, signs, ~has_left, path))) is None:
            break
        signs = signs + entering
    x = np.where(x * signs > 0, x, 0.0)
    if not system.proved:
        x = yield from _spread_residual(system, replace(solution, x=x), signs, b)
    return Polish(x, exact=False, fading=min(errors) <= ROUNDING)


def _is_gaining(errors: list[float]) -> bool:
    """Whether the last error is below half of one of the few before it."""
    return len(errors) <= _PATIENCE or errors[-1] < max(errors[-_PATIENCE - 1 :]) / 2


def with_tails(system: System, x: Vector, b: Vector, bounds: Bounds) -> Steps[Vector]:
    """x with the least change that meets the equations, on whichever columns that takes.

    If the residual is tiny and in few rows, the change costs nothing and fades out around them.
    """
    if not bounds.free:
        return (yield from best_fit(system, x, np.sign(x), unpenalised(system, bounds)))[0]
    system.factor(1 / system.squares, soft=False)
    return without_tail(system, (yield from project(system, x, b)))


def _spread_residual(
    system: System, solution: Projection, signs: Vector, b: Vector
) -> Steps[Vector]:
    """Project x again with each entry moving in proportion to its size.

    That moves what is left of the residual to the rows that have the terms to bear it. Where x
    fades away, rows without terms ask for large moves instead, and x is left as it was.
    """
    x = solution.x
    for _ in range(2):
        system.factor(x**2, soft=False)
        x = (yield from project(system, x, b)).x
        x = x * np.abs(significant_signs(system, replace(solution, x=x), signs))
        r = b - system.times(x)
        r_square, b_square = yield from system.total(r @ r, b @ b)
        if not r_square <= _WRONG_SUPPORT**2 * b_square:
            return solution.x
    return x


def _entering(
    system: System, solution: Projection, signs: Vector, allowed: Vector, path: Path
) -> Steps[Vector | None]:
    """The signs of the columns that should join the support, or None if there are none.

    They must correlate with the residual clearly more than the support's own columns do. Of those,
    the ones that gain most for their reduced cost are taken, as in the dual simplex method.
    """
    g, _ = yield from system.transposed(solution.residual / system.lengths)
    correlation = np.abs(g) / np.sqrt(system.squares)
    local = [np.max(correlation * among, initial=0) for among in (abs(signs), 1)]
    on_support, overall = (yield from system.exchange(maxima=local)).maxima
    clear = (correlation > max(3 * on_support, 1e-3 * overall)) & allowed
    gains = clear * np.abs(g) / path.reduced_costs(g)
    (best,) = (yield from system.exchange(maxima=[gains.max(initial=0.0)])).maxima
    return np.sign(g) * (gains >= best / 2) if best else None


def best_fit(
    system: System, x: Vector, signs: Vector, regulariser: Regulariser
) -> Steps[tuple[Vector, Vector, bool]]:
    """Minimise ½‖b − A x‖² + regulariser(x) from a guess at its signs, by block principal pivoting.

    Gives x, its residual, and whether it is optimal. A curved penalty is replaced by its quadratic
    model at the given x, which must be near the optimum. This is the polish of the interior-point
    method's answer, which has no exact zeros.
    """
    (b_square,), norms = (yield from system.total(system.b @ system.b)), np.sqrt(system.squares)
    weights, curvature = regulariser.weights, regulariser.penalty.curvature(np.abs(x))
    slopes_at_zero = regulariser.penalty.slopes(np.abs(x)) - curvature * np.abs(x)
    theta = np.divide(1.0, curvature, out=np.full(x.size, np.inf), where=curvature > 0)
    for _ in range(_CHANGES):
        system.factor(np.where(signs, theta, 0.0), soft=True)
        x, r = yield from fit(
            system, np.where(signs, x, 0.0), system.b, slopes_at_zero * signs, curvature
        )
        leaving = (signs != 0) & (x * signs * norms <= EPSILON * np.sqrt(b_square))
        g, totals = yield from system.transposed(r, [np.count_nonzero(leaving[system.mine]), r @ r])
        any_leaving, r_square = totals.sums
        excess = regulariser.bounds.pull(g) - weights
        entering = (signs == 0) & (excess > _OVER * (weights + norms * np.sqrt(r_square)))
        if any_leaving:
            signs = np.where(leaving, 0.0, signs)
        elif (yield from system.count(entering)):
            signs = np.where(entering, np.sign(g), signs)
        else:
            return x, r, True
    return np.where(signs, x, 0.0), r, False


def vertex(system: System, x: Vector, b: Vector, weights: Vector) -> Steps[Vector | None]:
    """Crossover: where the optimum is not unique, an equally good x with fewer nonzeros.

    Up to the size of the largest working set, its columns are independent. Beyond that, each peer's
    own are, which leaves at most as many nonzeros as rows and shared columns.
    """
    own, moved = slice(system.own), x.copy()
    moved[own] = crossover.vertex(system.a[:, own], x[own], weights[own])
    batch: int | None = _FIRST_BATCH
    while batch:
        moved, batch = yield from _cross_over_together(system, moved, weights, batch)
    polished = yield from polish(system, moved, np.sign(moved), b)
    return None if polished is None else polished.x


def _cross_over_together(
    system: System, x: Vector, weights: Vector, batch: int
) -> Steps[tuple[Vector, int | None]]:
    """Project a batch of random vectors on the null space of x's columns, for the root to follow.

    Gives the x that it comes to, and the size of the next batch if there may be more directions.
    """
    used, lengths = x != 0, np.sqrt(system.squares)
    places, count = yield from system.number(used)
    if count < 2 or min(count, system.height) > limits.MAX_WORKING_SET:
        return x, None
    # With each peer's own columns independent, every direction needs a shared one.
    batch = min(batch, 1 + int(np.count_nonzero(used[system.own :])))
    batch = min(batch, count // 2, 1 + _BATCH_ENTRIES // max(count, x.size - system.own))
    null = np.zeros((batch, x.size))
    null[:, used] = np.random.default_rng(count).standard_normal((batch, count))[:, places]
    null /= lengths
    system.factor(used / system.squares, soft=False)
    for _ in range(_PROJECTIONS):
        null -= (yield from system.solve(0 * null, system.times(null)))[0]

    def conclude(total: Vector) -> Vector:
        table = total.reshape(-1, count)
        moved, followed = crossover.push_to_vertex(table[0], table[1], table[2:])
        return np.append(moved, followed)

    # The root gets x, the weights and the directions as the rows of a table, for unit columns.
    mine = np.arange(x.size)[system.mine][used[system.mine]]
    rows = np.vstack([x * lengths, weights / lengths, null * lengths])
    table = np.zeros((2 + batch, count))
    table[:, places[: mine.size]] = rows[:, mine]
    reply = yield Exchange(table.ravel(), conclude)
    moved = np.zeros(x.size)
    moved[used] = reply[places]
    return moved / lengths, min(4 * batch, _LARGEST_BATCH) if reply[-1] == batch else None
