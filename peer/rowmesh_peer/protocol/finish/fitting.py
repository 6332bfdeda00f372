"""Fitting b by least squares on a growing working set, as orthogonal matching pursuit does.

The working set W is a subset of the columns, whose Gram matrix the root holds. A *place* is an
index into W. A *careful* attempt is a retry with surer solvers, and a *precise* one uses
double-double.

An *evaluation* holds the network-wide totals for one x, with r = b − A x. Its `correlation` is Aᵀr
and its `residual` is ‖r‖. `scaled_residual` is that norm on the rows as the peers have scaled them,
and `scales.rounding(x)` is how large rounding alone could make it. `unmet_rows` counts the rows
with |r_k| > tol (|a_k|·|x| + |b_k|), except under the method `private`, where it is not told.
"""

import numpy as np

from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.restricted.pivoting import bounded_fit
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.orthogonality import Direct, null_level, refine_exactly, refute
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# Passes of iterative refinement. Each gains many digits unless the system is beyond help.
REFINEMENTS = 8
# A ‖r‖ / ‖b‖ below this, and well inside the tolerance, that more columns do not halve is noise in
# b, not a missing column.
_NOISE = 1e-11


def at_rest(sums: Sums) -> Program[tuple[Evaluation, Vector]]:
    """Evaluate the x nearest 0 within the bounds, and score how each column could lower ‖r‖."""
    evaluation = yield from sums.probe(sums.bounds.project(np.zeros(sums.job.columns)))
    violation = sums.job.field.combine(sums.bounds.violation(evaluation.correlation, evaluation.x))
    return evaluation, np.maximum(violation / sums.scales.safe_column_norms, -np.finfo(float).max)


def fit(
    sums: Sums, work: WorkingSet, evaluation: Evaluation, enough: float = 0.0
) -> Program[Ending | Evaluation]:
    """Add the columns that correlate most with the residual, until b is met or proved out of reach.

    It starts from the x of `evaluation`, and gives the evaluation of the last fit, or the ending
    `inconsistent`. Raises AttemptFailed if b is not met, no column helps and no contradiction is
    proved.

    Any residual below `enough` ends the search too. A careful attempt also goes on while single
    rows may be unmet, since a contradiction among short rows can hide below the rounding in others.

    `free` are the places in W whose entries are off their bounds, and `Direct.on` solves least
    squares on them. `null_level` is the share of ‖a_j‖‖ν‖ that rounding in A can leave in Aᵀν.
    """
    careful, before = sums.attempt.careful, np.inf
    tol = sums.job.problem.loss.met_within(sums.job.tol)
    while True:
        evaluation, free = yield from fit_within(sums, work, evaluation)
        if evaluation.residual < enough:
            return evaluation
        rounding, left = sums.scales.rounding(evaluation.x), evaluation.scaled_residual
        residual = evaluation.relative_residual(sums.scales)
        only_noise = residual <= min(_NOISE, tol / 10) and left > before / 2
        rows_in_doubt = careful and (evaluation.unmet_rows or sums.job.private)
        # b is met if what is left of r is only rounding, or only noise that columns do not reduce.
        if (left <= rounding and not rows_in_doubt) or (
            only_noise and not careful and not evaluation.unmet_rows
        ):
            # Drop columns so little used that, all together, they add only rounding to A x.
            work.prune(evaluation.x, rounding / work.columns.size)
            return evaluation
        new = correlated_columns(sums, work, free, evaluation.x, evaluation.correlation, rounding)
        if not new.size:
            if residual <= tol and not rows_in_doubt:
                return evaluation
            # No column helps, so r may be orthogonal to them all, which proves a contradiction.
            exact = yield from refute(sums, evaluation, Direct.on(work, free))
            if isinstance(exact, Ending):
                return exact
            # That was no proof, but it has measured the residual to many more digits, as a vector
            # ν with `g` = Aᵀν. That may show columns which correlate beyond the rounding in A.
            new = correlated_columns(
                sums, work, free, exact.x, exact.g, null_level(sums) * exact.nu_norm
            )
            # If ν has all but vanished, r came only from the rounding of x.
            if residual <= tol and (not new.size or exact.nu_norm <= EPSILON * left):
                return evaluation
        if not new.size:
            raise AttemptFailed
        if left < before / 2 and not careful:  # only while ‖r‖ halves, or W might cycle
            work.drop_insignificant(evaluation.x, left)
        before = left
        yield from work.grow(new)


def fit_within(
    sums: Sums, work: WorkingSet, evaluation: Evaluation, *, to_rounding: bool = False
) -> Program[tuple[Evaluation, Indices]]:
    """Least squares on W within the bounds, with iterative refinement against the true residual.

    Gives the new evaluation, and the places whose entries are off their bounds. Refinement ends
    when the part of r in the span of those columns stops halving, or is small: a thousandth of ‖r‖,
    or half of what rounding can leave. With `to_rounding`, only a sixteenth of that is small, as a
    proof of least squares needs. It starts from the x of `evaluation`.
    """
    columns, bounds, precise = work.columns, sums.bounds.on(work.columns), sums.attempt.precise
    x, free, before = evaluation.x[columns], np.arange(columns.size), np.inf
    for _ in range(REFINEMENTS):
        earlier = free
        if bounds.free:
            x = x + work.gram.factor().solve(evaluation.correlation[columns])
        else:
            x = bounded_fit(work.gram, x, evaluation.correlation[columns], bounds, sums.poll)
        if precise:
            x = yield from refit(sums, work, x, np.flatnonzero(~bounds.active(x)))
        free = np.flatnonzero(~bounds.active(x))
        evaluation = yield from sums.probe(work.whole_x(x))
        if precise and not np.array_equal(free, earlier):
            continue  # these columns were chosen from a coarser residual
        # ‖Qᵀr‖, for an orthonormal basis Q of the free columns.
        removable = norm(
            work.gram.factor(free).projected_residual(evaluation.correlation[columns[free]])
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
    # One factor of those columns both solves for each correction and measures when to stop.
    inverse = Direct.on(work, places)
    x = yield from refine_exactly(sums, work.whole_x(x), inverse, inverse)
    return sums.bounds.project(x)[work.columns]


def correlated_columns(
    sums: Sums, work: WorkingSet, free: Indices, x: Vector, gradient: Vector, floor: float
) -> Indices:
    """The best columns outside W whose |aᵀr| / ‖a‖ is above `floor` and twice the fit's error.

    `gradient` is Aᵀr. The fit's error is the largest such value at the `free` places, where aᵀr
    should be 0. Where x is on a bound, only an aᵀr that points inwards counts.
    """
    correlation = gradient / sums.scales.safe_column_norms
    error = np.abs(correlation[work.columns[free]]).max(initial=0.0)
    return work.best(sums.bounds.violation(correlation, x), max(floor, 2 * error))
