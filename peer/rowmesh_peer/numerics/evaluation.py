"""The network-wide totals from which a status is decided, and the figures that they give.

S is the diagonal matrix that scales each peer's rows to its *working* rows (see `rows.py`).
"""

from dataclasses import dataclass

import numpy as np

from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics.rows import norm

# The rounding in a sum of products, as a fraction of the sum of their sizes. Errors of both signs
# cancel, so this is well below the worst case.
ROUNDOFF = EPSILON / 4
# With smaller data, the squares of residuals underflow and would read as zero.
SMALLEST_NORM = 1e-130


@dataclass(frozen=True, eq=False)
class Scales:
    """The size of the pooled data."""

    rows: int
    b_norm: float  # ‖b‖, as given
    working_b: float  # ‖S b‖
    columns: Vector  # the norm of each column of S A
    typical_entry: float  # the likely size of an entry of x
    curvature: float  # the mean diagonal entry of AᵀA, in the rows of the local step
    # The method private tells none of these three counts.
    impossible_rows: int  # rows that read 0 = b_k with b_k ≠ 0
    nonzeros: int = 0  # of A
    b_nonzeros: int = 0

    @property
    def divisors(self) -> Vector:
        """The columns' norms, with 1 for an empty column so that they can be divided by."""
        return np.where(self.columns > 0, self.columns, 1.0)

    def term_size(self, x: Vector) -> float:
        """The size of the terms that are added up in S (b − A x), which sets its rounding error."""
        return self.working_b + norm(self.columns * x)

    def rounding(self, x: Vector) -> float:
        """The working residual that rounding alone can leave, with a margin."""
        return 16 * EPSILON * self.term_size(x)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The totals for one x and one set of multipliers ν, with r = b − A x."""

    x: Vector
    tag: int  # names ν, of which each peer keeps its own part
    gradient: Vector  # (S A)ᵀ S r, the direction in which ‖S r‖ falls fastest
    g: Vector  # Aᵀν
    residual: float  # ‖r‖
    scaled_residual: float  # ‖S r‖
    dual_objective: float  # bᵀν
    nu_norm: float  # ‖ν / S‖
    unmet_rows: int  # rows that fail the test by their own terms; 0 under `private`
    g_terms: float  # at least max_j (|A|ᵀ|ν|)_j / w_j
    dual_terms: float  # at least |b|ᵀ|ν|
    fitted_norm: float = 0.0  # ‖S A x‖
    nu_distance: float = 0.0  # ‖S r − ν / S‖
    roundoff: float = ROUNDOFF  # the rounding in these totals, as a fraction of their terms
    resolution: float = 0.0  # what fixed point may hide in (Aᵀν)_j, as a fraction of its column
    # At least the norm of r's projection on the range of A, once a finish has measured it.
    range_part: float | None = None

    def relative_residual(self, scales: Scales) -> float:
        """‖r‖ / ‖b‖. If b is 0, only x = 0 counts as a solution."""
        if scales.b_norm:
            return self.residual / scales.b_norm
        return np.inf if self.x.any() or self.residual else 0.0

    def residual_error(self, scales: Scales) -> float:
        """The rounding error in the measured ‖r‖. With x = 0, r is b itself and has none."""
        return self.roundoff * scales.term_size(self.x) * bool(self.x.any())


@dataclass(frozen=True)
class Assessment:
    """How good an x is. It is optimal if `error` ≤ tol and, when `by_rows`, every row is met."""

    value: float
    residual: float
    gap: float
    error: float
    by_rows: bool
    dual_scale: float = 1.0  # makes ν dual feasible; 0 if doubles are too short to hold ν
    estimated: bool = False  # `error` is only a lower bound, so it proves nothing

    @property
    def merit(self) -> tuple[float, float]:
        """A key by which to choose the best of several unproved points. Lower is better."""
        return 1.0 if self.estimated else min(self.error, 1.0), self.residual
