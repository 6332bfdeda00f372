"""The program for a loss on single rows: the absolute value, the quantile loss or Huber's.

The peers and the root run it in step. It starts the interior-point method from the least-squares
fit, and each time that this is near the optimum has its multipliers balanced into a proof.
"""

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.problem.problem import Problem
from rowmesh_peer.protocol.elimination.exchange import Steps
from rowmesh_peer.protocol.elimination.fits import FOR_FITS, find_rank
from rowmesh_peer.protocol.elimination.linear.system import System
from rowmesh_peer.protocol.elimination.saddle import SaddlePath


def robust_fit(system: System, problem: Problem) -> Steps[Vector]:
    """Offer minimisers of the loss within the bounds. If none passes, give the last residual."""
    zero, regulariser = np.zeros(system.columns.size), problem.regulariser.on(system.columns)
    system.factor(zero + np.inf, soft=True, name=FOR_FITS)
    x, _ = yield from system.solve(zero, system.b)
    if problem.takes_any_solution:
        yield from find_rank(system)

    path = SaddlePath(system, system.b, problem.loss, regulariser, np.sqrt(system.column_squares))
    yield from path.start(x)
    while (yield from path.next_signs()) is not None:
        yield from system.judge.balanced(path.x, path.precise_y)
    return system.b - system.times(path.x)
