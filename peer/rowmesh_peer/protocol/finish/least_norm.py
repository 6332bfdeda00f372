"""The finish for problems whose answer is x = A⁺b, by iterative refinement from zero.

Each pass solves AᵀA z = Aᵀr for the z of least norm: from the whole Gram matrix when the columns
are few, and otherwise by conjugate gradients, one sum a step, whose iterates are those of LSQR.

An *evaluation* holds the network-wide totals for one x, with r = b − A x. Its `correlation` is Aᵀr,
and its `g` is Aᵀν for the multipliers ν, which the peers keep under its `tag`. `sums.assess` turns
it into a `residual` ‖r‖ / ‖b‖ and a relative duality `gap`.
`unmet_rows` counts the rows with |r_k| > tol (|a_k|·|x| + |b_k|), except under the method
`private`, where that count is not told. A *careful* attempt is a retry with surer solvers, and a
*precise* one uses double-double arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.row_space import RowSpace
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish import undetermined
from rowmesh_peer.protocol.finish.fitting import REFINEMENTS
from rowmesh_peer.protocol.finish.orthogonality import (
    Direct,
    Inverse,
    bound_range_part,
    refine_exactly,
    refute,
)
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet
from rowmesh_peer.protocol.model.messages import FIRST_ORDER

# Up to this many columns, the whole Gram matrix costs less than conjugate gradients.
FEW_COLUMNS = 1_500
# Conjugate gradients crawl when the columns' norms differ by more than this.
_UNEVEN = 1e3
# The null space must be known to many digits, so a Gram matrix is refined below this pivot.
_LEAST_PIVOT = 1e-2
# A run of conjugate gradients stops at this relative residual, well clear of rounding outside the
# row space, or after so many steps.
_CG_TOLERANCE = 1e-8
PASS_STEPS = 5_000
_FIRST_LOOK = 4  # the step at which a run's estimate is first evaluated
# The most numbers to store of the earlier residuals, which later ones are kept orthogonal to.
_BASIS_ENTRIES = 1 << 24


def least_norm(sums: Sums) -> Program[Ending]:
    """Find the solution of A x = b of least Euclidean norm, or prove that there is none.

    It computes x = A⁺b. If that may miss the equations, its residual is tried as Farkas's proof of
    inconsistency. If x meets them and its norm is the objective, a ν with Aᵀν = x proves it the
    shortest. Raises AttemptFailed if neither proof passes.
    """
    solver = yield from _solver(sums)
    evaluation = yield from _refine(sums, solver)
    met = sums.assess(evaluation).residual <= sums.job.tol
    # Without a norm to prove, nothing else would notice that x has only a few correct digits.
    if met and sums.job.problem.penalty.constant and _hides_digits(sums, solver.inverse):
        x = yield from refine_exactly(sums, evaluation.x, solver.inverse, solver.shortest)
        evaluation = yield from sums.probe(x)
        met = sums.assess(evaluation).residual <= sums.job.tol
    # A retry may allow single rows more for rounding, so it first looks for a contradiction there.
    if not met or (sums.attempt.careful and (evaluation.unmet_rows or sums.job.private)):
        proof = yield from refute(sums, evaluation, solver.inverse)
        if isinstance(proof, Ending):
            return proof
    # With a `constant` penalty any solution will do, so it needs no multipliers.
    if met and not sums.job.problem.penalty.constant:
        evaluation = yield from _multipliers(sums, evaluation, solver.matching)
    if (yield from sums.certifies(evaluation)):
        return (yield from _with_undetermined(sums, solved(evaluation), solver.inverse))
    raise AttemptFailed


def _hides_digits(sums: Sums, inverse: Inverse) -> bool:
    """Whether there is only one solution, and a residual in doubles cannot find it to `tol`."""
    if sums.attempt.precise or not isinstance(inverse, Direct):
        return False
    factor = inverse.factor
    return factor.rank == sums.job.columns and factor.condition * EPSILON > sums.job.tol


def least_squares(sums: Sums) -> Program[Ending]:
    """Find the shortest x that minimises ‖A x − b‖, and prove r nearly orthogonal to A's range."""
    solver = yield from _solver(sums)
    evaluation = yield from _refine(sums, solver)
    evaluation = yield from bound_range_part(sums, evaluation, solver.inverse)
    if (yield from sums.certifies(evaluation)):
        rank = solver.inverse.factor.rank if isinstance(solver.inverse, Direct) else None
        ending = solved_fit(sums, evaluation, rank)
        return (yield from _with_undetermined(sums, ending, solver.inverse))
    raise AttemptFailed


def _with_undetermined(sums: Sums, ending: Ending, inverse: Inverse) -> Program[Ending]:
    """The ending, with the unknowns that other x change, if the objective takes any x that fits.

    A regression finds its dependent terms by itself.
    """
    if not sums.job.problem.takes_any_solution or sums.job.model:
        return ending
    # The answer is proved, so no other finish may take over now, and a timeout still gives it.
    sums = replace(sums, guard=None)
    assert ending.evaluation is not None
    sums.keep_unpolished(ending.evaluation)
    if isinstance(inverse, Direct):
        columns: Indices | None = yield from undetermined.by_factor(sums, inverse)
    else:
        scaled = partial(conjugate_gradients, sums, 1 / sums.scales.safe_column_norms)
        columns = yield from undetermined.by_products(sums, scaled)
    if columns is None:
        unknown = " A is too ill-conditioned to tell whether other x fit as well."
        return replace(ending, message=ending.message + unknown)
    return undetermined.with_undetermined(sums, ending, columns)


def solved_fit(sums: Sums, evaluation: Evaluation, rank: int | None) -> Ending:
    """The ending `solved` for least squares. It warns if A is known to lack full rank.

    `rank` is None if it was not measured. Like `sums.width`, it counts real columns, of which a
    complex unknown has two (`field.parts`). The message counts unknowns.
    """
    ending = replace(solved(evaluation), rank=rank)
    if rank is None or rank == sums.width:
        return ending
    parts = sums.job.field.parts
    short = (
        f" A has rank {rank // parts:,}, short of its {sums.width // parts:,} columns, so other x "
        "fit as well."
    )
    return replace(ending, message=ending.message + short)


def inverse_of(sums: Sums) -> Program[Inverse]:
    """A solver of AᵀA z = v on all columns, with which to prove an x found some other way."""
    return (yield from _solver(sums)).inverse


def contradiction(sums: Sums) -> Program[Ending | None]:
    """The ending `inconsistent`, if the least-squares residual proves it; or else None."""
    solver = yield from _solver(sums)
    evaluation = yield from _refine(sums, solver)
    if sums.assess(evaluation).residual <= sums.job.tol and not evaluation.unmet_rows:
        return None
    proof = yield from refute(sums, evaluation, solver.inverse)
    return proof if isinstance(proof, Ending) else None


def _refine(sums: Sums, solver: "_Solver") -> Program[Evaluation]:
    """From x = 0, add the shortest z with AᵀA z = Aᵀr, for as long as those steps halve.

    A step is measured with each entry times its column's norm. It also stops once the residual or
    the step is down to rounding. Gives the evaluation of the last x.
    """
    evaluation = yield from sums.probe(np.zeros(sums.job.columns))
    before, norms = np.inf, sums.scales.column_norms
    for _ in range(REFINEMENTS):
        if sums.attempt.precise:
            x = yield from refine_exactly(sums, evaluation.x, solver.inverse, solver.shortest)
        else:
            x = evaluation.x + (yield from solver.watched(evaluation))
        if not 0 < (size := norm(norms * (x - evaluation.x))) < before / 2:
            break
        evaluation, before = (yield from sums.probe(x)), size
        # ‖r‖ is within a few roundings of ‖b‖, both on the rows as the peers have scaled them. That
        # is enough unless single rows are unmet, or a precise attempt wants x's last bits.
        exact = evaluation.scaled_residual <= 16 * EPSILON * sums.scales.working_b
        if (exact and not (evaluation.unmet_rows or sums.attempt.precise)) or size <= 1e-13 * norm(
            norms * x
        ):
            break
    return evaluation


def _multipliers(sums: Sums, evaluation: Evaluation, inverse: Inverse) -> Program[Evaluation]:
    """The evaluation with a ν for which Aᵀν = x. That shows x to be the shortest solution.

    ν starts at 0. Each pass of refinement solves AᵀA u = x − Aᵀν by `inverse` and adds A u to ν,
    until the duality gap is far inside the tolerance.
    """
    for _ in range(REFINEMENTS):
        if sums.assess(evaluation).gap <= 1e-3 * sums.job.tol:
            break
        difference = evaluation.x - evaluation.g
        # Chasing the last bits of a short column's entry would only disturb the long columns.
        difference[np.abs(difference) <= 1e-13 * np.abs(evaluation.x)] = 0.0
        u = yield from inverse(difference)
        evaluation = yield from sums.probe(evaluation.x, base=evaluation.tag, u=u)
    return evaluation


@dataclass(frozen=True)
class _Solver:
    """Three solutions of AᵀA z = v, which differ if the columns are dependent."""

    inverse: Inverse  # the best conditioned
    matching: Inverse  # exact on the longest columns, if rounding has left v outside the row space
    shortest: Inverse  # the z of least norm
    # For an evaluation, the shortest z for v = Aᵀr. If that takes long, x + z is evaluated on the
    # way, so that a job which is stopped has an estimate to give.
    watched: Callable[[Evaluation], Program[Vector]]


def _solver(sums: Sums) -> Program[_Solver]:
    """A factor of the whole Gram matrix if the columns are few, or else conjugate gradients."""
    norms, careful = sums.scales.safe_column_norms, sums.attempt.careful
    uneven = norms.max() > _UNEVEN * norms.min()
    # In a retry, or where conjugate gradients would crawl, factor as many columns as are allowed.
    # So too in a regression, which needs the whole Gram matrix for its statistics in any case.
    factored = careful or uneven or sums.job.model is not None
    most = limits.MAX_WORKING_SET if factored else min(FEW_COLUMNS, limits.MAX_WORKING_SET)
    if sums.job.matrix_free and not careful:  # an operator's Gram matrix is the last resort
        sums.ledger.finish, most = FIRST_ORDER, 0
    if sums.job.columns > most:
        # Scaled columns converge faster, but give the z that is shortest in other units. So
        # `matching` and `shortest` scale them only in a retry.
        units = 1 / norms if careful else np.ones(norms.size)
        scaled = partial(conjugate_gradients, sums, 1 / norms)
        plain = partial(conjugate_gradients, sums, units)
        return _Solver(scaled, plain, plain, lambda at: plain(at.correlation, start=at.x))
    work = WorkingSet(sums, _LEAST_PIVOT)
    yield from work.grow(np.arange(sums.job.columns))
    # It chooses a basis among the longest columns, and holds a `factor` of those at `places`.
    space = RowSpace(work.gram)

    def shortest(v: Vector) -> Program[Vector]:
        yield from ()  # makes this a generator, as an Inverse must be, though it takes no sum
        return space.least_norm(v)

    best, matching = Direct(work.gram.factor(), work.columns), Direct(space.factor, space.places)
    return _Solver(best, matching, shortest, lambda at: shortest(at.correlation))


def conjugate_gradients(
    sums: Sums, units: Vector, v: Vector, steps: int = PASS_STEPS, start: Vector | None = None
) -> Program[Vector]:
    """A z with AᵀA z = v, by conjugate gradients on the columns of A diag(units).

    It takes at most `steps` steps, of one network-wide sum each, so z may be inexact. Each residual
    is made orthogonal to the earlier ones again, as far as memory allows. The iterate with the
    least residual is the one that is given. With a `start`, the peers evaluate start + z each time
    that the count of steps has doubled.
    """
    v = units * v
    z, size = np.zeros_like(v), norm(v)
    if not size:
        return z
    residual = direction = v / size  # solve for a right-hand side of norm 1, and scale back
    basis = np.empty((min(steps, _BASIS_ENTRIES // v.size), v.size))
    best, least, largest_eigenvalue = z, np.inf, 0.0
    for step in range(steps):
        square = float(residual @ residual)
        if square < least:
            best, least = z, square
        if square <= _CG_TOLERANCE**2:
            break
        if start is not None and step >= _FIRST_LOOK and step.bit_count() == 1:
            yield from sums.probe(start + units * z * size)
        product = units * (yield from sums.product(units * direction))
        curvature, length = float(direction @ product), float(direction @ direction)
        largest_eigenvalue = max(largest_eigenvalue, curvature / length)
        if not curvature > 64 * EPSILON * largest_eigenvalue * length:
            break  # the curvature is down to its own rounding, so only the null space is left
        if step < len(basis):
            basis[step] = residual / np.sqrt(square)
        z = z + square / curvature * direction
        residual = residual - square / curvature * product
        residual -= (basis[: step + 1] @ residual) @ basis[: step + 1]
        direction = residual + float(residual @ residual) / square * direction
    return units * best * size
