"""Weak duality in floating point: lower bounds on the optimum that allow for rounding.

For any ν, every x with A x = b has penalty(x) ≥ bᵀν / divisor − conjugate, where the last two are
the penalty's `DualPart` for g = Aᵀν. Each function passes a NaN on, so that it fails the proof.
"""

import math
from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.evaluation import ROUNDOFF, Evaluation, Scales
from rowmesh_peer.numerics.problem.penalties import DualPart
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.rows import UNDERFLOW

# A column without a weight needs Aᵀν = 0. Double-double sums show that to this share of ‖a_j‖‖ν‖.
_VANISHING = 1e-27


def worst(*errors: float) -> float:
    """The largest of the errors, or NaN if one is. Python's own `max` would pass over a NaN."""
    return float(np.max(errors))


def ratio(part: float, whole: float) -> float:
    """part / whole, where 0 / 0 is 0 and anything else over 0 is infinite."""
    return part / whole if whole else math.inf if part else 0.0


def dual_part(
    evaluation: Evaluation, scales: Scales, regulariser: Regulariser, *, as_checked: bool = False
) -> DualPart:
    """The regulariser's part of the dual bound, with all that rounding could hide in Aᵀν.

    `as_checked` leaves out the rounding on unpenalised columns, as a user who checks ν would.
    """
    weights = regulariser.weights
    error = _error_in_g(evaluation, scales, weights) * ((weights > 0) | (not as_checked))
    if not (weights.all() or regulariser.penalty.quadratic):
        vanishing = np.maximum(_VANISHING * evaluation.nu_norm * scales.divisors, UNDERFLOW)
        regulariser = regulariser.with_weights(np.where(weights > 0, weights, vanishing))
    return regulariser.dual_part(evaluation.g, error)


def _error_in_g(evaluation: Evaluation, scales: Scales, weights: Vector) -> Vector:
    """A bound on the error in each entry of Aᵀν: from the fixed-point sum, and from rounding.

    Rounding goes with the terms (|A|ᵀ|ν|)_j. They are at most ‖a_j‖‖ν‖, and at most `g_terms` w_j.
    """
    terms = evaluation.nu_norm * scales.columns
    if evaluation.g_terms != math.inf and weights.all():
        terms = np.minimum(terms, evaluation.g_terms * weights)
    return evaluation.resolution * scales.columns + evaluation.roundoff * terms


def relative_gap(
    evaluation: Evaluation,
    scales: Scales,
    regulariser: Regulariser,
    value: float,
    *,
    as_checked: bool = False,
) -> float:
    """How far the penalty's `value` is from its lower bound under A x = b, as a share of it.

    A bound above the value counts too, since it shows that x does not meet the equations.
    """
    if not value:  # it has underflowed
        return float(evaluation.residual > 0 or evaluation.x.any())
    divisor, conjugate = dual_part(evaluation, scales, regulariser, as_checked=as_checked)
    if not divisor:
        return 1.0
    bound = evaluation.dual_objective / divisor - conjugate
    error = evaluation.roundoff * evaluation.dual_terms / divisor
    return (abs(value - bound) + error) / value


def dual_scale(
    evaluation: Evaluation, scales: Scales, regulariser: Regulariser, value: float, tol: float
) -> float:
    """The factor that makes ν dual feasible; or 0 if ν is no proof in double precision.

    Whoever checks ν will do so in double precision, and must come to the same answer. To them, an
    unpenalised column's Aᵀν is zero to rounding.
    """
    if evaluation.roundoff != ROUNDOFF:
        in_doubles = replace(evaluation, roundoff=ROUNDOFF)
        if not relative_gap(in_doubles, scales, regulariser, value, as_checked=True) <= tol:
            return 0.0
    return ratio(1.0, dual_part(replace(evaluation, roundoff=0.0), scales, regulariser).divisor)
