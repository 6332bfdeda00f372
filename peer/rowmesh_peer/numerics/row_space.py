"""A simplex basis of rank-deficient columns, and solutions of least norm on such columns.

A is the columns of a working set, known by their Gram matrix G = AᵀA. A *place* is an index among
them.
"""

import numpy as np

from rowmesh_peer.arrays import EPSILON, Dense, Indices, Vector
from rowmesh_peer.numerics.block import cholesky_solve, shifted_cholesky
from rowmesh_peer.numerics.gram import Gram

# `RowSpace` pivots until no entry of its tableau is larger, so that I + NᵀN is well conditioned.
_LARGEST_ENTRY = 32.0
# Entries of a tableau within its rounding error are set to zero, but never any larger than this.
_LARGEST_NEGLIGIBLE = 1e-10


class Basis:
    """A basis of the columns at `places` in the working set, and its simplex tableau.

    With all columns scaled to unit length, A[:, nonbasic] = A[:, basic] · tableau.
    """

    def __init__(self, gram: Gram, places: Indices) -> None:
        factor, norms = gram.factor(places), gram.norms
        self.basic, self.nonbasic = places[factor.basis], places[factor.nonbasic]
        self.tableau: Dense = norms[self.basic, None] * factor.tableau / norms[self.nonbasic]
        # The tableau's rounding error: ε times the basis's condition number, with a margin.
        self._negligible = min(_LARGEST_NEGLIGIBLE, 32 * EPSILON * factor.condition)
        self.tableau[np.abs(self.tableau) < self._negligible] = 0.0

    def pivot(self, row: int, place: int) -> None:
        """Pivot on tableau[row, place], so that nonbasic[place] and basic[row] are exchanged.

        An entry that cancels down to its rounding error becomes an exact zero.
        """
        table, pivot = self.tableau, self.tableau[row, place]
        column, pivot_row = table[:, place].copy(), table[row] / pivot
        table[:, place], pivot_row[place] = 0.0, 1 / pivot
        changed_rows = np.flatnonzero(column)
        change = np.outer(column[changed_rows], pivot_row)
        after = table[changed_rows] - change
        table[changed_rows] = np.where(
            np.abs(after) > self._negligible * np.abs(change), after, 0.0
        )
        table[row] = pivot_row
        self.basic[row], self.nonbasic[place] = self.nonbasic[place], self.basic[row]


class RowSpace:
    """Solves G z = v for the z of least norm, which lies in the row space of A, where G = AᵀA.

    The norm is ‖z‖ for the columns as given, and not scaled to unit length. Pivoting brings the
    longest columns into the basis, so that rounding in short ones cannot swamp them. `factor` is
    the Cholesky factor for the columns at `places`, which are that basis or the whole working set.
    """

    def __init__(self, gram: Gram) -> None:
        basis, norms = Basis(gram, np.arange(gram.columns.size)), gram.norms

        def in_given_units() -> Dense:
            """Return the tableau N for the columns at their own lengths."""
            return basis.tableau * norms[basis.nonbasic] / norms[basis.basic, None]

        self.factor, self.places = gram.factor(), np.arange(norms.size)
        # Pivot on the largest entry, with a limit in case rounding keeps that from ending.
        for _ in range(4 * basis.basic.size):
            sizes = np.abs(in_given_units())
            if not sizes.max(initial=0.0) > _LARGEST_ENTRY:
                break
            basis.pivot(*map(int, np.unravel_index(sizes.argmax(), sizes.shape)))
        if not np.array_equal(basis.basic, self.factor.basis):
            self.factor, self.places = gram.factor(basis.basic), basis.basic
        self._basic, self._nonbasic, self._table = basis.basic, basis.nonbasic, in_given_units()
        # Factor the smaller of I + N Nᵀ and I + NᵀN. With an empty N, `_upper` is None.
        wide = self._nonbasic.size > self._basic.size
        half = self._table if wide else self._table.T
        self._wide, self._upper = wide, shifted_cholesky(half @ half.T, 1.0) if half.size else None

    def least_norm(self, v: Vector) -> Vector:
        """Return the z of least norm with G z = v.

        If z₀ is the solution on the basis alone and N the tableau, all solutions have
        z[basic] = z₀ − N z[nonbasic]. The shortest solves (I + NᵀN) z[nonbasic] = Nᵀz₀.
        """
        z, table = np.zeros_like(v), self._table
        z[self.places] = self.factor.solve(v[self.places])
        if self._upper is not None:
            basic = z[self._basic]
            for _ in range(2):  # the second pass is a step of iterative refinement
                residual = z[self._basic] @ table - z[self._nonbasic]
                if self._wide:  # (I + NᵀN)⁻¹, by Woodbury's identity
                    inner = cholesky_solve(self._upper, table @ residual)
                    z[self._nonbasic] += residual - inner @ table
                else:
                    z[self._nonbasic] += cholesky_solve(self._upper, residual)
                z[self._basic] = basic - table @ z[self._nonbasic]
        return z
