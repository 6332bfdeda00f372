"""What every member does for each objective. A program proposes answers until one is proved."""

import numpy as np

from rowmesh_peer.protocol.elimination.exchange import Claim, Steps
from rowmesh_peer.protocol.elimination.fits import least_squares
from rowmesh_peer.protocol.elimination.refinement import ROUNDING, meet, reconcile
from rowmesh_peer.protocol.elimination.sparsest import Sparsest
from rowmesh_peer.protocol.elimination.system import System
from rowmesh_peer.protocol.model.job import Job

_PASSES = 3
# A fit with x ≥ 0 comes only slowly to a residual of 0. Below this one, the equations are tried.
_NEARLY_MET = 1e-4


def program(system: System, job: Job) -> Steps[None]:
    yield from system.plan(soft=job.objective in ("least-squares", "lasso") or bool(job.sigma))
    if job.objective == "least-squares":
        r = yield from least_squares(system, job.nonnegative, Claim.BEST_FIT)
        left, whole = yield from system.total(r @ r, system.b @ system.b)
        if job.nonnegative and left <= _NEARLY_MET**2 * whole:
            yield from Sparsest(system, job).least_l1()
    elif job.objective == "lasso":
        yield from Sparsest(system, job).lasso(job.penalty or 1.0)
    elif job.sigma:
        yield from Sparsest(system, job).denoise(job.sigma)
    elif job.objective == "l1":
        yield from Sparsest(system, job).least_l1()
    else:
        # Given a choice, `any` too prefers the shortest x, as it does with the other finish.
        if job.objective == "l2" or system.height < system.used:
            yield from _equations(system, job.tol, shortest=True)
        if job.objective == "any":
            yield from _equations(system, job.tol, shortest=False)


def _equations(system: System, tol: float, *, shortest: bool) -> Steps[None]:
    x, y, b = np.zeros(system.columns.size), np.zeros(system.b.size), system.b
    system.factor(np.ones(x.size) if shortest else 1 / system.squares, soft=False)
    for _ in range(_PASSES):
        met = yield from meet(system, x, b, shortest=shortest)
        x, y = met.x, y + met.y
        yield from system.offer(x, y if shortest else None)
        if met.error > ROUNDING:
            if (near := (yield from reconcile(system, met, tol))) is None:
                break
            x, y, b = 0 * x, 0 * y, near
    yield from least_squares(system, False, Claim.CONTRADICTION)
