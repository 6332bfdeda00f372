"""Dense least squares whose rows are spread over several places, and may be of any rank.

Each place reduces its rows A_i to a triangle R_i with R_iᵀR_i = A_iᵀA_i. The triangles, one below
another, are reduced again. Unlike a sum of Gram matrices, that does not square A's condition.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from rowmesh_peer.arrays import EPSILON, Dense, Vector
from rowmesh_peer.numerics.gram import Factor

# Cholesky's method is several times quicker than QR. With no smaller pivot on unit columns, it
# still has half the digits, and refinement gains the rest.
_CHOLESKY_PIVOT = 1e-4
# A unit column this close to the span of the others counts as dependent on them.
_DEPENDENT = 128 * EPSILON


def triangle_of(rows: Dense, diagonal: Vector | float = 0.0) -> Dense:
    """A square upper triangular R with RᵀR = rowsᵀ rows + diag(`diagonal`)."""
    side, gram = rows.shape[1], rows.T @ rows
    gram.flat[:: side + 1] += diagonal
    used = gram.diagonal() > 0
    gram.flat[:: side + 1] += ~used  # an empty column stays out of the way
    norms = np.sqrt(gram.diagonal())
    try:
        upper = np.linalg.cholesky(gram).T
        if (upper.diagonal() > _CHOLESKY_PIVOT * norms).all():
            return np.asarray(upper * used)
    except np.linalg.LinAlgError:
        pass
    below = np.diag(np.broadcast_to(np.sqrt(diagonal), side))
    return np.asarray(np.linalg.qr(np.vstack([rows, below]), mode="r"))


class NormalEquations:
    """Solves (rowsᵀ rows + diag(h)) z = v.

    If that matrix is singular, z is the shortest least-squares solution, for unit columns.
    """

    def __init__(self, rows: Dense, h: Vector) -> None:
        upper, side = triangle_of(rows, h), h.size
        norms = np.linalg.norm(upper, axis=0)
        self._norms = np.where(norms > 0, norms, 1.0)
        upper, order = upper / self._norms, np.arange(side, dtype=np.int64)
        if not (np.abs(upper.diagonal()) > _CHOLESKY_PIVOT).all():
            r, order[:] = linalg.qr(upper, mode="r", pivoting=True, check_finite=False)
            upper = np.asarray(r[np.abs(r.diagonal()) > _DEPENDENT], np.float64)
        self._factor = factor = Factor(upper, order, np.ones(side))
        # An orthonormal basis of the null space.
        self._null: Dense = np.zeros((side, factor.nonbasic.size))
        if factor.nonbasic.size:
            self._null[factor.basis] = -factor.tableau
            self._null[factor.nonbasic] = np.eye(factor.nonbasic.size)
            self._null = np.linalg.qr(self._null)[0]

    def solve(self, v: Vector) -> Vector:
        """z, for a v that may have several columns."""
        if v.ndim > 1:
            return np.array([self.solve(each) for each in v.T]).T
        z = self._factor.solve(self._in_range(v / self._norms))
        return self._in_range(z) / self._norms

    @property
    def undetermined(self) -> NDArray[np.bool_]:
        """The columns on which some null vector is more than rounding."""
        rounding = min(_DEPENDENT * self._factor.condition, 1e-4)
        return np.asarray(np.linalg.norm(self._null, axis=1) > rounding)

    def _in_range(self, v: Vector) -> Vector:
        return v - self._null @ (v @ self._null)
