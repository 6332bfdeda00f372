"""What every member does for each kind of problem. A program offers answers until one is proved.

The members are the peers and the root, which all run it in step. An offer that the root accepts as
final ends the job, so the code after an offer runs only if it did not.

A loss is `enforced` if A x = b must hold, and `constrains` if it is that or ‖A x − b‖ ≤ σ. Any
other is the cost ½‖A x − b‖². A *soft* factor is that of least squares, and one that is not serves
to project on A x = b. A has `system.height` rows and `system.width` columns, `system.used` of them
nonempty.
"""

import numpy as np

from rowmesh_peer.numerics.problem.bounds import FREE
from rowmesh_peer.numerics.problem.penalties import L1
from rowmesh_peer.numerics.problem.problem import Problem
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.protocol.elimination import penalised
from rowmesh_peer.protocol.elimination.equations import LeastPenalty
from rowmesh_peer.protocol.elimination.exchange import Claim, Steps
from rowmesh_peer.protocol.elimination.fits import least_squares
from rowmesh_peer.protocol.elimination.offers import Offers
from rowmesh_peer.protocol.elimination.refinement import ROUNDING, project, reconcile
from rowmesh_peer.protocol.elimination.system import System
from rowmesh_peer.protocol.model.job import Job

# The most solutions of A x = b that one call offers.
_PASSES = 3
# A fit within bounds comes only slowly to a residual of 0. Below this ‖r‖ / ‖b‖, A x = b is tried.
_NEARLY_MET = 1e-4


def program(system: System, job: Job) -> Steps[None]:
    """Plan the factors, and run the program that suits the job's problem."""
    problem, loss = job.problem, job.problem.loss
    yield from system.plan(soft=not loss.enforced)
    if problem.is_least_squares:
        yield from _best_fit(system, problem, job.tol)
    elif problem.regulariser.smooth:  # A x = b with the least l2 norm or no penalty, and no bounds
        # With a `constant` penalty any solution will do. If A is wide, and so has many, the
        # shortest is still tried first, as it is by the working-set finish.
        if not problem.penalty.constant or system.height < system.used:
            yield from _solve_equations(system, job.tol, shortest=True)
        if problem.penalty.constant:
            yield from _solve_equations(system, job.tol, shortest=False)
    else:
        offers = Offers(system, problem.regulariser, may_contradict=loss.constrains)
        if loss.enforced:  # A x = b
            yield from LeastPenalty(system, offers, job.tol).run()
        elif loss.constrains:  # ‖A x − b‖ ≤ σ
            yield from penalised.denoise(system, offers, loss, job.tol)
        else:
            yield from penalised.lasso(system, offers)


def _best_fit(system: System, problem: Problem, tol: float) -> Steps[None]:
    """Least squares. If a bounded fit is unproved but nearly exact, solve A x = b by least l1."""
    r = yield from least_squares(system, problem.bounds, Claim.BEST_FIT)
    r_square, b_square = yield from system.total(r @ r, system.b @ system.b)
    if not problem.bounds.free and r_square <= _NEARLY_MET**2 * b_square:
        l1_norm = Regulariser(L1(np.ones(system.width)), problem.bounds)
        yield from LeastPenalty(system, Offers(system, l1_norm, may_contradict=False), tol).run()


def _solve_equations(system: System, tol: float, *, shortest: bool) -> Steps[None]:
    """Offer a solution of A x = b, refined if it fails; and last, a proof that there is none.

    The `shortest` solution is x = Aᵀy, so it comes with that y as its multipliers. Otherwise the
    columns are scaled to unit length, and no multipliers are needed.
    """
    x, y, b = np.zeros(system.columns.size), np.zeros(system.b.size), system.b
    system.factor(np.ones(x.size) if shortest else 1 / system.column_squares, soft=False)
    for _ in range(_PASSES):
        projection = yield from project(system, x, b, shortest=shortest)
        x, y = projection.x, y + projection.y
        yield from system.offer(x, y if shortest else None)
        # If b is not quite in the range of A, start again from one within `tol` of it that is.
        # None means that no such b was found.
        if projection.error > ROUNDING:
            if (near := (yield from reconcile(system, projection, tol))) is None:
                break
            x, y, b = 0 * x, 0 * y, near
    yield from least_squares(system, FREE, Claim.CONTRADICTION)
