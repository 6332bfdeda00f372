"""Which unknowns the rows leave undetermined, where any x that fits them will do.

Unknown j is *undetermined* if some v with A v = 0 has v_j ≠ 0, since x + v then fits as well as x.
A random vector of the null space is nonzero on all such columns.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.protocol.finish.orthogonality import Direct, Inverse
from rowmesh_peer.protocol.finish.program import Ending, Program
from rowmesh_peer.protocol.finish.sums import Sums

Y = TypeVar("Y")

# An entry of a null vector is true if it is this many times its changes in the corrections, and
# above this fraction of the largest.
_CORRECTIONS, _STEADY, _ROUNDING = 4, 1e3, 1e-13
_STRETCH = 1.1  # before each correction, so that its rounding errors are new
# For conjugate gradients: the least entry that counts, and the most passes to find the vector.
_NULL_ENTRY = 1e-8
_PASSES = 4


def with_undetermined(sums: Sums, ending: Ending, columns: Indices, unnamed: int = 0) -> Ending:
    """The ending with these undetermined columns, and so many more that their owners keep local.

    A complex unknown has two columns. The ending counts unknowns.
    """
    parts = sums.job.field.parts
    message = ending.message
    if count := unnamed // parts + sums.job.untouched:
        message += f" Undetermined among the unknowns that owners keep local: {count:,}."
    return replace(ending, message=message, undetermined=np.unique(columns // parts))


def nonzero_entries(
    null: Vector, norms: Vector, correct: Callable[[Vector], Generator[Y, Any, Vector]]
) -> Generator[Y, Any, NDArray[np.bool_]]:
    """Which entries of a computed null vector are not 0 in the exact one.

    `correct(v)` gives a d with A d = A v, to be taken off v. An entry that is only an error changes
    by about its own size in such a step, while a true one hardly changes. That test needs no guess
    at A's condition. The vector's entries, times the columns' `norms`, must be up to about 1.
    """
    changes = []
    for _ in range(_CORRECTIONS):
        null = _STRETCH * null
        step = yield from correct(null)
        null = null - step
        changes.append(np.abs(step))
    # The first step may take off more than rounding.
    least: Vector = np.maximum(_STEADY * np.max(changes[1:], axis=0), _ROUNDING / norms)
    return np.abs(null) > least


def by_factor(sums: Sums, inverse: Direct) -> Program[Indices]:
    """The undetermined columns, from a rank-revealing factor of them all."""
    factor, norms = inverse.factor, sums.scales.safe_column_norms
    dependent, basis = inverse.columns[factor.nonbasic], inverse.columns[factor.basis]
    if not sums.scales.column_norms[dependent].any():  # they are none, or empty
        return dependent
    null = np.zeros(norms.size)
    null[dependent] = np.random.default_rng(0).uniform(0.5, 1, dependent.size) / norms[dependent]
    null[basis] = -factor.tableau @ null[dependent]

    def correct(v: Vector) -> Program[Vector]:
        return (yield from inverse((yield from sums.product(v))))

    found = yield from nonzero_entries(null / np.abs(null * norms).max(), norms, correct)
    return np.union1d(dependent, np.flatnonzero(found))


def by_products(sums: Sums, inverse: Inverse) -> Program[Indices | None]:
    """The undetermined columns, from two random vectors' parts in the null space.

    `inverse` solves AᵀA z = v roughly, so it is applied until it no longer moves the vector. None
    means that it never came to rest.
    """
    norms, found = sums.scales.safe_column_norms, np.zeros(sums.width, dtype=bool)
    for seed in (0, 1):
        null = (np.random.default_rng(seed).random(norms.size) - 0.5) / norms
        for _ in range(_PASSES):
            step = yield from inverse((yield from sums.product(null)))
            null = null - step
            if min(np.abs(step * norms).max(), np.abs(null * norms).max()) <= _NULL_ENTRY / 10:
                break
        else:
            return None
        found |= np.abs(null) * norms > _NULL_ENTRY
        if not found.any():  # so there is no null space
            break
    return np.flatnonzero(found)
