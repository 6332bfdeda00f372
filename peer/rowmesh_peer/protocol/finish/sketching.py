"""Estimates of the columns' norms, for a job in which some A is an operator.

A *sketch* is the sum Aᵀz for a standard normal z, so the mean square of its entry j is ‖a_j‖².
"""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.rows import UNDERFLOW, norm
from rowmesh_peer.protocol.finish.program import Program
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job


class Summing(Protocol):
    """Takes one sum, given a bound on each vector's entries, in these `units` for the columns."""

    def __call__(
        self, query: q.Question, *bounds: float, units: Vector | None = None
    ) -> Program[q.Parts]: ...


# With so many, even among a million columns no norm is out by much more than a factor of 3. A
# sketch of complex columns counts twice.
_SKETCHES = 16
# Under `private`, a sum is in fixed point. An entry below this share of its bound has few digits.
_UNRESOLVED = 2.0**-70
# A column below this share of the longest may be only the rounding of a fast transform. It is not,
# if two measurements of it agree to the second share.
_FAINT, _AGREEMENT = 1e-13, 1e-6


def estimate_squares(job: Job, summing: Summing, total: float) -> Program[Vector]:
    """Each column's squared norm, roughly, given their `total`. It is 0 only for an empty column.

    A column that is all rounding gets the mean instead, as the size of the terms that have
    cancelled in it. So no solver scales that rounding up.
    """
    field, squares = job.field, np.zeros(job.columns)
    for number in range(_SKETCHES // field.parts):
        _, sketch = yield from summing(q.Sketch(number), math.sqrt(total))
        squares += _squares(field.sizes(sketch)) / _SKETCHES
    # Such entries are asked for again as scalars, which are summed exactly.
    unresolved = np.flatnonzero((squares < _UNRESOLVED**2 * total) & job.private)
    for start in range(0, unresolved.size, q.MOST_LOOSE_NUMBERS):
        some = unresolved[start : start + q.MOST_LOOSE_NUMBERS]
        (sketch,) = yield from summing(q.Sketch(0, some))
        squares[some] = _squares(field.sizes(sketch))
    if (faint := (squares > 0) & (squares < _FAINT**2 * squares.max())).any():
        units = np.sqrt(np.where(faint, squares / total, 1.0))
        faint &= ~(yield from _repeatable(job, summing, total, units))
    return np.where(faint, squares.mean(), squares)


def _squares(sizes: Vector) -> Vector:
    """They do not underflow to 0."""
    return np.maximum(sizes**2, UNDERFLOW) * (sizes > 0)


def _repeatable(
    job: Job, summing: Summing, total: float, units: Vector
) -> Program[NDArray[np.bool_]]:
    """The columns on which AᵀA v stays the same when v is stretched, as rounding does not."""
    v = np.random.default_rng(0).standard_normal(job.columns)
    v, stretch, sizes = v / norm(v), math.sqrt(1.1), job.field.sizes
    _, first = yield from summing(q.Product(v), total, units=units)
    _, second = yield from summing(q.Product(stretch * v), total, units=units)
    return np.asarray(sizes(second / stretch - first) < _AGREEMENT * sizes(first))
