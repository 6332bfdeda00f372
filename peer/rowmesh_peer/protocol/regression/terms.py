"""A peer's terms of the sums that only a regression needs: moments, counts and Gram matrices.

Each answer is an array of scalars, which may be empty, and then any vectors. A *fold* is one of the
groups into which cross-validation splits the rows.
"""

from functools import cached_property

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Matrix, Vector
from rowmesh_peer.errors import WireError
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.regression import Model, Role

# Rows are copied in slabs of this many entries, so that no temporary rivals the data in size.
_SLAB_ENTRIES = 1 << 19
# The first part of an answer holds its scalars, and some answers have none.
_NO_NUMBERS = np.zeros(0)


class FitTerms:
    """One peer's design matrix X and outcome y. Neither changes, so a query can be repeated."""

    def __init__(self, model: Model, me: int, a: Matrix, b: Vector, *, is_root: bool) -> None:
        """`a` is X and `b` is y. `me` is this peer's number, which seeds its choice of folds."""
        if not isinstance(a, np.ndarray):
            raise WireError("the rows of a fit must be dense")
        self._model, self._me, self._is_root = model, me, is_root
        self._columns = [*a.T, b]
        self._count, self._width = a.shape
        self._prepared: tuple[Dense, Vector] | None = None  # the latest result of `prepare`

    @cached_property
    def _folds(self) -> Indices:
        """The cross-validation fold of each of this peer's rows."""
        return self._model.folds_of(self._me, self._count)

    def answer(self, query: q.Moments | q.FoldCounts | q.FoldGram) -> q.Parts | None:
        """Return this peer's term of a sum, or None if it needs a `prepare` that has not come."""
        match query:
            case q.Moments():
                return self._moments(query)
            case q.FoldCounts():
                return self._fold_counts(query)
            case q.FoldGram():
                return self._fold_gram(query)

    def _moments(self, query: q.Moments) -> q.Parts:
        """Return the row count, Σ (c − about) and Σ (c − about)² for each column c of [X y]."""
        sums = np.zeros((2, self._width + 1))
        for place, column in enumerate(self._columns):
            deviations = column - query.about[place]
            sums[:, place] = deviations.sum(), deviations @ deviations
        return (np.concatenate([[self._count], sums.ravel()]),)

    def prepare(self, query: q.Prepare) -> tuple[Dense, Vector]:
        """Build and return the rows A and b that the solver works on, from this peer's X and y.

            [A b] = [ X − mean − rest    y − mean − rest ]    with A's columns then times `scale`
                    [ diag(ridge)        0               ]

        Each column's mean over all peers comes in two parts, the rounded `mean` and the small
        `rest`, which are subtracted in turn for accuracy. The lower rows add ‖ridge ∘ β‖² to the
        squared residual. They must be counted once, so only the root has them, and only the nonzero
        ones.
        """
        ridge = np.flatnonzero(query.ridge * self._is_root)
        count, self._prepared = self._count, None  # free the last copy before making another
        augmented = np.zeros((count + ridge.size, self._width + 1), order="F")
        for place, column in enumerate(self._columns):
            centred = np.subtract(column, query.mean[place], out=augmented[:count, place])
            centred -= query.rest[place]
        augmented[count + np.arange(ridge.size), ridge] = query.ridge[ridge]
        a, b = augmented[:, :-1], augmented[:, -1]
        if (query.scale != 1).any():
            a *= query.scale
        self._prepared = a, b
        return a, b

    def _fold_counts(self, query: q.FoldCounts) -> q.Parts:
        """Return a flat table with a row for each column of X, and in it a count for each fold.

        The count is of the ones in a 0/1 column, and is 0 for other columns. A last row counts the
        rows in each fold.
        """
        if query.folds != self._model.folds:
            raise WireError("a question names folds that the job does not have")
        counts = np.zeros((self._width + 1, query.folds))
        counts[-1] = np.bincount(self._folds, minlength=query.folds)
        # `places` is the slice of X's columns that holds a variable: one 0/1 column if it is
        # binary, or one for each level but the first if it is a category.
        for variable, places in self._model.places():
            if variable.role in (Role.CATEGORY, Role.BINARY):
                for place in range(places.start, places.stop):
                    counts[place] = np.bincount(self._folds, self._columns[place] == 1, query.folds)
        return _NO_NUMBERS, counts.ravel()

    def _fold_gram(self, query: q.FoldGram) -> q.Parts | None:
        """Return the upper triangle of the Gram matrix of [A b 1] / norms over one fold's rows.

        A and b are the centred rows from `prepare`. None means that it has not been called. The
        query's `norms` are the columns' norms over all peers, so no entry of the total exceeds 1.
        """
        if self._prepared is None:
            return None
        (a, b), side = self._prepared, self._width + 2
        members, gram = np.flatnonzero(self._folds == query.fold), np.zeros((side, side))
        for start in range(0, members.size, height := max(1, _SLAB_ENTRIES // side)):
            rows = members[start : start + height]
            slab = np.vstack([a.T.take(rows, axis=1), b[rows], np.ones(rows.size)])
            slab /= query.norms[:, None]
            gram += slab @ slab.T
        return _NO_NUMBERS, q.upper_triangle(gram)
