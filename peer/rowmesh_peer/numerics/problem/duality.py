"""Weak duality in floating point: lower bounds on the optimum that allow for rounding.

For any multipliers ν, every x with A x = b has penalty(x) ≥ bᵀν / divisor − conjugate. Here
`divisor` is the number by which ν must be divided to be dual feasible, and `conjugate` is the
penalty's convex conjugate at Aᵀν / divisor, which is 0 for a norm. Together they are a `DualPart`.

An `Evaluation` holds the measured g = Aᵀν, `dual_objective` = bᵀν and `nu_norm` = ‖ν‖. Its
`roundoff` is the rounding in a total, as a share of its terms' sizes: `ROUNDOFF` in double
precision, and less in double-double. For bᵀν, those sizes add up to at most `dual_terms`. Its
`resolution` is the error in g_j / ‖a_j‖ from summing in fixed point.

a_j is column j of A, and w_j its weight in the penalty. `norms` are the ‖a_j‖. If the
rows are scaled by a diagonal S, ‖a_j‖ and ‖ν‖ stand for ‖S a_j‖ and ‖ν / S‖. Each function passes a
NaN on, so that it fails the proof.
"""

import math
from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.evaluation import ROUNDOFF, DualParts, Evaluation
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.rows import UNDERFLOW


def worst(*errors: float) -> float:
    """The largest of the errors, or NaN if one is. Python's own `max` would pass over a NaN."""
    return float(np.max(errors))


def ratio(part: float, whole: float) -> float:
    """part / whole, where 0 / 0 is 0 and anything else over 0 is infinite."""
    return part / whole if whole else math.inf if part else 0.0


def dual_parts(evaluation: Evaluation, norms: Vector, regulariser: Regulariser) -> DualParts:
    """The divisor and conjugate on the evaluation's columns, for each allowance for rounding.

    A weight of 0 demands (Aᵀν)_j = 0, which rounding never gives, so it is replaced by
    the share `vanishing` of ‖a_j‖‖ν‖. A user who checks ν in double precision would ignore the
    error on those columns. The `euclidean` penalties, which are the l2 norm and none at all, make
    no use of their weights.
    """
    weights, g, x = regulariser.weights, evaluation.g, evaluation.x
    if regulariser.has_unpenalised_columns:
        lengths = np.where(norms > 0, norms, 1.0)
        vanishing = np.maximum(evaluation.vanishing * evaluation.nu_norm * lengths, UNDERFLOW)
        regulariser = regulariser.with_weights(np.where(weights > 0, weights, vanishing))
    # Rounding is in proportion to (|A|ᵀ|ν|)_j. That is at most ‖a_j‖‖ν‖, and also at most
    # `g_terms` · w_j if the peers have measured `g_terms`.
    terms, summing = evaluation.nu_norm * norms, evaluation.resolution * norms
    if evaluation.g_terms != math.inf and weights.all():
        terms = np.minimum(terms, evaluation.g_terms * weights)
    return DualParts(
        measured=regulariser.dual_part(g, summing + evaluation.roundoff * terms, x),
        in_doubles=regulariser.dual_part(g, (summing + ROUNDOFF * terms) * (weights > 0), x),
        exact=regulariser.dual_part(g, summing, x),
    )


def relative_gap(evaluation: Evaluation, value: float) -> float:
    """The duality gap under A x = b: (|value − lower bound| + rounding in the bound) / value.

    `value` is the penalty at the evaluated x. A bound above the value counts too, since it shows
    that x does not meet the equations.
    """
    if not value:  # it has underflowed, so the gap is 1 unless x = 0 solves the equations
        return float(evaluation.residual > 0 or evaluation.columns.nonzeros != 0)
    divisor, conjugate = evaluation.duals.measured
    if not divisor:  # Aᵀν = 0, which gives only the bound 0
        return 1.0
    bound = evaluation.dual_objective / divisor - conjugate
    error = evaluation.roundoff * evaluation.dual_terms / divisor
    return (abs(value - bound) + error) / value


def dual_scale(evaluation: Evaluation, value: float, tol: float) -> float:
    """The factor 1 / divisor that makes ν dual feasible; or 0 if ν is no proof in double precision.

    A user who checks ν will do so in double precision, and must come to the same answer. So a gap
    that was measured in double-double must still be within `tol` with the rounding of doubles.
    `value` is the penalty at the evaluated x.
    """
    duals = evaluation.duals
    if evaluation.roundoff != ROUNDOFF:
        as_checked = duals._replace(measured=duals.in_doubles)
        if not relative_gap(replace(evaluation, roundoff=ROUNDOFF, duals=as_checked), value) <= tol:
            return 0.0
    # The factor is for Aᵀν as it was measured, with no allowance for rounding.
    return ratio(1.0, duals.exact.divisor)
