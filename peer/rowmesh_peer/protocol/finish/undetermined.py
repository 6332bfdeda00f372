"""Which unknowns the rows leave undetermined, where any x that fits them will do.

Unknown j is *undetermined* if some v with A v = 0 has v_j ≠ 0, since x + v then fits as well as x.
That is decided with every column at unit length, so it does not depend on the unknowns' units.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.gram import Factor
from rowmesh_peer.protocol.finish.program import Ending, Program
from rowmesh_peer.protocol.finish.sums import Sums

# An entry of a null vector whose entries are up to about 1 counts as nonzero above this.
NULL_ENTRY = 1e-8
# The most passes that take a vector's part in the row space off it.
_PASSES = 4


def with_undetermined(sums: Sums, ending: Ending, columns: Indices, unnamed: int = 0) -> Ending:
    """The ending with these undetermined columns, and so many more that their owners keep local.

    A complex unknown has two columns. The ending counts unknowns.
    """
    parts = sums.job.field.parts
    message = ending.message
    if unnamed:
        message += f" {unnamed // parts:,} of the unknowns that owners keep local are undetermined."
    return replace(ending, message=message, undetermined=np.unique(columns // parts))


def by_factor(factor: Factor, norms: Vector) -> Indices:
    """The undetermined columns, from a rank-revealing factor of them all, and their `norms`.

    They are the dependent columns, and the independent ones that any of those is made of.
    """
    shares = np.abs(factor.tableau) * norms[factor.basis, None] / norms[factor.nonbasic]
    least = max(NULL_ENTRY, 32 * EPSILON * factor.condition)
    return np.union1d(factor.nonbasic, factor.basis[(shares > least).any(axis=1)])


def by_products(
    sums: Sums, inverse: Callable[[Vector], Program[Vector]]
) -> Program[Indices | None]:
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
            if min(np.abs(step * norms).max(), np.abs(null * norms).max()) <= NULL_ENTRY / 10:
                break
        else:
            return None
        found |= np.abs(null) * norms > NULL_ENTRY
        if not found.any():  # so there is no null space
            break
    return np.flatnonzero(found)
