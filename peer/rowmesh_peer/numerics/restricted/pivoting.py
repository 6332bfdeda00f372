"""Problems on the working set that come down to one non-negative least-squares fit."""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import EPSILON, Dense, Vector
from rowmesh_peer.numerics.gram import Gram
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.restricted.nnls import nnls


def project(columns: Dense, excess: Vector, poll: Callable[[], None]) -> Vector | None:
    """The multipliers λ ≥ 0 of the shortest z with Cᵀz + excess ≤ 0, which is z = −C λ.

    None if there is no such z. The method is Lawson and Hanson's.
    """
    height = len(columns)
    parts = nnls(np.vstack([-columns, excess]), np.eye(1, height + 1, height)[0], poll)
    left = 1 - excess @ parts  # 1 / (1 + ‖z‖²)
    return parts / left if left > 1e3 * EPSILON else None


def nonnegative_fit(gram: Gram, x: Vector, gradient: Vector, poll: Callable[[], None]) -> Vector:
    """The x ≥ 0 of least residual, given Aᵀr at some x."""
    factor = gram.factor()
    target = factor.image(x) + factor.coordinates(gradient)
    unit = float(np.linalg.norm(target))
    return nnls(factor.matrix(), target / unit, poll) * unit if unit else 0 * x


def lasso_by_pivoting(
    gram: Gram, x: Vector, gradient: Vector, regulariser: Regulariser, poll: Callable[[], None]
) -> Vector:
    """`lasso`, a column at a time: slower for many nonzeros, but surer when ill-conditioned.

    The residual is the projection of b on |Aᵀθ| ≤ w, and x holds that projection's multipliers.
    """
    factor, norms = gram.factor(), gram.norms
    target = factor.image(x) + factor.coordinates(gradient)
    unit, signs = float(np.linalg.norm(target)), regulariser.bounds.signs
    if not unit:
        return 0 * x
    columns = np.hstack([sign * factor.matrix() / norms for sign in signs])
    excess = (target @ columns - np.tile(regulariser.weights / norms, len(signs))) / unit
    parts = project(columns, excess, poll)
    if parts is None:
        raise FloatingPointError("the lasso's residual is lost in rounding")
    return np.asarray(np.array(signs) @ parts.reshape(len(signs), -1) * unit / norms)
