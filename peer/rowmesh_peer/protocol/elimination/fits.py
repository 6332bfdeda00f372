"""Least squares, whose residual also proves a contradiction, and the tests of rank."""

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.protocol.elimination import support
from rowmesh_peer.protocol.elimination.exchange import Claim, Steps
from rowmesh_peer.protocol.elimination.interior import Path, signs_of
from rowmesh_peer.protocol.elimination.refinement import fit, meet
from rowmesh_peer.protocol.elimination.system import REGULARISATION, System

# The root refines a correction itself, so this is near enough.
_CORRECTION = 1e-4
# What is left of a random vector, once it is twice filtered, if no column depends on the others.
_FILTERED = 1e-5


def least_squares(system: System, nonnegative: bool, claim: Claim) -> Steps[Vector]:
    """Propose best fits until one passes. If none does, this gives the last one's residual."""
    zero, r = np.zeros(system.columns.size), system.b
    if nonnegative:
        path = Path(system, system.b, signs_of(system, True), zero, soft=True)
        (size,) = yield from system.total(system.b @ system.b)
        prices = np.sqrt(system.squares * (size or 1.0) / system.height)
        yield from path.start((yield from ridge(system)), prices)
        while (signs := (yield from path.next_signs())) is not None:
            x, r, _ = yield from support.best_fit(system, path.x, signs, zero, nonnegative)
            alone = claim is Claim.BEST_FIT and (yield from _full_rank(system, x != 0))
            yield from _propose_fit(system, x, r, x != 0, claim, alone)
        return r
    free = np.ones(zero.size, dtype=bool)
    system.factor(zero + np.inf, soft=True)
    x, r = yield from fit(system, zero, system.b, zero)
    tall = claim is Claim.BEST_FIT and system.height >= system.used
    alone = tall and (yield from _full_rank(system, free))
    if claim is Claim.BEST_FIT and not alone:
        system.factor(zero + 1, soft=False)
        x = (yield from meet(system, zero, system.times(x), shortest=True)).x
    yield from _propose_fit(system, x, r, free, claim, alone)
    return r


def contradiction_near(system: System, x: Vector) -> Steps[None]:
    """The search for x ≥ 0, from an x that fails only on rows with tiny terms."""
    x, r, _ = yield from support.best_fit(system, x, np.sign(x), 0 * x, nonnegative=True)
    yield from _propose_fit(system, x, r, x != 0, Claim.CONTRADICTION, False)


def _propose_fit(
    system: System, x: Vector, r: Vector, free: Vector, claim: Claim, alone: bool
) -> Steps[None]:
    """To refine the proof, the root may ask for a z with AᵀA z = v on the free columns."""
    v = yield from system.propose(x, r, claim, alone)
    if v.size:
        system.factor(np.where(free, np.inf, 0.0), soft=True)
    while v.size:
        slope = -v[system.columns] * free
        z, _ = yield from system.solve(slope, 0 * r)
        # What the regularisation leaves is mostly in the null space, and must not be chased.
        left = REGULARISATION**2 * system.dot(system.squares, z**2)
        left, whole = yield from system.total(left, system.dot(slope / system.squares, slope))
        if left > _CORRECTION * whole:
            z, _ = yield from fit(system, z, 0 * r, slope, accuracy=_CORRECTION)
        v = yield from system.propose(z)


def independent(system: System, free: Vector | float = 1.0) -> Steps[bool]:
    """Whether a random x on the free columns can be had back from its image. It factors them."""
    v = free * (system.random() - 0.5) / np.sqrt(system.squares)
    system.factor(free / system.squares, soft=False)
    found = yield from meet(system, 0 * v, system.times(v))
    (lost,) = yield from system.total(system.dot(system.squares, (found.x - v) ** 2))
    return lost < _FILTERED**2


def _full_rank(system: System, free: Vector) -> Steps[bool]:
    """The soft factor, times its own regularisation, keeps a vector's part in the null space."""
    v, none = free * (system.random() - 0.5) / np.sqrt(system.squares), np.zeros_like(system.b)
    for _ in range(2):
        v, _ = yield from system.solve(REGULARISATION * system.squares * v, none)
    (left,) = yield from system.total(system.dot(system.squares, v**2))
    return left < _FILTERED**2 or (yield from independent(system, free))  # if ill-conditioned


def ridge(system: System) -> Steps[Vector]:
    """A rough fit of the right size."""
    zero = np.zeros(system.columns.size)
    system.factor(1e3 / system.squares, soft=True)
    return (yield from system.solve(zero, system.b))[0]
