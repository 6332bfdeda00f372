"""A cohort's table: a peer's terms of its sums, and the root's program.

The root learns the pooled counts, as it does in a fit of the same columns, and withholds the small
ones from the result. A mean of a few values would give them away, so each owner withholds those
itself, and they never reach the root. `model/cohort.py` says what lines and strata are.
"""

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Matrix, Vector
from rowmesh_peer.errors import Refusal
from rowmesh_peer.protocol.finish.program import Ending, Program
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.coding import Role
from rowmesh_peer.protocol.model.cohort import Cells, Cohort
from rowmesh_peer.protocol.model.messages import Status
from rowmesh_peer.protocol.model.permissions import Safeguards
from rowmesh_peer.protocol.model.regression import holds_only_zeros_and_ones
from rowmesh_peer.protocol.regression.census import Declaration
from rowmesh_peer.protocol.regression.concentration import unusual_rows
from rowmesh_peer.protocol.regression.summing import total
from rowmesh_peer.protocol.regression.withholding import Mask, in_line, in_table


class CohortTerms:
    """One peer's answers, from rows that are laid out as `Cohort` says."""

    def __init__(self, cohort: Cohort, a: Matrix, b: Vector, safeguards: Safeguards) -> None:
        assert isinstance(a, np.ndarray)
        self._cohort, self._safeguards, self._strata = cohort, safeguards, b.astype(np.int64)
        self._values, self._given = np.hsplit(a, 2)
        binary = (
            each.role in (Role.NUMBERS, Role.BINARY) and holds_only_zeros_and_ones(values)
            for each, values in zip(cohort.variables, self._values.T, strict=True)
        )
        self._counts = counts = self._count()
        sizes = [*counts[0, :-1]]
        for variable, lines in zip(cohort.variables, cohort.lines, strict=True):
            sizes += [*counts[lines[1 : 1 + len(variable.levels)]].sum(axis=1)]
        named = tuple(size >= safeguards.min_level_rows for size in sizes)
        self.declaration = Declaration(b.size, 1, tuple(binary), named)

    def answer(self, query: q.CohortQuestion) -> q.Parts:
        cohort = self._cohort
        if isinstance(query, q.CellCounts) and query.size == cohort.line_count * cohort.strata:
            return np.zeros(0), self._counts.ravel()
        shape = len(cohort.averaged), cohort.strata + 1
        if not (isinstance(query, q.CellMoments) and query.about.size == shape[0] * shape[1]):
            raise Refusal("the root asked for cells that the cohort's table does not have")
        lines = map(self._moments, cohort.averaged, query.about.reshape(shape))
        return (np.hstack([np.zeros((3, 0)), *lines]).ravel(),)

    def _count(self) -> Dense:
        cohort, width = self._cohort, self._cohort.strata
        counts = np.zeros((cohort.line_count, width))
        counts[0] = np.bincount(self._strata, minlength=width)
        for values, given, lines in zip(self._values.T, self._given.T, cohort.lines, strict=True):
            counts[lines[0]] = np.bincount(self._strata, given, width)
            if levels := len(lines) - 1:
                cells = values.astype(np.int64) * width + self._strata
                counts[lines[1:]] = np.bincount(cells, given, levels * width).reshape(-1, width)
        return counts

    def _moments(self, place: int, about: Vector) -> Dense:
        """One variable's part of `CellMoments`: in each stratum, and then in all of them."""
        given, width = self._given[:, place] > 0, self._cohort.strata
        values, strata = self._values[given, place], self._strata[given]
        withheld, answer = self._withheld(values, np.bincount(strata, minlength=width)), []
        for cells, size, centres in ((strata, width, about[:-1]), (0 * strata, 1, about[-1:])):
            # Two passes about its own means, so that `about` never meets a single value.
            counts = np.bincount(cells, minlength=size)
            means = np.bincount(cells, values, size) / np.maximum(counts, 1)
            deviations, shifts = values - means[cells], means - centres
            excess = np.bincount(cells, deviations, size)
            squares = np.bincount(cells, deviations**2, size) + shifts * (
                2 * excess + counts * shifts
            )
            answer.append([excess + counts * shifts, squares])
        return np.vstack([np.where(withheld, 0.0, np.hstack(answer)), withheld])

    def _withheld(self, values: Vector, counts: Indices) -> Mask:
        """The means that the owner's rules keep back: of each stratum, and then of all."""
        least = self._safeguards.min_level_rows
        is_few = 0 < values.size < max(least, self._safeguards.min_rows)
        if is_few or (least > 1 and 0 < unusual_rows(values) < least):
            return np.append(counts > 0, True)
        return np.append(in_line(counts.astype(np.float64), least), False)


def describe(cohort: Cohort) -> Program[Ending]:
    """Sum the counts, and then the means and the squares by the corrected two-pass algorithm."""
    least, query = cohort.min_level_rows, q.CellCounts(cohort.line_count * cohort.strata)
    _, counts = yield from total(query, cohort.rows)
    counts = counts.reshape(-1, cohort.strata)
    counts = np.column_stack([counts, counts.sum(axis=1)])

    sizes = counts[[cohort.lines[place][0] for place in cohort.averaged]]
    (first,) = yield from total(q.CellMoments(np.zeros(sizes.size)))
    about = first.reshape(3, *sizes.shape)[0] / np.maximum(sizes, 1)
    if about.any():  # or else the second question would only repeat the first
        (first,) = yield from total(q.CellMoments(about.ravel()))
    excess, squares, objections = first.reshape(3, *sizes.shape)
    means = about + excess / sizes
    deviations = np.sqrt(np.maximum(squares - excess * (excess / sizes), 0.0) / (sizes - 1))
    deviations[sizes < 2] = np.nan

    small_strata = in_line(counts[0, :-1], least)
    for place, (size, withheld) in enumerate(zip(sizes, objections > 0, strict=True)):
        withheld[:-1] = in_line(size[:-1], least, withheld[:-1] | small_strata)
        withheld[-1] |= size[-1] < least
        means[place, withheld] = deviations[place, withheld] = np.nan
    hidden = np.tile(np.append(small_strata, False), (len(counts), 1))
    for given, *levels in cohort.lines:
        hidden[given, :-1] = strata = in_line(counts[given, :-1], least, small_strata)
        hidden[given, -1] = 0 < counts[given, -1] < least
        if levels:
            hidden[levels, :-1], hidden[levels, -1] = in_table(counts[levels, :-1], least, strata)
    cells = Cells(np.where(hidden, np.nan, counts), means, deviations)
    return Ending(Status.SOLVED, "The table is complete.", cells=cells, x=np.zeros(cohort.width))
