"""One peer's rows, and the products with them that network-wide sums are made of."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import EPSILON, Dense, Indices, Matrix, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.fields import COMPLEX, REAL, Field, join, split

# Dense rows are walked in slabs of this many entries, so that no temporary rivals them in size.
_SLAB_ENTRIES = 1 << 19
# Stands in for a smaller sum of squares, so that an underflow cannot pass for no data.
UNDERFLOW = 1e-300


def norm(vector: Vector) -> float:
    """The Euclidean norm, safe from overflow and underflow."""
    peak = float(np.abs(vector).max(initial=0.0))
    return peak * float(np.linalg.norm(vector / peak)) if 0.0 < peak < np.inf else peak


class Rows:
    """The equations A x = b of one peer, which are never copied or changed. a_k is row k of A.

    Sums are taken over the *working* rows S A and S b. When `balanced`, the diagonal S brings each
    row's norm near 1 with a power of two, which rounds nothing; otherwise S = I. `units` give a
    scale for each entry of x, and with them it is the rows of S A diag(units) whose norms are near
    1.

    In a complex `field`, two rows are the parts of one equation, which is judged by its modulus.
    """

    _squares_of_columns: Vector | None = None  # once they have been computed

    def __init__(
        self,
        a: Matrix,
        b: Vector,
        *,
        balanced: bool,
        units: Vector | None = None,
        field: Field = REAL,
    ) -> None:
        self.a = a
        self.b = b
        self.count, self.width = a.shape
        self.balanced, self.units, self.field = balanced, units, field

    @cached_property
    def norms(self) -> Vector:
        """‖a_k‖ for each row as given."""
        return self.norms_in(None)

    def norms_in(self, units: Vector | None) -> Vector:
        """The norms of the rows of A diag(units), or of A itself if `units` is None."""
        norms = np.zeros(self.count)
        if isinstance(self.a, np.ndarray):
            for slab in self._slabs(self.width):
                norms[slab] = _dense_norms(self.a[slab] if units is None else self.a[slab] * units)
        elif (filled := np.diff(self.a.indptr) > 0).any():
            values = self.a.data if units is None else self.a.data * units[self.a.indices]
            norms[filled] = np.hypot.reduceat(np.abs(values), self.a.indptr[:-1][filled])
        return self.field.per_equation(norms)

    @cached_property
    def scale(self) -> Vector:
        """The diagonal of S: for balanced rows, the power of two nearest below 1 / ‖a_k‖."""
        if not self.balanced:
            return np.ones(self.count)
        norms = self.norms if self.units is None else self.norms_in(self.units)
        # Rows whose norms are 1 but for rounding all get one scale, and so stay orthogonal and
        # alike. The exponent is limited so that the scale of a tiny row cannot overflow.
        return np.ldexp(1.0, -np.maximum(np.frexp(norms * (1 + 1e-9))[1], -1000))

    def on(self, columns: Indices) -> "Rows":
        """A sparse copy with the same scale, on `columns` that include all that the rows touch."""
        from scipy.sparse import csr_array

        a = csr_array(self.a)[:, columns]
        a.sum_duplicates()
        a.eliminate_zeros()
        rows = Rows(a, self.b, balanced=self.balanced, field=self.field)
        rows.scale = self.scale
        return rows

    def densely_on(self, columns: Indices) -> "Rows":
        """The same as `on`, as an array. Dense rows are not copied if those are all the columns."""
        a = self.a if columns.size == self.width else self.a[:, columns]
        dense = a if isinstance(a, np.ndarray) else a.toarray()
        rows = Rows(dense, self.b, balanced=self.balanced, field=self.field)
        rows.scale = self.scale
        return rows

    def weighted(self, weights: Vector) -> "Rows":
        """The same rows, for sums in which each counts so many times: S = diag(weights)^½."""
        rows = Rows(self.a, self.b, balanced=True, field=self.field)
        rows.scale = np.sqrt(weights)
        return rows

    def with_b(self, b: Vector) -> "Rows":
        """The same A, with all that is known of it, and another right-hand side."""
        rows = copy.copy(self)
        rows.b = b
        return rows

    def touched(self) -> NDArray[np.bool_]:
        """Which columns have an entry that is not 0."""
        return self.column_terms(np.ones(self.count)) > 0

    def in_units(self, units: Vector | None) -> "Rows":
        """The same equations, balanced for columns in other `units`."""
        return Rows(self.a, self.b, balanced=True, units=units, field=self.field)

    @property
    def entries(self) -> int:
        """How many values are stored."""
        return int(self.a.size)

    @cached_property
    def nonzeros(self) -> int:
        """How many of the stored values are not 0."""
        if not isinstance(self.a, np.ndarray):
            return int(np.count_nonzero(self.a.data))
        return sum(int(np.count_nonzero(self.a[slab] != 0)) for slab in self._slabs(self.width))

    def times(self, x: Vector) -> Vector:
        """A x."""
        if (conjugate := self._conjugate) is not None:
            return split((conjugate @ join(x).conj()).conj())
        return np.asarray(self.a @ x)

    def transposed(self, y: Vector) -> Vector:
        """Aᵀ y."""
        if (conjugate := self._conjugate) is not None:
            return split(join(y) @ conjugate)
        return np.asarray(y @ self.a)

    @property
    def _conjugate(self) -> NDArray[np.complex128] | None:
        """The conjugate of a dense complex A: every second real row, so half as much to read."""
        dense = self.field is COMPLEX and isinstance(self.a, np.ndarray)
        return join(np.asarray(self.a))[::2] if dense else None

    def precise_times(self, x: Vector) -> Dense:
        """A x in double-double."""
        return compensated.times(self.a, x)

    def precise_transposed(self, y: Dense) -> Dense:
        """Aᵀ y in double-double, for a double-double y."""
        return compensated.transposed(self.a, y)

    def weigh(self, r: Vector) -> Vector:
        """S² r, which is the ν for which Aᵀν = (S A)ᵀ(S r)."""
        return self.scale * (self.scale * r) if self.balanced else r

    def column_terms(self, y: Vector) -> Vector:
        """|A|ᵀ|y|, which bounds the rounding in Aᵀ y."""
        y = self.field.sizes(y)
        if not isinstance(self.a, np.ndarray):
            return np.asarray(y @ abs(self.a))
        total = np.zeros(self.width)
        for slab in self._slabs(self.width):
            total += y[slab] @ np.abs(self.a[slab])
        return total

    def largest_term(self, y: Vector, weights: Vector) -> float:
        """An upper bound on max_j (|A|ᵀ|y|)_j / w_j, to a factor of 2, for positive weights w.

        Cauchy and Schwarz's bound costs no pass over a large dense A, and serves if its own largest
        column comes near it.
        """
        if isinstance(self.a, np.ndarray) and self.a.size > _SLAB_ENTRIES:
            sizes = self.field.sizes(y)
            bounds = np.sqrt(self.column_squares()) * norm(sizes / self.scale) / weights
            column = int(bounds.argmax())
            if bounds[column] <= 2 * (sizes @ np.abs(self.a[:, column])) / weights[column]:
                return float(bounds[column])
        return float((self.column_terms(y) / weights).max(initial=0.0))

    def row_terms(self, x: Vector) -> Vector:
        """|A||x|, which bounds the rounding in A x."""
        x = self.field.unknowns.sizes(x)
        if not isinstance(self.a, np.ndarray):
            return self.field.per_equation(np.asarray(abs(self.a) @ x))
        used = np.flatnonzero(x)
        # Picking out x's support takes a copy, which pays only if it is under a quarter of x.
        columns = used if 4 * used.size < x.size else slice(None)
        terms, sizes = np.zeros(self.count), x[columns]
        for slab in self._slabs(sizes.size):
            terms[slab] = np.abs(self.a[slab][:, columns]) @ sizes
        return self.field.per_equation(terms)

    def unmet(
        self, x: Vector, residual: Vector, tol: float, allowance: Vector | float = 0.0
    ) -> NDArray[np.bool_]:
        """Which rows fail Oettli and Prager's |r_k| ≤ tol (|a_k|·|x| + |b_k|) + allowance.

        r is the `residual` b − A x. `allowance` is any further residual that each row may have,
        such as its `rounding`. A row whose residual is not finite fails.
        """
        tol /= self.field.parts  # a complex row's terms and its residual each lose up to √2
        allowed = tol * self.field.sizes(self.b) + allowance
        # |b_k − r_k| ≤ |a_k|·|x| ≤ ‖a_k‖‖x‖, so |A||x| is computed only if these two bounds leave
        # some row undecided.
        sure = np.abs(residual) <= allowed + tol * np.abs(self.b - residual)
        if not (sure | (np.abs(residual) > allowed + tol * self.norms * norm(x))).all():
            sure |= np.abs(residual) <= allowed + tol * self.row_terms(x)
        return ~(sure & np.isfinite(residual))

    def rounding(self, units: Vector, length: float, length_in_units: float) -> Vector:
        """For each row, the residual to allow for rounding in x, even where |a_k|·|x| is nearly 0.

        That is 2ε ‖a_k‖‖x‖ for the machine epsilon ε (Arioli, Demmel and Duff), or the same for the
        rows of A diag(units) and x / units, whichever is less. The lengths are those two of x.
        """
        in_units = self.norms_in(units) * length_in_units
        return 2 * EPSILON * np.minimum(self.norms * length, in_units)

    def column_squares(self) -> Vector:
        """The squared norm of each working column, which is 0 only if the column is empty."""
        if self._squares_of_columns is None:
            self._squares_of_columns = total = self._column_squares()
            if (faint := total < UNDERFLOW).any():
                total[faint & self.touched()] = UNDERFLOW
        return self._squares_of_columns.copy()

    def _column_squares(self) -> Vector:
        """The sum of squares of each working column, which may have underflowed."""
        if not isinstance(self.a, np.ndarray):
            values = self.a.data * np.repeat(self.scale, np.diff(self.a.indptr))
            return np.bincount(self.a.indices, values**2, self.width).astype(np.float64)
        total = np.zeros(self.width)
        for slab in self._slabs(self.width):
            part = self.a[slab] * self.scale[slab, None]
            total += np.einsum("ij,ij->j", part, part)
        return total

    def gram(self, old: Indices, new: Indices) -> tuple[Dense, Dense]:
        """The inner products of two sets of working columns: `old` with `new`, `new` with `new`."""
        if not isinstance(self.a, np.ndarray):
            from scipy.sparse import diags_array

            left, right = (diags_array(self.scale) @ self.a[:, part] for part in (old, new))
            return (left.T @ right).toarray(), (right.T @ right).toarray()
        cross, square = np.zeros((old.size, new.size)), np.zeros((new.size, new.size))
        for slab in self._slabs(old.size + new.size):
            fresh = self._working_block(slab, new)
            cross += self._working_block(slab, old).T @ fresh
            square += fresh.T @ fresh
        return cross, square

    def mixed_gram(self, columns: Indices, mix: Dense) -> Dense:
        """The Gram matrix of the combinations (S A)[:, columns] @ mix of some working columns."""
        square = np.zeros((columns.size, columns.size))
        for slab in self._slabs(columns.size):
            mixed = self._working_block(slab, columns) @ mix
            square += mixed.T @ mixed
        return square

    def _working_block(self, slab: slice, columns: Indices) -> Dense:
        """A dense copy of (S A)[slab, columns]."""
        if isinstance(self.a, np.ndarray):
            part = self.a[slab].take(columns, axis=1)
        else:
            part = self.a[slab][:, columns].toarray()
        part *= self.scale[slab, None]
        return part

    def _slabs(self, width: int, least: int = 0) -> Iterator[slice]:
        """Consecutive ranges of rows, each small enough to copy if it has this many columns.

        All but the last have at `least` so many rows.
        """
        height = max(1, least, _SLAB_ENTRIES // max(1, width))
        return (slice(start, start + height) for start in range(0, self.count or 1, height))


def _dense_norms(part: Dense) -> Vector:
    """The Euclidean norm of each row."""
    norms: Vector = np.sqrt(np.einsum("ij,ij->i", part, part))
    for row in np.flatnonzero(norms < 1e-140):  # the squares may have underflowed
        norms[row] = norm(part[row])
    return norms


def exposed_rows(a: Matrix) -> int:
    """How many rows are alone, within this block, in touching some column.

    If no other owner touches that column either, its column of AᵀA is a multiple of the row. Taking
    such a row out of AᵀA can leave another one alone in its turn, and those are counted too.
    """
    touches: Any = a.astype(bool)  # dense or sparse: the same operations serve
    hidden = np.ones(a.shape[0], dtype=bool)
    counts = np.asarray(touches.sum(axis=0)).ravel()
    while (lonely := np.flatnonzero(counts == 1)).size:
        found = np.flatnonzero(hidden & (np.asarray(touches[:, lonely].sum(axis=1)).ravel() > 0))
        hidden[found] = False
        counts -= np.asarray(touches[found].sum(axis=0)).ravel()
    return int(np.count_nonzero(~hidden))
