"""The Gram matrix of a working set of columns, and rank-revealing factors of it."""

from functools import cached_property

import numpy as np
from scipy import linalg

from rowmesh_peer.arrays import EPSILON, Dense, Indices, Sparse, Vector
from rowmesh_peer.numerics.block import cholesky_solve, shifted_cholesky

# After `Gram.refine`, a unit column this close to the span of the others counts as dependent.
_DEPENDENT = 1e-12


class Factor:
    """A rank-revealing Cholesky factor of the Gram matrix G = AᵀA of some columns A.

    G = RᵀR, where R has one row for each independent column. `basis` indexes those columns, and
    `nonbasic` the dependent ones. In that order R = [R₁₁ R₁₂], with R₁₁ upper triangular. Vectors
    over the columns are in A's own order. R is also the factor of A = QR, whose Q is never formed.
    """

    def __init__(self, upper: Dense, order: Indices, norms: Vector) -> None:
        """`upper` is the factor of A diag(1 / norms), with its columns pivoted into `order`."""
        self.rank, self.size = len(upper), order.size
        self.basis, self.nonbasic = order[: self.rank], order[self.rank :]
        # The least distance of a scaled basis column from the span of those before it.
        self.least_pivot = float(np.abs(upper.diagonal()).min(initial=1.0))
        self._order, self._norms = order, norms
        upper *= norms[order]  # in place: it may be the largest array that the root holds
        self._r11 = np.asfortranarray(upper[:, : self.rank])
        self._r12 = np.array(upper[:, self.rank :])

    def solve(self, v: Vector) -> Vector:
        """Return the solution of G z = v that is zero outside the basis."""
        z = np.zeros(self.size)
        if self.rank:
            z[self.basis] = cholesky_solve(self._r11, v[self.basis])
        return z

    def projected_residual(self, gradient: Vector) -> Vector:
        """Return Qᵀr = R₁₁⁻ᵀ (Aᵀr)[basis], given Aᵀr for a residual r as `gradient`."""
        return self._solve_triangular(self._r11.T, gradient[self.basis], lower=True)

    def times(self, x: Vector) -> Vector:
        """Return R x, which has the same norm as A x."""
        return self._r11 @ x[self.basis] + self._r12 @ x[self.nonbasic]

    def transposed(self, y: Vector) -> Vector:
        """Return Rᵀy."""
        v = np.empty(self.size)
        v[self.basis], v[self.nonbasic] = y @ self._r11, y @ self._r12
        return v

    def matrix(self) -> Dense:
        """Return R as one array, with its columns in A's order."""
        return np.hstack([self._r11, self._r12])[:, np.argsort(self._order)]

    def solve_root(self, y: Vector) -> Vector:
        """Return R₁₁⁻¹y, the coefficients of the basis columns that make up Q y."""
        return self._solve_triangular(self._r11, y, lower=False)

    def inverse_root(self) -> Dense:
        """Return R₁₁⁻¹, which makes the basis orthonormal: Q = A[:, basis] R₁₁⁻¹."""
        return self._solve_triangular(self._r11, np.eye(self.rank), lower=False)

    @cached_property
    def tableau(self) -> Dense:
        """The simplex tableau N = R₁₁⁻¹ R₁₂, for which A[:, nonbasic] = A[:, basis] N."""
        return self._solve_triangular(self._r11, self._r12, lower=False)

    def basic_solution(self, x: Vector) -> Vector:
        """Return the coefficients z of the basis columns for which A[:, basis] z = A x."""
        return x[self.basis] + self.tableau @ x[self.nonbasic]

    @cached_property
    def condition(self) -> float:
        """LAPACK's estimate of the basis's condition number, with its columns at unit length."""
        if not self.rank:
            return 1.0
        reciprocal, _ = linalg.lapack.dtrcon(self._r11 / self._norms[self.basis])
        return 1 / float(reciprocal) if reciprocal else np.inf

    def repivoted(self, costs: Vector) -> "Factor":
        """Return a factor of the same G whose basis favours columns that are long for their cost.

        The basis is chosen by a QR factorisation of R diag(1 / costs) with column pivoting.
        """
        upper, order = linalg.qr(self.matrix() / costs, mode="r", pivoting=True, check_finite=False)
        return Factor(np.asarray(upper, np.float64), order.astype(np.int64), costs)

    def _solve_triangular(self, matrix: Dense, right: Dense, *, lower: bool) -> Dense:
        """Solve a triangular system, which may be empty."""
        if not right.size:
            return right
        return np.asarray(linalg.solve_triangular(matrix, right, lower=lower, check_finite=False))


class Gram:
    """The Gram matrix G = A[:, W]ᵀA[:, W] of a working set W of columns that grows and shrinks.

    `columns` is W. A *place* is an index into W. `factor` gives rank-revealing Cholesky factors,
    and `refine` makes them as accurate as QR's, from a second pass over A's rows.
    """

    def __init__(self) -> None:
        self.columns: Indices = np.zeros(0, dtype=np.int64)
        self._matrix: Dense = np.zeros((0, 0))
        # After `refine`: an R for which RᵀR is the Gram matrix of the columns at unit length.
        self._accurate_root: Dense | None = None
        self._factors: dict[bytes, Factor] = {}  # a cache, keyed by the bytes of their places

    @property
    def norms(self) -> Vector:
        """The columns' norms, with 1 for an empty column."""
        squares = self._matrix.diagonal()
        return np.sqrt(np.where(squares > 0, squares, 1.0))

    def extend(self, new: Indices, cross: Dense, square: Dense) -> None:
        """Append the columns `new`, given their inner products with W and with each other.

        Those are `cross` and `square`. The accuracy that `refine` gave is lost.
        """
        self._accurate_root, self._factors = None, {}
        self.columns = np.concatenate([self.columns, new])
        self._matrix = np.block([[self._matrix, cross], [cross.T, square]])

    def keep(self, places: Indices) -> None:
        """Drop from W all columns but those at these places."""
        self.columns = self.columns[places]
        self._matrix = self._matrix[np.ix_(places, places)]
        self._accurate_root = (
            None if self._accurate_root is None else self._accurate_root[:, places]
        )
        self._factors = {}

    def times(self, x: Vector) -> Vector:
        """Return G x from G as it was summed, which `refine` does not improve."""
        return np.asarray(linalg.blas.dsymv(1.0, self._matrix.T, x))

    def factor(self, places: Indices | None = None, below: "Sparse | None" = None) -> Factor:
        """Return the Cholesky factor for the columns at these places in W, or for all of W.

        `below` is a matrix B of further rows for those columns. With it, the factor is that of
        G + BᵀB, and is not cached.
        """
        places = np.arange(self.columns.size) if places is None else places
        if below is not None:
            return Factor(*self._decompose(places, below), self.norms[places])
        key = places.tobytes()
        if key not in self._factors:
            # Callers ask again only for all of W or for the latest subset, so drop other subsets.
            self._factors = {k: f for k, f in self._factors.items() if f.size == self.columns.size}
            self._factors[key] = Factor(*self._decompose(places), self.norms[places])
        return self._factors[key]

    def preconditioner(self) -> Dense:
        """Return an upper triangular T such that A[:, W] T has singular values of at most about 1.

        Forming G squares the condition number. As in shifted CholeskyQR2, a second pass over the
        rows forms the Gram matrix of the better conditioned A[:, W] T, and `refine` combines the
        two into a factor as accurate as a QR factorisation's.
        """
        return self._inverse_shifted_factor() / self.norms[:, None]

    def refine(self, mixed: Dense) -> None:
        """Make later factors accurate, given the Gram matrix `mixed` of A[:, W] T.

        T is the `preconditioner`. If mixed = UᵀU, then R = U T⁻¹ is a factor of G.
        """
        upper, order = _pivoted_cholesky(mixed)
        # Solve with T. The Cholesky factor that T came from equals T⁻¹ to too few digits.
        root = linalg.blas.dtrsm(
            1.0, self._inverse_shifted_factor(), upper[:, np.argsort(order)], side=1
        )
        self._accurate_root, self._factors = np.asarray(root), {}

    def _inverse_shifted_factor(self) -> Dense:
        """Return U⁻¹, where UᵀU is the normalised G plus a diagonal shift of rounding size."""
        size = self.columns.size
        upper = shifted_cholesky(self._normalised(np.arange(size)), _pivot_rounding(size))
        return np.asarray(linalg.lapack.dtrtri(upper)[0])

    def _normalised(self, places: Indices) -> Dense:
        """Return the Gram matrix of the columns at these places, each scaled to unit length."""
        norms = self.norms[places]
        unit = self._matrix[np.ix_(places, places)]
        unit /= norms
        unit /= norms[:, None]
        return unit

    def _decompose(self, places: Indices, below: "Sparse | None" = None) -> tuple[Dense, Indices]:
        """Return the factor of the normalised columns, cut off at their rank, and the pivot order.

        The columns are those at `places`, with any further rows `below` them. After `refine` the
        factor comes from pivoted QR of the accurate one, and before that from pivoted Cholesky of
        G.
        """
        # The accurate factor may be missing, or have no rows if all the columns are empty.
        if self._accurate_root is None or not places.size or not len(self._accurate_root):
            unit = self._normalised(places)
            if below is not None:
                square, norms = (below.T @ below).tocoo(), self.norms[places]
                unit[square.row, square.col] += square.data / norms[square.row] / norms[square.col]
            return _pivoted_cholesky(unit)
        root = self._accurate_root[:, places]
        root = root if below is None else np.vstack([root, below.toarray() / self.norms[places]])
        upper, order = linalg.qr(root, mode="r", pivoting=True, check_finite=False)
        # A small working set has less rounding, so it can tell closer columns apart.
        negligible = min(_DEPENDENT, 4 * _pivot_rounding(self.columns.size))
        rank = int(np.count_nonzero(np.abs(upper.diagonal()) > negligible))
        return np.asarray(upper[:rank], np.float64), order.astype(np.int64)


def _pivot_rounding(size: int) -> float:
    """Estimate the rounding error in a pivot of the Gram matrix of `size` unit columns.

    Elimination adds about ε for each column. The factor 8 is a margin, and the floor of 32 leaves
    room for the error that the entries already had, however few the columns.
    """
    return 8 * max(size, 32) * EPSILON


def _pivoted_cholesky(square: Dense) -> tuple[Dense, Indices]:
    """Return U and a permutation p with UᵀU = square[p][:, p]. This overwrites `square`.

    The factorisation stops at the first pivot of rounding size, so U's height is the rank.
    """
    size = len(square)
    if square.diagonal().max(initial=0.0) <= _pivot_rounding(size):
        return np.zeros((0, size)), np.arange(size)
    packed, order, rank, _ = linalg.lapack.dpstrf(
        square.T, tol=_pivot_rounding(size), overwrite_a=True
    )
    packed[np.tri(size, k=-1, dtype=bool)] = 0.0
    return packed[:rank], order.astype(np.int64) - 1
