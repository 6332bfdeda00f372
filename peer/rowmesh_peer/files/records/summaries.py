"""Find the rows that only sum up or average the records, by their numbers.

A label only says where to look, and how much the numbers must show: small whole numbers often add
up by chance.
"""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.files.records.table import Column, Kind
from rowmesh_peer.files.screening import SUMMARY

# Summaries stand among so many last rows, or in the first, unless their labels give them away.
LAST_ROWS = 5
_SUBTOTAL = re.compile(r"(?i)total|summe|\bsum\b|gesamt|ergebnis|итог|[计計]")
# Printed figures are rounded: a sum by this share of itself, a mean by this share of the spread.
_SUM_ROUNDING, _MEAN_ROUNDING = 1e-3, 1e-2

_Mask = NDArray[np.bool_]


def _agreement(numbers: Sequence[Vector], row: int, others: _Mask, labelled: bool) -> int:
    """In how many columns the row is the sum of the others, or their mean if it is labelled.

    It is 0 if too many columns disagree. Some may, since a row of totals holds rates as well.
    """
    agree = differ = 0
    for column in numbers:
        value, parts = column[row], column[others & ~np.isnan(column)]
        if np.isnan(value) or not parts.size:
            continue
        if abs(value - parts.sum()) <= _SUM_ROUNDING * abs(value):
            agree += bool(value and (np.count_nonzero(parts) > 1 or parts.size == 1))
        elif labelled and abs(value - parts.mean()) <= _MEAN_ROUNDING * parts.std():
            agree += bool(value % 1)
        elif (differ := differ + 1) > (agree + 1 if labelled else 0):
            return 0
    return agree if agree >= 2 * differ or agree >= differ > 1 else 0


def _flagged(columns: Sequence[Column], pattern: re.Pattern[str], most: int) -> _Mask:
    """The rows with a label that matches, and that at most so many rows have."""
    flags = np.zeros(columns[0].values.size, bool)
    for column in (each for each in columns if each.kind is Kind.TEXT):
        places = np.nan_to_num(column.values, nan=len(column.labels)).astype(int)
        matches = np.array([*map(pattern.search, column.labels), None], bool)
        flags |= matches[places] & (np.bincount(places)[places] <= most)
    return flags


def _subtotals(numbers: Sequence[Vector], marked: Sequence[int], count: int) -> list[int]:
    """The marked rows, if most sum up the group above them, the group below, or all records."""
    rows, ends, found = np.arange(count), [-1, *marked, count], []
    for before, row, after in zip(ends, marked, ends[2:], strict=False):
        groups = (before < rows) & (rows < row), (row < rows) & (rows < after)
        if any(_agreement(numbers, row, g, True) for g in (*groups, ~np.isin(rows, marked))):
            found.append(row)
    return found if 3 * len(found) >= 2 * len(marked) else []


def find_summaries(
    rows: Indices, sample: Sequence[Column], numbers: Sequence[Vector]
) -> tuple[list[int], int | None, bool]:
    """The rows that are summaries; one that may be; and whether only its label says so.

    `sample` holds some `rows` of the columns, with the first and the last ones. `numbers` are
    whole columns.
    """
    count, whole = int(rows[-1]) + 1, re.compile(f"^{SUMMARY.pattern}$")
    worded = _flagged(sample, whole, 1)
    marked = rows[worded | _flagged(sample, _SUBTOTAL, count // 2)].tolist()
    found = _subtotals(numbers, marked, count) if count > 3 and len(marked) < 200 else []
    # A row stands apart by a word of its own, or by a gap in a column that has few.
    apart = worded | _flagged(sample, re.compile(r"^\D{3,}$"), 1)
    for gaps in (np.isnan(column.values) for column in sample):
        apart |= gaps & (gaps.sum() <= min(LAST_ROWS, count // 2))
    labelled, doubtful = set(rows[apart].tolist()), None
    for row in (*range(max(count - LAST_ROWS, 3), count), 0):
        others = np.arange(count) < row if row else np.arange(count) > 0
        others[found] = False
        if others.sum() < 3 or not (row in labelled or row in (0, count - 1)):
            continue
        agree = _agreement(numbers, row, others, row in labelled)
        # Below a summary come others, such as the standard deviation.
        follows = row in labelled and row - 1 in found and row - 1 not in marked[:-1]
        if follows or (agree and row in labelled) or (agree > 1 and others.sum() >= 10):
            found.append(row)
        elif agree > 1:
            doubtful = row
    if worded[-1] and count > 2 and count - 1 not in found:
        return sorted({*found}), count - 1, True
    return sorted({*found}), doubtful, False
