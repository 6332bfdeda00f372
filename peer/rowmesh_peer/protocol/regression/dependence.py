"""Telling exact collinearity from near collinearity, among columns that a factor finds dependent.

A holds the centred columns, one for each *term* of the model. The *factor* is a rank-revealing
Cholesky factorisation of AᵀA, whose *basis* is the columns that it finds independent. It cannot
tell the two cases apart. It resolves only distances far above rounding, and the rounding in a
column's values grows with its mean, which has been subtracted. So one more sum over the rows
measures each column's distance from the span of the basis.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import EPSILON, Dense, Vector
from rowmesh_peer.numerics.gram import Factor
from rowmesh_peer.protocol.finish.program import Program
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.model.regression import Model
from rowmesh_peer.protocol.regression.inference import Centring

# Storing a value as a double moves it by at most this fraction of its size, mean included.
_STORED = EPSILON / 2
# What arithmetic, or a file with 15 significant digits, can leave of an exact dependence
# A z = 0, as a fraction of Σ |z_j| ‖A_j‖ over the centred columns.
_COMPUTED = 2e-14
# The rounding in a measured distance, as a fraction of that sum.
_MEASURED = 8 * EPSILON
# A factor leaves out no column that is much further than this from the span of its basis, as a
# fraction of that sum. In this unit, the distances are small enough for a masked sum.
_FURTHEST = 1e-6
# A term takes part in a dependence if the distance would be this many times larger without it.
# For a term that takes no part the ratio is near 1, since rounding is unrelated to its column.
NEEDED = 10.0


@dataclass(frozen=True, eq=False)
class Dependences:
    """For each term of the model, whether it takes part in a linear dependence of either kind."""

    collinear: NDArray[np.bool_]  # in one that holds to within the rounding of the data
    nearly: NDArray[np.bool_]  # in one that does not, although the factor cannot resolve it


def dependences(
    sums: Sums, factor: Factor, errors: Vector, model: Model, centring: Centring, kept: Vector
) -> Program[Dependences]:
    """Find the terms that are collinear, and those that are only nearly so.

    Each column outside the factor's basis gives a vector z with A z ≈ 0. The dependence is exact if
    ‖A z‖ is within the rounding of the data. Term j takes part if |z_j| / errors_j, which is what
    dropping it would leave of A z, is well above ‖A z‖. `errors` are the unscaled standard errors,
    which are 0 outside the basis. Columns for which `kept` is 0 have been left out already.
    """
    norms, means = sums.scales.column_norms, (centring.mean + centring.correction)[:-1]
    null, distances = yield from _null_vectors(sums, factor)
    # For each z, Σ |z_j| ‖A_j‖; and the same sum for the means that centring has subtracted.
    centred_size = norms @ np.abs(null)
    mean_size = math.sqrt(centring.weight) * np.abs(means) @ np.abs(null)
    rounding = _COMPUTED * centred_size + _STORED * mean_size
    # For each z, the least ‖A z‖ that dropping a term must leave for that term to take part. It
    # is never below the error of the measurement, and anything above the data's rounding suffices.
    noise = np.clip(NEEDED * distances, _MEASURED * centred_size, rounding)
    if model.intercept:
        # The intercept is term 0. Its column is empty only because it was centred, so drop its z.
        null[:, factor.nonbasic == 0] = 0.0
        # The intercept's entry, which makes z a dependence of the uncentred columns.
        null[0] = -means @ null
    # The error of a term is the reciprocal of its column's distance from the span of the others.
    involved = (np.abs(null) > np.outer(errors, noise)) & (kept[factor.nonbasic] > 0)
    exact = distances <= rounding
    # A Boolean product: whether the term is involved in any z of that kind.
    return Dependences(collinear=involved @ exact, nearly=involved @ ~exact)


def _null_vectors(sums: Sums, factor: Factor) -> Program[tuple[Dense, Vector]]:
    """Return a near-null vector z for each column outside the basis, and each one's ‖A z‖.

    Each z, a column of the matrix returned, is 1 on its own column, 0 on the others outside the
    basis, and minimises ‖A z‖ over the basis.
    """
    rank, norms = factor.rank, sums.scales.column_norms
    null = np.zeros((factor.size, factor.nonbasic.size))
    # The `tableau` is the N with A[:, nonbasic] ≈ A[:, basis] N.
    null[factor.basis], null[factor.nonbasic] = -factor.tableau, np.eye(factor.nonbasic.size)
    distances, nonempty = np.zeros(factor.nonbasic.size), np.flatnonzero(norms[factor.nonbasic])
    if not nonempty.size:
        return null, distances
    # Ask for the Gram matrix of A[:, columns] @ mix = [Q, A z / units]. Q is the basis made
    # orthonormal, A[:, basis] @ inverse_root, and `units` is about the most that each ‖A z‖ can be.
    columns = np.concatenate([factor.basis, factor.nonbasic[nonempty]])
    units, inverse_root = _FURTHEST * norms @ np.abs(null[:, nonempty]), factor.inverse_root()
    mix = np.zeros((columns.size, columns.size))
    mix[:rank, :rank], mix[:, rank:] = inverse_root, null[np.ix_(columns, nonempty)] / units
    gram = yield from sums.mixed_gram(columns, mix)
    # The part of A z that lies in the span of the basis is the factor's own error, so it is taken
    # out of both z and the distance.
    within = gram[:rank, rank:]
    null[np.ix_(factor.basis, nonempty)] -= inverse_root @ within * units
    squares = gram.diagonal()[rank:] - np.square(within).sum(axis=0)
    distances[nonempty] = units * np.sqrt(np.maximum(squares, 0.0))
    return null, distances
