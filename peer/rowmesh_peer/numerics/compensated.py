"""Matrix-vector products in double-double arithmetic, which has about 32 digits.

A double-double vector, or *pair*, is an array of shape (2, n): the rounded values, and their
rounding errors. Products use Dekker's error-free multiplication, and sums the error-free extraction
of Rump, Ogita and Oishi.
"""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import EPSILON, Dense, Matrix, Vector

# A bound on the error in an entry of A x, as a fraction of that entry of |A||x|.
RELATIVE_ERROR = 16 * EPSILON**2
# Veltkamp's constant, which splits a double's 53 bits into two halves.
_SPLITTER = 2.0**27 + 1
# Dense rows are walked in slabs that stay in the cache.
_SLAB_ENTRIES = 1 << 14


def from_doubles(values: Vector) -> Dense:
    """Convert a vector of doubles to double-double."""
    return np.stack([values, np.zeros_like(values)])


def add(first: Dense, second: Dense) -> Dense:
    """Return the sum of two double-double vectors."""
    high, low = _two_sum(first[0], second[0])
    return np.stack(_two_sum(high, low + first[1] + second[1]))


def dot(values: Vector, y: Dense) -> Vector:
    """Return the inner product of doubles with a double-double y, as (high, low)."""
    return transposed(values[:, None], y)[:, 0]


def times(a: Matrix, x: Vector) -> Dense:
    """Return A x in double-double, for an x of ordinary doubles."""
    if not isinstance(a, np.ndarray):
        rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
        return _sparse_sums(a.data, from_doubles(x)[:, a.indices], rows, a.shape[0])
    used = np.flatnonzero(x)
    total, y = np.zeros((2, len(a))), from_doubles(x[used])
    for slab in _slabs(len(a), used.size):
        total[:, slab] = _sum_products(
            a[slab][:, used], y, total=lambda p: p.sum(1), broadcast=lambda s: s[:, None]
        )
    return total


def transposed(a: Matrix, y: Dense) -> Dense:
    """Return Aᵀy in double-double, for a double-double y."""
    if not isinstance(a, np.ndarray):
        return _sparse_sums(a.data, np.repeat(y, np.diff(a.indptr), axis=1), a.indices, a.shape[1])
    total = np.zeros((2, a.shape[1]))
    for slab in _slabs(*a.shape):
        total = add(
            total,
            _sum_products(
                a[slab], y[:, slab, None], total=lambda p: p.sum(0), broadcast=lambda s: s
            ),
        )
    return total


def _slabs(count: int, width: int) -> list[slice]:
    """Cut `count` rows of this width into runs that fit in the cache."""
    height = max(8, _SLAB_ENTRIES // max(1, width))
    return [slice(start, start + height) for start in range(0, count, height)]


def _sparse_sums(values: Vector, y: Dense, places: np.ndarray, size: int) -> Dense:
    """Return `size` double-double sums, where values[k] · y[k] is a term of sum places[k]."""
    return _sum_products(
        values,
        y,
        total=lambda p: np.bincount(places, p, size).astype(np.float64),
        broadcast=lambda s: s[places],
    )


def _sum_products(
    values: Dense, y: Dense, total: Callable[[Dense], Vector], broadcast: Callable[[Vector], Dense]
) -> Dense:
    """Return total(values · y) in double-double, for a double-double y.

    `total` adds up groups of terms, such as the rows of an array. `broadcast` takes one number for
    each group, and repeats it for each of that group's terms.
    """
    product = values * y[0]
    (a, b), (c, d) = _split(values), _split(y[0])
    # Dekker's formula for the exact rounding error of the product, plus the low part's product.
    error = ((a * c - product) + a * d + b * c) + b * d + values * y[1]

    def leading_part(terms: Dense) -> Dense:
        """Round each group's terms to one grid, so coarse that they add up without error."""
        # `grid` is a power of two, over four times the group's Σ |terms|. Adding and subtracting it
        # rounds each term to the spacing of the doubles there.
        grid = broadcast(np.ldexp(4.0, np.frexp(total(np.abs(terms)))[1]))
        return (grid + terms) - grid

    # The sum of the remainders grows with the number of terms, so extract from them once more.
    coarse = leading_part(product)
    fine = leading_part(product - coarse)
    high, low = _two_sum(total(coarse), total(fine))
    return np.stack(_two_sum(high, low + total(product - coarse - fine + error)))


def _split(values: Dense) -> tuple[Dense, Dense]:
    """Split each value exactly into a high and a low part of 26 bits, by Veltkamp's method."""
    scaled = _SPLITTER * values
    high = scaled - (scaled - values)
    return high, values - high


def _two_sum(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """Return the rounded a + b and its exact rounding error, by Knuth's TwoSum."""
    total = a + b
    rounded_b = total - a
    return total, (a - (total - rounded_b)) + (b - rounded_b)
