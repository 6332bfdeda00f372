"""From an interior point to exact zeros: solves that use only the columns that x needs.

Those columns are the *support*. `signs` is a guess at the optimum's: 1 or −1 on the support, and 0
elsewhere. In a box of bounds, read a *kink* for each zero here: a bound, or a penalised 0.

`system.factor(θ)` sets the norm Σ Δx_j² / θ_j in which `project` moves x to A x = b, so
θ_j = 0 fixes x_j, and `system.column_squares` holds ‖a_j‖². `system.proved` says that the root has
a proved answer already, which only lacks its exact zeros. Each member (a peer, or the root) holds
its own share of every vector, and each `yield from` takes sums over all of them.

A member's columns are first the `system.own` that only it touches, and then those that peers share.
`system.mine` selects the ones that it counts in a sum: a peer its own, and the root the shared. A
`solution` is a result of `project`, with its relative `error`, and with the largest entry of
|A||x| + |b| as `largest_terms`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rowmesh_peer import limits
from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics.problem.bounds import Bounds
from rowmesh_peer.numerics.problem.penalties import NoPenalty
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.sparse import crossover
from rowmesh_peer.protocol.elimination.exchange import Exchange, Steps
from rowmesh_peer.protocol.elimination.interior import AnyPath
from rowmesh_peer.protocol.elimination.linear.refinement import ROUNDING, Projection, fit, project
from rowmesh_peer.protocol.elimination.linear.system import System

# An entry is rounding if |x_j| ‖a_j‖ is below this fraction of the largest entry of |A||x| + |b|.
_NEGLIGIBLE = 1e-14
# Below this fraction, it is well within the rounding that the test of single rows allows.
_IMPERCEPTIBLE = EPSILON / 64
# The most changes of the support; and how many in a row may fail to halve the error, once an answer
# is proved.
_CHANGES, _PATIENCE = 12, 3
# A relative residual above this shows that the support is far from right, and not a few columns
# short.
_WRONG_SUPPORT = 1e-6
# A column joins a fit if |a_jᵀr| exceeds its weight w_j by this fraction of w_j + ‖a_j‖‖r‖.
_OVER = 1e-12
# How many vectors of the null space are found at once, at first and at most; and the solves that
# each one takes.
_FIRST_BATCH, _LARGEST_BATCH, _PROJECTIONS = 48, 128, 3
# About the most numbers that one such batch may hold.
_BATCH_ENTRIES = 1 << 21


@dataclass(frozen=True, eq=False)
class Polish:
    """An x with exact zeros."""

    x: Vector
    exact: bool  # whether it meets A x = b to rounding, with the expected signs
    fading: bool = False  # whether A x = b was met only with entries that then had to be dropped


def unpenalised(system: System, bounds: Bounds) -> Regulariser:
    """The regulariser on this member's columns that has these bounds and no penalty."""
    return Regulariser(NoPenalty(np.zeros(system.columns.size)), bounds)


def significant_signs(
    system: System, solution: Projection, signs: Vector, regulariser: Regulariser
) -> Vector:
    """These signs, with 0 where the entry of x has passed a kink or is within rounding of one."""
    terms = regulariser.piece(signs).depth(solution.x) * np.sqrt(system.column_squares)
    return np.where(terms > _NEGLIGIBLE * solution.largest_terms, signs, 0.0)


def drop_negligible(system: System, solution: Projection) -> Vector:
    """The solution's x, with 0 for each entry whose share of A x is far below rounding."""
    terms = np.abs(solution.x) * np.sqrt(system.column_squares)
    return np.where(terms > _IMPERCEPTIBLE * solution.largest_terms, solution.x, 0.0)


def polish(
    system: System,
    x: Vector,
    signs: Vector,
    b: Vector,
    regulariser: Regulariser,
    path: AnyPath | None = None,
) -> Steps[Polish | None]:
    """An x near the given one with A x = b, whose entries have these signs or are exactly 0.

    x is projected on the equations using only its support, and entries that lose their sign leave
    for good. An interior point misses entries that are smaller than its own error, so given the
    interior-point run `path`, columns may also enter. If no support is found that meets the
    equations to rounding, the last x is given as not `exact`. None means that the support is far
    from right.
    """
    has_left, errors = np.zeros(x.size, dtype=bool), []
    for _ in range(_CHANGES):
        system.factor(np.abs(signs) / system.column_squares, soft=False)
        solution = yield from project(system, regulariser.settled(x, signs), b)
        if solution.error > _WRONG_SUPPORT:
            return None
        x = regulariser.piece(signs).project(solution.x)
        leaving = significant_signs(system, solution, signs, regulariser) != signs
        errors.append(solution.error)
        # With a proved answer in hand, go on only while entering columns lower the error.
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
        signs = signs + np.where(x == 0, entering, np.abs(entering) * np.sign(x))
    x = regulariser.settled(x, signs)
    if not system.proved:
        x = yield from _spread_residual(system, replace(solution, x=x), signs, b, regulariser)
    # If some pass met the equations, they were lost again only by dropping entries.
    return Polish(x, exact=False, fading=min(errors) <= ROUNDING)


def _is_gaining(errors: list[float]) -> bool:
    """Whether the last error is below half of one of the few before it, or there are too few."""
    return len(errors) <= _PATIENCE or errors[-1] < max(errors[-_PATIENCE - 1 :]) / 2


def project_on_all_columns(system: System, x: Vector, b: Vector, bounds: Bounds) -> Steps[Vector]:
    """x with the least change that meets A x = b, on any columns, so giving up its exact zeros.

    If the residual is tiny and in few rows, the change is tiny too, and decays with the distance
    from those rows. Within bounds, this gives the least-squares fit that is found from x's signs.
    """
    if not bounds.free:
        only_bounds = unpenalised(system, bounds)
        return (yield from best_fit(system, x, only_bounds.signs_at(x), only_bounds))[0]
    system.factor(1 / system.column_squares, soft=False)
    return drop_negligible(system, (yield from project(system, x, b)))


def _spread_residual(
    system: System, solution: Projection, signs: Vector, b: Vector, regulariser: Regulariser
) -> Steps[Vector]:
    """Project x twice more with θ = x², so that each entry moves in proportion to its size.

    Each row must pass |r_k| ≤ tol (|a_k|·|x| + |b_k|), and this shifts the remaining residual to
    the rows where that bound is large. Entries that lose their sign become 0. If the residual then
    is far from small, as it can be where x has ever smaller entries, x is given back unchanged.
    """
    x = solution.x
    for _ in range(2):
        system.factor((x * regulariser.signs_at(x)) ** 2, soft=False)
        x = (yield from project(system, x, b)).x
        kept = significant_signs(system, replace(solution, x=x), signs, regulariser)
        x = regulariser.settled(regulariser.piece(signs).project(x), kept)
        r = b - system.times(x)
        r_square, b_square = yield from system.total(r @ r, b @ b)
        if not r_square <= _WRONG_SUPPORT**2 * b_square:
            return solution.x
    return x


def _entering(
    system: System, solution: Projection, signs: Vector, allowed: Vector, path: AnyPath
) -> Steps[Vector | None]:
    """The signs of the `allowed` columns that should join the support, with 0 for the rest.

    With g = Aᵀr for the row-weighted residual, a candidate's correlation |g_j| / ‖a_j‖ must be over
    3 times the largest on the support, and over a thousandth of the largest of all. The dual
    simplex method's ratio test would take the one with the largest |g_j| over its reduced cost.
    This takes all within a factor of 2 of it. The reduced costs are the dual slacks of the
    interior-point run `path`, and are infinite for a sign that the bounds forbid. None means that
    there is no candidate.
    """
    g, _ = yield from system.transposed(solution.residual / system.row_squares)
    correlation = np.abs(g) / np.sqrt(system.column_squares)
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

    Each pass minimises with the signs fixed. Then all entries that lost their sign leave; or if
    none did, all columns enter along which the objective falls, as far as the bounds allow. A
    curved penalty is replaced by its quadratic model at the given x, which must be near the
    optimum.

    Gives x, its residual r, and whether the signs settled, which makes x optimal. The system is
    left factored for least squares on the last pass's support.
    """
    (b_square,), norms = (
        (yield from system.total(system.b @ system.b)),
        np.sqrt(system.column_squares),
    )
    weights, curvature = regulariser.weights, regulariser.penalty.curvature(np.abs(x))
    # The model is slopes_at_zero · |x| + ½ curvature · x². A soft factor is that of least squares,
    # with θ = 1 / curvature on the support.
    slopes_at_zero = regulariser.penalty.slopes(np.abs(x)) - curvature * np.abs(x)
    theta = np.divide(1.0, curvature, out=np.full(x.size, np.inf), where=curvature > 0)
    for _ in range(_CHANGES):
        system.factor(np.where(signs, theta, 0.0), soft=True)
        x, piece = regulariser.settled(x, signs), regulariser.piece(signs)
        x, r = yield from fit(system, x, system.b, slopes_at_zero * signs, curvature)
        # An entry also leaves if its way to a kink changes A x by no more than the rounding in b.
        leaving = (signs != 0) & (piece.depth(x) * norms <= EPSILON * np.sqrt(b_square))
        x = piece.project(x)
        g, totals = yield from system.transposed(r, [np.count_nonzero(leaving[system.mine]), r @ r])
        any_leaving, r_square = totals.sums
        excess, signs_if_entering = regulariser.descent(g, x)
        entering = (signs == 0) & (excess > _OVER * (weights + norms * np.sqrt(r_square)))
        if any_leaving:
            signs = np.where(leaving, 0.0, signs)
        elif (yield from system.count(entering)):
            signs = np.where(entering, signs_if_entering, signs)
        else:
            return x, r, True
    return regulariser.settled(x, signs), r, False


def vertex(system: System, x: Vector, b: Vector, regulariser: Regulariser) -> Steps[Vector | None]:
    """Crossover: a solution of A x = b with no greater Σ w_j |x_j| than x, and perhaps more zeros.

    Each peer first makes its own columns in the support independent, which leaves at most as many
    nonzeros as rows and shared columns. Up to the size of the largest working set, all members then
    do the same for the whole support. None means that the result could not be put back on A x = b.
    """
    own, moved, weights = slice(system.own), x.copy(), regulariser.weights
    # `system.a` is this member's rows. No other peer's rows feel a change in these columns.
    moved[own] = crossover.vertex(sparse.csr_array(system.a[:, own]), x[own], weights[own])
    # Crossing over together would show the root the entries of x that owners keep local.
    batch: int | None = None if system.keeps_columns_local else _FIRST_BATCH
    while batch:
        moved, batch = yield from _cross_over_together(system, moved, weights, batch)
    polished = yield from polish(system, moved, np.sign(moved), b, regulariser)
    return None if polished is None else polished.x


def _cross_over_together(
    system: System, x: Vector, weights: Vector, batch: int
) -> Steps[tuple[Vector, int | None]]:
    """Zero some entries of x by moving it in the null space of its support, at no greater cost.

    Up to `batch` random vectors are projected on that null space, and the root zeroes one entry for
    each dimension that they span. Gives the new x, and the size of the next batch. That is None if
    they were dependent, and so spanned all of it, or if the support is too small or too large.
    """
    used, lengths = x != 0, np.sqrt(system.column_squares)
    # The support has `count` columns in all, and `places` numbers this member's among them.
    places, count = yield from system.number(used)
    if count < 2 or min(count, system.height) > limits.MAX_WORKING_SET:
        return x, None
    # With each peer's own columns independent, every direction needs a shared one. So one more
    # vector than the support has shared columns is sure to be dependent.
    batch = min(batch, 1 + int(np.count_nonzero(used[system.own :])))
    # Also limit the size of the table that is sent, and of the right-hand sides of the solves.
    batch = min(batch, count // 2, 1 + _BATCH_ENTRIES // max(count, x.size - system.own))
    null = np.zeros((batch, x.size))
    # All members draw the same numbers, from the same seed, and each keeps its own columns of them.
    null[:, used] = np.random.default_rng(count).standard_normal((batch, count))[:, places]
    null /= lengths
    system.factor(used / system.column_squares, soft=False)
    # Take from each vector the shortest one with the same image. Solves are inexact, so repeat.
    for _ in range(_PROJECTIONS):
        null -= (yield from system.solve(0 * null, system.times(null)))[0]

    def conclude(total: Vector) -> Vector:
        """At the root: reply with the moved x, and then the dimension that the vectors span."""
        table = total.reshape(-1, count)
        moved, followed = crossover.push_to_vertex(table[0], table[1], table[2:])
        return np.append(moved, followed)

    # The root gets x, the weights and the directions as the rows of a table, for unit columns.
    mine = np.arange(x.size)[system.mine][used[system.mine]]
    rows = np.vstack([x * lengths, weights / lengths, null * lengths])
    table = np.zeros((2 + batch, count))
    # The columns that a member counts come first among its `places`. The sum fills in the others.
    table[:, places[: mine.size]] = rows[:, mine]
    reply = yield Exchange(table.ravel(), conclude)
    moved = np.zeros(x.size)
    moved[used] = reply[places]
    return moved / lengths, min(4 * batch, _LARGEST_BATCH) if reply[-1] == batch else None
