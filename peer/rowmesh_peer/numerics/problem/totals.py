"""All that a proof needs to know of the columns, as a few sums, norms and maxima.

They can be taken over any part of the columns and pooled afterwards. So each peer can prove the
columns that only it touches, and tell nobody their entries.

r is the residual b − A x, g is Aᵀν for the multipliers ν, and a_j is column j of A.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.rows import norm


class ColumnTotals(NamedTuple):
    """`Bounds.violation` says how the bounds on x change |g_j| in the maxima."""

    cost: float  # the penalty of x
    # Sums.
    nonzeros: float
    penalised_nonzeros: float  # those on columns whose weight is above 0
    outside: float  # the number of parts of x that are not within the bounds
    image_bound: float  # Σ ‖a_j‖ |x_j|
    g_dot_x: float
    # Euclidean norms.
    length: float  # of x
    term_norm: float  # of the ‖a_j‖ x_j
    forced_norm: float  # the same, for the x nearest 0 that the bounds allow
    # Maxima.
    residual_violation: float  # |a_jᵀr| / ‖a_j‖
    violation: float  # |g_j| / ‖a_j‖
    slope_ratio: float  # |g_j| over the penalty's slope at x_j, where that is above 0
    pull: float  # `violation` on the nonempty columns, even if it is negative; −∞ if there are none
    pull_on_bounds: float  # the same, on those where x_j lies on a bound


_SUMS, _NORMS, _MAXIMA = slice(1, 6), slice(6, 9), slice(9, None)

# What an evaluation holds until its columns are measured. No proof passes with it.
UNMEASURED = ColumnTotals(*[math.nan] * len(ColumnTotals._fields))


def column_totals(
    regulariser: Regulariser, norms: Vector, x: Vector, correlation: Vector, g: Vector
) -> ColumnTotals:
    """The totals over some columns, given their `norms` ‖a_j‖ and their entries of x, Aᵀr and g."""
    bounds, nonempty = regulariser.bounds, norms > 0
    divisors, terms = np.where(nonempty, norms, 1.0), norms * x
    pull = bounds.violation(g, x) / divisors
    return ColumnTotals(
        cost=regulariser.cost(x),
        nonzeros=float(np.count_nonzero(x)),
        penalised_nonzeros=float(np.count_nonzero(x[regulariser.weights > 0])),
        outside=float(not bounds.contain(x)),
        image_bound=float(np.abs(terms).sum()),
        g_dot_x=float(g @ x),
        length=norm(x),
        term_norm=norm(terms),
        forced_norm=norm(norms * bounds.project(np.zeros(x.size))),
        residual_violation=float(bounds.violation(correlation / divisors, x).max(initial=0.0)),
        violation=float(pull.max(initial=0.0)),
        slope_ratio=float(regulariser.slope_ratios(g, x).max(initial=0.0)),
        pull=float(pull[nonempty].max(initial=-math.inf)),
        pull_on_bounds=float(pull[nonempty & bounds.active(x)].max(initial=-math.inf)),
    )


def pooled_totals(regulariser: Regulariser, parts: Sequence[Sequence[float]]) -> ColumnTotals:
    """The totals over all columns, from those of several `parts` that have each column once."""
    table = np.array(parts)
    return ColumnTotals(
        regulariser.penalty.pooled_value(table[:, 0]),
        *table[:, _SUMS].sum(axis=0).tolist(),
        *map(norm, table[:, _NORMS].T),
        *table[:, _MAXIMA].max(axis=0).tolist(),
    )
