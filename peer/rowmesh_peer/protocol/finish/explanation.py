"""Why a job ended unproved: which test its best x failed and by how much.

An assessment's `error` is the figure that must be within the tolerance, unless it `is_lower_bound`
and so proves nothing. If it `needs_row_test`, x must also have |r_k| ≤ tol (|a_k|·|x| + |b_k|) on
each row k, where r = b − A x. Its `residual` is ‖r‖ / ‖b‖, and its `gap` the relative duality gap.

`sums.ledger.best` is the evaluation of the best x so far, paired with its assessment; or None.
"""

import math

from rowmesh_peer.arrays import EPSILON
from rowmesh_peer.numerics.evaluation import Assessment, Evaluation
from rowmesh_peer.protocol.finish.program import Program
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job

# The range of tolerances to suggest. A larger one would prove too little. Whether a smaller one
# passes turns on the last bits of x, which differ from run to run.
_LOOSEST, _TIGHTEST = 1e-3, 1e-14
# A smaller condition number costs too few digits to account for a failure.
_ILL_CONDITIONED = 1e6


def explain(sums: Sums, cause: str) -> Program[str]:
    """The measured reasons why no x was proved, and what the user could do about them.

    `cause` is what the finish itself has found, and may be empty.
    """
    found, advice, passing = [cause] if cause else [], [], None
    if sums.ledger.best is not None:
        evaluation, best = sums.ledger.best
        passing = yield from _passing_tolerance(sums, evaluation, best)
        found.insert(0, failure(sums.job, evaluation, best))
        # `term_size` is the size of the terms added up in r, on the rows as the peers scale them.
        rounding = EPSILON * sums.scales.term_size(evaluation.x)
        if best.residual > sums.job.tol and evaluation.scaled_residual <= rounding:
            found.insert(1, "rounding x to doubles is enough to leave such a residual")
    if conditioning := _conditioning(sums):
        found.append(conditioning)
        advice.append(
            "use a larger --sigma or the lasso"
            if sums.job.matrix_free
            else "centre a column if it is far from 0, as dates and their powers are"
        )
        if sums.job.private:
            advice.append("have owners scale their rows to a similar size")
    if passing is not None:
        advice.append(f"use --tol {passing:g}")
    text = "; ".join(found) or "no x was reached"
    return f"{text}. You could {', or '.join(advice)}" if advice else text


def _conditioning(sums: Sums) -> str | None:
    """A clause on A's condition, or None if that explains nothing.

    It rests on the latest rank-revealing factor, if any, of the `size` columns that the finish was
    using. Its `condition` is that of the independent ones, each scaled to unit length.
    """
    factor, best = sums.ledger.factor, sums.ledger.best
    if factor is None:
        return None
    if factor.condition > _ILL_CONDITIONED:
        which = "" if factor.rank == factor.size else f"{factor.rank:,} independent "
        return f"the condition number of the {which}scaled columns is about {factor.condition:.0e}"
    # Dependent columns do no harm, unless b needs the direction that they seem to lack.
    unreached = best is None or best[1].residual > max(sums.job.tol, _TIGHTEST)
    # A factor takes a unit column for dependent if it is within about 1e-12 of the others' span.
    if unreached and factor.rank < min(factor.size, sums.scales.rows):
        return (
            f"only {factor.rank:,} of the {factor.size:,} columns in use look independent, so "
            "their condition number is beyond 1e+12"
        )
    return None


def failure(job: Job, evaluation: Evaluation, best: Assessment) -> str:
    """Which test the best x has failed, and by how much, from its evaluation and assessment."""
    tol = job.tol
    if best.is_lower_bound:
        return "no bound was found on how much better another x could fit"
    if best.error <= tol:  # so only the row test is left; under `private` its count is not told
        rows = f"{evaluation.unmet_rows:,} of the rows" if evaluation.unmet_rows else "some rows"
        return (
            f"the best x has a residual of only {best.residual:.1e}, but misses {rows} by more "
            f"than {tol:g} of their own terms"
        )
    if job.problem.is_least_squares and best.needs_row_test:
        return (
            f"the best x leaves a residual of {best.residual:.1e}, but rounding hid whether "
            "another x could fit better"
        )
    # The residual counts as a failure only where x must meet the equations.
    figures = {"residual": best.residual if best.needs_row_test else 0.0, "gap": best.gap}
    if best.gap == best.residual and best.needs_row_test:  # the rows are all that there is to meet
        del figures["gap"]
    failed = [f"a {name} of {value:.1e}" for name, value in figures.items() if not value <= tol]
    # Under a noise bound σ, the error is the larger of the gap and ‖r‖ / σ − 1.
    if job.problem.loss.radius and not best.needs_row_test and best.error > best.gap:
        failed.insert(0, f"a residual that passes --sigma by {best.error:.1e} of it")
    sigma = job.problem.loss.radius
    if sigma and not best.needs_row_test and evaluation.residual > 2 * sigma:
        return (
            f"the best x has a residual of {evaluation.residual:.3g}, far above --sigma {sigma:g}, "
            "which should be the norm of all the noise, and not that of one measurement"
        )
    return f"the best x has {' and '.join(failed)}, where the tolerance is {tol:g}"


def _passing_tolerance(
    sums: Sums, evaluation: Evaluation, best: Assessment
) -> Program[float | None]:
    """The least power of ten to suggest as --tol for this x, or None if none up to _LOOSEST does.

    It is at least twice x's error and twice the job's tolerance. Where the row test applies, x must
    pass it at that tolerance, with an allowance for the rounding of x. Each try takes one sum.
    """
    if best.is_lower_bound or not best.error < _LOOSEST / 2:
        return None
    first = math.ceil(math.log10(max(2 * best.error, 2 * sums.job.tol, _TIGHTEST)))
    for tol in (10.0**power for power in range(first, round(math.log10(_LOOSEST)) + 1)):
        # The allowance for rounding may be measured with the columns scaled to unit length.
        check = q.RowCheck(evaluation.x, 1 / sums.scales.safe_column_norms, lenient=True, tol=tol)
        if not (best.needs_row_test and (yield from sums.any_peer_fails(check))):
            return tol
    return None
