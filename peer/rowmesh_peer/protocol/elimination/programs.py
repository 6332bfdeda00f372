"""What every member does for each kind of problem. A program offers answers until one is proved.

The members are the peers and the root, which all run it in step. An offer that is proved and final
ends the job, so the code after an offer runs only if it did not.

A loss is `enforced` if A x = b must hold, and `constrains` if it is that or ‖A x − b‖ ≤ σ. Any
other is a cost. A *soft* factor is that of least squares, and one that is not serves
to project on A x = b. A has `system.height` rows and `system.used` nonempty columns.
"""

from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.problem.bounds import FREE
from rowmesh_peer.numerics.problem.losses import Loss
from rowmesh_peer.numerics.problem.penalties import L1, L2
from rowmesh_peer.numerics.problem.problem import Problem
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.protocol.elimination import penalised
from rowmesh_peer.protocol.elimination.equations import LeastPenalty
from rowmesh_peer.protocol.elimination.exchange import Claim, Steps
from rowmesh_peer.protocol.elimination.fits import (
    FOR_FITS,
    factor_for_projections,
    find_undetermined,
    is_near,
    least_squares,
    offer_fit,
    random_vector,
)
from rowmesh_peer.protocol.elimination.linear.refinement import (
    ROUNDING,
    project,
    reconcile,
    solve_plainly,
)
from rowmesh_peer.protocol.elimination.linear.system import System
from rowmesh_peer.protocol.elimination.offers import Offers
from rowmesh_peer.protocol.elimination.robust import robust_fit

# The most solutions of A x = b that one call offers.
_PASSES = 3
# A fit within bounds comes only slowly to a residual of 0. Below this ‖r‖ / ‖b‖, A x = b is tried.
_NEARLY_MET = 1e-4


def program(system: System, problem: Problem, tol: float) -> Steps[None]:
    """Run the program that suits the problem."""
    loss, bounds = problem.loss, problem.bounds.on(system.columns)
    if problem.has_row_loss:
        r = yield from robust_fit(system, problem)
        yield from _solve_if_nearly_met(system, problem, r, tol)
        return
    if problem.takes_any_solution:
        yield from (_only_solution if loss.enforced else _only_fit)(system)
    if problem.is_least_squares:
        r = yield from least_squares(system, bounds, Claim.BEST_FIT)
        yield from _solve_if_nearly_met(system, problem, r, tol)
    elif problem.regulariser.smooth:  # A x = b with the least l2 norm or no penalty, and no bounds
        # With a `constant` penalty any solution will do. If A is wide, and so has many, the
        # shortest is still tried first, as it is by the working-set finish.
        if problem.penalty.constant:
            yield from find_undetermined(system)
        if not problem.penalty.constant or system.height < system.used:
            yield from _solve_equations(system, tol, shortest=True)
        if problem.penalty.constant:
            yield from _solve_equations(system, tol, shortest=False)
    else:
        regulariser = problem.regulariser
        if problem.penalty.constant:  # any x within the bounds will do, so take the shortest
            regulariser = replace(regulariser, penalty=L2(regulariser.weights))
        offers = Offers(system, regulariser, may_contradict=loss.constrains)
        yield from least_penalty(system, offers, loss, tol)


def least_penalty(system: System, offers: Offers, loss: Loss, tol: float) -> Steps[None]:
    """Run the program for a penalty that has kinks, or for any penalty within bounds."""
    if loss.enforced:  # A x = b
        yield from LeastPenalty(system, offers, tol).run()
    elif loss.constrains:  # ‖A x − b‖ ≤ σ
        yield from penalised.denoise(system, offers, loss, tol)
    else:
        yield from penalised.lasso(system, offers)


def _only_solution(system: System) -> Steps[None]:
    """If the columns are independent and well conditioned, offer the one x with A x = b.

    This takes the fewest sums, and for a new b no new factor.
    """
    if system.height < system.used or system.independent is False:
        return
    system.factor(np.full(system.columns.size, np.inf), soft=True, name="sharp", sharp=True)
    if not system.independent:
        v = random_vector(system)
        found = yield from solve_plainly(system, system.times(v), exact=True)
        if not (found and (yield from is_near(system, found[0], v))):
            return
        system.independent = True
        yield from find_undetermined(system)
    if found := (yield from solve_plainly(system, system.b, exact=True)):
        yield from system.offer(found[0], None)


def _only_fit(system: System) -> Steps[None]:
    """The same for least squares, if an earlier job has found the columns independent."""
    if system.independent:
        system.factor(np.full(system.columns.size, np.inf), soft=True, name=FOR_FITS)
        if found := (yield from solve_plainly(system, system.b, exact=False)):
            yield from offer_fit(system, *found, None, Claim.BEST_FIT, independent=True)


def _solve_if_nearly_met(system: System, problem: Problem, r: Vector, tol: float) -> Steps[None]:
    """If an unproved fit within bounds leaves hardly any residual r, solve A x = b by least l1."""
    r_square, b_square = yield from system.total(r @ r, system.b @ system.b)
    if not problem.bounds.free and (r_square <= _NEARLY_MET**2 * b_square or not b_square):
        l1_norm = Regulariser(L1(np.ones(system.width)), problem.bounds)
        yield from LeastPenalty(system, Offers(system, l1_norm, may_contradict=False), tol).run()


def _solve_equations(system: System, tol: float, *, shortest: bool) -> Steps[None]:
    """Offer a solution of A x = b, refined if it fails; and last, a proof that there is none.

    The `shortest` solution is x = Aᵀy, so it comes with that y as its multipliers. Otherwise the
    columns are scaled to unit length, and no multipliers are needed.
    """
    x, y, b = np.zeros(system.columns.size), np.zeros(system.b.size), system.b
    if shortest:
        system.factor(np.ones(x.size), soft=False, name="shortest")
    else:
        factor_for_projections(system)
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
