"""The network-wide totals from which a status is decided, and the figures that they give.

A x = b is the pooled system of all peers' rows. Its *working* rows are S A x = S b, where the
diagonal S brings each row's norm near 1. S is I if A x = b need not hold exactly, and under the
method `private`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics.problem.penalties import DualPart
from rowmesh_peer.numerics.problem.totals import UNMEASURED, ColumnTotals
from rowmesh_peer.numerics.rows import norm

# The rounding in a sum of products, as a fraction of the sum of their sizes. Errors of both signs
# cancel, so this is well below the worst case.
ROUNDOFF = EPSILON / 4
_ROUNDINGS = 16 * EPSILON
# With the default tolerance, this share of some terms allows for about fifty roundings of them.
_FORCED_SHARE = 1e-5
# With smaller data, the squares of residuals underflow and would read as zero.
SMALLEST_NORM = 1e-130
# A column *cancels* if its entry of Aᵀν is below this fraction of its terms, (|A|ᵀ|ν|)_j.
CANCELLED = 1e-12
# A column of weight 0 needs (Aᵀν)_j = 0. That counts as shown once it is below this share of
# ‖a_j‖‖ν‖, which takes sums in double-double. An operator's products have only a double's digits.
VANISHING, VANISHING_FOR_OPERATORS = 1e-27, 1e-14


@dataclass(frozen=True, eq=False)
class Scales:
    """The size of the pooled data."""

    rows: int
    b_norm: float  # ‖b‖, as given
    working_b: float  # ‖S b‖
    column_norms: Vector  # the norm of each column of S A; empty until they are needed
    typical_entry: float  # the likely size of an entry of x
    curvature: float  # the mean diagonal entry of AᵀA, in the rows of the local step
    # Under the method `private`, the peers disclose none of these three counts.
    impossible_rows: int  # rows that read 0 = b_k with b_k ≠ 0
    nonzeros: int = 0  # of A
    b_nonzeros: int = 0

    @property
    def safe_column_norms(self) -> Vector:
        """The columns' norms, with 1 for an empty column so that they can be divided by."""
        return np.where(self.column_norms > 0, self.column_norms, 1.0)

    def term_size(self, x: Vector) -> float:
        """‖S b‖ + ‖(‖S a_j‖ x_j)_j‖, over the columns a_j of A.

        That is the size of the terms that are added up in S (b − A x), which sets its rounding
        error.
        """
        return self.working_b + norm(self.column_norms * x)

    def rounding(self, x: Vector) -> float:
        """The ‖S (b − A x)‖ that rounding alone can leave, with a safety factor of 16."""
        return _ROUNDINGS * self.term_size(x)


class DualParts(NamedTuple):
    """The penalty's part of the dual bound, with three allowances for the error in Aᵀν."""

    measured: DualPart  # for the rounding in this measurement; only this one decides a status
    in_doubles: DualPart  # for the rounding that a user has who checks ν in double precision
    exact: DualPart  # for no rounding at all


NO_DUAL_PARTS = DualParts(*[DualPart(math.nan)] * 3)


class Cancellation(NamedTuple):
    """How far Aᵀν cancels against its *terms* |A|ᵀ|ν|, once small entries are cut from ν."""

    dual_objective: float  # bᵀν
    terms: float  # |ν|ᵀ(|b| + |A||x|)
    cut_square: float  # the sum of the squares of the entries that were cut
    uncancelled: float  # the number of columns whose entry of Aᵀν is not tiny beside its terms


class RowTotals(NamedTuple):
    """Sums over the rows, which only a loss on single rows needs. See `problem/row_losses.py`."""

    loss: float = 0.0
    gap: float = 0.0  # the rows' part of the duality gap
    image: float = 0.0  # the loss that residuals as large as A x would have
    rounding: float = 0.0  # how far rounding x to doubles can raise the loss
    logarithms: float = 0.0  # Σ log |b_k|, over the b_k that are not 0
    nonzeros: float = 0.0  # how many those are


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The totals for one x and one set of multipliers ν, with r = b − A x.

    A proof reads only its numbers, and none of its vectors. So those may hold just the
    columns that one peer knows, as they do in an elimination, and it is then not `whole`.
    """

    x: Vector
    tag: int  # the number under which each peer keeps its own rows' part of ν; 0 if there is no ν
    correlation: Vector  # (S A)ᵀ S r, the direction in which ‖S r‖ falls fastest
    g: Vector  # Aᵀν
    residual: float  # ‖r‖
    scaled_residual: float  # ‖S r‖
    dual_objective: float  # bᵀν
    nu_norm: float  # ‖ν / S‖
    unmet_rows: int  # how many have |r_k| > tol (|a_k|·|x| + |b_k|); 0 under the method `private`
    g_terms: float  # at least max_j (|A|ᵀ|ν|)_j / w_j, for the weights w; infinite if unknown
    dual_terms: float  # at least |b|ᵀ|ν|
    fitted_norm: float = 0.0  # ‖S A x‖
    nu_distance: float = 0.0  # ‖S r − ν / S‖
    roundoff: float = ROUNDOFF  # the rounding in a total, over the sum of its terms' sizes
    resolution: float = 0.0  # the error of fixed-point summing in (Aᵀν)_j, over its column's norm
    # Below this share of ‖a_j‖‖ν‖, (Aᵀν)_j counts as the 0 that a column of weight 0 needs.
    vanishing: float = VANISHING
    # At least the norm of r's projection on the range of A, once a finish has measured it.
    range_part: float | None = None
    columns: ColumnTotals = UNMEASURED  # over all columns, also if it is not `whole`
    duals: DualParts = NO_DUAL_PARTS
    cancellation: Cancellation | None = None  # with nothing cut, if the same sum has measured it
    whole: bool = True
    rows: RowTotals = RowTotals()  # noqa: RUF009 (it is immutable)
    terms: Vector | None = None  # |A|ᵀ|ν|, if it has been measured

    def relative_residual(self, scales: Scales) -> float:
        """‖r‖ / ‖b‖. If b is 0, only an x that adds no term to A x counts as a solution.

        Bounds that keep x from 0 can leave a residual through rounding, however small b is. So a
        small share of the terms that they force is the divisor, if it is the larger.
        """
        if (forced := _FORCED_SHARE * self.columns.forced_norm) > scales.working_b:
            return self.scaled_residual / forced
        if scales.b_norm:
            return self.residual / scales.b_norm
        return np.inf if self.columns.image_bound or self.residual else 0.0

    def term_size(self, scales: Scales) -> float:
        """`Scales.term_size` for this x."""
        return scales.working_b + self.columns.term_norm

    def rounding(self, scales: Scales) -> float:
        """`Scales.rounding` for this x."""
        return _ROUNDINGS * self.term_size(scales)

    def residual_error(self, scales: Scales) -> float:
        """The rounding error in the measured ‖r‖. With x = 0, r is b itself and has none."""
        return self.roundoff * self.term_size(scales) * bool(self.columns.nonzeros)


@dataclass(frozen=True)
class Assessment:
    """How good an x is. It is proved optimal if `error` ≤ tol and that is not `is_lower_bound`.

    With `needs_row_test`, each row k must also pass the test |r_k| ≤ tol (|a_k|·|x| + |b_k|), for
    r = b − A x.
    """

    value: float  # of the objective
    residual: float
    gap: float  # the relative duality gap, or the relative error of a fit that has no dual bound
    error: float  # the figure that must be within the tolerance
    needs_row_test: bool
    dual_scale: float = 1.0  # the factor that makes ν dual feasible; 0 if ν is no proof in doubles
    is_lower_bound: bool = False  # `error` is only a lower bound, so it proves nothing
    is_feasible: bool = False  # whether x is allowed, so that a lower value is better in any case

    @property
    def merit(self) -> tuple[float, float, float]:
        """A key by which to choose the best of several unproved points. Lower is better.

        It is the error; then the relative residual, unless x `is_feasible`; and then the value. An
        error above a half says little, and counts as a half. So does one that is only a lower
        bound.
        """
        error = 0.5 if self.is_lower_bound else min(self.error, 0.5)
        return error, 0.0 if self.is_feasible else self.residual, self.value
