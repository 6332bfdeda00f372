"""The shortest vector Mφ, with some entries of φ open to any value in [−1, 1].

This is bounded-variable least squares, by an active-set method. It starts from the last
answer, since that seldom changes by more than an entry from corner to corner.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lstsq

from rowmesh_peer.arrays import Dense, Vector

# Mφ sums entries of projectors, so this much of it, against M's largest entry, is only rounding.
ROUNDING = 1e-13
# M's columns are dependent by construction, around every cycle of the graph for one. A singular
# value below this share of the largest is such a dependence, blurred by rounding.
RANK = 1e-12
# A pass pins or frees one entry. Needing this many for each entry means that it goes in circles.
PASSES_PER_ENTRY = 50


def shortest(M: Dense, phi: Vector, *, open_: NDArray[np.bool_]) -> tuple[Vector, Vector]:
    """The best φ, and Mφ. Entries that are not open keep the values that they have in phi."""
    phi = phi.copy()
    noise = ROUNDING * np.abs(M).max(initial=0.0)
    lengths = np.linalg.norm(M, axis=0)
    open_ = open_ & (lengths > noise)
    free = open_ & (np.abs(phi) < 1)
    for _ in range(PASSES_PER_ENTRY * (len(phi) + 1)):
        move = np.zeros_like(phi)
        move[free] = lstsq(M[:, free], -(M @ phi), cond=RANK, lapack_driver="gelsy")[0]
        over = np.flatnonzero(np.abs(phi + move) > 1)
        if len(over):
            # Go as far as the first bound, and pin that entry there.
            shares = (np.sign(move[over]) - phi[over]) / move[over]
            first = over[shares.argmin()]
            phi = np.clip(phi + shares.min() * move, -1, 1)
            phi[first], free[first] = np.sign(move[first]), False
            continue
        phi += move
        vector = M @ phi
        if np.abs(vector).max() <= noise:
            return phi, np.zeros_like(vector)
        # Free the pinned entry that would shorten the vector most by leaving its bound.
        pinned = np.flatnonzero(open_ & ~free)
        pull = phi[pinned] * (vector @ M[:, pinned]) / lengths[pinned]
        if pull.max(initial=0.0) <= noise:
            return phi, vector
        free[pinned[pull.argmax()]] = True
    raise ArithmeticError("rounding hides the flow's direction: A is too close to losing rank")
