"""Estimates of the columns' norms, for a job in which some A is an operator.

A *sketch* is the sum Aᵀz for a standard normal z, so the mean square of its entry j is ‖a_j‖².
"""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.fields import Field
from rowmesh_peer.protocol.finish.program import Program

# With so many, even among a million columns no norm is out by much more than a factor of 3. A
# sketch of complex columns counts twice.
_SKETCHES = 16
# A column below this share of the longest may be only the rounding of a fast transform.
_ROUNDING = 1e-13


def estimate_squares(
    sketch: Callable[[int], Program[Vector]], field: Field, width: int
) -> Program[Vector]:
    """Each column's squared norm, roughly. It is 0 only for an empty column.

    One that may be all rounding gets the mean instead, so that no solver scales that rounding up.
    """
    total = np.zeros(width)
    for number in range(_SKETCHES // field.parts):
        total += field.sizes((yield from sketch(number))) ** 2
    squares = total / _SKETCHES
    faint = (squares > 0) & (squares < _ROUNDING**2 * squares.max())
    return np.where(faint, squares.mean(), squares)
