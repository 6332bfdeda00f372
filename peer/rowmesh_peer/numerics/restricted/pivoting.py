"""Problems on the working set that come down to one least-squares fit within bounds.

A has only the working set's columns, and is known by its Gram matrix, whose factor is the R of
A = QR. The factor's `times` applies R, and its `projected_residual` turns Aᵀr into Qᵀr. w are the
penalty's weights. `poll` is called often, and may raise to abandon the work.
"""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import EPSILON, Dense, Vector
from rowmesh_peer.numerics.gram import Gram
from rowmesh_peer.numerics.problem.bounds import Bounds, Box
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.restricted.nnls import nnls

# A squared residual below this is rounding error, which means that the constraints are infeasible.
_INFEASIBLE = 1e3 * EPSILON
_DESCENT_STEPS = 200


def least_distance(columns: Dense, excess: Vector, poll: Callable[[], None]) -> Vector | None:
    """Return the multipliers λ ≥ 0 of min ‖z‖ subject to Cᵀz + excess ≤ 0, or None if infeasible.

    C is `columns`, and the solution is z = −C λ. This is Lawson and Hanson's least distance
    programming: if u ≥ 0 minimises ‖C u‖² + (1 − excess·u)², then λ = u / (1 − excess·u).
    """
    height = len(columns)
    u = nnls(np.vstack([-columns, excess]), np.eye(1, height + 1, height)[0], poll)
    squared_residual = 1 - excess @ u  # equals 1 / (1 + ‖z‖²)
    return u / squared_residual if squared_residual > _INFEASIBLE else None


def bounded_fit(
    gram: Gram, x: Vector, gradient: Vector, bounds: Bounds, poll: Callable[[], None]
) -> Vector:
    """Return the z within bounds that minimises ‖A z − b‖, given Aᵀ(b − A x) at any x.

    With A = QR, that is the minimiser of ‖R z − Qᵀb‖, where Qᵀb = R x + Qᵀ(b − A x).
    """
    factor = gram.factor()
    matrix, target = factor.matrix(), factor.times(x) + factor.projected_residual(gradient)
    # Pivoting moves one entry at a time, so in a box most are first brought to their bounds.
    start = _descend(gram, x, gradient, bounds, poll) if isinstance(bounds, Box) else None
    return nnls(matrix, target, poll, bounds, start)


def _descend(gram: Gram, x: Vector, gradient: Vector, box: Box, poll: Callable[[], None]) -> Vector:
    """Some projected gradient steps from x, with momentum, for columns of unit length.

    The length of a step is halved whenever it meets more curvature than it allows for.
    """
    squares, length, momentum = gram.norms**2, 1.0, 0
    now = ahead = x
    for _ in range(min(_DESCENT_STEPS, x.size // 8)):
        poll()
        slope = gradient - gram.times(ahead - x)
        while True:
            move = box.project(ahead + length * slope / squares) - ahead
            if not length * float(move @ gram.times(move)) > 1.01 * float(squares @ move**2):
                break
            length /= 2
        new = box.project(ahead + length * slope / squares)
        momentum = 0 if (squares * move) @ (new - now) < 0 else momentum + 1
        now, ahead = new, new + momentum / (momentum + 3) * (new - now)
    return now


def lasso_by_pivoting(
    gram: Gram, x: Vector, gradient: Vector, regulariser: Regulariser, poll: Callable[[], None]
) -> Vector:
    """Solve the lasso by an active-set method, given the `gradient` Aᵀ(b − A x) at any x.

    The lasso's residual is the projection of b on the polytope |Aᵀθ| ≤ w, and its solution is that
    projection's multipliers. Adding one column at a time is slow for many nonzeros, but reliable
    when A is ill-conditioned.
    """
    factor, norms = gram.factor(), gram.norms
    target = factor.times(x) + factor.projected_residual(gradient)  # Qᵀb
    unit, signs = float(np.linalg.norm(target)), regulariser.bounds.signs
    if not unit:
        return 0 * x
    # The projection is a least-distance problem in z = Qᵀ(θ − b) / ‖Qᵀb‖, with one constraint for
    # each column and allowed sign: ±1, or only 1 if x ≥ 0. Each is divided by its column's norm.
    columns = np.hstack([sign * factor.matrix() / norms for sign in signs])
    excess = (target @ columns - np.tile(regulariser.weights / norms, len(signs))) / unit
    parts = least_distance(columns, excess, poll)
    if parts is None:
        raise FloatingPointError("the lasso's residual is lost in rounding")
    # The multipliers are x's positive and negative parts. Combine them, and undo both scalings.
    return np.asarray(np.array(signs) @ parts.reshape(len(signs), -1) * unit / norms)
