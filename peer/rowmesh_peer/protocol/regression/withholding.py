"""Which cells of a table of counts to withhold, so that the rest does not give a small one back.

A count is *small* if it is from 1 to `least` − 1. Totals are shown, so a small cell is withheld
together with others, of which only the sum can then be worked out.
"""

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Dense, Vector

Mask = NDArray[np.bool_]


def in_line(counts: Vector, least: int, already: Mask | bool = False) -> Mask:
    """The cells to withhold among some whose total is shown, given those that are `already`.

    The smallest others join them, until they are two or more and hold `least` rows on average.
    """
    hidden = (counts > 0) & ((counts < least) | already)
    for place in np.argsort(counts, kind="stable") if hidden.any() else ():
        if hidden.sum() > 1 and counts[hidden].mean() >= least:
            break
        hidden[place] = counts[place] > 0
    return hidden | already


def _merging(counts: Vector, hidden: Mask) -> Dense:
    """The matrix that adds up the hidden entries, keeps the others and drops the empty ones."""
    merging = np.vstack([np.eye(counts.size)[~hidden], hidden])
    return np.asarray(merging[merging @ counts > 0])


def _widen(counts: Dense, rows: Mask, columns: Mask, least: int) -> bool:
    """Add a column to a rectangle if it has only one, or if one of its rows is small within it."""
    lacking = rows & (counts[:, columns].sum(axis=1) < least)
    helping = ~columns & (counts[lacking].any(axis=0) if lacking.any() else columns.sum() < 2)
    if helping.any():
        columns[np.argmin(np.where(helping, counts[rows].sum(axis=0), np.inf))] = True
    return bool(helping.any())


def in_table(counts: Dense, least: int, hidden_columns: Mask) -> tuple[Mask, Mask]:
    """The cells of a table to withhold, and the rows whose totals are withheld too.

    Rows with small totals are withheld whole, and so are the `hidden_columns`, whose totals are.
    That leaves their sums known, as one merged row or column. The small cells that remain are
    covered by a rectangle, in which no row or column has a small sum. Each of its cells could then
    be any of `least` + 1 numbers, with all totals the same.
    """
    hidden_rows = in_line(counts.sum(axis=1), least)
    by_row = _merging(counts.sum(axis=1), hidden_rows)
    by_column = _merging(counts.sum(axis=0), hidden_columns)
    merged = by_row @ counts @ by_column.T
    small = (merged > 0) & (merged < least)
    rows, columns = np.asarray(small.any(axis=1)), np.asarray(small.any(axis=0))
    while small.any() and (
        _widen(merged, rows, columns, least) or _widen(merged.T, columns, rows, least)
    ):
        pass
    rectangle = np.outer(rows @ by_row, columns @ by_column) > 0
    return rectangle | hidden_rows[:, None] | hidden_columns, hidden_rows
