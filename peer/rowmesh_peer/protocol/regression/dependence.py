"""Measuring how exactly the columns that a factor takes for dependent are so.

A factor of the centred columns cannot tell. It resolves only distances far above rounding, and the
rounding in a column's values goes with its mean, which has been taken off. So one more sum
measures each distance on the rows themselves.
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
from rowmesh_peer.protocol.regression.inference import Centre

# Storing a value as a double moves it by at most this fraction of its size, mean included.
_STORED = EPSILON / 2
# What arithmetic, or a file with 15 significant digits, can leave of an exact dependence, as a
# fraction of its centred terms.
_COMPUTED = 2e-14
# The rounding in a measured distance, as a fraction of the same.
_MEASURED = 8 * EPSILON
# A factor leaves out no column that is much further than this from the span of its basis, as a
# fraction of the same. In this unit, the distances are small enough for a masked sum.
_FURTHEST = 1e-6
# A term takes part in a dependence if the distance would be this many times larger without it.
# For a term that takes no part the ratio is near 1, since rounding is unrelated to its column.
NEEDED = 10.0


@dataclass(frozen=True, eq=False)
class Dependences:
    """Which terms take part in the dependences that a factor has found."""

    collinear: NDArray[np.bool_]  # in one that holds to within the rounding of the data
    nearly: NDArray[np.bool_]  # in one that does not, although the factor cannot resolve it


def dependences(
    sums: Sums, factor: Factor, errors: Vector, model: Model, centre: Centre, kept: Vector
) -> Program[Dependences]:
    """`errors` are the factor's unit errors. Columns that are not `kept` are passed over."""
    lengths, means = sums.scales.columns, (centre.mean + centre.rest)[:-1]
    null, distances = yield from _null_vectors(sums, factor)
    terms, offsets = lengths @ np.abs(null), math.sqrt(model.rows) * np.abs(means) @ np.abs(null)
    rounding = _COMPUTED * terms + _STORED * offsets
    noise = np.clip(NEEDED * distances, _MEASURED * terms, rounding)
    if model.intercept:
        null[:, factor.rest == 0] = 0.0  # Its own column is empty only because it was centred.
        null[0] = -means @ null
    # The error of a term is the reciprocal of its column's distance from the span of the others.
    involved = (np.abs(null) > np.outer(errors, noise)) & (kept[factor.rest] > 0)
    exact = distances <= rounding
    return Dependences(collinear=involved @ exact, nearly=involved @ ~exact)


def _null_vectors(sums: Sums, factor: Factor) -> Program[tuple[Dense, Vector]]:
    """For each column outside the basis: the z that is 1 there and has the least ‖A z‖, and ‖A z‖.

    Each z is a column of the matrix returned, and uses no other column outside the basis.
    """
    rank, lengths = factor.rank, sums.scales.columns
    null = np.zeros((factor.size, factor.rest.size))
    null[factor.basis], null[factor.rest] = -factor.tableau, np.eye(factor.rest.size)
    distances, filled = np.zeros(factor.rest.size), np.flatnonzero(lengths[factor.rest])
    if not filled.size:
        return null, distances
    # Ask for the Gram matrix of [Q, A z / units], where Q is the basis made orthonormal.
    columns = np.concatenate([factor.basis, factor.rest[filled]])
    units, inverse_root = _FURTHEST * lengths @ np.abs(null[:, filled]), factor.inverse_root()
    mix = np.zeros((columns.size, columns.size))
    mix[:rank, :rank], mix[:, rank:] = inverse_root, null[np.ix_(columns, filled)] / units
    gram = yield from sums.mixed_gram(columns, mix)
    # The part of A z that lies in the span of the basis is the factor's own error.
    within = gram[:rank, rank:]
    null[np.ix_(factor.basis, filled)] -= inverse_root @ within * units
    squares = gram.diagonal()[rank:] - np.square(within).sum(axis=0)
    distances[filled] = units * np.sqrt(np.maximum(squares, 0.0))
    return null, distances
