"""Find the rows that only sum up or average the records, by their numbers.

Small whole numbers often add up by chance, and now and then a record lies at the mean. So the more
a row's label looks like those of the records, the more of its cells must agree.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.files.records.table import Column, Kind
from rowmesh_peer.files.screening import SUBTOTAL, SUMMARY, is_rounded_mean, is_rounded_sum

# A summary of all records stands in the first row, or among so many last ones.
LAST_ROWS = 10
_MOST_SUBTOTALS = 200
_STATISTIC = r"(?i)^(median|sd|std\b.*|stdev|min(imum)?|max(imum)?|count)$"

_Mask = NDArray[np.bool_]


@dataclass
class Summaries:
    """Rows, counted from 0."""

    sure: set[int] = field(default_factory=set)
    doubtful: set[int] = field(default_factory=set)
    labelled_last: bool = False  # whether the last row is called Total or the like


def _agreement(numbers: Sequence[Vector], row: int, others: _Mask, *, means: bool) -> int:
    """In how many columns the row holds the sum of the others, or with `means` their mean.

    A row of totals may hold rates too. So where several columns agree, as many may differ.
    """
    agree = differ = 0
    averaged: list[float] = []
    for column in numbers:
        value, parts = column[row], column[others & ~np.isnan(column)]
        if np.isnan(value) or not parts.size:
            continue
        if is_rounded_sum(value, parts):
            agree += bool(value and np.count_nonzero(parts) > 1)
        elif means and is_rounded_mean(value, parts):
            averaged += [value] if parts.std() else []
        elif 2 * (differ := differ + 1) > len(numbers):
            return 0
    agree += len(averaged) * any(value % 1 for value in averaged)  # whole ones show nothing alone
    return agree if not differ or agree >= max(2, differ) else 0


def _largest(numbers: Sequence[Vector], row: int) -> bool:
    """Whether the row has the greatest value of some column, as a total of positive ones does."""
    return any(np.argmax(np.nan_to_num(column)) == row for column in numbers)


class _Labels:
    """What some `rows` of a table's columns show of each row, besides its numbers."""

    def __init__(self, rows: Indices, sample: Sequence[Column]) -> None:
        self._rows, self._sample = rows, sample
        self._texts = [column for column in sample if column.kind is Kind.TEXT]

    def matching(self, pattern: str, most: int = 1, among: int | None = None) -> set[int]:
        """The rows with a label that matches, and that at most `most` rows have.

        With `among`, a column counts only if it has at most so many such rows.
        """
        found: set[int] = set()
        for column in self._texts:
            places = np.nan_to_num(column.values, nan=len(column.labels)).astype(int)
            matches = np.array([*(re.search(pattern, each) for each in column.labels), None], bool)
            rows = self._rows[matches[places] & (np.bincount(places)[places] <= most)]
            found.update(rows.tolist() if among is None or rows.size <= among else ())
        return found

    def with_gaps(self, among: int) -> set[int]:
        """The rows that lack a value in a column that at most so many rows lack."""
        gaps = (self._rows[np.isnan(column.values)].tolist() for column in self._sample)
        return {row for rows in gaps if len(rows) <= among for row in rows}

    def alike(self) -> Iterator[list[int]]:
        """Sets of rows that may be subtotals in any language: they share a word, or a gap."""
        for column in self._sample:
            sharing = defaultdict(list)
            for row, place in zip(self._rows.tolist(), column.values.tolist(), strict=True):
                if math.isnan(place):
                    sharing[""].append(row)
                elif column.kind is Kind.TEXT:
                    for word in set(re.findall(r"[^\W\d]+", column.labels[int(place)])):
                        sharing[word].append(row)
            # Their groups reach from one end of the table to the other.
            for rows in sharing.values():
                if len(rows) > 1 and (rows[0] == 0 or rows[-1] > self._rows[-1] - LAST_ROWS):
                    yield rows


def _are_subtotals(numbers: Sequence[Vector], marked: list[int], count: int, least: int) -> bool:
    """Whether each marked row sums up its group or all records, in `least` cells together."""
    if not 0 < len(marked) <= min(_MOST_SUBTOTALS, count / 2):
        return False
    rows, ends, cells = np.arange(count), [-1, *marked, count], 0
    records = ~np.isin(rows, marked)
    for before, row, after in zip(ends, marked, ends[2:], strict=False):
        # The groups stand above their subtotals, unless the table starts with one.
        group = (before < rows) & (rows < row) if marked[0] else (row < rows) & (rows < after)
        agree = max(_agreement(numbers, row, each, means=True) for each in (group, records))
        repeats = group.sum() == 1 and all(c[row] == c[group][0] for c in numbers if c[row] > 0)
        if not (agree or repeats):
            return False
        cells += agree
    return cells >= least


def find_summaries(rows: Indices, sample: Sequence[Column], numbers: Sequence[Vector]) -> Summaries:
    """`sample` holds some `rows` of the columns, with the first and the last ones.

    `numbers` are whole columns. Subtotals are found only if the sample has every row.
    """
    count, labels = int(rows[-1]) + 1, _Labels(rows, sample)
    few, last = min(LAST_ROWS, count // 2), count - 1
    worded = labels.matching(f"^{SUMMARY.pattern}$")
    found = Summaries(labelled_last=last in worded)
    if 3 < count == rows.size:
        named = sorted(labels.matching(SUBTOTAL.pattern, count))
        for marked, least in ((named, 2), *((each, 3) for each in labels.alike())):
            found.sure.update(marked if _are_subtotals(numbers, marked, count, least) else ())
    # Among names a word of its own says little. Among codes or repeated levels it stands out.
    striking = worded | labels.matching(r"^\D{3,}$", among=few)
    apart = striking | labels.matching(r"^\D{3,}$") | labels.with_gaps(few)
    for row in (*range(max(count - LAST_ROWS, 3), count), 0):
        others = np.arange(count) < row if row else np.arange(count) > 0
        others[list(found.sure)] = False
        at_end, many = row in (0, last), others.sum() >= 10
        if others.sum() < 3 or not (at_end or row in apart):
            continue
        sums = _agreement(numbers, row, others, means=False)
        agree = _agreement(numbers, row, others, means=True) if row in striking else sums
        if (
            (agree and row in worded)
            or (agree > 1 and (row in apart or many))
            or (
                sums
                and at_end
                and (row in striking or (row in apart and many and _largest(numbers, row)))
            )
        ):
            # Below a summary of all records come others, such as their median.
            below = (each for each in apart | labels.matching("") if 0 < row < each)
            found.sure.update((row, *below))
        elif sums > 1 or (sums and at_end and row in apart):
            found.doubtful.add(row)
    found.doubtful |= {row for row in labels.matching(_STATISTIC) if row > last - LAST_ROWS}
    found.doubtful -= found.sure
    return found
