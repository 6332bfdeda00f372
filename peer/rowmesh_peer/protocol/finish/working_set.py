"""The columns that the finish works on, with their Gram matrix kept up to date."""

import math

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.gram import Gram
from rowmesh_peer.numerics.pairs import moduli
from rowmesh_peer.protocol.finish.sums import Program, Stuck, Sums

# The fewest columns worth a sum of their own.
_BATCH = 32
# No more columns than this all join W at once, so nothing is gained by ranking them first.
TAKEN_WHOLE = _BATCH
# Up to this size a working set costs too little to be worth pruning.
_SMALL = 400
# With more columns than this share of the rows, a fit is too free to tell which ones matter.
_TELLING = 0.7
# A column is kept if its entry is this many times what the unexplained part of b would give it.
_SIGNIFICANT = 2.0
# Once W holds this share of all columns, taking the rest costs less than pricing them in. In a wide
# system, whose whole Gram matrix is dear, that takes a larger share.
_NEARLY_ALL, _NEARLY_ALL_IF_WIDE = 0.4, 0.65
_WIDE = 2_500


class WorkingSet:
    """W. A pivot below `suspect` calls for a second pass, which restores the lost digits.

    The two columns of a pair join and leave together, and stay side by side.
    """

    def __init__(self, sums: Sums, suspect: float) -> None:
        self._sums, self._suspect, self._width = sums, suspect, sums.job.columns
        self.gram = Gram()

    @property
    def columns(self) -> Indices:
        return self.gram.columns

    def spread(self, values: Vector) -> Vector:
        """Values on W as a vector over all columns."""
        whole = np.zeros(self._width)
        whole[self.columns] = values
        return whole

    def best(self, scores: Vector, above: float, count: int = 0) -> Indices:
        """The columns outside W that score highest: by default, up to half as many as it has."""
        scores, count = scores.copy(), max(_BATCH, count or self.columns.size // 2)
        if self._sums.job.paired:
            scores, count = np.maximum(scores[::2], scores[1::2]).repeat(2), count + count % 2
        scores[self.columns] = -np.inf
        found = np.flatnonzero(scores > above)
        order = np.argsort(-scores[found], kind="stable")
        return np.sort(found[order[:count]])

    def sift(self, x: Vector, scaled_residual: float) -> None:
        """Drop the columns that a least-squares fit x uses only to absorb what W cannot explain."""
        size, rows = self.columns.size, self._sums.scales.rows
        if size < rows:
            self.prune(x, _SIGNIFICANT * scaled_residual * math.sqrt(rows) / (rows - size))

    def prune(self, x: Vector, noise: float) -> None:
        """Drop the columns that add no more than `noise` to A x, if W is large and x is sparse."""
        size, rows = self.columns.size, self._sums.scales.rows
        if _SMALL < size < _TELLING * rows and not self.gram.factor().rest.size:
            parts = x[self.columns] * self.gram.norms
            kept = np.flatnonzero((moduli if self._sums.job.paired else np.abs)(parts) > noise)
            if kept.size:
                self.gram.keep(kept)

    def grow(self, new: Indices) -> Program[None]:
        room = limits.MAX_WORKING_SET - self.columns.size
        if room <= 0:
            raise Stuck(
                f"the finish needs a working set beyond its limit of "
                f"{limits.MAX_WORKING_SET:,} columns",
                final=True,
            )
        share = (self.columns.size + new.size) / self._width
        enough = _NEARLY_ALL if self._width <= _WIDE else _NEARLY_ALL_IF_WIDE
        if share > enough and self._width <= limits.MAX_WORKING_SET:
            new = np.setdiff1d(np.arange(self._width), self.columns)
        new = new[:room]
        self._sums.factor = None
        self.gram.extend(new, *(yield from self._sums.gram(self.columns, new)))
        if self.gram.factor().least_pivot < self._suspect:
            mix = self.gram.preconditioner()
            self.gram.sharpen((yield from self._sums.mixed_gram(self.columns, mix)))
        self._sums.factor = self.gram.factor()
