"""The losses on the rows, each with its proof: equations, a noise ball, and squares.

A proof rests only on an `Evaluation`: network-wide totals for one common x, its residual
r = b − A x, and multipliers ν with g = Aᵀν. Agreement between peers and small steps play no part.
Each test is written so that a NaN fails it. In an evaluation, `residual` is ‖r‖, `fitted_norm` is
‖A x‖, `correlation` is Aᵀr, `dual_objective` is bᵀν, and `nu_distance` is ‖r − ν‖. The rounding in
a total is `roundoff` times the sizes of its terms, which `g_terms` and `dual_terms` bound for g and
bᵀν. `resolution` is the error in g_j, over its column's norm, from summing in fixed point. Of the
vectors x and g, a proof reads only their totals, which are the evaluation's `columns` and `duals`.

A proof gives an `Assessment(value, residual, gap, error, …)`, whose `error` must be at most the
tolerance. With `needs_row_test` it claims that x solves A x = b, and the caller must then also
test each row k for |r_k| ≤ tol (|a_k|·|x| + |b_k|).

The weights w are the penalty's. `divisor` and `conjugate` are its part of the dual bound:
penalty(x) ≥ gᵀx / divisor − conjugate for every x.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rowmesh_peer.arrays import EPSILON
from rowmesh_peer.numerics.evaluation import Assessment, Evaluation, Scales
from rowmesh_peer.numerics.problem import duality
from rowmesh_peer.numerics.problem.duality import ratio, worst
from rowmesh_peer.numerics.problem.regulariser import Regulariser

# A noise bound above this share of ‖b‖ is meant as one, however loose the tolerance is.
_NEGLIGIBLE_NOISE = 1e-9
# Among unproved points, one whose ‖r‖ passes the noise bound by only this share counts as within
# it.
_NEARLY_FEASIBLE = 0.1


class Loss(ABC):
    """A cost on the residual r = b − A x.

    Solvers treat a loss that is not `enforced` as ‖r‖² / 2ε, for a number ε > 0 called the
    *softness*. The smaller it is, the more closely x must fit. Gossip, the iteration between
    neighbours, starts with one softness and may change it whenever the peers' mean x is evaluated.
    """

    # Whether A x = b must hold exactly. If not, scaling a row would change the answer, so none is
    # scaled.
    enforced: ClassVar[bool] = False
    # Whether the loss is a constraint (r = 0, or ‖r‖ ≤ σ) and not a cost. Only then can a system be
    # inconsistent.
    constrains: ClassVar[bool] = False
    radius: float = 0.0  # the ‖r‖ that a constraint allows
    # The least and the greatest multiplier that a row may have: the loss's extreme slopes.
    limits: tuple[float, float] = (-math.inf, math.inf)
    # Whether the loss is curved. A row's multiplier is then its residual, as far as `limits` allow.
    curved: ClassVar[bool] = True

    @abstractmethod
    def assess(
        self, evaluation: Evaluation, scales: Scales, regulariser: Regulariser, tol: float
    ) -> Assessment:
        """The objective's value at the evaluated x, and how near to optimal that is proved."""

    def in_dual_bound(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation as it enters the dual bound. Its `duals` must be computed from this."""
        return evaluation

    def met_within(self, tol: float) -> float:
        """The share of ‖b‖ below which a residual, or the radius, counts as zero."""
        return min(tol, _NEGLIGIBLE_NOISE) if self.radius else tol

    def dual_shrinkage(self, step: float, length: float) -> float:
        """The proximal map of the loss's conjugate, as the factor on a ν of this norm, `length`."""
        if not self.constrains:  # squares
            return 1 / (1 + step)
        return (
            1 - step * self.radius / length
            if length > step * self.radius
            else float(not self.radius)
        )

    def first_softness(self, scales: Scales, regulariser: Regulariser) -> float:
        """The softness with which gossip starts."""
        return 1.0

    def next_softness(self, softness: float, evaluation: Evaluation) -> float:
        """The softness with which gossip goes on, given the evaluation of the peers' mean x."""
        return softness

    def target(self, term_size: float, tol: float) -> float:
        """The ‖r‖ to aim for: far enough inside the radius that rounding x cannot carry it outside.

        `term_size` is the size of the terms that are added up in b − A x, and rounding is taken to
        move ‖r‖ by twice the machine epsilon times that. The proof allows ‖r‖ up to
        radius · (1 + tol), and half of that margin is counted on here.
        """
        return min(self.radius, self.radius * (1 + tol / 2) - 2 * EPSILON * term_size)


class Equations(Loss):
    """The constraint A x = b."""

    enforced = constrains = True
    curved = False

    def assess(
        self, evaluation: Evaluation, scales: Scales, regulariser: Regulariser, tol: float
    ) -> Assessment:
        """x is optimal if it meets the equations, and its penalty meets the dual bound.

        The error is the larger of ‖r‖ / ‖b‖ and the relative duality gap.
        """
        value, residual = _cost(evaluation), evaluation.relative_residual(scales)
        # ν = 0 proves a value of 0, provided that it is truly 0 and has not just underflowed.
        if not value and not evaluation.columns.penalised_nonzeros:
            return Assessment(0.0, residual, 0.0, residual, needs_row_test=True)
        gap = duality.relative_gap(evaluation, value)
        scale = duality.dual_scale(evaluation, value, tol)
        # `dual_scale` makes ν dual feasible for the user, or is 0 if doubles cannot hold the proof.
        error = worst(residual, gap)
        return Assessment(value, residual, gap, error, needs_row_test=True, dual_scale=scale)


@dataclass(frozen=True)
class NoiseBall(Loss):
    """The constraint ‖A x − b‖ ≤ σ.

    Its optimum also minimises ‖r‖² / 2ε + penalty(x) for one softness, which is ε = σ / ‖ν‖ at the
    optimal multipliers ν.
    """

    radius: float  # σ
    constrains = True

    def assess(
        self, evaluation: Evaluation, scales: Scales, regulariser: Regulariser, tol: float
    ) -> Assessment:
        """As for equations, with bᵀν − σ‖ν‖ in the dual bound, and ‖r‖ at most σ (1 + tol).

        If σ is negligible, an x outside that radius may pass instead by solving A x = b to the
        tolerance.
        """
        sigma, residual = self.radius, evaluation.relative_residual(scales)
        # The share by which ‖r‖ may exceed σ, given the rounding in its measurement.
        excess = (evaluation.residual + evaluation.residual_error(scales)) / sigma - 1
        needs_row_test = sigma <= self.met_within(tol) * scales.b_norm and not excess <= tol
        # x = 0 costs nothing, so it need only be feasible.
        if not evaluation.columns.nonzeros and not needs_row_test:
            error = worst(excess, 0.0)
            return Assessment(0.0, residual, error, error, needs_row_test=False)
        found = Equations().assess(self.in_dual_bound(evaluation), scales, regulariser, tol)
        error = worst(found.gap, residual if needs_row_test else excess)
        scale = found.dual_scale / (evaluation.columns.slope_ratio or 1.0)
        near = excess <= _NEARLY_FEASIBLE
        return replace(
            found, error=error, needs_row_test=needs_row_test, dual_scale=scale, is_feasible=near
        )

    def in_dual_bound(self, evaluation: Evaluation) -> Evaluation:
        """With bᵀν − σ‖ν‖ in place of bᵀν, and with ν scaled to fit.

        ν may be a residual, of any length. It is divided by `length`, so that the largest ratio of
        |Aᵀν| to the penalty's slope at x is 1.
        """
        sigma, nu_norm = self.radius, evaluation.nu_norm
        length = evaluation.columns.slope_ratio or 1.0
        # σ‖ν‖ is only in double precision, whatever the evaluation's. This allows for its rounding.
        radius_terms = sigma * nu_norm * EPSILON / evaluation.roundoff
        return replace(
            evaluation,
            g=evaluation.g / length,
            dual_objective=(evaluation.dual_objective - sigma * nu_norm) / length,
            nu_norm=nu_norm / length,
            g_terms=evaluation.g_terms / length,
            dual_terms=(evaluation.dual_terms + radius_terms) / length,
            resolution=evaluation.resolution / length,
        )

    def first_softness(self, scales: Scales, regulariser: Regulariser) -> float:
        """σ / ‖ν‖, with a guess at the norm of the optimal ν.

        The guess is that x has m / 4 nonzeros, for m rows, on orthogonal columns a_j. Each of those
        has |a_jᵀν| = w_j, so ‖ν‖ is about √(m / 4) times the median of w_j / ‖a_j‖.
        """
        weights = regulariser.with_positive_weights(scales.safe_column_norms).weights
        return self.radius / float(
            np.median(weights / scales.safe_column_norms) * np.sqrt(scales.rows / 4)
        )

    def next_softness(self, softness: float, evaluation: Evaluation) -> float:
        """Move towards σ / ‖ν‖ for the present ν, by at most a factor of 2."""
        if not evaluation.nu_norm:
            return softness
        return min(max(self.radius / evaluation.nu_norm, softness / 2), 2 * softness)


class Squares(Loss):
    """The cost ½‖A x − b‖². Without a penalty, the value that is reported is ‖A x − b‖."""

    def assess(
        self, evaluation: Evaluation, scales: Scales, regulariser: Regulariser, tol: float
    ) -> Assessment:
        prove = _assess_least_squares if regulariser.penalty.constant else _assess_penalised
        return prove(evaluation, scales, tol)


def _cost(evaluation: Evaluation) -> float:
    """The penalty of the evaluated x, which is infinite outside the bounds."""
    return math.inf if evaluation.columns.outside else evaluation.columns.cost


def _assess_least_squares(evaluation: Evaluation, scales: Scales, tol: float) -> Assessment:
    """x minimises ‖r‖ if it meets the equations, or if r has almost no part in the range of A.

    The norm of that part, `part`, is the distance from A x to the best fitted values. It must be
    within tol ‖A x‖, and leave ‖r‖ within a share tol of the least. Where it is no more than
    rounding x would cause, ‖r‖ need only be within tol ‖b‖ of the least.

    The evaluation's `range_part` is an upper bound on `part`. If it is None, a lower bound stands
    in. The result is then marked `is_lower_bound` and proves nothing, unless x meets the equations.
    """
    value, part = evaluation.residual, evaluation.range_part
    residual, estimated = evaluation.relative_residual(scales), part is None
    if part is None:  # the part along the best single column is a lower bound
        part = evaluation.columns.residual_violation
    # The least possible ‖r‖ is √(‖r‖² − part²), so this bounds how far ‖r‖ is above it.
    excess = min(part, ratio(part**2, value))
    error = worst(ratio(part, evaluation.fitted_norm), ratio(excess, value))
    if part <= 4 * EPSILON * evaluation.term_size(scales):  # a few roundings of b − A x's terms
        error = min(error, ratio(excess, scales.b_norm))
    if evaluation.columns.outside:
        error = residual = math.inf
    # Judge x as a solution of A x = b if it meets the equations and there is only an estimate, or
    # if the proof as a fit fails and ‖r‖ / ‖b‖ is the smaller error.
    if residual <= tol if estimated else error > max(tol, residual):
        return Assessment(value, residual, residual, residual, needs_row_test=True)
    return Assessment(value, residual, error, error, needs_row_test=False, is_lower_bound=estimated)


def _assess_penalised(evaluation: Evaluation, scales: Scales, tol: float) -> Assessment:
    """Assess x for ½‖r‖² + penalty(x) by its relative duality gap.

    At the dual point θ = ν / divisor, the gap is penalty(x) + conjugate − θᵀA x + ½‖r − θ‖². For a
    norm, θ may also be ν itself, which is feasible for weights that are `divisor` times larger, and
    then |divisor − 1| is added to the relative gap.

    The gap is divided by the objective, or by ½‖A x‖² + penalty(x) if that is less. So a large part
    of b outside the range of A does not make the test easier.
    """
    cost, residual = _cost(evaluation), evaluation.relative_residual(scales)
    value = 0.5 * evaluation.residual**2 + cost
    if not value:  # nothing is lower, provided that x truly meets the equations
        return Assessment(value, residual, residual, residual, needs_row_test=True)
    divisor, conjugate = evaluation.duals.measured
    distance = evaluation.nu_distance + evaluation.residual_error(scales)
    error_in_g = evaluation.roundoff * evaluation.nu_norm + evaluation.resolution  # over ‖a_j‖

    def relative_gap(scale: float) -> float:
        """The gap for θ = scale · ν, over the part of the value that x can change."""
        gap = abs(cost + conjugate - scale * evaluation.columns.g_dot_x)
        gap += error_in_g * evaluation.columns.image_bound
        gap += 0.5 * (distance + abs(1 - scale) * evaluation.nu_norm) ** 2
        return ratio(gap, min(value, 0.5 * evaluation.fitted_norm**2 + cost))

    gap = relative_gap(1 / divisor)
    if not conjugate:  # as for a norm, so θ = ν may be tried too
        gap = float(np.minimum(gap, relative_gap(1.0) + abs(divisor - 1)))
    if not cost and residual <= tol and not gap <= tol:  # unpenalised columns meet the equations
        return Assessment(value, residual, residual, residual, needs_row_test=True)
    return Assessment(value, residual, gap, gap, needs_row_test=False, is_feasible=True)
