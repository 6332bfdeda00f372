"""A fit's answers from a *summary* of an owner's records, which has their Gram matrix and no more.

In exact arithmetic, an answer depends only on that matrix anyway. But each row is rounded by
itself, and a root that chooses its numbers can turn the rounding into a test of single records:
add 2⁵³ and take it away again, and what is left says which rows are above a threshold. Closing bits
test single rows too. If the rows are a summary, neither finds a record there.

Each fold is summarised apart. It gets a row of means for each level of the largest category, which
stands for all records of that level. Its other rows are the R of a QR factorisation of the records'
deviations from those means. So the largest category never needs its many columns of indicators.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Matrix, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.coding import Role
from rowmesh_peer.protocol.model.regression import Model
from rowmesh_peer.protocol.regression.terms import FitTerms

# Records are factored in slabs of this many entries, which fit in the cache.
_SLAB_ENTRIES = 1 << 17
# LAPACK's block size for that.
_BLOCK_COLUMNS = 16


class _Summary(NamedTuple):
    """Rows of [X y]: first the means, in double-double, and then the factors of the deviations."""

    means: Dense
    counts: Vector  # how many records each row of means stands for, or their total weight
    factors: Dense
    folds: Indices  # of the rows of means, and then of the others


def slab_height(columns: int) -> int:
    """How many rows to work on at a time."""
    return max(_SLAB_ENTRIES // columns, 4 * columns)


def triangular_factor(rows: Dense) -> Dense:
    """The R of a QR factorisation, by the routine that is quickest for tall matrices."""
    import scipy.linalg  # not at the top, since every command imports this module

    block = min(_BLOCK_COLUMNS, *rows.shape)
    packed, _, _ = scipy.linalg.lapack.dgeqrt(block, rows, overwrite_a=True)
    return np.triu(np.asarray(packed[: rows.shape[1]]))


def dense_slabs(x: Matrix) -> Iterator[tuple[slice, Dense]]:
    """A few rows of x at a time, with their places."""
    height = slab_height(x.shape[1])
    for rows in (slice(start, start + height) for start in range(0, x.shape[0], height)):
        slab = x[rows]
        yield rows, slab if isinstance(slab, np.ndarray) else slab.toarray()


def factor_of(slabs: Iterable[Dense], columns: int) -> Dense:
    """The `triangular_factor` of these slabs, one below another."""
    upper = np.zeros((0, columns))
    for slab in slabs:
        upper = triangular_factor(np.vstack([upper, slab]))
    return upper


def _canonical(factor: Dense) -> Dense:
    """A factor with the same Gram matrix, whose rows depend on nothing else but their signs.

    Where a column is empty or dependent, QR without pivoting leaves a row of its input as it was.
    """
    import scipy.linalg

    units = np.ldexp(1.0, np.frexp(np.abs(factor).max(axis=0))[1])
    pivoted, order = scipy.linalg.qr(factor / units, mode="r", pivoting=True, check_finite=False)
    return np.asarray(pivoted[:, np.argsort(order)] * units)


class SummaryTerms(FitTerms):
    """`FitTerms` that use the records, of which there are some, only to count and to summarise."""

    def __init__(self, model: Model, me: int, a: Matrix, b: Vector, *, is_root: bool) -> None:
        super().__init__(model, me, a, b, is_root=is_root)
        self._a, self._b, self._is_dense = self.x, b, True
        categories = (
            places
            for each, places in self._alone.values()
            if each.variables[0].role is Role.CATEGORY
        )
        largest = max(categories, key=lambda places: places.stop - places.start, default=slice(0))
        self._indicators = np.arange(self._width)[largest]
        self._others = np.delete(np.arange(self._width + 1), self._indicators)  # y is the last

    def _records(self, rows: Indices) -> Dense:
        """These records in the columns `_others`, transposed: each record is a column."""
        records, terms = np.empty((self._others.size, rows.size)), self._others[:-1]
        if not isinstance(self._a, np.ndarray):
            records[:-1] = self._a[rows][:, terms].toarray().T
        elif (np.diff(rows) == 1).all():
            records[:-1] = self._a.T[terms, rows[0] : rows[-1] + 1]
        else:
            for record, term in zip(records, terms, strict=False):
                record[:] = self._a[:, term][rows]
        records[-1] = self._b[rows]
        return records

    def _deviations(
        self, rows: Indices, groups: Indices, power: float, *centres: Dense
    ) -> Iterator[tuple[Indices, Dense]]:
        """Slabs of these records less their `centres`, each with its part of the sorted groups.

        A record is multiplied by this `power` of any weight.
        """
        height = slab_height(self._others.size)
        for start in range(0, rows.size, height):
            slab, own = self._records(rows[start : start + height]), groups[start : start + height]
            for centre in centres:
                slab -= centre[:, own[:1] if own[0] == own[-1] else own]
            if self.weights is not None:
                slab *= self.weights[rows[start : start + height]] ** power
            yield own, slab

    def _summarise(self, rows: Indices, levels: Indices) -> tuple[Dense, Vector, Dense]:
        """The means, counts and factor of these records, which have these levels."""
        rows = rows[np.argsort(levels, kind="stable")]
        present, counts = np.unique(levels, return_counts=True)
        groups, firsts = np.repeat(np.arange(counts.size), counts), np.cumsum(counts) - counts
        # Measured from one of its own values, a column that is constant in a level stays exactly
        # so. The median of three is seldom an outlier, which would cost the others their digits.
        samples = (self._records(rows[firsts + (counts - 1) * part // 2]) for part in range(3))
        origins = np.median(list(samples), axis=0)
        shifts = np.zeros_like(origins)
        weights = None if self.weights is None else self.weights[rows]
        totals = np.bincount(groups, weights).astype(np.float64)
        for own, slab in self._deviations(rows, groups, 1, origins):
            starts = np.flatnonzero(np.diff(own, prepend=-1))
            shifts[:, own[starts]] += np.add.reduceat(slab, starts, axis=1) / totals[own[starts]]
        upper = np.zeros((0, self._others.size))
        for _, slab in self._deviations(rows, groups, 0.5, origins, shifts):
            upper = triangular_factor(np.hstack([upper.T, slab]).T)

        means = np.zeros((2, counts.size, self._width + 1))
        means[:, :, self._others] = compensated.add(
            compensated.from_doubles(origins.T), compensated.from_doubles(shifts.T)
        )
        means[0][:, self._indicators] = present[:, None] == 1 + np.arange(self._indicators.size)
        factor = np.zeros((len(upper), self._width + 1))
        factor[:, self._others] = _canonical(upper)
        return means, totals, factor

    @cached_property
    def _summary(self) -> _Summary:
        levels = np.zeros(self.rows, np.int64)
        for level, place in enumerate(self._indicators, 1):
            rows, values = self._columns[place]
            levels[rows] += level * (values == 1)
        folds = np.unique(self._folds)
        members = (np.flatnonzero(self._folds == fold) for fold in folds)
        parts = (self._summarise(rows, levels[rows]) for rows in members)
        means, counts, factors = zip(*parts, strict=True)
        return _Summary(
            np.concatenate(means, axis=1),
            np.concatenate(counts),
            np.vstack(factors),
            np.repeat([*folds, *folds], [*map(len, counts), *map(len, factors)]),
        )

    def moments(self, query: q.Moments) -> q.Parts:
        (high, low), counts, factors, _ = self._summary
        deviations = high - query.about + low
        squares = counts @ np.square(deviations) + np.square(factors).sum(axis=0)
        return (np.concatenate([[counts.sum()], counts @ deviations, squares]),)

    def _centred(self, query: q.Prepare, places: Indices, extra_rows: int) -> Dense:
        (high, low), counts, factors, _ = self._summary
        centred = np.sqrt(counts)[:, None] * ((high - query.mean) + (low - query.rest))
        return np.vstack([centred, factors, np.zeros((extra_rows, self._width + 1))])[:, places]

    def _in_fold(self, fold: int) -> tuple[Indices, Vector]:
        _, counts, factors, folds = self._summary
        members = np.flatnonzero(folds == fold)
        return members, np.append(np.sqrt(counts), np.zeros(len(factors)))[members]
