"""A peer's terms of the sums that only a regression needs: moments, counts and Gram matrices.

Each answer is an array of scalars, which may be empty, and then any vectors. A *fold* is one of the
groups into which cross-validation splits the rows.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Dense, Indices, Matrix, Vector
from rowmesh_peer.errors import Refusal
from rowmesh_peer.numerics.centred import CentredMatrix, CentredRows
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.coding import Block, Role
from rowmesh_peer.protocol.model.regression import Model, holds_only_zeros_and_ones

# Rows are copied in slabs of this many entries, so that no temporary rivals the data in size.
_SLAB_ENTRIES = 1 << 19
# The first part of an answer holds its scalars, and some answers have none.
_NO_NUMBERS = np.zeros(0)


class _Column(NamedTuple):
    """A column that has these `values` in these `rows`, and zeros in any others."""

    rows: NDArray[np.integer] | slice
    values: Vector

    def dense(self, count: int) -> Vector:
        """All its values, given how many rows there are."""
        if isinstance(self.rows, slice):
            return self.values
        values = np.zeros(count)
        values[self.rows] = self.values
        return values


def _columns_of(a: Matrix) -> list[_Column]:
    if isinstance(a, np.ndarray):
        return [_Column(slice(None), column) for column in a.T]
    stored, count = a.tocsc(), a.shape[0]
    columns = []
    for start, end in pairwise(stored.indptr):
        rows = slice(None) if 0 < end - start == count else stored.indices[start:end]
        columns.append(_Column(rows, stored.data[start:end]))
    return columns


class FitTerms:
    """One peer's design matrix X and outcome y. Neither changes, so a query can be repeated.

    X may be dense or sparse. An answer has the same length and meaning either way. With row
    weights, every sum counts each row by its weight.
    """

    def __init__(self, model: Model, me: int, a: Matrix, b: Vector, *, is_root: bool) -> None:
        """`a` is X with the model's `carried` columns, and `b` is y.

        `me` is this peer's number, which seeds its choice of folds.
        """
        self._model, self._me, self._is_root = model, me, is_root
        self.rows, self._width, columns = b.size, len(model.terms), _columns_of(a)
        self.x: Matrix = a[:, : self._width] if model.carried else a
        self.y: Vector = b
        self._columns: list[_Column] = [*columns[: self._width], _Column(slice(None), b)]
        self._carried = dict(zip(model.carried, columns[self._width :], strict=True))
        self.weights = self.carried("weights")
        self._is_dense = isinstance(a, np.ndarray)
        # For each predictor that has terms of its own, the block of those and their places.
        self._alone: dict[str, tuple[Block, slice]] = {
            block.variables[0].name: (block, places)
            for block, places in model.places()
            if len(block.variables) == 1
        }
        self._prepared: Rows | None = None  # the latest result of `prepare`

    @cached_property
    def _folds(self) -> Indices:
        """The cross-validation fold of each of this peer's rows."""
        return self._model.folds_of(self._me, self.rows)

    def carried(self, name: str) -> Vector | None:
        """The model's offset, weights or groups, if it has them."""
        return self._carried[name].dense(self.rows) if name in self._carried else None

    def values(self, place: int) -> Vector:
        """The values of one of the model's `variables`. A category's are its levels' places."""
        variable = self._model.variables[place]
        if not place or place in self._carried:
            return self._carried[place].dense(self.rows) if place else self.y
        block, places = self._alone[variable.name]
        if variable.role is not Role.CATEGORY:
            return self._columns[places][0].dense(self.rows)
        levels = np.zeros(self.rows)
        for level, (rows, values) in enumerate(self._columns[places], block.first_level(variable)):
            levels[rows] += level * values
        return levels

    def is_binary(self, place: int) -> bool:
        """Whether one of the model's `variables` is of numbers, and holds only 0 and 1."""
        is_numbers = self._model.variables[place].role in (Role.NUMBERS, Role.BINARY)
        return is_numbers and holds_only_zeros_and_ones(self.values(place))

    def cells(self, places: Sequence[int]) -> tuple[Indices, int]:
        """Each row's combination of some variables' levels, and how many combinations there are."""
        shape = [self._model.variables[place].level_count for place in places]
        levels = [self.values(place).astype(np.int64) for place in places]
        return np.ravel_multi_index(levels, shape), math.prod(shape)

    def level_counts(self, places: Sequence[int]) -> Indices:
        """The rows in each combination of some variables' levels, with a column for each fold."""
        (cells, count), folds = self.cells(places), max(1, self._model.folds)
        return np.bincount(cells * folds + self._folds, minlength=count * folds).reshape(-1, folds)

    def moments(self, query: q.Moments) -> q.Parts:
        """Return the row count, Σ (c − about) and Σ (c − about)² for each column c of [X y]."""
        sums, weights = np.zeros((2, self._width + 1)), self.weights
        for place, column in enumerate(self._columns):
            values = column.values if weights is None else column.dense(self.rows)
            about, zeros = query.about[place], self.rows - values.size
            deviations = values - about
            weighted = deviations if weights is None else deviations * weights
            sums[0, place] = weighted.sum() - zeros * about
            sums[1, place] = weighted @ deviations + zeros * about * about
        return (np.concatenate([[self.rows if weights is None else weights.sum()], sums.ravel()]),)

    def prepare(self, query: q.Prepare) -> Rows:
        """Build and return the rows A and b that the solver works on, from this peer's X and y.

            [A b] = [ X − mean − rest    y − mean − rest ]    with A's columns then times `scale`
                    [ diag(ridge)        0               ]

        Each column's mean over all peers comes in two parts, the rounded `mean` and the small
        `rest`, which are subtracted in turn for accuracy. The lower rows add ‖ridge ∘ β‖² to the
        squared residual. They must be counted once, so only the root has them, and only the nonzero
        ones. Each of the upper rows is multiplied by the square root of any weight.
        """
        self._prepared = None  # free the last copy before making another
        ridge = np.flatnonzero(query.ridge * self._is_root)
        self._prepared = (self._dense_rows if self._is_dense else self._sparse_rows)(query, ridge)
        return self._prepared

    def _centred(self, query: q.Prepare, places: Indices, extra_rows: int) -> Dense:
        """Return these columns of [X y] less their means, with some rows of zeros below."""
        block = np.zeros((self.rows + extra_rows, places.size), order="F")
        for centred, place in zip(block[: self.rows].T, places, strict=True):
            rows, values = self._columns[place]
            if isinstance(rows, slice):
                np.subtract(values, query.mean[place], out=centred)
            else:
                centred[rows] = values
                centred -= query.mean[place]
            centred -= query.rest[place]
        if self.weights is not None:
            block[: self.rows] *= self._ones[:, None]
        return block

    @cached_property
    def _ones(self) -> Vector:
        """What becomes of a column of ones when each row is multiplied by its weight's root."""
        return np.ones(self.rows) if self.weights is None else np.sqrt(self.weights)

    def _dense_rows(self, query: q.Prepare, ridge: Indices) -> Rows:
        """Prepare a dense X, with an extra row for each of the columns `ridge`."""
        augmented = self._centred(query, np.arange(self._width + 1), ridge.size)
        augmented[np.arange(-ridge.size, 0), ridge] = query.ridge[ridge]
        a, b = augmented[:, :-1], augmented[:, -1]
        if (query.scale != 1).any():
            a *= query.scale
        return Rows(a, b, balanced=False)

    def _sparse_rows(self, query: q.Prepare, ridge: Indices) -> Rows:
        """Prepare a sparse X likewise. Columns that are at least half zeros stay sparse."""
        from scipy.sparse import csr_array

        count, columns = self.rows, self._columns[:-1]
        is_full = np.array([2 * values.size > count for _, values in columns])
        full = np.flatnonzero(is_full)
        # The last column is y at first, and then marks the rows that are centred.
        dense = self._centred(query, np.append(full, self._width), ridge.size)
        b, dense[:count, -1] = dense[:, -1].copy(), self._ones
        dense[:, :-1] *= query.scale[full]
        placement = np.zeros((full.size + 1, self._width))
        placement[np.arange(full.size), full] = 1.0
        placement[-1] = np.where(is_full, 0.0, -(query.mean + query.rest)[:-1] * query.scale)
        # The entries of the extra rows and of each sparse column, as rows, columns and values.
        entries: list[Any] = [(count + np.arange(ridge.size), ridge, query.ridge[ridge])]
        for place in np.flatnonzero(~is_full):
            rows, values = columns[place]
            entries.append((rows, np.full(values.size, place), values * self._ones[rows]))
        rows, places, values = map(np.concatenate, zip(*entries, strict=True))
        sparse = csr_array((values * query.scale[places], (rows, places)), (b.size, self._width))
        return CentredRows(CentredMatrix(sparse, dense, placement), b)

    def _in_fold(self, fold: int) -> tuple[Indices, Vector]:
        """Which of the prepared rows are in a fold, and what the column of ones holds in them."""
        members = np.flatnonzero(self._folds == fold)
        return members, self._ones[members]

    def fold_gram(self, query: q.FoldGram) -> q.Parts:
        """Return the upper triangle of the Gram matrix of [A b 1] / norms over one fold's rows.

        A and b are the centred rows from `prepare`, which must have been called. The query's
        `norms` are the columns' norms over all peers, so no entry of the total exceeds 1.
        """
        assert self._prepared is not None
        if query.fold >= max(1, self._model.folds):
            raise Refusal("the root asked for a fold that the job does not have")
        a, b, side = self._prepared.a, self._prepared.b, self._width + 2
        members, ones = self._in_fold(query.fold)
        if isinstance(self._prepared, CentredRows):
            fold = self._prepared.matrix.select(members)
            border = np.vstack([b[members], ones])
            cross = fold.transposed(border)
            gram = np.block([[fold.gram(), cross.T], [cross, border @ border.T]])
            return _NO_NUMBERS, q.upper_triangle(gram / query.norms / query.norms[:, None])
        assert isinstance(a, np.ndarray)
        gram = np.zeros((side, side))
        for start in range(0, members.size, height := max(1, _SLAB_ENTRIES // side)):
            rows = members[start : start + height]
            slab = np.vstack([a.T.take(rows, axis=1), b[rows], ones[start : start + height]])
            slab /= query.norms[:, None]
            gram += slab @ slab.T
        return _NO_NUMBERS, q.upper_triangle(gram)
