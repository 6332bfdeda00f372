"""Real and complex unknowns. All solvers work on real vectors, and ask the field for sizes.

A complex x_j is held as a pair: entries 2j and 2j + 1 of a real vector. Equations are paired alike,
so Aᴴν becomes Aᵀν, and Re(bᴴν) becomes bᵀν. The *size* of x_j is its modulus, and its *sign* is
x_j / |x_j|.
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Matrix, Sparse, Vector


def split(values: NDArray[Any]) -> Vector:
    """Write each complex number along the last axis as a pair of real ones."""
    return np.ascontiguousarray(values, np.complex128).view(np.float64)


def join(values: Vector) -> NDArray[np.complex128]:
    """Read each pair along the last axis as one complex number."""
    return np.ascontiguousarray(values).view(np.complex128)


class Field:
    """The kind of number that an unknown is. This base class is the real numbers."""

    parts: ClassVar[int] = 1  # the real entries that hold one unknown

    @property
    def unknowns(self) -> "Field":
        """The field of x, if this is that of the equations."""
        return self

    def embed(self, a: Matrix, b: Vector) -> tuple[Matrix, Vector]:
        """The equations A x = b as a real system."""
        return a, b

    def numbers(self, entries: Vector) -> NDArray[Any]:
        """The numbers that a real vector holds."""
        return entries

    def entries(self, numbers: NDArray[Any]) -> Vector:
        """The real vector that holds the nearest numbers of this field."""
        return np.ascontiguousarray(numbers.real)

    def per_equation(self, sizes: Vector) -> Vector:
        """The size of each real row's equation, given that row's own size, such as its norm."""
        return sizes

    def combine(self, sizes: Vector) -> Vector:
        """The size of each entry's unknown, given the sizes of the single entries."""
        return sizes

    def sizes(self, x: Vector) -> Vector:
        """|x_j|, repeated for each entry that holds x_j."""
        return np.abs(x)

    def sign(self, x: Vector) -> Vector:
        """x_j / |x_j|, or 0 where x_j is 0."""
        return np.sign(x)

    def resized(self, v: Vector, sizes: Vector, new_sizes: Vector) -> Vector:
        """The vector with the signs of v and the `new_sizes`. `sizes` are v's own."""
        return np.copysign(new_sizes, v)

    def along(self, signs: Vector, v: Vector) -> Vector:
        """The component of each v_j in the direction of the given sign."""
        return signs * v

    def derivative_root(self, x: Vector, radial: Vector, tangential: Vector) -> Sparse:
        """A matrix K such that KᵀK scales a change of each x_j by one of two factors.

        `radial` applies to a change in its size, and `tangential` to a change in its phase, which a
        real number does not have.
        """
        from scipy.sparse import csr_array, diags_array

        return csr_array(diags_array(np.sqrt(radial)))


class ComplexField(Field):
    """The complex numbers, held as pairs."""

    parts = 2

    def embed(self, a: Matrix, b: Vector) -> tuple[Matrix, Vector]:
        """Each entry u + i v of A becomes the block [[u, −v], [v, u]]."""
        count, width = a.shape
        if isinstance(a, np.ndarray):
            rows = np.empty((count, 2, width), np.complex128)
            np.conjugate(a, out=rows[:, 0])
            np.multiply(rows[:, 0], 1j, out=rows[:, 1])
            return split(rows).reshape(2 * count, 2 * width), split(b)
        from scipy.sparse import csr_array, kron

        times_i = np.array([[0.0, -1.0], [1.0, 0.0]])
        whole = csr_array(kron(a.real, np.eye(2), "csr") + kron(a.imag, times_i, "csr"))
        whole.eliminate_zeros()
        whole.sort_indices()
        return whole, split(b)

    def numbers(self, entries: Vector) -> NDArray[Any]:
        return join(entries)

    def entries(self, numbers: NDArray[Any]) -> Vector:
        return split(numbers)

    def combine(self, sizes: Vector) -> Vector:
        """The Euclidean norm of each pair of sizes, repeated for both entries."""
        return self.sizes(sizes)

    def sizes(self, x: Vector) -> Vector:
        return np.abs(join(x)).repeat(2)

    def sign(self, x: Vector) -> Vector:
        sizes = self.sizes(x)
        return x / np.where(sizes > 0, sizes, 1.0)

    def resized(self, v: Vector, sizes: Vector, new_sizes: Vector) -> Vector:
        return v / np.where(sizes > 0, sizes, 1.0) * new_sizes

    def along(self, signs: Vector, v: Vector) -> Vector:
        """Re(conj(sign_j) v_j), repeated for both entries of the pair."""
        return np.asarray((join(signs).conj() * join(v)).real.repeat(2))

    def derivative_root(self, x: Vector, radial: Vector, tangential: Vector) -> Sparse:
        """A K such that KᵀK scales a change along x_j by `radial`, and across it by `tangential`.

        Each pair has the rows √radial · sign(x_j) and √tangential · i sign(x_j). The first kind is
        left out if all of `radial` is 0.
        """
        from scipy.sparse import csr_array

        phases = join(self.sign(x))
        rows = [phases * np.sqrt(radial[::2])] if radial.any() else []
        values = np.column_stack([*rows, 1j * phases * np.sqrt(tangential[::2])])
        # Each complex value is one row of K, whose two entries lie in its unknown's pair of
        # columns.
        columns = np.arange(x.size).reshape(-1, 1, 2).repeat(len(rows) + 1, axis=1)
        parts = split(values).ravel(), columns.ravel(), 2 * np.arange(values.size + 1)
        return csr_array(parts, shape=(values.size, x.size))


class ComplexRows(ComplexField):
    """Complex equations in real unknowns: the rows come in pairs, and the columns do not.

    One row of a pair may be all rounding, as the imaginary part of exp(iπk) is. So the two are
    scaled and judged together.
    """

    @property
    def unknowns(self) -> Field:
        return REAL

    def embed(self, a: Matrix, b: Vector) -> tuple[Matrix, Vector]:
        """Each row u + i v of A becomes the two rows u and v."""
        if isinstance(a, np.ndarray):
            return np.stack([a.real, a.imag], axis=1).reshape(-1, a.shape[1]), split(b)
        from scipy.sparse import csr_array, kron

        first, second = np.eye(2, 1), np.eye(2, 1, -1)
        whole = csr_array(kron(a.real, first, "csr") + kron(a.imag, second, "csr"))
        whole.eliminate_zeros()
        whole.sort_indices()
        return whole, split(b)

    def per_equation(self, sizes: Vector) -> Vector:
        return self.combine(sizes)


REAL, COMPLEX, COMPLEX_ROWS = Field(), ComplexField(), ComplexRows()
