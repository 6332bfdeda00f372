"""From the factor of the centred columns back to the user's terms, and their standard errors."""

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
_APART = 1e-6


@dataclass(frozen=True, eq=False)
class Centre:
    """For each column of [X y]. A mean is taken off in two parts, so a large one rounds nothing."""

    mean: Vector
    rest: Vector
    squares: Vector  # of what is left
    deviation: Vector  # the standard deviation, whether or not the mean is taken off

    def prepare(self, scale: Vector | None = None, ridge: Vector | None = None) -> q.Prepare:
        ones = np.ones(self.mean.size - 1)
        return q.Prepare(
            self.mean,
            self.rest,
            ones if scale is None else scale,
            0 * ones if ridge is None else ridge,
        )

    def with_intercept(self, model: Model, slopes: Vector) -> Vector:
        coef = slopes + 0.0  # a copy, and without negative zeros
        if model.intercept:
            coef[0] = 0.0
            weights = np.append(-coef, 1.0)
            coef[0] = math.fsum([*(self.mean * weights), *(self.rest * weights)])
        return coef


def unit_errors(factor: Factor, model: Model, centre: Centre) -> Vector:
    """The roots of the diagonal of (XᵀX)⁻¹. The intercept's square is 1/n + mᵀG⁻¹m."""
    errors = np.zeros(factor.size)
    errors[factor.basis] = np.sqrt(factor.inverse().diagonal())
    if model.intercept:
        reach = norm(factor.coordinates((centre.mean + centre.rest)[:-1]))
        errors[0] = math.hypot(1 / math.sqrt(model.rows), reach)
    return errors


def lost_in_rounding(errors: Vector, model: Model, centre: Centre) -> Indices:
    """The columns whose distance from the span of the others, 1 / error, is their own rounding.

    The factor cannot tell, since that rounding goes with the mean, which has been taken off.
    """
    rounding = EPSILON * np.abs(centre.mean[:-1]) * math.sqrt(model.rows)
    return np.flatnonzero(errors * np.minimum(rounding, _APART * np.sqrt(centre.squares[:-1])) > 1)


def parameters(square: Dense, slopes: Vector, ridge: Vector) -> float:
    """The effective number of them: the trace of the hat matrix of the terms that are in."""
    active = np.flatnonzero(slopes)
    factor = gram_of(square).factor(active)
    if not ridge.any() or not factor.rank:
        return factor.rank
    values = np.linalg.svd(factor.matrix() / ridge[active], compute_uv=False)
    return float(np.square(values / np.hypot(1.0, values)).sum())
