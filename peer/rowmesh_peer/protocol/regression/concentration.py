"""Whether a weighted sum over an owner's rows is in truth about only a few of them."""

from collections.abc import Iterable, Iterator

import numpy as np

from rowmesh_peer.arrays import EPSILON, Dense, Indices, Matrix, Vector
from rowmesh_peer.protocol.regression.summary import dense_slabs, factor_of

# The least mean weight of all but the heaviest rows, as a share of the mean weight of all.
_OTHERS_WEIGHT = 0.1
# Rows dominate a sum of squares if all the others together have less than this share of it.
_OTHERS_SHARE = 0.01
# So many of a level's rows nearly always show that no single one dominates it.
_SAMPLE = 200
# Columns of unit length that are closer than this to being dependent differ only by rounding.
_ROUNDING = 1e4 * EPSILON


def rests_on_fewer(weights: Vector, least: int) -> bool:
    """Whether, without the `least` − 1 heaviest rows, the mean weight falls below a tenth.

    At most half of the rows are set aside, so that a small table is judged too.
    """
    if not (heaviest := min(least - 1, weights.size // 2)):
        return False
    if not 0 < (largest := float(weights.max())) < np.inf:
        return True
    shares = np.partition(weights / largest, -heaviest)
    return bool(shares[:-heaviest].mean() < _OTHERS_WEIGHT * shares.mean())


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


def greatest_leverage(x: Matrix, y: Vector) -> float:
    """That of any row of [1 X y]. At 1, some combination of the columns is 0 in all other rows."""
    means = np.append(np.asarray(x.sum(axis=0)), y.sum()) / y.size

    def slabs() -> Iterator[Dense]:
        return (np.column_stack([slab, y[rows]]) - means for rows, slab in dense_slabs(x))

    upper = factor_of(slabs(), means.size)
    # Measured in the columns' norms before centring, the rounding of each is about the same.
    norms = np.hypot(np.linalg.norm(upper, axis=0), np.sqrt(y.size) * means)
    norms[norms == 0] = 1.0
    _, values, vectors = np.linalg.svd(upper / norms, full_matrices=False)
    kept = values > _ROUNDING
    whitening = vectors[kept].T / values[kept] / norms[:, None]
    return 1 / y.size + max(float(np.square(s @ whitening).sum(axis=1).max()) for s in slabs())


def unusual_rows(values: Vector) -> int:
    """How many values differ from the most common one."""
    return int(values.size - np.unique(values, return_counts=True)[1].max(initial=0))
