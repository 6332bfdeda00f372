"""The finish for a sparse x that meets the equations, by column generation on a working set W.

W is a subset of the columns, whose Gram matrix the root holds. It first grows until it can fit b.
The root then solves the problem on W, with multipliers ν = A u. One sum gives g = Aᵀν on all
columns, and so each one's *dual ratio* |g_j| / w_j, where w_j is its weight in the penalty. Columns
with a ratio above 1 join W, until there are none. For x ≥ 0, g_j replaces |g_j|.

The *regulariser* is the penalty with the bounds on x, and `local` is its restriction to W. `seed`
holds the columns to start with, or is None. A *careful* attempt is a retry with
surer solvers, and a *precise* one uses double-double arithmetic.

`sums.probe(x, base=tag, u=u)` is one network-wide sum. It gives the *evaluation* of x with the
multipliers ν = (those that the peers keep under `tag`, if any) + A u. In it, `correlation` is Aᵀr
for r = b − A x, and `scaled_residual` is ‖r‖ on the rows as the peers have scaled them.
`scales.rounding(x)` is how large rounding alone could make that norm. A factor's `nonbasic` columns
are those that depend on the others. `sums.poll` raises if the job has been stopped.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.fields import REAL
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.restricted import l1 as restricted
from rowmesh_peer.numerics.restricted import multipliers
from rowmesh_peer.protocol.finish import fitting
from rowmesh_peer.protocol.finish.orthogonality import Direct, bound_range_part
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# Refinement stops at this error, far inside the default tolerance, or when it no longer halves.
_REFINED = 1e-13
# However inexact the multipliers are, a column that is this far over its bound joins W.
_PLAINLY_OVER = 1e-2

# Gives a better x on W with the same support, and the regulariser that its multipliers must match.
Refinement = Callable[[Evaluation, Regulariser], tuple[Vector, Regulariser]]


def least_penalty(sums: Sums, seed: Indices | None) -> Program[Ending]:
    """Minimise the penalty subject to A x = b.

    Each pass solves on W and refines that answer, which is then proved or shows the columns to add.
    Gives `solved` or `inconsistent`, or raises AttemptFailed.
    """
    problem, careful, work = sums.job.problem, sums.attempt.careful, WorkingSet.for_sparse_x(sums)
    regulariser = problem.regulariser.with_positive_weights(sums.scales.safe_column_norms)
    fitted = yield from first_fit(sums, work, seed)
    if isinstance(fitted, Ending):
        return fitted
    if not careful and problem.bounds.free and not problem.penalty.weights[work.columns].all():
        raise AttemptFailed  # only double-double can show that Aᵀν is 0 where a weight is 0

    x, value, settled = np.zeros(0), np.inf, False
    while True:
        # New columns join at the end of W, so the last pass's x is padded with zeros.
        local, x = regulariser.on(work.columns), np.pad(x, (0, work.columns.size - x.size))
        # Once new columns no longer lower the value (`settled`), x is likely optimal and only its
        # proof is missing. So x is kept, with the shortest ν that proves it on W. None means that
        # there is no such ν, and the problem on W is solved again.
        u = multipliers.shortest(work.gram, x, local, sums.poll) if settled else None
        if u is None:
            x, u = _solve_restricted(sums, work, local, fitted)
        if careful:  # take x to its last bit on its support, and prefer the shortest ν for it
            x = yield from fitting.refit(sums, work, x, local.support(x))
            shortest = multipliers.shortest(work.gram, x, local, sums.poll)
            u = u if shortest is None else shortest
        before, value = value, local.value(x)
        has_choice = work.gram.factor().nonbasic.size > 0  # W has dependent columns
        settled = has_choice and not careful and value >= before * (1 - multipliers.NEGLIGIBLE)
        evaluation = yield from sums.probe(work.spread(x), u=work.spread(u))
        allowance = sums.scales.rounding(evaluation.x)
        if not careful and evaluation.scaled_residual > allowance:  # the factor may have misled x
            gradient = evaluation.correlation[work.columns]
            sparser = restricted.without_specks(work.gram, x, gradient, local, allowance)
            if np.count_nonzero(sparser) < np.count_nonzero(x):  # more zeros need no other ν
                x = sparser
                evaluation = yield from sums.probe(work.spread(x), u=work.spread(u))
        try:
            step = partial(_refit_support, sums, work)
            outcome = yield from refine_or_add_columns(sums, work, regulariser, evaluation, step)
        except AttemptFailed:
            yield from _try_unrounded(
                sums, work, local, fitted if problem.field is REAL else evaluation
            )
            raise
        if isinstance(outcome, Ending):
            return outcome
        yield from work.grow(outcome)


def bounded_fit(sums: Sums) -> Program[Ending]:
    """Least squares within bounds: W grows until no other column can lower the residual.

    Only a careful attempt adds columns whose correlation with r is within rounding. The proof is a
    bound on the part of r that another x could remove, from the columns off their bounds (`free`).
    """
    work = WorkingSet.for_sparse_x(sums)
    evaluation, scores = yield from fitting.at_rest(sums)
    new = (
        work.first_columns(None, scores) if sums.job.problem.has_box else work.best(scores, -np.inf)
    )
    while new.size:
        yield from work.grow(new)
        evaluation, free = yield from fitting.fit_within(sums, work, evaluation, to_rounding=True)
        floor = 0.0 if sums.attempt.careful else sums.scales.rounding(evaluation.x)
        new = fitting.correlated_columns(
            sums, work, free, evaluation.x, evaluation.correlation, floor
        )
    evaluation = yield from bound_range_part(sums, evaluation, Direct.on(work, free))
    if (yield from sums.certifies(evaluation)):
        return solved(evaluation)
    raise AttemptFailed


def first_fit(
    sums: Sums,
    work: WorkingSet,
    seed: Indices | None,
    enough: float = 0.0,
) -> Program[Ending | Evaluation]:
    """Grow an empty W until it fits b, or leaves a residual below `enough`.

    Gives the evaluation of that fit; or an ending, if the x at rest is the answer or no x can fit
    b.
    """
    evaluation, scores = yield from fitting.at_rest(sums)
    # That x can be the answer only if some residual is allowed, or if it leaves next to none.
    if (enough or evaluation.relative_residual(sums.scales) <= sums.job.tol) and (
        yield from sums.certifies(evaluation)
    ):
        return solved(evaluation)
    yield from work.grow(work.first_columns(seed, scores))
    return (yield from fitting.fit(sums, work, evaluation, enough))


def refine_or_add_columns(
    sums: Sums, work: WorkingSet, regulariser: Regulariser, evaluation: Evaluation, step: Refinement
) -> Program[Ending | Indices]:
    """Refine x and ν against the true rows until they are proved; or give the columns to add to W.

    Columns are added if one outside W has a dual ratio above 1, by more than the error in ν.
    Otherwise `step` improves x on its support, ν is corrected to match, and both are measured
    again. The best pair is put to the proof, and AttemptFailed is raised if it does not pass.
    """
    columns, gram, tol = work.columns, work.gram, sums.job.tol
    best, least, before = evaluation, np.inf, np.inf
    for _ in range(fitting.REFINEMENTS):
        x, g = evaluation.x[columns], evaluation.g[columns]
        # Off the support, g's error cannot be measured. It is taken as ten times that on it, but
        # as no less than the rounding that a proof allows (`DUAL_SLACK`).
        slack = 10 * _error_on_support(x, g, regulariser.on(columns))
        dual_ratio = regulariser.dual_ratio(evaluation.g)
        if work.best(dual_ratio, 1 + np.clip(slack, multipliers.DUAL_SLACK, _PLAINLY_OVER)).size:
            # Add those with a ratio just below 1 too, since they would be next.
            return work.best(dual_ratio, multipliers.NEARLY)
        error = sums.assess(evaluation).error
        if error < least:
            best, least = evaluation, error
        if error <= min(_REFINED, tol) or (least <= tol and error > before / 2):
            break
        before = error

        x, regulariser = step(evaluation, regulariser)
        x = regulariser.bounds.project(x)
        # The change A u in ν that matches the new x, or None if there is none, and ν then stays.
        # `lazily` holds an entry of g at its goal only once it has strayed from it.
        u = multipliers.correct(gram, g, x, regulariser.on(columns), lazily=sums.attempt.precise)
        u = np.zeros_like(x) if u is None else u
        evaluation = yield from sums.probe(work.spread(x), base=evaluation.tag, u=work.spread(u))
    if (yield from sums.certifies(best)):
        # Under a linear penalty, an optimal vertex on dependent columns has a zero. An x without
        # one may have tiny entries in place of zeros, so it is not reported as `polished`.
        unrounded = (
            regulariser.penalty.linear and gram.factor().nonbasic.size and best.x[columns].all()
        )
        return solved(best, polished=not unrounded)
    raise AttemptFailed


def _error_on_support(x: Vector, g: Vector, regulariser: Regulariser) -> float:
    """The largest relative error in g = Aᵀν on x's support, where it should be the penalty's slope.

    Entries of x that add a negligible penalty are left out.
    """
    # The penalty's slopes at x. `along` is g's component in the direction of each x_j's sign.
    slopes = regulariser.linearised(x).weights
    errors = np.abs(regulariser.field.along(regulariser.sign(x), g) / slopes - 1)
    return float(errors[multipliers.significant(x, regulariser)].max(initial=0.0))


def _solve_restricted(
    sums: Sums, work: WorkingSet, local: Regulariser, fitted: Evaluation
) -> tuple[Vector, Vector]:
    """The x of least penalty on W with the same A x as `fitted`, and the u whose A u proves it."""
    gram, scales, start = work.gram, sums.scales, fitted.x[work.columns]
    # How far A x may move for the sake of exact zeros: by rounding, or by the residual that the fit
    # has anyway, if that is a negligible share of ‖b‖ (`working_b`).
    allowance = max(
        scales.rounding(fitted.x), min(fitted.scaled_residual, 1e-11 * scales.working_b)
    )
    if not sums.attempt.careful:
        return restricted.least_penalty(gram, start, local, allowance, sums.poll)
    if gram.factor().nonbasic.size:
        return restricted.least_penalty_carefully(gram, start, local, allowance, sums.poll)
    # The columns are independent, so the fit is the only solution, and a careful attempt has it
    # right to its last bit. Zeros may then cost only a few times its residual, and at most half the
    # tolerance in the penalty.
    allowance = min(allowance, 4 * fitted.scaled_residual)
    x, u = restricted.least_penalty(gram, start, local, allowance, sums.poll)
    if local.value(x) > local.value(start) * (1 + sums.job.tol / 2):  # its zeros cost too much
        return restricted.least_penalty(gram, start, local, 0.0, sums.poll)
    return x, u


def _refit_support(
    sums: Sums, work: WorkingSet, evaluation: Evaluation, regulariser: Regulariser
) -> tuple[Vector, Regulariser]:
    """The `Refinement` for equations: a least-squares correction on the support of x.

    Entries that this leaves negligible become zeros, if that moves A x by no more than rounding.
    """
    x, gradient = evaluation.x[work.columns], evaluation.correlation[work.columns]
    if not sums.attempt.precise:  # or else x is right to its last bit already
        support, allowance = regulariser.support(x), sums.scales.rounding(evaluation.x)
        x[support] += work.gram.factor(support).solve(gradient[support])
        x = restricted.without_negligible(work.gram, x, regulariser.on(work.columns), allowance)
    return x, regulariser


def _try_unrounded(
    sums: Sums, work: WorkingSet, local: Regulariser, near: Evaluation
) -> Program[None]:
    """Solve on W again with no entry rounded to zero, and keep that x as a fallback if proved.

    It is for when the x with exact zeros has failed the proof. The x of `near` nearly fits b. Among
    nearly parallel columns, a u in doubles gives the Aᵀν that is wanted to few digits, so ν is
    refined towards that goal.
    """
    if sums.ledger.unpolished:  # there is such a fallback already
        return
    columns, factor = work.columns, work.gram.factor()
    x, goal = restricted.unrounded(work.gram, near.x[columns], local, sums.poll)
    tag, g, before = 0, np.zeros(columns.size), np.inf
    for _ in range(fitting.REFINEMENTS):
        u = work.spread(factor.solve(goal - g))
        evaluation = yield from sums.probe(work.spread(x), base=tag, u=u)
        if not sums.job.tol < (error := sums.assess(evaluation).error) < before / 2:
            break
        tag, g, before = evaluation.tag, evaluation.g[columns], error
    if (yield from sums.certifies(evaluation)):
        sums.keep_unpolished(evaluation)
