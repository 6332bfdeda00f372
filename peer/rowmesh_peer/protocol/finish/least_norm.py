"""The finish for `l2`, `any` and `least-squares`: x = A⁺b, by iterative refinement from zero.

Each pass solves AᵀA z = Aᵀr for the z of least norm: from the whole Gram matrix when the columns
are few, and otherwise by conjugate gradients, one sum a step, whose iterates are those of LSQR.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics.certificate import Evaluation
from rowmesh_peer.numerics.row_space import RowSpace
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.fitting import REFINEMENTS
from rowmesh_peer.protocol.finish.orthogonality import (
    Direct,
    Inverse,
    measure_gain,
    refine_exactly,
    refute,
)
from rowmesh_peer.protocol.finish.sums import Ending, Program, Stuck, Sums, solved
from rowmesh_peer.protocol.finish.working_set import WorkingSet

FEW_COLUMNS = 1_500
# Conjugate gradients crawl when the columns' norms differ by more than this.
_UNEVEN = 1e3
# The null space must be known to many digits, so the second pass is taken readily.
_SUSPECT = 1e-2
# Each pass of conjugate gradients gains this much, well clear of rounding outside the row space.
_PASS_GAIN = 1e-8
PASS_STEPS = 5_000
# Memory for the directions that later ones are kept orthogonal to.
_BASIS_ENTRIES = 1 << 24


def least_norm(sums: Sums, careful: bool, *, with_dual: bool) -> Program[Ending]:
    solver = yield from _solver(sums, careful)
    evaluation = yield from _refine(sums, solver)
    met = sums.assess(evaluation).residual <= sums.job.tol
    # Rounding elsewhere in x may excuse a row, but only once no contradiction can be proved.
    if not met or (careful and (evaluation.unmet or sums.job.private)):
        proof = yield from refute(sums, evaluation, solver.inverse)
        if isinstance(proof, Ending):
            return proof
    if with_dual and met:
        evaluation = yield from _multipliers(sums, evaluation, solver.matching)
    if (yield from sums.certifies(evaluation)):
        return solved(evaluation)
    raise Stuck


def least_squares(sums: Sums, careful: bool) -> Program[Ending]:
    solver = yield from _solver(sums, careful)
    evaluation = yield from _refine(sums, solver)
    evaluation = yield from measure_gain(sums, evaluation, solver.inverse)
    if (yield from sums.certifies(evaluation)):
        inverse = solver.inverse
        return fitted(
            sums, evaluation, inverse.factor.rank if isinstance(inverse, Direct) else None
        )
    raise Stuck


def fitted(sums: Sums, evaluation: Evaluation, rank: int | None) -> Ending:
    """`solved` for least squares, with the rank if it is known."""
    ending = replace(solved(evaluation), rank=rank)
    if rank is None or rank == sums.job.columns:
        return ending
    short = (
        f" A has rank {rank // (1 + sums.job.paired):,}, short of its {sums.job.unknowns:,} "
        "columns, so other x fit as well."
    )
    return replace(ending, message=ending.message + short)


def inverse_of(sums: Sums) -> Program[Inverse]:
    """For proving an x that was found some other way."""
    return (yield from _solver(sums, False)).inverse


def contradiction(sums: Sums, careful: bool) -> Program[Ending | None]:
    """The ending `inconsistent`, if the least-squares residual proves it."""
    solver = yield from _solver(sums, careful)
    evaluation = yield from _refine(sums, solver)
    if sums.assess(evaluation).residual <= sums.job.tol and not evaluation.unmet:
        return None
    proof = yield from refute(sums, evaluation, solver.inverse)
    return proof if isinstance(proof, Ending) else None


def _refine(sums: Sums, solver: "_Solver") -> Program[Evaluation]:
    evaluation = yield from sums.probe(np.zeros(sums.job.columns))
    before, norms = np.inf, sums.scales.columns
    for _ in range(REFINEMENTS):
        if sums.precise:
            x = yield from refine_exactly(sums, evaluation.x, solver.inverse, solver.shortest)
        else:
            x = evaluation.x + (yield from solver.shortest(evaluation.gradient))
        if not 0 < (size := norm(norms * (x - evaluation.x))) < before / 2:
            break
        evaluation, before = (yield from sums.probe(x)), size
        exact = evaluation.scaled_residual <= 16 * EPSILON * sums.scales.working_b
        if (exact and not (evaluation.unmet or sums.precise)) or size <= 1e-13 * norm(norms * x):
            break
    return evaluation


def _multipliers(sums: Sums, evaluation: Evaluation, inverse: Inverse) -> Program[Evaluation]:
    """A ν with Aᵀν = x, which shows that x lies in the row space."""
    for _ in range(REFINEMENTS):
        if sums.assess(evaluation).gap <= 1e-3 * sums.job.tol:
            break
        miss = evaluation.x - evaluation.g
        # Chasing the last bits of a short column's entry would only disturb the long columns.
        miss[np.abs(miss) <= 1e-13 * np.abs(evaluation.x)] = 0.0
        evaluation = yield from sums.probe(
            evaluation.x, base=evaluation.tag, u=(yield from inverse(miss))
        )
    return evaluation


@dataclass(frozen=True)
class _Solver:
    """Three solutions of AᵀA z = v, which differ if the columns are dependent."""

    inverse: Inverse  # the best conditioned
    matching: Inverse  # exact on the longest columns, if rounding has left v outside the row space
    shortest: Inverse


def _solver(sums: Sums, careful: bool) -> Program[_Solver]:
    norms = sums.scales.divisors
    uneven = norms.max() > _UNEVEN * norms.min()
    most = limits.MAX_WORKING_SET if careful or uneven else min(FEW_COLUMNS, limits.MAX_WORKING_SET)
    if sums.job.columns > most:
        # Scaling the columns gives the shortest z in other units, so it waits for a second try.
        units = 1 / norms if careful else np.ones(norms.size)
        scaled = partial(conjugate_gradients, sums, 1 / norms)
        return _Solver(scaled, *[partial(conjugate_gradients, sums, units)] * 2)
    work = WorkingSet(sums, np.inf if careful else _SUSPECT)
    yield from work.grow(np.arange(sums.job.columns))
    space = RowSpace(work.gram)

    def shortest(v: Vector) -> Program[Vector]:
        yield from ()
        return space.least_norm(v)

    return _Solver(
        Direct(work.gram.factor(), work.columns), Direct(space.factor, space.places), shortest
    )


def conjugate_gradients(
    sums: Sums, units: Vector, v: Vector, steps: int = PASS_STEPS
) -> Program[Vector]:
    """On the columns of A diag(units)."""
    v = units * v
    z, size = np.zeros_like(v), norm(v)
    if not size:
        return z
    left = direction = v / size
    basis = np.empty((min(steps, _BASIS_ENTRIES // v.size), v.size))
    best, least, top = z, np.inf, 0.0
    for step in range(steps):
        square = float(left @ left)
        if square < least:
            best, least = z, square
        if square <= _PASS_GAIN**2:
            break
        product = units * (yield from sums.product(units * direction))
        curvature, length = float(direction @ product), float(direction @ direction)
        top = max(top, curvature / length)
        if not curvature > 64 * EPSILON * top * length:  # only the null space is left
            break
        if step < len(basis):
            basis[step] = left / np.sqrt(square)
        z = z + square / curvature * direction
        left = left - square / curvature * product
        left -= (basis[: step + 1] @ left) @ basis[: step + 1]
        direction = left + float(left @ left) / square * direction
    return units * best * size
