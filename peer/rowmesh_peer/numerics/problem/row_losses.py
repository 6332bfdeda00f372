"""The losses that are a sum over single rows and grow linearly, so that outliers do little harm.

They are the absolute value, the quantile loss and Huber's. With r = b − A x, each row costs the
largest ν r_k − c ν² / 2 over the ν within the loss's `limits`, where c is 1 if it is `curved` and
else 0. A row's weight is already in A and b.

The proof is weak duality. For multipliers ν within the limits, with g = Aᵀν, no x′ within the
bounds is better than x by more than

    Σ_k (loss(r_k) − ν_k r_k + c ν_k² / 2)  +  Σ_j max g_j (x′_j − x_j).

No term is negative, so nothing cancels. The second sum is finite only if g_j = 0 wherever x′_j may
be arbitrarily large, which rounding never gives. So g is measured in double-double, and such a
column must cancel as it does in the proof of least squares: g_j must be below the rounding of
‖a_j‖‖ν‖, and also a tiny share of its own terms (|A|ᵀ|ν|)_j. Being tiny beside ‖ν‖ is never enough.
`protocol/finish/balancing.py` finds such a ν, and measures what is left of g through a factor.
"""

import math
from dataclasses import dataclass

import numpy as np

from rowmesh_peer.arrays import EPSILON, Dense, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.evaluation import (
    CANCELLED,
    ROUNDOFF,
    Assessment,
    DualParts,
    Evaluation,
    RowTotals,
    Scales,
)
from rowmesh_peer.numerics.problem.bounds import Bounds
from rowmesh_peer.numerics.problem.duality import ratio, worst
from rowmesh_peer.numerics.problem.losses import Loss
from rowmesh_peer.numerics.problem.penalties import DualPart
from rowmesh_peer.numerics.problem.regulariser import Regulariser

# A few roundings of the terms of A x.
_ROUNDINGS = 4 * EPSILON


def logarithms_of(b: Vector) -> tuple[float, float]:
    """One peer's terms of the two sums that `usual_size` takes."""
    sizes = np.abs(b[b != 0])
    return float(np.log(sizes).sum()), sizes.size


def usual_size(logarithms: float, count: float) -> float:
    """The geometric mean of the sizes of b's nonzero entries, which one outlier hardly changes."""
    return math.exp(logarithms / count) if count else 0.0


@dataclass(frozen=True)
class RowLoss(Loss):
    """The loss with the slope `limits[0]` < 0 on negative residuals, and `limits[1]` on others."""

    limits: tuple[float, float]
    curved = False

    def slopes(self, r: Vector) -> Vector:
        """The multiplier that suits each residual."""
        return np.clip(r, *self.limits) if self.curved else np.where(r < 0, *self.limits)

    def costs(self, r: Vector) -> Vector:
        """Each row's loss."""
        slopes = self.slopes(r)
        return slopes * (r - self.curved * slopes / 2)

    def room(self, nu: Dense) -> Dense:
        """How far each entry of a double-double ν is above its lower limit, and below its upper."""
        low, high = self.limits
        return np.array([(nu[0] - low) + nu[1], (high - nu[0]) - nu[1]])

    def clipped(self, nu: Dense) -> Dense:
        """A double-double ν, brought within the limits."""
        for limit, room in zip(self.limits, self.room(nu), strict=True):
            nu = np.where(room < 0, compensated.from_doubles(np.array([limit])), nu)
        return nu

    def totals(self, b: Vector, fitted: Vector, r: Vector, nu: Dense, terms: Vector) -> RowTotals:
        """One peer's part of the sums. ν is within the limits, and `terms` is |A||x|."""
        slopes, rounding = self.slopes(r), _ROUNDINGS * terms
        gaps = ((slopes - nu[0]) - nu[1]) * (r - self.curved * (slopes + nu[0]) / 2)
        return RowTotals(
            float(self.costs(r).sum()),
            float(np.abs(gaps).sum()),
            self._cheaper(fitted),
            float(np.maximum(self.costs(rounding), self.costs(-rounding)).sum()),
            *logarithms_of(b),
        )

    def _cheaper(self, r: Vector) -> float:
        """The loss of these residuals, each with the sign that costs less."""
        return float(np.minimum(self.costs(r), self.costs(-r)).sum())

    def relative(self, gap: float, rows: RowTotals, count: int, tol: float) -> float:
        """A duality gap over the loss, or over the data's *scale* if that is less.

        The scale is the loss of residuals as large as A x, and of `count` more of b's usual size.
        So one huge outlier does not make the test easier. A gap that rounding x would cause need
        only be within `tol` of that scale.
        """
        usual = usual_size(rows.logarithms, rows.nonzeros)
        scale = rows.image + count * self._cheaper(np.array([usual]))
        gap, whole = float(np.minimum(gap, rows.loss)), min(rows.loss, scale)  # no loss is below 0
        return ratio(gap, scale if tol * whole < gap <= rows.rounding else whole)

    def dual_parts(self, evaluation: Evaluation, norms: Vector, bounds: Bounds) -> DualParts:
        """The columns' part of the gap, as a `conjugate`. `norms` are those of the columns."""
        g, x, terms = evaluation.g, evaluation.x, evaluation.terms
        if terms is None:
            return DualParts(*[DualPart(1.0, math.inf)] * 3)
        error = evaluation.roundoff * terms + evaluation.resolution * norms
        nothing = np.minimum(EPSILON * evaluation.nu_norm * norms, CANCELLED * terms)
        error = np.where(terms > 0, error, 0.0)  # a sum of zeros is exact
        gains = bounds.as_box(x.size).most_gained(g, error, x)
        gains = np.where(np.abs(g) + error <= nothing, np.minimum(gains, np.abs(g * x)), gains)
        return DualParts(*[DualPart(1.0, float(gains.sum()))] * 3)

    def assess(
        self, evaluation: Evaluation, scales: Scales, regulariser: Regulariser, tol: float
    ) -> Assessment:
        """The error is the relative duality gap, unless x meets the equations and so needs none.

        In double precision, the cosine between ν and the columns stands in for their part of the
        gap. The result is then marked `is_lower_bound`, and proves nothing.
        """
        rows, residual = evaluation.rows, evaluation.relative_residual(scales)
        if evaluation.columns.outside:
            return Assessment(math.inf, residual, math.inf, math.inf, needs_row_test=False)
        estimated = evaluation.roundoff == ROUNDOFF
        gap = rows.gap + (0.0 if estimated else evaluation.duals.measured.conjugate)
        error = self.relative(gap, rows, scales.rows, tol)
        if estimated:
            error = worst(error, ratio(evaluation.columns.violation, evaluation.nu_norm))
        if residual <= tol and not evaluation.unmet_rows and (estimated or not error <= tol):
            return Assessment(rows.loss, residual, residual, residual, needs_row_test=True)
        return Assessment(
            rows.loss, residual, error, error, False, is_lower_bound=estimated, is_feasible=True
        )


class Huber(RowLoss):
    """r² / 2 while r is within the limits ±c, and c |r| − c² / 2 beyond."""

    curved = True
