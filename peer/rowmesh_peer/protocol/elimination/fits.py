"""Least squares, whose residual also proves a contradiction, and the tests of rank.

The peers and the root run each function in step. A `claim` says to test a fit as the
answer (BEST_FIT), or its residual as Farkas's proof that no x meets the equations (CONTRADICTION).
One that passes ends the job. `free` masks the columns on which x may move, and
`system.column_squares` holds ‖a_j‖². A has `system.height` rows and `system.used` nonempty columns.

After a *soft* `system.factor` with θ = ∞ on the free columns and 0 elsewhere, `system.solve(f, 0)`
gives −(AᵀA + δ D)⁻¹ f on them, where δ is REGULARISATION and D = diag(‖a_j‖²). A factor that is not
soft serves to project on A x = b. `fit(system, x, b, slope)` minimises ½‖b − A x‖² + slopeᵀx.
`system.dot` is this member's term of an inner product, and `system.total` adds up such terms.
"""

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.problem.bounds import Bounds
from rowmesh_peer.protocol.elimination import support
from rowmesh_peer.protocol.elimination.exchange import Claim, Fit, Steps
from rowmesh_peer.protocol.elimination.interior import path_for_squares
from rowmesh_peer.protocol.elimination.linear.dense import DenseSystem
from rowmesh_peer.protocol.elimination.linear.refinement import fit, project
from rowmesh_peer.protocol.elimination.linear.system import REGULARISATION, System
from rowmesh_peer.protocol.finish.undetermined import nonzero_entries

# The accuracy of a solve for a proof. It can be low, since the proof refines iteratively.
_CORRECTION = 1e-4
# A solve is refined to that accuracy only if its relative residual is above this.
_WORTH_REFINING = 1e-2
# Columns count as independent if a random vector's part in their null space has a smaller norm than
# this. The vector's entries are from −½ to ½, for columns of unit length.
_NULL_PART = 1e-5
# The names of the factors that depend on A alone, and so may serve the next job.
FOR_FITS, _FOR_PROJECTIONS = "fits", "projections"


def least_squares(system: System, bounds: Bounds, claim: Claim) -> Steps[Vector]:
    """Offer minimisers of ‖b − A x‖ within bounds. If none passes, give the last residual."""
    if not bounds.free:
        return (yield from _bounded_least_squares(system, bounds, claim))
    zero = np.zeros(system.columns.size)
    system.factor(zero + np.inf, soft=True, name=FOR_FITS)
    x, r = yield from fit(system, zero, system.b, zero)
    # Only an answer needs the test of rank, and only a matrix that is not wide can pass it.
    if claim is Claim.BEST_FIT:
        yield from find_rank(system)
        if not system.independent:  # of all the best fits, take the shortest
            system.factor(zero + 1, soft=False)
            x = (yield from project(system, zero, system.times(x), shortest=True)).x
    independent = claim is Claim.BEST_FIT and bool(system.independent)
    yield from offer_fit(system, x, r, None, claim, independent)
    return r


def find_rank(system: System) -> Steps[None]:
    """Set the system's `independent` and `undetermined`, after a solve with FOR_FITS."""
    if isinstance(system, DenseSystem) and system.undetermined is None:
        yield from system.find_rank()
    if system.independent is None:
        tall, free = system.height >= system.used, np.ones(system.columns.size, dtype=bool)
        system.independent = tall and (yield from _have_full_rank(system, free))
    yield from find_undetermined(system)


def _bounded_least_squares(system: System, bounds: Bounds, claim: Claim) -> Steps[Vector]:
    """The interior-point method finds which bounds bind, and block pivoting makes that exact.

    The interior point itself is never offered, since the proof of such a fit rests on its exact
    zeros. If no fit passes, this gives the last one's residual.
    """
    unpenalised, r = support.unpenalised(system, bounds), system.b
    (b_square,) = yield from system.total(system.b @ system.b)
    # The method needs a scale for each column's dual slack. This is a typical |a_jᵀb|.
    prices = np.sqrt(system.column_squares * (b_square or 1.0) / system.height)
    path = yield from path_for_squares(system, unpenalised, prices)
    while (signs := (yield from path.next_signs())) is not None:
        x, r, _ = yield from support.best_fit(system, path.x, signs, unpenalised)
        free = ~bounds.active(x)
        independent = claim is Claim.BEST_FIT and (yield from _have_full_rank(system, free))
        yield from offer_fit(system, x, r, free, claim, independent)
    return r


def contradiction_near(system: System, x: Vector, bounds: Bounds) -> Steps[None]:
    """Offer Farkas's proof within bounds, from the best fit near an x that is nearly right."""
    unpenalised = support.unpenalised(system, bounds)
    x, r, _ = yield from support.best_fit(system, x, unpenalised.signs_at(x), unpenalised)
    yield from offer_fit(system, x, r, ~bounds.active(x), Claim.CONTRADICTION, independent=False)


def offer_fit(
    system: System,
    x: Vector,
    r: Vector,
    free: NDArray[np.bool_] | None,
    claim: Claim,
    independent: bool,
) -> Steps[None]:
    """Put a fit and its residual to the proof, and solve with AᵀA while that is refined.

    `free` is None if all columns are. `independent` says that the free columns have full rank.
    """
    moving, factored = np.ones(x.size, dtype=bool) if free is None else free, False

    def solve(v: Vector) -> Steps[Vector]:
        """A z with AᵀA z = v on the free columns."""
        nonlocal factored
        if not factored:
            theta, factored = np.where(moving, np.inf, 0.0), True
            system.factor(theta, soft=True, name=FOR_FITS if free is None else "")
        slope = -v * moving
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
        return z

    yield from system.judge.fit(Fit(x, r, claim, solve, independent))


def factor_for_projections(system: System) -> None:
    """Factor for projections on A x = b with all columns at unit length: θ_j = 1 / ‖a_j‖²."""
    system.factor(1 / system.column_squares, soft=False, name=_FOR_PROJECTIONS)


def are_all_independent(system: System) -> Steps[bool]:
    """Whether the nonempty columns are independent. It leaves the `factor_for_projections`."""
    factor_for_projections(system)
    if system.independent is None:
        system.independent = system.height >= system.used and (yield from _is_recovered(system))
    return system.independent


def find_undetermined(system: System) -> Steps[None]:
    """Set `system.undetermined`, unless it is known: the columns that the null space touches.

    The regularised factor cannot tell a direction from a null one if it is only about 1e-8 of the
    others, so the columns that such a direction touches may be listed too.
    """
    if system.undetermined is not None:
        return
    if system.independent or (yield from are_all_independent(system)):
        system.undetermined = np.zeros(system.columns.size, dtype=bool)
        return

    def correct(v: Vector) -> Steps[Vector]:
        return (yield from system.solve(0 * v, system.times(v)))[0]

    null = random_vector(system)
    for _ in range(2):  # the second projection starts afresh from the true residual
        null = (yield from project(system, null, 0 * system.b)).x
    system.undetermined = yield from nonzero_entries(null, np.sqrt(system.column_squares), correct)


def _is_recovered(system: System, free: NDArray[np.bool_] | bool = True) -> Steps[bool]:
    """Whether the free columns are independent: a random v on them is recovered from its A v.

    The system must be factored for projections on them.
    """
    v = free * random_vector(system)
    found = yield from project(system, 0 * v, system.times(v))
    return (yield from is_near(system, found.x, v))


def random_vector(system: System) -> Vector:
    """A vector whose entries would be from −½ to ½ if the columns had unit length."""
    return (system.random() - 0.5) / np.sqrt(system.column_squares)


def is_near(system: System, u: Vector, v: Vector) -> Steps[bool]:
    """Whether u and v differ by less than a `random_vector`'s part in any null space would."""
    (lost,) = yield from system.total(system.dot(system.column_squares, (u - v) ** 2))
    return lost < _NULL_PART**2


def _have_full_rank(system: System, free: NDArray[np.bool_]) -> Steps[bool]:
    """Whether the free columns are independent, tried first with the present soft factor.

    That factor is of AᵀA + δ D for a small δ, so δ (AᵀA + δ D)⁻¹ D keeps only the part of a vector
    that is in the null space, or in the directions of an ill-conditioned A that are near to it.
    It is applied twice to a random vector. If anything is left, `_is_recovered` decides.
    """
    v, zero = free * random_vector(system), np.zeros_like(system.b)
    for _ in range(2):
        v, _ = yield from system.solve(REGULARISATION * system.column_squares * v, zero)
    if (yield from is_near(system, v, 0 * v)):
        return True
    system.factor(free / system.column_squares, soft=False)
    return (yield from _is_recovered(system, free))
