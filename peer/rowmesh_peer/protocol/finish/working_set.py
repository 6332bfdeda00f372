"""The columns that the finish works on, with their Gram matrix kept up to date.

The finish is the root peer's direct solver for A x = b. It works on a subset W of A's columns a_j,
and gets their inner products by sums over all peers' rows. A complex unknown is held as two
adjacent real columns (`field.parts` is 2). Each x below has an entry for every column of A.
"""

import math
from typing import Self

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.gram import Gram
from rowmesh_peer.protocol.finish.program import AttemptFailed, Program
from rowmesh_peer.protocol.finish.sums import Consensus, Sums

# The fewest columns worth a sum of their own.
_BATCH = 32
# No more columns than this all join W at once, so nothing is gained by ranking them first.
TAKEN_WHOLE = _BATCH
# W starts with at most this share of the number of rows, and at most this many columns: a wide
# start costs more than growth.
_FIRST_SHARE, _FIRST_MOST = 0.25, 1_500
# A Gram matrix with a smaller pivot has lost half its digits.
_HALF_THE_DIGITS = 1e-4
# Up to this size a working set costs too little to be worth pruning.
_SMALL = 400
# With more columns than this share of the rows, a fit is too free to tell which ones matter.
_OVERFITTING = 0.7
# A column is kept if its entry is this many standard errors from 0.
_SIGNIFICANT = 2.0
# Once W holds this share of all columns, taking the rest at once costs less than adding them in
# batches. With more than _WIDE columns the whole Gram matrix is dear, so the share is larger.
_NEARLY_ALL, _NEARLY_ALL_IF_WIDE = 0.4, 0.65
_WIDE = 2_500


class WorkingSet:
    """The set W of columns. The two columns of a complex unknown join and leave together.

    A Gram matrix squares the condition number. If its factor has a pivot below `least_pivot`, a
    second sum restores the lost digits, as in CholeskyQR2. By default, and in a `careful` attempt,
    which is a retry, that sum is always taken. Pivots are those of columns scaled to unit length.
    """

    def __init__(self, sums: Sums, least_pivot: float = math.inf) -> None:
        self._sums, self._width = sums, sums.job.columns
        self._least_pivot = math.inf if sums.attempt.careful else least_pivot
        self.gram = Gram()

    @classmethod
    def for_sparse_x(cls, sums: Sums) -> Self:
        """An empty W for a finish that refines x against the rows, and so needs fewer digits."""
        return cls(sums, _HALF_THE_DIGITS)

    @property
    def columns(self) -> Indices:
        return self.gram.columns

    def spread(self, values: Vector) -> Vector:
        """Values on W as a vector over all columns."""
        whole = np.zeros(self._width)
        whole[self.columns] = values
        return whole

    def whole_x(self, x: Vector) -> Vector:
        """An x on W as one over all columns, the others as near 0 as their bounds allow."""
        return self._sums.bounds.project(self.spread(x))

    def best(self, scores: Vector, above: float, count: int = 0) -> Indices:
        """The columns outside W with the highest scores that are `above` a threshold, by index.

        It gives up to `count` of them, by default half as many as W has, but that limit is never
        below _BATCH. A complex unknown scores as the better of its two columns.
        """
        parts, count = self._sums.job.field.parts, max(_BATCH, count or self.columns.size // 2)
        # The count is rounded up, so that it does not split the two columns of a complex unknown.
        scores, count = scores.reshape(-1, parts).max(axis=1).repeat(parts), count + count % parts
        scores[self.columns] = -np.inf
        found = np.flatnonzero(scores > above)
        order = np.argsort(-scores[found], kind="stable")
        return np.sort(found[order[:count]])

    def favoured(self, consensus: Consensus) -> Indices:
        """The largest entries of gossip's x, among those that half the peers have nonzero."""
        return self.largest(np.where(consensus.loose_share >= 0.5, np.abs(consensus.x), 0.0))

    def largest(self, sizes: Vector) -> Indices:
        """The columns with the largest `sizes` above 0: as many as W should start with."""
        return self.best(sizes, 0.0, self._first_count)

    def first_columns(self, seed: Indices | None, scores: Vector) -> Indices:
        """Choose the columns to start with: the `seed` that an iteration has suggested, if any.

        Failing that, they are a few with the highest `scores`, which hold a value for each column.
        Such columns are often nearly parallel, so an attempt in double-double (`precise`) takes all
        the columns, if they are few. So does any attempt in a box of bounds.
        """
        has_box = self._sums.job.problem.has_box
        if (self._sums.attempt.precise or has_box) and self._width <= _FIRST_MOST:
            return np.arange(self._width)
        if seed is not None and seed.size and not has_box:
            return seed
        return self.best(scores, -np.inf, self._first_count // 2)

    @property
    def _first_count(self) -> int:
        return min(_FIRST_MOST, int(_FIRST_SHARE * self._sums.scales.rows))

    def drop_insignificant(self, x: Vector, scaled_residual: float) -> None:
        """Drop the columns that a least-squares fit x uses only to absorb what W cannot explain.

        With m rows and k columns in general position, and the residual r taken for noise, the
        standard error of ‖a_j‖ x_j is about ‖r‖ √m / (m − k). `scaled_residual` is that ‖r‖.
        """
        size, rows = self.columns.size, self._sums.scales.rows
        if size < rows:
            self.prune(x, _SIGNIFICANT * scaled_residual * math.sqrt(rows) / (rows - size))

    def prune(self, x: Vector, noise: float) -> None:
        """Drop the columns with ‖a_j‖|x_j| ≤ `noise`, unless that is all of them.

        It does so only if W is large, has clearly fewer columns than A has rows, and has no
        dependent (`nonbasic`) ones. For a complex unknown, |x_j| is the modulus.
        """
        size, rows = self.columns.size, self._sums.scales.rows
        if self._sums.job.problem.has_box:  # a column would take its entry of x with it
            return
        if _SMALL < size < _OVERFITTING * rows and not self.gram.factor().nonbasic.size:
            sizes = self._sums.job.field.sizes(x[self.columns] * self.gram.norms)
            if (kept := np.flatnonzero(sizes > noise)).size:
                self.gram.keep(kept)

    def grow(self, new: Indices) -> Program[None]:
        """Add these columns to W, or all the others if few are left, and factor its Gram matrix.

        Columns beyond W's size limit are left out, and if W is full already, no retry can help. The
        factor is also left in the job's ledger, for standard errors and for explaining a failure.
        """
        room, ledger = limits.MAX_WORKING_SET - self.columns.size, self._sums.ledger
        if room <= 0:
            raise AttemptFailed(
                f"the finish needs a working set beyond its limit of "
                f"{limits.MAX_WORKING_SET:,} columns",
                final=True,
            )
        share = (self.columns.size + new.size) / self._width
        enough = _NEARLY_ALL if self._width <= _WIDE else _NEARLY_ALL_IF_WIDE
        if share > enough and self._width <= limits.MAX_WORKING_SET:
            new = np.setdiff1d(np.arange(self._width), self.columns)
        new = new[:room]
        ledger.factor = None  # or two factors would be in memory at once
        self.gram.extend(new, *(yield from self._sums.gram(self.columns, new)))
        if self.gram.factor().least_pivot < self._least_pivot:
            # The second sum is the Gram matrix of A[:, W] @ mix, whose columns are far better
            # conditioned.
            mix = self.gram.preconditioner()
            self.gram.refine((yield from self._sums.mixed_gram(self.columns, mix)))
        ledger.factor = self.gram.factor()
