"""The system for dense rows: spread over the peers, or all in one place.

Both are as accurate as a QR factorisation, whatever the rank, and so need no regularised H.
"""

import math
from collections.abc import Callable

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics.block import cholesky_solve, shifted_cholesky
from rowmesh_peer.numerics.least_squares import NormalEquations, triangle_of
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.protocol.elimination.exchange import Exchange, Steps
from rowmesh_peer.protocol.elimination.linear.system import (
    FIXED,
    REGULARISATION,
    Position,
    System,
)
from rowmesh_peer.protocol.model.queries import from_upper_triangle, triangle, upper_triangle

# Rows count as dense if they fill this share of their cells, or have no more cells than this.
_FILLED, _FEW_CELLS = 0.1, 1 << 14
_NOTHING = np.zeros(0)


def suits_dense(rows: int, columns: int, nonzeros: int, peers: int) -> bool:
    """Whether `DenseSystem` is the better one, and all peers' triangles fit in one sum."""
    fits = peers * triangle(columns) <= triangle(limits.MAX_WORKING_SET)
    return fits and rows * columns <= max(_FEW_CELLS, nonzeros / _FILLED)


class DenseSystem(System):
    """Every column is shared. A peer's term is the triangle of its rows, each divided by √D.

    The terms travel side by side, so a sum's size does not grow with the rows.
    """

    _fewest_sharing = 1

    def _take(self, rows: Rows) -> None:
        self.rows = rows.densely_on(self.columns)
        a = np.asarray(self.rows.a)
        self.a = a = a * rows.scale[:, None] if rows.balanced else a
        self._squared, self._absolute = a * a, np.abs(a)

    def plan(self, *, soft: bool, soft_unless_wide: bool = False) -> Steps[None]:
        yield from self._find_shared_columns()
        self._shared, self._shared_transposed = self.a, self.a.T
        squares = (yield from self.exchange(self._squared.sum(axis=0))).sums
        self.column_squares = np.maximum(squares, 1e-290)  # never 0, since it is a divisor

    def find_rank(self) -> Steps[None]:
        """Set `independent` and `undetermined`, from the present factor of least squares."""
        marks = yield Exchange(_NOTHING, lambda _: self._root.undetermined.astype(np.float64))
        self.undetermined = marks > 0
        self.independent = not self.undetermined.any()

    def _factor_block(self, h: Vector, d: Vector | None, *, soft: bool, sharp: bool) -> Vector:
        self._h = h
        self._d = self.row_squares * (1.0 if soft else REGULARISATION) if d is None else d
        terms = np.zeros((self._position.peers, triangle(h.size)))
        if not self._position.is_root:
            rows = np.asarray(self.a) / np.sqrt(self._d)[:, None]
            terms[self._position.index] = upper_triangle(triangle_of(rows))
        return terms.ravel()

    def _solve_block(self, f: Vector, g: Vector) -> tuple[Vector, Vector]:
        return f, g / self._d

    def _factor_shared(self, terms: Vector) -> None:
        side, packed = self._h.size, terms.reshape(self._position.peers, -1)
        rows = np.vstack([from_upper_triangle(each, side, symmetric=False) for each in packed])
        self._root = NormalEquations(rows, self._h)

    def _solve_shared(self, v: Vector) -> Vector:
        return self._root.solve(v)


class LoneSystem(System):
    """The system of a single member, who has all of a dense A. `poll` is called for each factor."""

    def __init__(self, a: Dense, b: Vector, poll: Callable[[], None]) -> None:
        self._poll, self.height, self.own = poll, *a.shape
        self.all_columns = self.used = self.own
        self.columns, self.mine = np.arange(self.own), slice(None)
        super().__init__(Rows(a, b, balanced=False), Position(0, 0), self.own)

    def _take(self, rows: Rows) -> None:
        self.a = a = np.asarray(rows.a)
        self._a_transposed, self._squared, self._absolute = a.T, a * a, np.abs(a)

    def plan(self, *, soft: bool, soft_unless_wide: bool = False) -> Steps[None]:
        yield from ()
        self._take(self.rows)
        self._shared, self._shared_transposed = self.a[:, :0], self.a[:, :0].T
        squares: Vector = self._squared.sum(axis=0)
        self.column_squares = np.where(squares > 0, squares, squares.max(initial=0.0) or 1.0)

    def _factor_block(self, h: Vector, d: Vector | None, *, soft: bool, sharp: bool) -> Vector:
        """Factor on the columns that may move: in their space if `soft`, and else in the rows'."""
        self._poll()
        self._h, self._places = h, np.flatnonzero(h < FIXED / 2)
        a, h = np.asarray(self.a)[:, self._places], h[self._places]
        if soft:
            d = self.row_squares if d is None else d
            normal = NormalEquations(a / np.sqrt(d)[:, None], h)

            def solve(f: Vector, g: Vector) -> tuple[Vector, Vector]:
                x = normal.solve((g / d) @ a - f)
                return x, (g - a @ x) / d
        else:
            half = a / np.sqrt(h)
            upper = shifted_cholesky(half @ half.T, math.ulp(4.0) * self.row_squares)

            def solve(f: Vector, g: Vector) -> tuple[Vector, Vector]:
                y = cholesky_solve(upper, g + a @ (f / h))
                return (y @ a - f) / h, y

        self._solve = solve
        return _NOTHING

    def _solve_block(self, f: Vector, g: Vector) -> tuple[Vector, Vector]:
        x = np.zeros(f.size)
        x[self._places], y = self._solve(f[self._places], g)
        return x, y

    def _reduce(self, f: Vector, g: Vector) -> Vector:
        return _NOTHING

    def _factor_shared(self, terms: Vector) -> None:
        """No column is shared."""

    def _solve_shared(self, v: Vector) -> Vector:
        return v
