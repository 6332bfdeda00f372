"""A fit's answers from a *summary* of an owner's records, which has their Gram matrix and no more.

In exact arithmetic, an answer depends only on that matrix anyway. But each row is rounded by
itself, and a root that chooses its numbers can turn the rounding into a test of single records:
add 2⁵³ and take it away again, and what is left says which rows are above a threshold. Closing bits
test single rows too. If the rows are a summary, neither finds a record there.

Each fold is summarised apart. It gets a row of means for each level of the largest category, which
stands for all records of that level. Its other rows are the R of a QR factorisation of the records'
deviations from those means. So the largest category never needs its many columns of indicators.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from rowmesh_peer.arrays import Dense, Indices, Matrix, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.regression import Model, Role
from rowmesh_peer.protocol.regression.terms import SLAB_ENTRIES, FitTerms


class _Summary(NamedTuple):
    """Rows of [X y]: first the means, in double-double, and then the factors of the deviations."""

    means: Dense
    counts: Vector  # how many records each row of means stands for
    factors: Dense
    folds: Indices  # of the rows of means, and then of the others


def _triangle(rows: Dense) -> Dense:
    """The R of a QR factorisation, without its rows of zeros."""
    return np.asarray(scipy.linalg.qr(rows, mode="raw", check_finite=False)[1])


def _canonical(factor: Dense) -> Dense:
    """A factor with the same Gram matrix, whose rows depend on nothing else but their signs.

    Where a column is empty or dependent, QR without pivoting leaves a row of its input as it was.
    """
    units = np.ldexp(1.0, np.frexp(np.abs(factor).max(axis=0))[1])
    pivoted, order = scipy.linalg.qr(factor / units, mode="r", pivoting=True, check_finite=False)
    return np.asarray(pivoted[:, np.argsort(order)] * units)


class SummaryTerms(FitTerms):
    """`FitTerms` that use the records, of which there are some, only to count and to summarise."""

    def __init__(self, model: Model, me: int, a: Matrix, b: Vector, *, is_root: bool) -> None:
        super().__init__(model, me, a, b, is_root=is_root)
        self._a, self._b, self._is_dense = a, b, True
        categories = (places for each, places in model.places() if each.role is Role.CATEGORY)
        largest = max(categories, key=lambda places: places.stop - places.start, default=slice(0))
        self._indicators = np.arange(self._width)[largest]
        self._others = np.delete(np.arange(self._width + 1), self._indicators)  # y is the last

    def _slabs(self, rows: Indices) -> Iterator[tuple[slice, Dense]]:
        """These records in the columns `_others`, a few at a time, with their places in `rows`."""
        height = max(SLAB_ENTRIES // self._others.size, 4 * self._others.size)
        for start in range(0, rows.size, height):
            some = rows[start : start + height]
            if isinstance(self._a, np.ndarray):
                part = self._a[np.ix_(some, self._others[:-1])]
            else:
                part = self._a[some][:, self._others[:-1]].toarray()
            yield slice(start, start + height), np.column_stack([part, self._b[some]])

    def _summarise(self, rows: Indices, levels: Indices) -> tuple[Dense, Indices, Dense]:
        """The means, counts and factor of these records, which have these levels."""
        present, firsts, groups, counts = np.unique(
            levels, return_index=True, return_inverse=True, return_counts=True
        )
        # Measured from a level's first record, a column that is constant in it stays exactly so.
        # That record may be an outlier, so a second pass measures from the mean of the first.
        origins = np.vstack([slab for _, slab in self._slabs(rows[firsts])])
        shifts = np.zeros_like(origins)
        for _ in range(2):
            origins, shifts = origins + shifts, np.zeros_like(origins)
            for places, slab in self._slabs(rows):
                for total, column in zip(shifts.T, (slab - origins[groups[places]]).T, strict=True):
                    total += np.bincount(groups[places], column, counts.size) / counts
        upper = np.zeros((0, self._others.size))
        for places, slab in self._slabs(rows):
            deviations = slab - origins[groups[places]] - shifts[groups[places]]
            upper = _triangle(np.vstack([upper, deviations]))

        means = np.zeros((2, counts.size, self._width + 1))
        means[:, :, self._others] = compensated.add(
            np.stack([origins, 0 * origins]), np.stack([shifts, 0 * shifts])
        )
        means[0][:, self._indicators] = present[:, None] == 1 + np.arange(self._indicators.size)
        factor = np.zeros((len(upper), self._width + 1))
        factor[:, self._others] = _canonical(upper)
        return means, counts, factor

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
            np.concatenate(counts).astype(np.float64),
            np.vstack(factors),
            np.repeat([*folds, *folds], [*map(len, counts), *map(len, factors)]),
        )

    def moments(self, query: q.Moments) -> q.Parts:
        (high, low), counts, factors, _ = self._summary
        deviations = high - query.about + low
        squares = counts @ np.square(deviations) + np.square(factors).sum(axis=0)
        return (np.concatenate([[self.rows], counts @ deviations, squares]),)

    def _centred(self, query: q.Prepare, places: Indices, extra_rows: int) -> Dense:
        (high, low), counts, factors, _ = self._summary
        centred = np.sqrt(counts)[:, None] * ((high - query.mean) + (low - query.rest))
        return np.vstack([centred, factors, np.zeros((extra_rows, self._width + 1))])[:, places]

    def _in_fold(self, fold: int) -> tuple[Indices, Vector]:
        _, counts, factors, folds = self._summary
        members = np.flatnonzero(folds == fold)
        return members, np.append(np.sqrt(counts), np.zeros(len(factors)))[members]
