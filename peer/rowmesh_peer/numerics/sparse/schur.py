"""The Schur complement S on the columns that peers share, which the root assembles and factors."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from rowmesh_peer import limits
from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.sparse.ordering import (
    Cost,
    diagonal_places,
    factor_in_order,
    free_triangle,
    order,
    pivots_of,
)

# LAPACK does this many multiplications in the time that SuperLU takes for one.
_DENSE_SPEED = 20.0
# A matrix with so few columns, or with this share of its entries nonzero, is factored as dense.
_SMALL, _FULL = 300, 0.2
# SciPy's Cholesky works in place, but stops all other threads, and so the peer's heartbeats. Larger
# matrices go to NumPy's, which makes copies.
_LARGEST_FOR_SCIPY = 3_000
# What is added to the diagonal, as a share of it, each time that rounding spoils a pivot.
_SHIFTS = (0.0, 16 * EPSILON, 1e-13, 1e-11, 1e-8, 1e-4)

Solver = Callable[[Vector], Vector]


class Schur:
    """S = diag(h) + the sum of the peers' terms, held dense or sparse, whichever factors faster.

    S has `side` rows. The terms' k-th value is added to the entry (i, j) with i ≤ j for which
    keys[k] = i × side + j, and keys may repeat. If `cost` is over `most` operations, it is only an
    estimate, and S should not be factored.
    """

    def __init__(self, keys: Indices, side: int, most: float) -> None:
        self._side = side
        # Begin with the dense form, whose operations are counted in SuperLU's time. `_places` says
        # where each term is added: in the flattened square, or if sparse among the distinct keys.
        self.cost = Cost(side * (side + 1) / 2, side**3 / 6 / _DENSE_SPEED)
        self.dense, self._places = True, keys
        self.solve: Solver = lambda v: v  # until `factor` is called
        fits = side <= limits.MAX_WORKING_SET  # whether the root may hold a dense S this large
        if side <= _SMALL or (fits and keys.size > _FULL * self.cost.entries):
            return
        upper = sparse.csr_array((np.ones(keys.size), np.divmod(keys, side)), (side, side))
        graph = upper + upper.T + sparse.eye_array(side, format="csr")
        self._order, cost = order(graph, side, min(most, self.cost.operations) if fits else most)
        if fits and cost.operations > self.cost.operations:
            return
        self.dense, self.cost = False, cost
        # Permute a matrix of serial numbers, to learn which value each stored entry of S takes.
        distinct, self._places = np.unique(keys, return_inverse=True)
        i, j = np.divmod(distinct, side)
        numbers = sparse.csr_array((np.arange(1.0, distinct.size + 1), (i, j)), (side, side))
        numbers = numbers + sparse.triu(numbers, 1).T
        self._matrix = sparse.csc_array(numbers[self._order][:, self._order])
        self._matrix.sort_indices()
        self._sources = self._matrix.data.astype(np.int64) - 1
        self._diagonal = diagonal_places(self._matrix)

    def factor(self, terms: Vector, h: Vector) -> None:
        """Factor S for the peers' `terms` and the diagonal h, after which `solve(v)` returns S⁻¹v.

        If rounding makes S indefinite, its diagonal is raised by each of `_SHIFTS` in turn.
        """
        if not self._side:
            return
        self.solve = lambda v: v  # free the old factor before making the new one
        factorise = self._factor_dense if self.dense else self._factor_sparse
        for shift in _SHIFTS:
            if solve := factorise(terms, h, shift):
                self.solve = solve
                return
        raise FloatingPointError("the matrix of the shared columns is not positive definite")

    def _factor_dense(self, terms: Vector, h: Vector, shift: float) -> Solver | None:
        """Return a Cholesky solver for S + shift · diag(S), or None if a pivot is not positive."""
        side = self._side
        flat = np.bincount(self._places, terms, side * side)
        flat[:: side + 1] = (flat[:: side + 1] + h) * (1 + shift)
        square = flat.reshape(side, side).T  # in LAPACK's order, with the lower triangle filled
        if side <= _LARGEST_FOR_SCIPY:
            lower, failure = linalg.lapack.dpotrf(square, lower=True, clean=False, overwrite_a=True)
            return None if failure else lambda v: linalg.lapack.dpotrs(lower, v, lower=True)[0]
        try:
            upper = np.linalg.cholesky(square).T
        except np.linalg.LinAlgError:
            return None
        return lambda v: linalg.lapack.dpotrs(upper, v)[0]

    def _factor_sparse(self, terms: Vector, h: Vector, shift: float) -> Solver | None:
        """Return a SuperLU solver for S + shift · diag(S), or None if a pivot is not positive."""
        data = self._matrix.data
        # Add up the terms for each distinct key, and copy the totals to the entries that take them.
        data[:] = np.bincount(self._places, terms)[self._sources]
        data[self._diagonal] = (data[self._diagonal] + h[self._order]) * (1 + shift)
        lu = factor_in_order(self._matrix, self.cost)
        if lu is None or not (pivots_of(lu) > 0).all():
            return None
        free_triangle(lu.L)

        def solve(v: Vector) -> Vector:
            """Solve with the factor, which is of S in the fill-reducing order."""
            z = np.empty_like(v)
            z[self._order] = lu.solve(v[self._order])
            return z

        return solve
