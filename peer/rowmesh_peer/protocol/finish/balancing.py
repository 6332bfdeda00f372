"""Balancing the multipliers ν of a loss on single rows, so that they prove an x.

That proof needs Aᵀν = 0 on each column whose entry of x is free to move, to far more digits than a
solver gives (see `numerics/problem/row_losses.py`). Each pass takes W A u off ν in double-double,
where AᵀW A u = Aᵀν. The diagonal W holds each row's *room*, which grows with its multiplier's
distance from the loss's limits. So the rows that x fits exactly take up the change, and outliers
take none.

A tiny Aᵀν can still need a large change of ν, if the columns are nearly dependent. So x counts as
proved only if it passes both before and after a pass.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.problem.row_losses import RowLoss
from rowmesh_peer.protocol.finish.orthogonality import Inverse
from rowmesh_peer.protocol.finish.program import Program
from rowmesh_peer.protocol.finish.sums import Sums

# Gives the Inverse of AᵀW A on the columns in a mask, for the rooms that the last probe has set.
# Given an evaluation, it may favour those of its columns whose terms |A|ᵀ|ν| are small.
Factoring = Callable[[NDArray[np.bool_], Evaluation | None], Program[Inverse]]

# A *round* has one factor, and up to so many passes while each gains a digit.
_PASSES = 8
# The first rounds only measure the rooms anew, since a multiplier that has met a limit has none. In
# the later ones, entries of ν that should be 0 are what keeps their columns from cancelling. So
# those below these multiples of the error in ν are cut off.
_CUTS = (0.0, 0.0, 0.0, 1e4, 1e6, 1e8)
# An error below this share of ‖ν‖ needs no more passes, but a cut.
_SETTLED = 1e-20


def prove_by_balancing(
    sums: Sums, x: Vector, tag: int, factoring: Factoring
) -> Program[Evaluation | None]:
    """The evaluation that proves x, from the multipliers of this tag; or None if none is found."""
    error, pinned = 0.0, ~sums.bounds.active(x)
    for multiple in _CUTS:
        found = yield from sums.probe(x, base=tag, precise=True, cut=multiple * error)
        assessment = sums.assess(found)
        passed = yield from sums.certifies(found)
        if passed and (assessment.needs_row_test or not found.columns.violation):
            return found
        if not _rows_allow_a_proof(sums, found):
            return None
        # On a bound, Aᵀν need only point outwards.
        pinned |= sums.bounds.violation(found.g, x) > 0
        inverse = yield from factoring(pinned, found if multiple else None)
        for _ in range(_PASSES):
            before, u = found, (yield from inverse(found.g * pinned))
            found = yield from sums.probe(x, base=found.tag, u=-u * pinned, precise=True)
            passed_before, passed = passed, (yield from sums.certifies(found))
            if passed and passed_before:
                return found
            error = found.columns.violation + found.resolution
            stalled = not _SETTLED * found.nu_norm < error < before.columns.violation / 10
            if stalled and not passed:
                break
        tag = found.tag
    return None


def _rows_allow_a_proof(sums: Sums, found: Evaluation) -> bool:
    """Whether the rows' part of the gap, which balancing does not lower, is small enough."""
    loss, tol = sums.job.problem.loss, sums.job.tol
    assert isinstance(loss, RowLoss)
    return loss.relative(found.rows.gap, found.rows, sums.scales.rows, tol) <= tol
