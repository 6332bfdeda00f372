"""Rows whose columns are centred, although most of those columns are stored as sparse ones.

Subtracting a column's mean would fill in its zeros. So the mean of a sparse column is kept apart,
and enters each product as a correction of rank one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Sparse, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.rows import Rows


@dataclass(frozen=True, eq=False)
class CentredMatrix:
    """A = S + D E, where S is `sparse`, D is `dense` and has few columns, and E is `placement`.

    Each column of D but the last is a column of A, which a single 1 in its row of E puts in place.
    The last column of D marks the rows that are centred, and the last row of E is minus the means
    of the sparse columns. In a centred row, S has no entry in a column that D holds.

    At least half of a sparse column must be zeros. Then neither of its two parts is much longer
    than their sum, so products lose no digits to cancellation.
    """

    sparse: Sparse
    dense: Dense
    placement: Dense

    def select(self, rows: Indices | slice) -> Self:
        """A[rows]."""
        return replace(self, sparse=self.sparse[rows], dense=self.dense[rows])

    def columns(self, columns: Indices) -> Self:
        """A[:, columns]."""
        return replace(self, sparse=self.sparse[:, columns], placement=self.placement[:, columns])

    def times(self, x: Dense) -> Dense:
        """A x, for a vector or a matrix x."""
        return np.asarray(self.sparse @ x + self.dense @ (self.placement @ x))

    def transposed(self, y: Dense) -> Dense:
        """Aᵀ y for a vector y, or for each row of a matrix y."""
        return np.asarray(y @ self.sparse + (y @ self.dense) @ self.placement)

    def gram(self) -> Dense:
        """AᵀA = SᵀS + H + Hᵀ, where H = (SᵀD + ½ EᵀDᵀD) E."""
        s, d, e = self.sparse, self.dense, self.placement
        half = (s.T @ d + e.T @ (d.T @ d) / 2) @ e
        return np.asarray((s.T @ s).toarray() + half + half.T)

    def entrywise(self, f: Callable[[Dense], Dense]) -> Self:
        """The matrix of f(A_ij), for an f with f(u v) = f(u) f(v), such as abs or the square."""
        s = self.sparse.copy()
        shift = np.repeat(self.dense[:, -1], np.diff(s.indptr)) * self.placement[-1, s.indices]
        s.data = f(s.data + shift) - f(shift)
        return replace(self, sparse=s, dense=f(self.dense), placement=f(self.placement))


class CentredRows(Rows):
    """`Rows` whose A is a `CentredMatrix`, for sums only: `a` is no more than its sparse part.

    They are never balanced, so the working rows are A's own.
    """

    def __init__(self, matrix: CentredMatrix, b: Vector) -> None:
        super().__init__(matrix.sparse, b, balanced=False)
        self.matrix = matrix

    @cached_property
    def _squares(self) -> tuple[Vector, Vector]:
        """The sum of squares of each row, and of each column."""
        squared = self.matrix.entrywise(np.square)
        return squared.times(np.ones(self.width)), squared.transposed(np.ones(self.count))

    def norms_in(self, units: Vector | None) -> Vector:
        squares = (
            self._squares[0] if units is None else self.matrix.entrywise(np.square).times(units**2)
        )
        return np.sqrt(np.maximum(squares, 0.0))

    def _column_squares(self) -> Vector:
        return self._squares[1].copy()

    def times(self, x: Vector) -> Vector:
        return self.matrix.times(x)

    def transposed(self, y: Vector) -> Vector:
        return self.matrix.transposed(y)

    def precise_times(self, x: Vector) -> Dense:
        d, (high, low) = self.matrix.dense, compensated.times(self.matrix.placement, x)
        rest = compensated.add(compensated.times(d, high), compensated.from_doubles(d @ low))
        return compensated.add(super().precise_times(x), rest)

    def precise_transposed(self, y: Dense) -> Dense:
        inner = compensated.transposed(self.matrix.dense, y)
        rest = compensated.transposed(self.matrix.placement, inner)
        return compensated.add(super().precise_transposed(y), rest)

    def column_terms(self, y: Vector) -> Vector:
        return self.matrix.entrywise(np.abs).transposed(np.abs(y))

    def row_terms(self, x: Vector) -> Vector:
        return self.matrix.entrywise(np.abs).times(np.abs(x))

    def gram(self, old: Indices, new: Indices) -> tuple[Dense, Dense]:
        square = self.matrix.columns(np.concatenate([old, new])).gram()
        return square[: old.size, old.size :], square[old.size :, old.size :]

    def mixed_gram(self, columns: Indices, mix: Dense) -> Dense:
        chosen, square = self.matrix.columns(columns), np.zeros((columns.size, columns.size))
        for slab in self._slabs(columns.size, least=columns.size):
            mixed = chosen.select(slab).times(mix)
            square += mixed.T @ mixed
        return square
