"""Whether a weighted sum over an owner's rows is in truth about only a few of them."""

from collections.abc import Iterable

import numpy as np

from rowmesh_peer.arrays import Indices, Vector

# Rows dominate a sum of squares if all the others together have less than this share of it.
_OTHERS_SHARE = 0.01
# So many of a level's rows nearly always show that no single one dominates it.
_SAMPLE = 200


def rests_on_fewer(weights: Vector, least: int) -> bool:
    """Whether Kish's effective number of rows, (Σ w)² / Σ w², rounds to less than `least`."""
    if least == 1 or not weights.size:
        return False
    if not 0 < (largest := float(weights.max())) < np.inf:
        return True
    shares = weights / largest
    return bool(shares.sum() ** 2 < (least - 0.5) * (shares @ shares))


def is_dominated(values: Vector, least: int) -> bool:
    """Whether fewer than `least` rows hold nearly all of Σ values².

    Squares are uneven even in ordinary data, so this is far more lenient than `rests_on_fewer`.
    """
    if least == 1 or not values.any():
        return False
    squares, others = np.square(values / np.abs(values).max()), max(0, values.size - least + 1)
    return not np.partition(squares, others)[:others].sum() >= _OTHERS_SHARE * squares.sum()


def has_one_row(weights: Vector, levels: Iterable[Indices]) -> bool:
    """Whether a single row holds nearly all the weight of some level, given each level's rows."""
    largest = weights.max(initial=0.0)

    def is_one(rows: Indices) -> bool:
        sample = weights[rows[:_SAMPLE]]
        if sample.sum() - sample.max() >= _OTHERS_SHARE * largest:
            return False
        within = weights[rows]
        return bool(within.max() > (1 - _OTHERS_SHARE) * within.sum())

    return any(map(is_one, levels))


def unusual_rows(values: Vector) -> int:
    """How many values differ from the most common one."""
    return int(values.size - np.unique(values, return_counts=True)[1].max(initial=0))
