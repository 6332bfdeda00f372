"""Fitting b by least squares on a growing working set, as orthogonal matching pursuit does."""

import numpy as np

from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.restricted.pivoting import nonnegative_fit
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.orthogonality import Direct, null_level, refine_exactly, refute
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# Passes of iterative refinement. Each gains many digits unless the system is beyond help.
REFINEMENTS = 8
# A residual below this that more columns do not halve is noise in b, not a missing column.
_NOISE = 1e-11


def fit(
    sums: Sums, work: WorkingSet, evaluation: Evaluation, enough: float = 0.0
) -> Program[Ending | Evaluation]:
    """Add the columns that correlate most with the residual, until b is met or proved out of reach.

    Any residual below `enough` ends the search too. A careful attempt also goes on while single
    rows may be unmet, since a contradiction among short rows can hide below the rounding in others.
    """
    careful, tol, before = sums.attempt.careful, sums.job.tol, np.inf
    while True:
        evaluation, free = yield from fit_within(sums, work, evaluation)
        if evaluation.residual < enough:
            return evaluation
        rounding, left = sums.scales.rounding(evaluation.x), evaluation.scaled_residual
        residual = evaluation.relative_residual(sums.scales)
        only_noise = residual <= min(_NOISE, tol / 10) and left > before / 2
        rows_in_doubt = careful and (evaluation.unmet_rows or sums.job.private)
        if (left <= rounding and not rows_in_doubt) or (
            only_noise and not careful and not evaluation.unmet_rows
        ):
            work.prune(evaluation.x, rounding / work.columns.size)
            return evaluation
        new = correlated_columns(sums, work, free, evaluation.gradient, rounding)
        if not new.size:
            if residual <= tol and not rows_in_doubt:
                return evaluation
            exact = yield from refute(sums, evaluation, Direct.on(work, free))
            if isinstance(exact, Ending):
                return exact
            # That was no proof, but it has measured the residual to many more digits.
            new = correlated_columns(sums, work, free, exact.g, null_level(sums) * exact.nu_norm)
            if residual <= tol and (not new.size or exact.nu_norm <= EPSILON * left):
                return evaluation
        if not new.size:
            raise AttemptFailed
        if left < before / 2 and not careful:  # only while the fit gains, or W might cycle
            work.drop_insignificant(evaluation.x, left)
        before = left
        yield from work.grow(new)


def fit_within(
    sums: Sums, work: WorkingSet, evaluation: Evaluation, *, to_rounding: bool = False
) -> Program[tuple[Evaluation, Indices]]:
    """Least squares on W within the bounds, with iterative refinement against the true residual.

    Also gives the places in W whose entries are off their bounds. Refinement ends when W could
    remove only a thousandth of the residual; or, if `to_rounding`, none but its rounding.
    """
    columns, bounds, precise = work.columns, sums.job.problem.bounds, sums.attempt.precise
    x, free, before = evaluation.x[columns], np.arange(columns.size), np.inf
    for _ in range(REFINEMENTS):
        earlier = free
        if bounds.free:
            x = x + work.gram.factor().solve(evaluation.gradient[columns])
        else:
            x = nonnegative_fit(work.gram, x, evaluation.gradient[columns], sums.poll)
        if precise:
            x = yield from refit(sums, work, x, np.flatnonzero(~bounds.active(x)))
        free = np.flatnonzero(~bounds.active(x))
        evaluation = yield from sums.probe(work.spread(x))
        if precise and not np.array_equal(free, earlier):
            continue  # these columns were chosen from a coarser residual
        removable = norm(
            work.gram.factor(free).projected_residual(evaluation.gradient[columns[free]])
        )
        rounding = sums.scales.rounding(evaluation.x)
        enough = (
            rounding / 16 if to_rounding else max(1e-3 * evaluation.scaled_residual, rounding / 2)
        )
        if removable <= enough or removable > before / 2:
            break
        before = removable
    return evaluation, free


def refit(sums: Sums, work: WorkingSet, x: Vector, places: Indices) -> Program[Vector]:
    """x on W, with the entries at these places fitted by least squares to their last bit."""
    inverse = Direct.on(work, places)
    x = (yield from refine_exactly(sums, work.spread(x), inverse, inverse))[work.columns]
    return sums.job.problem.bounds.project(x)


def correlated_columns(
    sums: Sums, work: WorkingSet, free: Indices, gradient: Vector, floor: float
) -> Indices:
    """Columns outside W whose aᵀr / ‖a‖ is above `floor`, and well above the fit's own error.

    That error shows on the `free` places of W, where aᵀr should be 0.
    """
    correlation = gradient / sums.scales.divisors
    error = np.abs(correlation[work.columns[free]]).max(initial=0.0)
    return work.best(sums.job.problem.bounds.pull(correlation), max(floor, 2 * error))
