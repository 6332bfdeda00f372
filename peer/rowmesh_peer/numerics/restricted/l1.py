"""The least l1 norm on the working set."""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.gram import Gram
from rowmesh_peer.numerics.penalty import Absolute
from rowmesh_peer.numerics.restricted.cone import ConeProgram, solve_cones
from rowmesh_peer.numerics.restricted.interior import Tableau, solve_tableau
from rowmesh_peer.numerics.restricted.multipliers import (
    NEARLY,
    NEGLIGIBLE,
    choose,
    pin,
)
from rowmesh_peer.numerics.restricted.simplex import improve

# Cuts below which entries may be the solver's noise, relative to the largest, boldest first.
_CUTS = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13, 1e-15)
# Smaller entries of a tableau of unit columns are rounding, and no pivot.
_PIVOT = 1e-9
# The interior-point methods are sure of costs within this factor of their median.
_TAME = 1e4


def interior(
    gram: Gram, fitting: Vector, penalty: Absolute, poll: Callable[[], None], *, soft: bool
) -> tuple[Vector, Vector]:
    """x and Aᵀν for b = A fitting, by an interior-point method in units that make weights 1."""
    factor, costs = gram.factor(), penalty.weights / gram.norms
    if penalty.paired and factor.rank and costs.max() > _TAME * costs.min():
        factor = factor.preferring(penalty.weights)  # pairs have no simplex method to go on with
    target = factor.reduce(fitting)
    x, g = np.zeros(factor.size), np.zeros(factor.size)
    on_basis, on_rest = penalty.weights[factor.basis], penalty.weights[factor.rest]
    unit = float(np.abs(on_basis * target).max(initial=0.0))
    if not unit:
        return x, g
    beside, target = on_basis[:, None] * factor.tableau / on_rest, on_basis * target / unit
    half = on_basis[:, None] * factor.inverse_root() / np.sqrt(unit) if soft else None
    if penalty.paired:
        matrix = np.empty((factor.rank, factor.size))
        matrix[:, factor.basis], matrix[:, factor.rest] = np.eye(factor.rank), beside
        x, g = solve_cones(ConeProgram(matrix, target, half), poll)
    else:
        softness = None if half is None else half @ half.T
        order = np.concatenate([factor.basis, factor.rest])
        x[order], g[order] = solve_tableau(
            Tableau(beside, target, softness, penalty.nonnegative), poll
        )
    return x * unit / penalty.weights, g * penalty.weights


def least_l1(
    gram: Gram,
    x: Vector,
    penalty: Absolute,
    allowance: float,
    poll: Callable[[], None],
    *,
    pivoting: bool = False,
) -> tuple[Vector, Vector]:
    """The point of least weighted l1 norm with the same A x, to within `allowance`.

    With it comes a u such that ν = A u proves it on the working set. With `pivoting`, costs that
    are far apart are first drawn together, and the simplex method goes on from that answer.
    """
    factor, costs = gram.factor(), penalty.weights / gram.norms
    middle_cost = float(np.median(costs))
    tame = np.clip(costs, middle_cost / _TAME, middle_cost * _TAME)
    if pivoting and not penalty.paired and factor.rest.size and (tame != costs).any():
        tamed = Absolute(tame * gram.norms, penalty.nonnegative)
        near, u = least_l1(gram, x, tamed, allowance, poll)
        if np.linalg.norm(factor.image(near - x)) > allowance:
            near = x
        corner, signs = improve(gram, near, penalty, poll)
        if not penalty.value(corner) < penalty.value(near) * (1 - NEGLIGIBLE):
            short = pin(gram, np.zeros_like(x), near, penalty, inset=1 - NEARLY)
            if short is not None:
                return near, short
        basis, u = np.flatnonzero(signs), np.zeros_like(x)
        u[basis] = gram.factor(basis).solve((signs * penalty.weights)[basis])
        return corner, u
    if not factor.rest.size:
        only = _sparsify(gram, x, x, penalty, allowance)
        x = x if only is None else only
        return x, choose(gram, x, None, penalty)
    inner, g = interior(gram, x, penalty, poll, soft=False)
    middle = _sparsify(gram, inner, x, penalty, allowance)
    if middle is None:
        return inner, choose(gram, inner, g, penalty)
    if penalty.paired:  # a cone has no vertices
        return middle, choose(gram, middle, g, penalty)
    best = _sparsify(gram, _vertex(gram, middle), x, penalty, allowance)
    if best is None or not penalty.value(best) <= penalty.value(middle) * (1 + 1e-12):
        best = middle
    return best, choose(gram, middle, g, penalty)


def unrounded(
    gram: Gram, x: Vector, penalty: Absolute, poll: Callable[[], None]
) -> tuple[Vector, Vector]:
    """As `least_l1`, but with no entry rounded to zero."""
    if not gram.factor().rest.size:
        return x, choose(gram, x, None, penalty)
    inner, g = interior(gram, x, penalty, poll, soft=False)
    return inner, gram.factor().solve(g)


def without_specks(gram: Gram, x: Vector, penalty: Absolute, allowance: float) -> Vector:
    """A refined x without the entries that only made up for the rounding in the factor."""
    sizes = penalty.sizes(x * gram.norms)
    if not (sizes[sizes > 0] < NEGLIGIBLE * sizes.max(initial=0.0)).any():
        return x
    rounded = _sparsify(gram, x, x, penalty, allowance)
    return x if rounded is None else rounded


def _vertex(gram: Gram, x: Vector) -> Vector:
    """Of many minimisers, one on independent columns, so with no more nonzeros than rows.

    Each dependent entry slides to zero, or takes the place of a basis entry that gets there first.
    """
    support = np.flatnonzero(x)
    factor, norms = gram.factor(support), gram.norms
    basis, rest = support[factor.basis], support[factor.rest]
    table = np.asfortranarray(norms[basis, None] * factor.tableau / norms[rest])
    x = x * norms
    for place, column in enumerate(rest):
        pull = np.where(np.abs(table[:, place]) > _PIVOT, table[:, place], 0.0)
        against = np.flatnonzero((pull != 0) & (pull * x[column] * x[basis] <= 0))
        room = -x[basis[against]] / (pull[against] * x[column])
        share = room.min(initial=1.0)
        x[basis] += share * x[column] * pull
        x[column] *= 1 - share
        if share < 1:
            row = against[np.argmin(room)]
            x[basis[row]], basis[row] = 0.0, column
            later = table[:, place + 1 :]
            entering = later[row] / pull[row]
            moved = np.flatnonzero(pull)
            later[moved] -= np.outer(pull[moved], entering)
            later[row] = entering
    return x / norms


def _sparsify(
    gram: Gram, x: Vector, fitting: Vector, penalty: Absolute, allowance: float
) -> Vector | None:
    """Round x's small entries to exact zeros, as boldly as A x = A fitting allows.

    A cut that drops a true entry, however small, leaves a residual, and the next cut is tried.
    """
    whole = gram.factor()
    sizes, tried = penalty.sizes(x * gram.norms), -1
    ceiling = penalty.value(x) * (1 + NEGLIGIBLE) if whole.rest.size else np.inf
    for cut in _CUTS:
        support = np.flatnonzero(sizes > cut * sizes.max(initial=0.0))
        if support.size == tried:
            continue
        tried = support.size
        rounded = np.zeros_like(x)
        rounded[support] = x[support]
        for _ in range(2):
            lost = whole.pull_back(whole.image(fitting - rounded))
            rounded[support] += gram.factor(support).solve(lost[support])
        if penalty.nonnegative:
            rounded = np.maximum(rounded, 0.0)
        near = np.linalg.norm(whole.image(fitting - rounded)) <= allowance
        if near and penalty.value(rounded) <= ceiling:
            return rounded
    return None
