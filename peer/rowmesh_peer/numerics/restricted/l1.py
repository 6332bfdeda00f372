"""The least penalty on the working set, subject to the equations: basis pursuit and its kin.

A has only the working set's columns a_j, and is known by its Gram matrix `gram`. The right-hand
side is given as b = A x for some x. Multipliers ν are given as a u with ν = A u, and *prove* x if
Aᵀν is a subgradient of the penalty at x. A column's *cost* is its weight over its norm,
w_j / ‖a_j‖.

`gram.norms` are the ‖a_j‖. `gram.factor()` is a rank-revealing R with RᵀR = AᵀA, whose `times` and
`transposed` apply R and Rᵀ. Its `basis` are independent columns, and the others, the `nonbasic`,
equal A[:, basis] · `tableau`. A regulariser is `polyhedral` if it is an l1 norm of real x, and its
`sizes` are moduli.

`allowance` is how far A x may move, in norm, for the sake of exact zeros in x. `poll` is called
often, and may raise to abandon the work.
"""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.fields import REAL
from rowmesh_peer.numerics.gram import Gram
from rowmesh_peer.numerics.interior.dense import Tableau, minimise
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.restricted import multipliers, simplex
from rowmesh_peer.numerics.restricted.multipliers import NEGLIGIBLE

# Thresholds on |x_j| ‖a_j‖, as shares of the largest, below which an entry may be the solver's
# noise. They are tried in this order.
_CUTS = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13, 1e-15)
# Nearly parallel columns magnify an error in b, so the entries that make up for one can be larger.
_SPECK_CUTS = (1e-3, *_CUTS)
# Smaller entries of a tableau of unit columns are rounding, and no pivot.
_PIVOT = 1e-9
# The interior-point method is reliable for costs within this factor of their median.
_COST_RANGE = 1e4


def interior_point(
    gram: Gram, fitting: Vector, regulariser: Regulariser, poll: Callable[[], None], *, soft: bool
) -> tuple[Vector, Vector]:
    """The x of least penalty with A x = b, and its Aᵀν, for b = A · `fitting`.

    If `soft`, x minimises ½‖A x − b‖² + penalty(x) instead. Its zeros are not exact.

    A x = b is first reduced to x_B + N x_N = c on a basis B of the columns. Each of those equations
    is multiplied by the weight of its basic column, and all are scaled so that the largest
    right-hand side is 1.
    """
    factor, weights = gram.factor(), regulariser.weights
    costs = weights / gram.norms
    if regulariser.field is not REAL and factor.rank and costs.max() > _COST_RANGE * costs.min():
        # Complex problems have no simplex method to turn to, so take a basis of cheap columns.
        factor = factor.repivoted(weights)
    reduced = factor.basic_solution(fitting)  # c
    # The largest term w_j |x_j| of the solution x_B = c. If it is 0, so is b.
    largest_cost = float(np.abs(weights[factor.basis] * reduced).max(initial=0.0))
    if not largest_cost:
        return np.zeros(factor.size), np.zeros(factor.size)
    scale = weights[factor.basis] / largest_cost
    beside = scale[:, None] * factor.tableau
    # With R's triangle R₁₁ on the basis, ‖A x − b‖ = ‖R₁₁ (x_B + N x_N − c)‖. So the loss is
    # ½‖L⁻¹ρ‖² for the scaled equations' residual ρ, where L = diag(scale) R₁₁⁻¹ is `soft_root`.
    soft_root = scale[:, None] * factor.inverse_root() if soft else None
    tableau = Tableau(
        factor.basis, scale, factor.nonbasic, beside, scale * reduced, soft_root, largest_cost
    )
    return minimise(tableau, regulariser, poll)


def least_penalty(
    gram: Gram, x: Vector, regulariser: Regulariser, allowance: float, poll: Callable[[], None]
) -> tuple[Vector, Vector]:
    """The point of least penalty with the same A x as this x, and the u that proves it.

    The interior-point method's answer is rounded to exact zeros, and for real l1 then moved to a
    vertex. Each of those two steps is dropped if it moves A x too far, or raises the penalty by
    more than rounding.
    """
    if not gram.factor().nonbasic.size:  # independent columns leave no choice
        rounded = _round_to_zeros(gram, x, x, regulariser, allowance)
        x = x if rounded is None else rounded
        return x, multipliers.choose(gram, x, None, regulariser)
    inner, g = interior_point(gram, x, regulariser, poll, soft=False)
    middle = _round_to_zeros(gram, inner, x, regulariser, allowance)
    if middle is None:
        return inner, multipliers.choose(gram, inner, g, regulariser)
    best = middle
    if regulariser.polyhedral:
        corner = _round_to_zeros(gram, _vertex(gram, middle), x, regulariser, allowance)
        most = regulariser.value(middle) * (1 + 1e-12)
        best = corner if corner is not None and regulariser.value(corner) <= most else middle
    # Multipliers that prove one optimum prove them all, so those for `middle` serve the vertex.
    return best, multipliers.choose(gram, middle, g, regulariser)


def least_penalty_carefully(
    gram: Gram, x: Vector, regulariser: Regulariser, allowance: float, poll: Callable[[], None]
) -> tuple[Vector, Vector]:
    """The x of least penalty and its u, even if the costs are too far apart for an interior point.

    The problem is first solved with the costs clipped to within `_COST_RANGE` of their median, and
    the simplex method goes on from there with the true costs. If it gains nothing, the first answer
    is kept, provided that short multipliers prove it.
    """
    factor, costs = gram.factor(), regulariser.weights / gram.norms
    median = float(np.median(costs))
    clipped = np.clip(costs, median / _COST_RANGE, median * _COST_RANGE)
    if not (regulariser.polyhedral and factor.nonbasic.size and (clipped != costs).any()):
        return least_penalty(gram, x, regulariser, allowance, poll)
    near, _ = least_penalty(
        gram, x, regulariser.with_weights(clipped * gram.norms), allowance, poll
    )
    if np.linalg.norm(factor.times(near - x)) > allowance:
        near = x  # the simplex method keeps A x, so it must start from a point that fits
    corner, signs = simplex.optimal_vertex(gram, near, regulariser, poll)
    gained = regulariser.value(corner) < regulariser.value(near) * (1 - NEGLIGIBLE)
    if not gained and (short := multipliers.short(gram, near, regulariser)) is not None:
        return near, short
    # The vertex's own multipliers have Aᵀν = ±w on its basis, with the `signs` that it gave.
    basis, u = np.flatnonzero(signs), np.zeros_like(x)
    u[basis] = gram.factor(basis).solve((signs * regulariser.weights)[basis])
    return corner, u


def unrounded(
    gram: Gram, x: Vector, regulariser: Regulariser, poll: Callable[[], None]
) -> tuple[Vector, Vector]:
    """The point of least penalty with this x's A x, and its Aᵀν, with no entry rounded to zero."""
    if not gram.factor().nonbasic.size:
        factor, u = gram.factor(), multipliers.choose(gram, x, None, regulariser)
        return x, factor.transposed(factor.times(u))
    return interior_point(gram, x, regulariser, poll, soft=False)


def without_negligible(gram: Gram, x: Vector, regulariser: Regulariser, allowance: float) -> Vector:
    """x with its negligible entries set to zero and the others refitted; or x, if that fails.

    It is for an x after iterative refinement, whose tiny entries only made up for rounding in the
    Cholesky factor.
    """
    sizes = regulariser.sizes(x * gram.norms)
    if not (sizes[sizes > 0] < NEGLIGIBLE * sizes.max(initial=0.0)).any():
        return x
    rounded = _round_to_zeros(gram, x, x, regulariser, allowance)
    return x if rounded is None else rounded


def without_specks(
    gram: Gram, x: Vector, gradient: Vector, regulariser: Regulariser, allowance: float
) -> Vector:
    """x with its small entries set to zero and the others refitted, if b is met so; or else x.

    `gradient` is Aᵀ(b − A x), measured on the true rows. The factor's error in A (x − y) grows with
    the distance from x to y. So an x that was solved for from a distant fit y meets a slightly
    wrong b, and may need small entries, *specks*, to do so. Here b is given by a fit close to x.
    """
    fitting = x + gram.factor().solve(gradient)
    while True:  # a speck that is above the threshold shrinks in the refit, and goes next time
        rounded = _round_to_zeros(gram, x, fitting, regulariser, allowance, _SPECK_CUTS)
        if rounded is None or np.count_nonzero(rounded) >= np.count_nonzero(x):
            return x
        x = rounded


def _vertex(gram: Gram, x: Vector) -> Vector:
    """Crossover: from one of many minimisers to one whose columns are independent.

    Each entry outside the basis slides towards zero while the basis keeps A x as it is. If an entry
    of the basis reaches zero first, the two change places by a pivot.
    """
    support = np.flatnonzero(x)
    factor, norms = gram.factor(support), gram.norms
    basis, rest = support[factor.basis], support[factor.nonbasic]
    # The tableau, and x, for columns of unit length.
    table = np.asfortranarray(norms[basis, None] * factor.tableau / norms[rest])
    x = x * norms
    for place, column in enumerate(rest):
        rates = np.where(np.abs(table[:, place]) > _PIVOT, table[:, place], 0.0)
        # If x[column] loses a `share` of itself, the basic entries must gain share · x[column] ·
        # rates. `ratios` are the shares at which those that shrink would reach zero.
        shrinking = np.flatnonzero((rates != 0) & (rates * x[column] * x[basis] <= 0))
        ratios = -x[basis[shrinking]] / (rates[shrinking] * x[column])
        share = ratios.min(initial=1.0)
        x[basis] += share * x[column] * rates
        x[column] *= 1 - share
        if share < 1:
            row = shrinking[np.argmin(ratios)]
            x[basis[row]], basis[row] = 0.0, column
            later = table[:, place + 1 :]  # the pivot need update only the columns still to come
            pivot_row = later[row] / rates[row]
            moved = np.flatnonzero(rates)
            later[moved] -= np.outer(rates[moved], pivot_row)
            later[row] = pivot_row
    return x / norms


def _round_to_zeros(
    gram: Gram,
    x: Vector,
    fitting: Vector,
    regulariser: Regulariser,
    allowance: float,
    cuts: tuple[float, ...] = _CUTS,
) -> Vector | None:
    """Set x's small entries to zero, and refit the others so that A x = A · `fitting`.

    Each threshold of `cuts` is tried in turn. One that drops a true entry, however small, leaves a
    residual beyond `allowance` or, among dependent columns, a larger penalty. None means that no
    threshold has passed.
    """
    whole = gram.factor()
    sizes, tried = regulariser.sizes(x * gram.norms), -1
    ceiling = regulariser.value(x) * (1 + NEGLIGIBLE) if whole.nonbasic.size else np.inf
    for cut in cuts:
        support = np.flatnonzero(sizes > cut * sizes.max(initial=0.0))
        if support.size == tried:  # the same support as at the last threshold
            continue
        tried = support.size
        rounded = np.zeros_like(x)
        rounded[support] = x[support]
        for _ in range(2):  # a least-squares refit, and one step of iterative refinement
            gradient = whole.transposed(whole.times(fitting - rounded))
            rounded[support] += gram.factor(support).solve(gradient[support])
        rounded = regulariser.bounds.project(rounded)
        near = np.linalg.norm(whole.times(fitting - rounded)) <= allowance
        if near and regulariser.value(rounded) <= ceiling:
            return rounded
    return None
