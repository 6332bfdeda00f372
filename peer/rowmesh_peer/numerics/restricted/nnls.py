"""Least squares within bounds, by Lawson and Hanson's active-set method for x ≥ 0.

The *passive* columns are those whose entries of x are fitted. Each other entry rests: on a bound,
or at first as near 0 as its bounds allow. That is Stark and Parker's extension to any bounds.

SciPy's `nnls` is the same method, but it holds the interpreter's lock until it is done. On a large
working set that would leave a peer deaf to its neighbours, and to a cancel, for minutes.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from rowmesh_peer.arrays import EPSILON, Dense, Vector
from rowmesh_peer.numerics.problem.bounds import NONNEGATIVE, Bounds, Box

# A residual, a correlation or a gain below this relative size is rounding error.
_ROUNDING = 8 * EPSILON
# A unit column this close to the span of the passive ones counts as dependent on them.
_DEPENDENT = 100 * EPSILON
# The method ends in exact arithmetic. This limit stops it if rounding makes it cycle.
_STEPS_PER_COLUMN = 30


class _PassiveSet:
    """The columns whose entries of x are fitted, with an updated QR factorisation of them.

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


def nnls(
    matrix: Dense,
    target: Vector,
    poll: Callable[[], None],
    bounds: Bounds = NONNEGATIVE,
    start: Vector | None = None,
) -> Vector:
    """Return the x within the bounds that minimises ‖matrix · x − target‖.

    A `start` within the bounds is where its entries rest at first. `poll` is called in each step,
    and may raise an exception to interrupt the solve.
    """
    norms: Vector = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1.0
    box, passive = bounds.as_box(norms.size), _PassiveSet(len(matrix), min(matrix.shape))
    x = box.project(np.zeros(norms.size) if start is None else start)

    def left() -> Vector:
        """The part of the target that the resting entries leave to the passive ones."""
        resting = x.copy()
        resting[passive.columns] = 0.0
        return target - matrix @ resting if resting.any() else target

    for _ in range(_STEPS_PER_COLUMN * norms.size + 1):
        poll()
        full = len(passive.columns) == min(matrix.shape)
        if full or not _add_best_column(passive, matrix, norms, left(), box, x):
            return x
        while places := passive.columns:
            fit, own = passive.fit(left()) / norms[places], box.on(np.array(places))
            if not (blocked := np.flatnonzero(own.depth(fit) <= 0)).size:
                x[places] = fit
                break
            # Move towards that fit until an entry reaches its bound, and drop its column.
            current, stops = x[places], own.project(fit)
            change = np.maximum(np.abs(fit - current), np.finfo(float).tiny)  # prevents 0 / 0
            ratios = (np.abs(stops - current) / change)[blocked]
            place = int(blocked[np.argmin(ratios)])
            x[places] = own.project(current + ratios.min() * (fit - current))
            x[places[place]] = stops[place]
            passive.drop(place)
    raise FloatingPointError("a fit within bounds did not settle")


def _add_best_column(
    passive: _PassiveSet, matrix: Dense, norms: Vector, target: Vector, box: Box, x: Vector
) -> bool:
    """Make passive the column most correlated with the residual, and return whether there was one.

    The residual is that of the `target`'s fit on the passive columns, and `norms` are the
    columns' norms. A column is passed over if x's bound is in the way, if it depends on the passive
    ones, or if it would change the fit by no more than rounding.
    """
    _, residual = passive.split(target)
    residual_norm, floor = np.linalg.norm(residual), _ROUNDING * np.linalg.norm(target)
    correlation = residual @ matrix / norms
    gains = box.violation(correlation, x)
    gains[passive.columns] = 0.0
    while (
        residual_norm > floor and gains[column := int(np.argmax(gains))] > _ROUNDING * residual_norm
    ):
        coordinates, remainder = passive.split(matrix[:, column] / norms[column])
        length = np.linalg.norm(remainder)
        if (
            length > _DEPENDENT
            and np.sign(correlation[column]) * remainder @ residual > floor * length
        ):
            passive.add(column, coordinates, remainder)
            return True
        gains[column] = 0.0
    return False
