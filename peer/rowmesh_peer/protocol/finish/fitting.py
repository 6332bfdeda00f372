"""Fitting b on a growing working set: the first half of the l1 finish."""

import numpy as np

from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.certificate import Evaluation, relative_residual
from rowmesh_peer.numerics.restricted.pivoting import nonnegative_fit
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.orthogonality import Direct, null_level, refine_exactly, refute
from rowmesh_peer.protocol.finish.sums import Ending, Program, Stuck, Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# Passes of iterative refinement. Each gains many digits unless the system is beyond help.
REFINEMENTS = 8
# A residual below this that more columns do not halve is noise in b, not a missing column.
_NOISE = 1e-11


def rounding(sums: Sums, x: Vector) -> float:
    """The size of the working residual that rounding alone leaves."""
    return 16 * EPSILON * sums.scales.extent(x)


def fit(
    sums: Sums, work: WorkingSet, evaluation: Evaluation, *, careful: bool, enough: float = 0.0
) -> Program[Ending | Evaluation]:
    """Add the columns that best explain the residual, until b is met or proved out of reach.

    Any residual below `enough` ends the search too.
    """
    before = np.inf
    while True:
        evaluation, free = yield from fit_within(sums, work, evaluation)
        if evaluation.residual < enough:
            return evaluation
        floor, left = rounding(sums, evaluation.x), evaluation.scaled_residual
        residual = relative_residual(evaluation, sums.scales)
        settled = residual <= min(_NOISE, sums.job.tol / 10) and left > before / 2
        doubted = careful and (evaluation.unmet or sums.job.private)
        if (left <= floor and not doubted) or (settled and not careful and not evaluation.unmet):
            work.prune(evaluation.x, floor / work.columns.size)
            return evaluation
        new = explaining(sums, work, free, evaluation.gradient, floor)
        if not new.size:
            if residual <= sums.job.tol and not doubted:
                return evaluation
            inverse = Direct(work.gram.factor(free), work.columns[free])
            tried = yield from refute(sums, evaluation, inverse)
            if isinstance(tried, Ending):
                return tried
            new = explaining(sums, work, free, tried.g, null_level(sums) * tried.size)
            if residual <= sums.job.tol and (not new.size or tried.size <= EPSILON * left):
                return evaluation
        if not new.size:
            raise Stuck
        if (
            evaluation.scaled_residual < before / 2 and not careful
        ):  # only while it gains, or it might cycle
            work.sift(evaluation.x, evaluation.scaled_residual)
        before = evaluation.scaled_residual
        yield from work.grow(new)


def fit_within(
    sums: Sums, work: WorkingSet, evaluation: Evaluation, *, exactly: bool = False
) -> Program[tuple[Evaluation, Indices]]:
    """Least squares on W, refined against the true residual; and the places in W free to move."""
    columns, nonnegative = work.columns, sums.job.nonnegative
    x, free, before = evaluation.x[columns], np.arange(columns.size), np.inf
    for _ in range(REFINEMENTS):
        earlier = free
        if nonnegative:
            x = nonnegative_fit(work.gram, x, evaluation.gradient[columns], sums.poll)
            free = np.flatnonzero(x)
        else:
            x = x + work.gram.factor().solve(evaluation.gradient[columns])
        if sums.precise:
            x = yield from refit(sums, work, x, free)
            free = np.flatnonzero(x) if nonnegative else free
        evaluation = yield from sums.probe(work.spread(x))
        if sums.precise and not np.array_equal(free, earlier):
            continue  # these columns were chosen from a coarser residual
        left = norm(work.gram.factor(free).coordinates(evaluation.gradient[columns[free]]))
        if (
            left
            <= max(
                1e-3 * evaluation.scaled_residual * (not exactly),
                rounding(sums, evaluation.x) / (16 if exactly else 2),
            )
            or left > before
        ):
            break
        before = left / 2
    return evaluation, free


def refit(sums: Sums, work: WorkingSet, x: Vector, places: Indices) -> Program[Vector]:
    """x with the entries at these places in W fitted to their last bit."""
    inverse = Direct(work.gram.factor(places), work.columns[places])
    x = (yield from refine_exactly(sums, work.spread(x), inverse, inverse))[work.columns]
    return np.maximum(x, 0.0) if sums.job.nonnegative else x


def explaining(
    sums: Sums, work: WorkingSet, free: Indices, gradient: Vector, floor: float
) -> Indices:
    """Columns outside W that correlate with the residual by more than the fit's own error."""
    correlation = gradient / sums.scales.divisors
    error = np.abs(correlation[work.columns[free]]).max(initial=0.0)
    return work.best(
        correlation if sums.job.nonnegative else np.abs(correlation), max(floor, 2 * error)
    )
