"""The intercept, standard errors and degrees of freedom of a fit made on centred columns.

X is the design matrix, with n rows and a column for each *term* of the model, and y is the outcome.
If there is an intercept, it is term 0, whose column is zero once centred.
"""

import math
from dataclasses import dataclass

import numpy as np

from rowmesh_peer.arrays import EPSILON, Dense, Indices, Vector
from rowmesh_peer.numerics.gram import Factor
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.regression import Model
from rowmesh_peer.protocol.regression.validation import gram_of

# A unit column that is further than this from the span of the others is never called collinear.
_FURTHEST_COLLINEAR = 1e-6


@dataclass(frozen=True, eq=False)
class Centring:
    """The mean and the spread of each column of [X y]. Without an intercept, the means are 0.

    A mean is subtracted in two parts, `mean` and then `correction`, so that the rounding of a large
    mean is not left in the centred column.
    """

    mean: Vector
    correction: Vector
    squares: Vector  # the sum of squares after both parts are subtracted
    deviation: Vector  # the standard deviation, whether or not the mean is subtracted
    weight: float  # of all rows together, which is their number if they have no weights

    def prepare(self, scale: Vector | None = None, ridge: Vector | None = None) -> q.Prepare:
        """Return the query that has the peers centre [X y], and multiply X's columns by `scale`.

        `ridge` is the diagonal of extra rows below X, which impose a ridge penalty. By default
        nothing is scaled, and there are no such rows.
        """
        ones = np.ones(self.mean.size - 1)
        return q.Prepare(
            self.mean,
            self.correction,
            ones if scale is None else scale,
            0 * ones if ridge is None else ridge,
        )

    def with_intercept(self, model: Model, slopes: Vector) -> Vector:
        """Return the coefficients β, which are `slopes` with any intercept ȳ − x̄ᵀβ in entry 0."""
        coef = slopes + 0.0  # a copy, and without negative zeros
        if model.intercept:
            coef[0] = 0.0
            weights = np.append(-coef, 1.0)
            coef[0] = math.fsum([*(self.mean * weights), *(self.correction * weights)])
        return coef


def unscaled_errors(factor: Factor, model: Model, centring: Centring) -> Vector:
    """Return the standard errors for σ = 1, which are the square roots of diag((XᵀX)⁻¹).

    `factor` is a rank-revealing Cholesky factorisation of the Gram matrix G of the centred columns.
    Those that it found dependent get 0. The intercept's variance is 1/n + x̄ᵀG⁻¹x̄, for column
    means x̄.
    """
    errors = np.zeros(factor.size)
    errors[factor.basis] = np.linalg.norm(factor.inverse_root(), axis=1)
    if model.intercept:
        # √(x̄ᵀG⁻¹x̄) = ‖R⁻ᵀx̄‖ for G = RᵀR, which is the solve that `projected_residual` does.
        mean_distance = norm(factor.projected_residual((centring.mean + centring.correction)[:-1]))
        errors[0] = math.hypot(1 / math.sqrt(centring.weight), mean_distance)
    return errors


def lost_in_rounding(errors: Vector, centring: Centring) -> Indices:
    """Return the columns that differ from the span of the others only by their data's rounding.

    That distance is 1 / error, for the standard `errors` at σ = 1. The rounding is about
    ε |mean| √n, but counts only up to a small fraction of the centred column's norm. A
    factorisation of the centred columns cannot detect such columns, since it does not see their
    means.
    """
    rounding = EPSILON * np.abs(centring.mean[:-1]) * math.sqrt(centring.weight)
    return np.flatnonzero(
        errors * np.minimum(rounding, _FURTHEST_COLLINEAR * np.sqrt(centring.squares[:-1])) > 1
    )


def effective_parameters(gram: Dense, slopes: Vector, ridge: Vector) -> float:
    """Return the effective number of parameters: the trace of the hat matrix of the nonzero terms.

    Without a ridge that is their rank. With one it is Σ s² / (1 + s²), over the singular values s
    of their columns of X diag(1 / ridge).

    `gram` is XᵀX for the centred columns, `slopes` are the fitted coefficients, and the ridge
    penalty is ‖ridge ∘ β‖².
    """
    active = np.flatnonzero(slopes)
    factor = gram_of(gram).factor(active)
    if not ridge.any() or not factor.rank:
        return factor.rank
    # `matrix` is the R with RᵀR = XᵀX on these columns, so it has the same singular values as X.
    singular = np.linalg.svd(factor.matrix() / ridge[active], compute_uv=False)
    return float(np.square(singular / np.hypot(1.0, singular)).sum())
