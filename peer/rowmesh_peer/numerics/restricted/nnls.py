"""Non-negative least squares, by the active-set method of Lawson and Hanson.

The *passive* columns are those whose entries of x may be positive. The others' entries are 0.

SciPy's `nnls` is the same method, but it holds the interpreter's lock until it is done. On a large
working set that would leave a peer deaf to its neighbours, and to a cancel, for minutes.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from rowmesh_peer.arrays import EPSILON, Dense, Vector

# A residual, a correlation or a gain below this relative size is rounding error.
_ROUNDING = 8 * EPSILON
# A unit column this close to the span of the passive ones counts as dependent on them.
_DEPENDENT = 100 * EPSILON
# The method ends in exact arithmetic. This limit stops it if rounding makes it cycle.
_STEPS_PER_COLUMN = 30


class _PassiveSet:
    """The columns whose entries of x may be positive, with an updated QR factorisation of them.

    There is room for `capacity` columns of `height` entries. With k columns, Q is the first k
    columns of `_q`, and R the leading k × k block of `_r`.
    """

    def __init__(self, height: int, capacity: int) -> None:
        self.columns: list[int] = []
        self._q = np.zeros((height, capacity), order="F")
        self._r = np.zeros((capacity, capacity), order="F")

    def split(self, v: Vector) -> tuple[Vector, Vector]:
        """Return Qᵀv and v − Q Qᵀv, by Gram-Schmidt with one reorthogonalisation."""
        q = self._q[:, : len(self.columns)]
        first = v @ q
        remainder = v - q @ first
        second = remainder @ q
        return first + second, remainder - q @ second

    def fit(self, v: Vector) -> Vector:
        """Return R⁻¹Qᵀv, the least-squares coefficients of v on the passive columns."""
        k = len(self.columns)
        return linalg.solve_triangular(self._r[:k, :k], v @ self._q[:, :k], check_finite=False)

    def add(self, column: int, coordinates: Vector, remainder: Vector) -> None:
        """Append a column, given the two parts that `split` returns for it."""
        k, length = len(self.columns), np.linalg.norm(remainder)
        self._q[:, k], self._r[:k, k], self._r[k, k] = remainder / length, coordinates, length
        self.columns.append(column)

    def drop(self, place: int) -> None:
        """Remove the column at this index of `columns`, and downdate Q and R."""
        k = len(self.columns) - 1
        if place < k:
            factors = self._q[:, : k + 1], self._r[: k + 1, : k + 1]
            q, r = linalg.qr_delete(*factors, place, which="col", check_finite=False)
            self._q[:, :k], self._r[:k, :k] = q[:, :k], r[:k]
        del self.columns[place]


def nnls(matrix: Dense, target: Vector, poll: Callable[[], None]) -> Vector:
    """Return the x ≥ 0 that minimises ‖matrix · x − target‖.

    `poll` is called in each step, and may raise an exception to interrupt the solve.
    """
    norms: Vector = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1.0
    # Until it is returned, x holds the coefficients of the columns scaled to unit length.
    x, passive = np.zeros(norms.size), _PassiveSet(len(matrix), min(matrix.shape))
    for _ in range(_STEPS_PER_COLUMN * norms.size + 1):
        poll()
        full = len(passive.columns) == min(matrix.shape)
        if full or not _add_best_column(passive, matrix, norms, target):
            return x / norms
        while passive.columns and (fit := passive.fit(target)).min() <= 0:
            # Move towards the unconstrained fit until an entry reaches zero, and drop its column.
            current, blocked = x[passive.columns], np.flatnonzero(fit <= 0)
            decrease = np.maximum(current[blocked] - fit[blocked], np.finfo(float).tiny)
            ratios = current[blocked] / decrease  # the floor above prevents 0 / 0
            place = int(blocked[np.argmin(ratios)])
            x[passive.columns] = np.maximum(current + ratios.min() * (fit - current), 0.0)
            x[passive.columns[place]] = 0.0
            passive.drop(place)
        if passive.columns:
            x[passive.columns] = fit
    raise FloatingPointError("a non-negative fit did not settle")


def _add_best_column(passive: _PassiveSet, matrix: Dense, norms: Vector, target: Vector) -> bool:
    """Make passive the column most correlated with the residual, and return whether there was one.

    The residual is that of the `target`'s fit on the passive columns, and `norms` are the
    columns' norms. A column is passed over if it depends on the passive ones, or if it would change
    the fit by no more than rounding.
    """
    _, residual = passive.split(target)
    residual_norm, floor = np.linalg.norm(residual), _ROUNDING * np.linalg.norm(target)
    correlation = residual @ matrix / norms
    correlation[passive.columns] = 0.0
    while (
        residual_norm > floor
        and correlation[column := int(np.argmax(correlation))] > _ROUNDING * residual_norm
    ):
        coordinates, remainder = passive.split(matrix[:, column] / norms[column])
        length = np.linalg.norm(remainder)
        if length > _DEPENDENT and remainder @ residual > floor * length:
            passive.add(column, coordinates, remainder)
            return True
        correlation[column] = 0.0
    return False
