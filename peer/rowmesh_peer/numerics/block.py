"""A peer's equations Q x = c as the local step in `step.py` uses them, and its Newton systems.

Q x = c has the same solutions as the peer's A x = b. S is the set of *active* columns, outside
which x is zero or on a bound, and Q_S holds those columns of Q.

Newton's matrix is P Pᵀ + δI, where δ is the *damping* and P = Q_S mixᵀ. The matrix mixᵀmix is the
Jacobian of the proximal map on S, up to a multiple. With no `mix` it is I, and P = Q_S.

`rows` holds A and b. `rows.norms` are the norms of A's rows, and `rows.scale` has a power of two
for each that brings its norm near 1; or all ones, if the rows are not to be scaled.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from rowmesh_peer.arrays import Dense, Indices, Sparse, Vector
from rowmesh_peer.numerics.operator_rows import OperatorRows
from rowmesh_peer.numerics.rows import Rows

# A sparse block with at most this many cells is quicker to treat as dense.
_SMALL_CELLS = 1 << 20
# Active columns are copied out up to this many cells, or this share of the block if that is more.
_GATHERED_CELLS = 1 << 20
_GATHERED_SHARE = 0.5
# CholeskyQR loses about ε / pivot² of orthogonality, so with a smaller pivot QR is used instead.
_CHOLESKY_PIVOT = 1e-3
# BLAS copies all the right-hand sides that it is given into a buffer, which it never frees.
_SOLVED_COLUMNS = 512
# A unit row this close to the span of the others counts as dependent on them.
_DEPENDENT = 1e-10
# Newton's method needs only a good direction, so conjugate gradients (CG) stop at this relative
# residual, or after so many steps on a sparse block, and on an operator.
_DIRECTION_ACCURACY = 1e-2
_DIRECTION_STEPS, _OPERATOR_STEPS = 200, 40
# On a dense block, CG converges quickly if the damping is this share of a row's squared norm.
_WELL_DAMPED = 5e-3
# Forming a Gram matrix costs about one CG step for every so many rows. CG may take as many steps
# as that, and is not tried if they are fewer than the second number.
_ROWS_PER_STEP, _FEWEST_STEPS = 24, 6
# Rows count as nearly orthogonal if CG on their Gram matrix reaches this accuracy in these steps.
# That needs a condition number of about 5 or less, as a wide block of random measurements has.
_TRIAL_STEPS, _TRIAL_ACCURACY = 8, 1e-3
# Four dense blocks beyond this size make a system for whose finish gossip does not run at all.
_LARGE_ROWS, _LARGE_COLUMNS = 250, 1_000


class DenseBlock:
    """Equations Q x = c, held as a dense array. `squared_norm` is Q's squared Frobenius norm.

    If `orthonormal`, Q is an orthonormal basis of the peer's rows; but many rows that are nearly
    orthogonal already are only scaled to unit length. So are those of any large block, if its use
    will be `brief`. Otherwise Q = A.
    """

    def __init__(self, rows: Rows, *, orthonormal: bool, brief: bool = False) -> None:
        self._rows = rows
        self._scale = np.ones(rows.count)  # Q = diag(_scale) A, unless Q is orthonormalised
        large = rows.count > _LARGE_ROWS and rows.width > _LARGE_COLUMNS and rows.norms.all()
        if orthonormal and ((brief and large) or _nearly_orthogonal(rows)):
            orthonormal, self._scale = False, 1 / rows.norms
        self._orthonormal = orthonormal
        if orthonormal:
            # L Q is the scaled independent rows of A, for the triangle L, so L c is their b.
            self._q, self._lower, self._independent_rows = _orthonormalise(_dense(rows), rows.scale)
            self.c: Vector = self._solve_lower((rows.scale * rows.b)[self._independent_rows])
            self.squared_norm = float(self._independent_rows.size)
        else:
            self.c, norms = self._scale * rows.b, self._scale * rows.norms
            self.squared_norm = float(norms @ norms)
        # Whether the last two calls of `times` had the same active columns.
        self.active_set_unchanged = False
        self._active: Indices | None = None  # S
        self._q_active: Dense | None = None  # Q_S, unless it is wide and too large to copy
        self._gram: Dense | None = None  # the smaller of Q_S Q_Sᵀ and Q_Sᵀ Q_S
        self._factor: tuple[float, Dense] | None = None  # a damping, and the Cholesky factor for it
        # Conjugate gradients are tried only with a damping above this.
        self._least_cg_damping = _WELL_DAMPED * self.squared_norm / max(1, self.c.size)

    @cached_property
    def _q(self) -> Dense:
        """The matrix Q, which is built on first use, and again after `release`."""
        a = _dense(self._rows)
        if self._orthonormal:
            return _orthonormalise(a, self._rows.scale)[0]
        return a if (self._scale == 1).all() else np.multiply(a, self._scale[:, None], order="F")

    def release(self) -> None:
        """Free the large arrays. They are made again if another step is taken."""
        vars(self).pop("_q", None)
        self._active = self._q_active = self._gram = self._factor = None

    def transposed(self, y: Vector) -> Vector:
        """Return Qᵀy."""
        return y @ self._q

    def product(self, x: Vector) -> Vector:
        """Return Q x."""
        return self._q @ x

    def times(self, x: Vector, active: Indices) -> Vector:
        """Return Q_S x_S, where S becomes the set `active`."""
        self.active_set_unchanged = (
            self._active is not None and active.tobytes() == self._active.tobytes()
        )
        if not self.active_set_unchanged:
            self._active, self._q_active, self._gram, self._factor = active, None, None, None
            if active.size == x.size:
                self._q_active = self._q
            # A tall Q_S is copied whatever its size, since Woodbury's identity needs it whole.
            elif active.size <= self._columns_per_copy or active.size < len(self._q):
                row_major = self._q.flags.c_contiguous  # the wrong way is several times slower
                self._q_active = self._q.take(active, axis=1) if row_major else self._q[:, active]
        if self._q_active is None:
            return self._q @ (x * np.bincount(active, minlength=x.size))
        return self._q_active @ x[active]

    def newton_direction(
        self, residual: Vector, damping: float, mix: "Sparse | None" = None
    ) -> Vector:
        """Solve (P Pᵀ + δI) d = residual for d, where δ is the damping and P = Q_S mixᵀ, or Q_S.

        Conjugate gradients are tried where they are cheaper. Otherwise the smaller Gram matrix is
        factored: P Pᵀ if P is wide, and else PᵀP, with Woodbury's identity

            d = (residual − P (PᵀP + δI)⁻¹ Pᵀ residual) / δ.
        """
        # S is that of the last `times`. p is None if Q_S was too large to copy, and is then wide.
        active, p, q = self._active, self._q_active, self._q
        assert active is not None
        if mix is not None:
            p = np.asarray(mix @ (q[:, active] if p is None else p).T).T
            self._gram = self._factor = None  # `mix` changes from step to step
        if self._orthonormal and p is q:  # P Pᵀ = I
            return residual / (1.0 + damping)
        if not (active.size and len(q)):
            return residual / damping
        wide = active.size >= len(q)
        if self._gram is None:
            if (direction := self._iterative_direction(p, residual, damping)) is not None:
                return direction
            if p is None:
                self._gram = self._gram_by_slabs(active)
            else:
                self._gram = p @ p.T if wide else p.T @ p
        if self._factor is None or self._factor[0] != damping:
            self._factor = damping, shifted_cholesky(self._gram, damping)
        upper = self._factor[1]
        if wide or p is None:
            return cholesky_solve(upper, residual)
        return (residual - p @ cholesky_solve(upper, residual @ p)) / damping

    def multipliers(self, y: Vector) -> Vector:
        """Convert multipliers y of Q's rows to multipliers ν of A's rows, with Aᵀν = Qᵀy."""
        if not self._orthonormal:
            return y * self._scale
        nu = np.zeros(self._rows.count)
        nu[self._independent_rows] = self._solve_lower(y, transposed=True)
        return nu * self._rows.scale

    @property
    def _columns_per_copy(self) -> int:
        """The most columns of Q that may be copied at once, which bounds the extra memory."""
        cells = max(_GATHERED_CELLS, _GATHERED_SHARE * self._q.size)
        return max(1, int(cells / max(1, len(self._q))))

    def _iterative_direction(
        self, p: Dense | None, residual: Vector, damping: float
    ) -> Vector | None:
        """Solve (P Pᵀ + damping·I) d = residual by conjugate gradients, or return None.

        None means that a Cholesky factorisation is the better choice: S has stopped changing, so it
        will be reused; or P is small, or was too large to copy and is None; or the damping is too
        weak for quick convergence. After a failure, no damping as weak as this is tried again.
        """
        if p is None or self.active_set_unchanged or damping <= self._least_cg_damping:
            return None
        if (steps := min(p.shape) // _ROWS_PER_STEP) < _FEWEST_STEPS:
            return None
        direction = _conjugate_gradients(p, residual, damping, _DIRECTION_ACCURACY, steps)
        if direction is None:
            self._least_cg_damping = damping
        return direction

    def _gram_by_slabs(self, active: Indices) -> Dense:
        """Return Q_S Q_Sᵀ, summed over groups of columns so that Q_S is never copied whole."""
        q = self._q
        square = np.zeros((len(q), len(q)))
        for start in range(0, active.size, self._columns_per_copy):
            part = q[:, active[start : start + self._columns_per_copy]]
            square += part @ part.T
            del part
        return square

    def _solve_lower(self, v: Vector, *, transposed: bool = False) -> Vector:
        """Return L⁻¹v, or L⁻ᵀv if `transposed`, where L Q is A's scaled independent rows."""
        if not v.size:
            return v
        matrix = self._lower.T if transposed else self._lower
        return linalg.solve_triangular(matrix, v, lower=not transposed, check_finite=False)


class SparseBlock:
    """Equations Q x = c with the methods of `DenseBlock`, where Q is sparse: A with scaled rows."""

    active_set_unchanged = False  # never reported, since there is no factor to use again

    def __init__(self, rows: Rows) -> None:
        from scipy.sparse import csc_array, diags_array

        self._scale = rows.scale
        self._q: csc_array[np.float64] = csc_array(diags_array(rows.scale) @ rows.a)
        self._q_active = self._q
        self.c: Vector = rows.scale * rows.b
        self.squared_norm = float(self._q.data @ self._q.data)

    def release(self) -> None:
        """Free the copy of the active columns."""
        self._q_active = self._q

    def transposed(self, y: Vector) -> Vector:
        """Return Qᵀy."""
        return np.asarray(y @ self._q)

    def product(self, x: Vector) -> Vector:
        """Return Q x."""
        return np.asarray(self._q @ x)

    def times(self, x: Vector, active: Indices) -> Vector:
        """Return Q_S x_S, where S becomes the set `active`."""
        self._q_active = self._q if active.size == x.size else self._q[:, active]
        return np.asarray(self._q_active @ x[active])

    def newton_direction(
        self, residual: Vector, damping: float, mix: "Sparse | None" = None
    ) -> Vector:
        """Solve (P Pᵀ + damping·I) d = residual roughly, where P = Q_S mixᵀ, or Q_S.

        The method is conjugate gradients with a Jacobi preconditioner.
        """
        p = self._q_active if mix is None else (self._q_active @ mix.T).tocsc()
        p_transposed = p.T
        # P is stored by columns, so `indices` are row numbers, and this is the matrix's diagonal.
        diagonal = np.asarray(np.bincount(p.indices, p.data**2, residual.size) + damping)
        return _rough_solution(
            lambda d: p @ (p_transposed @ d) + damping * d, residual, _DIRECTION_STEPS, diagonal
        )

    def multipliers(self, y: Vector) -> Vector:
        """Convert multipliers y of Q's rows to multipliers ν of A's rows, with Aᵀν = Qᵀy."""
        return y * self._scale


class OperatorBlock:
    """Equations Q x = c with the methods of `DenseBlock`, where Q is an operator, scaled."""

    active_set_unchanged = False  # never reported, since there is no factor to use again

    def __init__(self, rows: OperatorRows) -> None:
        self._rows, self._active = rows, np.zeros(0, np.int64)
        self.c: Vector = rows.scale * rows.b
        self.squared_norm = float(np.sum((rows.scale * rows.norms) ** 2))

    def release(self) -> None:
        """It holds nothing large."""

    def transposed(self, y: Vector) -> Vector:
        """Return Qᵀy."""
        return self._rows.transposed(self.multipliers(y))

    def product(self, x: Vector) -> Vector:
        """Return Q x."""
        return self._rows.scale * self._rows.times(x)

    def times(self, x: Vector, active: Indices) -> Vector:
        """Return Q_S x_S, where S becomes the set `active`."""
        self._active = active
        return self._times_active(x[active])

    def newton_direction(
        self, residual: Vector, damping: float, mix: "Sparse | None" = None
    ) -> Vector:
        """Solve (P Pᵀ + damping·I) d = residual roughly, where P = Q_S mixᵀ, or Q_S."""

        def hessian(d: Vector) -> Vector:
            inner = self.transposed(d)[self._active]
            mixed = inner if mix is None else np.asarray(mix @ inner @ mix)
            return self._times_active(mixed) + damping * d

        return _rough_solution(hessian, residual, _OPERATOR_STEPS)

    def multipliers(self, y: Vector) -> Vector:
        """Convert multipliers y of Q's rows to multipliers ν of A's rows, with Aᵀν = Qᵀy."""
        return y * self._rows.scale

    def _times_active(self, values: Vector) -> Vector:
        x = np.zeros(self._rows.width)
        x[self._active] = values
        return self.product(x)


def _rough_solution(
    matrix: Callable[[Vector], Vector], v: Vector, steps: int, diagonal: Vector | None = None
) -> Vector:
    """A Newton direction by conjugate gradients, preconditioned by the matrix's `diagonal`."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import LinearOperator, cg

    jacobi = None if diagonal is None else diags_array(1.0 / diagonal)
    hessian = LinearOperator((v.size, v.size), matvec=matrix, dtype=np.float64)
    direction, _ = cg(hessian, v, rtol=_DIRECTION_ACCURACY, maxiter=steps, M=jacobi)
    return np.asarray(direction)


Block = DenseBlock | SparseBlock | OperatorBlock


def block_of(rows: Rows, *, orthonormal: bool, brief: bool = False) -> Block:
    """Return a sparse block for many sparse rows, and a dense block for any other matrix.

    `orthonormal` lets a dense block replace the rows by an orthonormal basis of them.
    """
    if isinstance(rows, OperatorRows):
        return OperatorBlock(rows)
    if isinstance(rows.a, np.ndarray) or rows.count * rows.width <= _SMALL_CELLS:
        return DenseBlock(rows, orthonormal=orthonormal, brief=brief)
    return SparseBlock(rows)


def shifted_cholesky(square: Dense, shift: float | Vector) -> Dense:
    """Return the upper Cholesky factor of square + diag(shift).

    While rounding makes that matrix indefinite, the shift is raised a hundredfold. Twelve tries
    take a shift of rounding size past the size of the entries, so rounding is then not the cause.
    """
    for _ in range(12):
        shifted = square.copy()
        shifted.flat[:: len(square) + 1] += shift
        upper, failure = linalg.lapack.dpotrf(shifted.T, overwrite_a=True)
        if not failure:
            return np.asarray(upper)
        shift = 100.0 * shift
    raise FloatingPointError("a Gram matrix is not positive definite")


def cholesky_solve(upper: Dense, v: Vector) -> Vector:
    """Solve UᵀU z = v for z, given the upper Cholesky factor U."""
    return np.asarray(linalg.lapack.dpotrs(upper, v)[0])


def _dense(rows: Rows) -> Dense:
    return rows.a if isinstance(rows.a, np.ndarray) else rows.a.toarray()


def _conjugate_gradients(
    p: Dense, v: Vector, damping: float, accuracy: float, steps: int
) -> Vector | None:
    """Solve (P Pᵀ + damping·I) d = v by conjugate gradients, from d = 0.

    Return None unless the relative residual falls to `accuracy` within `steps` steps.
    """
    d, search, residual = np.zeros_like(v), v, v
    squared_norm = initial = residual.dot(residual)
    for _ in range(steps):
        image = p @ (search @ p) + damping * search
        if not (curvature := search.dot(image)) > 0:
            break
        step_length = squared_norm / curvature
        d, residual = d + step_length * search, residual - step_length * image
        previous, squared_norm = squared_norm, residual.dot(residual)
        if squared_norm <= accuracy**2 * initial:
            return np.asarray(d)
        search = residual + squared_norm / previous * search
    return None


def _nearly_orthogonal(rows: Rows) -> bool:
    """Tell whether a large, wide A is well conditioned, by a short trial of CG on A Aᵀ."""
    # With fewer rows, the trial would cost more than the Gram matrix that it might save.
    if not _ROWS_PER_STEP * _TRIAL_STEPS <= rows.count < rows.width or not rows.norms.all():
        return False
    trial = np.random.default_rng(0).standard_normal((rows.count,))
    return _conjugate_gradients(_dense(rows), trial, 0.0, _TRIAL_ACCURACY, _TRIAL_STEPS) is not None


def _orthonormalise(a: Dense, scale: Vector) -> tuple[Dense, Dense, Indices]:
    """Return Q, L and the independent rows K, for which (diag(scale) A)[K] = L Q.

    Q has orthonormal rows and is stored by columns, and L is lower triangular. CholeskyQR is tried
    first, and pivoted QR takes over if the rows are nearly dependent.
    """
    count, width = a.shape
    if count <= width:
        scaled = np.multiply(a, scale[:, None], order="F")
        lower, failure = linalg.lapack.dpotrf(scaled @ scaled.T, lower=True)
        if not failure and lower.diagonal().min(initial=1.0) > _CHOLESKY_PIVOT:
            for start in range(0, width, _SOLVED_COLUMNS):
                part = scaled[:, start : start + _SOLVED_COLUMNS]
                part[:] = linalg.blas.dtrsm(1.0, lower, part, lower=True, overwrite_b=True)
            return scaled, lower, np.arange(count)
        del scaled
    basis, upper, order = linalg.qr(
        (a * scale[:, None]).T, mode="economic", pivoting=True, overwrite_a=True, check_finite=False
    )
    rank = int(np.count_nonzero(np.abs(upper.diagonal()) > _DEPENDENT))
    kept = order[:rank].astype(np.int64)
    return np.asfortranarray(basis[:, :rank].T), upper[:rank, :rank].T.astype(np.float64), kept
