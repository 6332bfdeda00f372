"""Least squares, whose residual also proves a contradiction, and the tests of rank.

The peers and the root run each function in step. A `claim` tells the root to test a fit as the
answer (BEST_FIT), or its residual as Farkas's proof that no x meets the equations (CONTRADICTION).
One that passes ends the job. `free` masks the columns on which x may move, and
`system.column_squares` holds ‖a_j‖². A has `system.height` rows and `system.used` nonempty columns.

After a *soft* `system.factor` with θ = ∞ on the free columns and 0 elsewhere, `system.solve(f, 0)`
gives −(AᵀA + δ D)⁻¹ f on them, where δ is REGULARISATION and D = diag(‖a_j‖²). A factor that is not
soft serves to project on A x = b. `fit(system, x, b, slope)` minimises ½‖b − A x‖² + slopeᵀx.
`system.dot` is this member's term of an inner product, and `system.total` adds up such terms.
"""

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.problem.bounds import Bounds
from rowmesh_peer.protocol.elimination import support
from rowmesh_peer.protocol.elimination.exchange import Claim, Steps
from rowmesh_peer.protocol.elimination.interior import Path
from rowmesh_peer.protocol.elimination.refinement import fit, project
from rowmesh_peer.protocol.elimination.system import REGULARISATION, System

# The accuracy of a solve for the root. It can be low, since the root refines iteratively.
_CORRECTION = 1e-4
# A solve is refined to that accuracy only if its relative residual is above this.
_WORTH_REFINING = 1e-2
# Columns count as independent if a random vector's part in their null space has a smaller norm than
# this. The vector's entries are from −½ to ½, for columns of unit length.
_NULL_PART = 1e-5


def least_squares(system: System, bounds: Bounds, claim: Claim) -> Steps[Vector]:
    """Propose minimisers of ‖b − A x‖ within bounds. If none passes, give the last residual."""
    if not bounds.free:
        return (yield from _bounded_least_squares(system, bounds, claim))
    zero, free = np.zeros(system.columns.size), np.ones(system.columns.size, dtype=bool)
    system.factor(zero + np.inf, soft=True)
    x, r = yield from fit(system, zero, system.b, zero)
    # Only an answer needs the test of rank, and only a matrix that is not wide can pass it.
    tall = claim is Claim.BEST_FIT and system.height >= system.used
    independent = tall and (yield from _have_full_rank(system, free))
    if claim is Claim.BEST_FIT and not independent:  # of all the best fits, take the shortest
        system.factor(zero + 1, soft=False)
        x = (yield from project(system, zero, system.times(x), shortest=True)).x
    yield from _propose_fit(system, x, r, free, claim, independent)
    return r


def _bounded_least_squares(system: System, bounds: Bounds, claim: Claim) -> Steps[Vector]:
    """The interior-point method finds which bounds bind, and block pivoting makes that exact.

    The interior point itself is never proposed, since the proof of such a fit rests on its exact
    zeros. If no fit passes, this gives the last one's residual.
    """
    unpenalised, r = support.unpenalised(system, bounds), system.b
    (b_square,) = yield from system.total(system.b @ system.b)
    # The method needs a scale for each column's dual slack. This is a typical |a_jᵀb|.
    prices = np.sqrt(system.column_squares * (b_square or 1.0) / system.height)
    path = yield from Path.for_squares(system, bounds.signs, unpenalised.penalty, prices)
    while (signs := (yield from path.next_signs())) is not None:
        x, r, _ = yield from support.best_fit(system, path.x, signs, unpenalised)
        independent = claim is Claim.BEST_FIT and (yield from _have_full_rank(system, x != 0))
        yield from _propose_fit(system, x, r, x != 0, claim, independent)
    return r


def contradiction_near(system: System, x: Vector, bounds: Bounds) -> Steps[None]:
    """Offer Farkas's proof within bounds, from the best fit near an x that is nearly right."""
    x, r, _ = yield from support.best_fit(
        system, x, np.sign(x), support.unpenalised(system, bounds)
    )
    yield from _propose_fit(system, x, r, x != 0, Claim.CONTRADICTION, independent=False)


def _propose_fit(
    system: System, x: Vector, r: Vector, free: Vector, claim: Claim, independent: bool
) -> Steps[None]:
    """Hand a fit and its residual to the root, and solve for the root while it refines the proof.

    The root replies with a v for as long as it needs a z with AᵀA z = v on the `free` columns, and
    then with an empty vector. `independent` tells it that those columns have full rank.
    """
    v = yield from system.propose(x, r, claim, independent)
    if v.size:
        system.factor(np.where(free, np.inf, 0.0), soft=True)
    while v.size:
        slope = -v[system.columns] * free  # v has all columns, and this member only some
        z, _ = yield from system.solve(slope, 0 * r)
        # The solve leaves the residual δ D z. A small one is mostly in the null space, where no z
        # can remove it, so z is refined only if it is large beside v. `left` and `whole` are the
        # squared norms of the two, with entry j divided by ‖a_j‖.
        left = REGULARISATION**2 * system.dot(system.column_squares, z**2)
        left, whole = yield from system.total(
            left, system.dot(slope / system.column_squares, slope)
        )
        if left > _WORTH_REFINING**2 * whole:
            z, _ = yield from fit(system, z, 0 * r, slope, accuracy=_CORRECTION)
        v = yield from system.propose(z)


def are_independent(system: System, free: Vector | float = 1.0) -> Steps[bool]:
    """Whether the free columns are independent: a random v on them is recovered from its A v.

    By default all columns are free. The system is left factored for projections on them, with
    θ_j = 1 / ‖a_j‖². `system.random()` is uniform on [0, 1), and the same for all members.
    """
    v = free * (system.random() - 0.5) / np.sqrt(system.column_squares)
    system.factor(free / system.column_squares, soft=False)
    found = yield from project(system, 0 * v, system.times(v))
    (lost,) = yield from system.total(system.dot(system.column_squares, (found.x - v) ** 2))
    return lost < _NULL_PART**2


def _have_full_rank(system: System, free: Vector) -> Steps[bool]:
    """As `are_independent`, but first with the present soft factor, which spares a new one.

    That factor is of AᵀA + δ D for a small δ, so δ (AᵀA + δ D)⁻¹ D keeps only the part of a vector
    that is in the null space, or in the directions of an ill-conditioned A that are near to it.
    It is applied twice to a random vector. If anything is left, `are_independent` decides.
    """
    v, zero = (
        free * (system.random() - 0.5) / np.sqrt(system.column_squares),
        np.zeros_like(system.b),
    )
    for _ in range(2):
        v, _ = yield from system.solve(REGULARISATION * system.column_squares * v, zero)
    (left,) = yield from system.total(system.dot(system.column_squares, v**2))
    return left < _NULL_PART**2 or (yield from are_independent(system, free))
