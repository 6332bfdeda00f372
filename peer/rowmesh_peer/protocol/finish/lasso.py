"""The finishes for penalised squares (the lasso), and for a noise ball, which one lasso solves."""

from functools import partial

import numpy as np

from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.noise_search import newton_factor
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.restricted import lasso as restricted
from rowmesh_peer.numerics.restricted.lasso import Quadratic
from rowmesh_peer.protocol.finish import l1
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Consensus, Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# Below this share of tol ‖b‖, a noise bound seldom lowers the least penalty by as much as tol.
_NEGLIGIBLE = 1e-2


def lasso(sums: Sums, seed: Consensus | None) -> Program[Ending]:
    """Solve on W, and add the columns whose |Aᵀr| exceeds their weight, until there are none."""
    scales, work, careful = sums.scales, WorkingSet.for_sparse_x(sums), sums.attempt.careful
    regulariser = sums.job.problem.regulariser.with_positive_weights(
        scales.divisors, EPSILON * scales.b_norm
    )
    evaluation = yield from sums.probe(np.zeros(sums.job.columns), with_residual=True)
    dual_ratio = regulariser.dual_ratio(evaluation.g)
    if dual_ratio.max() <= 1 and (yield from sums.certifies(evaluation)):
        return solved(evaluation)
    new = work.first_columns(seed, dual_ratio)

    while True:
        yield from work.grow(new)
        local = regulariser.on(work.columns)
        x = restricted.lasso(_quadratic(work, evaluation), local, sums.poll, careful=careful)
        evaluation = yield from sums.probe(work.spread(x), with_residual=True)
        step = partial(_newton_step, work, None)
        outcome = yield from l1.refine_and_price(sums, work, regulariser, evaluation, step)
        if isinstance(outcome, Ending):
            return outcome
        new = outcome


def denoise(sums: Sums, seed: Consensus | None) -> Program[Ending]:
    """Grow W until it fits b to within σ. Then solve, as W grows, the lasso whose residual is σ."""
    loss, scales, tol = sums.job.problem.loss, sums.scales, sums.job.tol
    careful = sums.attempt.careful
    if loss.radius <= _NEGLIGIBLE * tol * scales.b_norm:
        try:
            return (yield from l1.least_penalty(sums, seed))
        except AttemptFailed as failure:
            if failure.final or not careful:
                raise
    regulariser = sums.job.problem.regulariser.with_positive_weights(scales.divisors)
    work = WorkingSet.for_sparse_x(sums)
    evaluation = yield from l1.first_fit(sums, work, regulariser, seed, enough=loss.radius)
    if isinstance(evaluation, Ending):
        return evaluation
    target = loss.target(scales.term_size(evaluation.x), tol)
    if not evaluation.residual < target:
        raise AttemptFailed
    # The first penalty is the one at which a fit with these signs would have that residual.
    pull = regulariser.gradient(evaluation.x)[work.columns]
    growth = float(pull @ work.gram.factor().solve(pull))
    regulariser = regulariser.times(newton_factor(target**2 - evaluation.residual**2, growth) or 1)

    while True:
        fit, local = _quadratic(work, evaluation), regulariser.on(work.columns)
        x, beta = restricted.lasso_with_residual(fit, local, target, sums.poll, careful=careful)
        regulariser = regulariser.times(beta)
        evaluation = yield from sums.probe(work.spread(x), with_residual=True)
        target = loss.target(scales.term_size(evaluation.x), tol)  # the first x may be far longer
        step = partial(_newton_step, work, target)
        outcome = yield from l1.refine_and_price(sums, work, regulariser, evaluation, step)
        if isinstance(outcome, Ending):
            return outcome
        yield from work.grow(outcome)


def _quadratic(work: WorkingSet, evaluation: Evaluation) -> Quadratic:
    """½‖A x − b‖² on the working set, as seen from the evaluated x."""
    x, gradient = evaluation.x[work.columns], evaluation.gradient[work.columns]
    return Quadratic(work.gram, x, gradient, evaluation.residual)


def _newton_step(
    work: WorkingSet, sigma: float | None, evaluation: Evaluation, regulariser: Regulariser
) -> tuple[Vector, Regulariser]:
    """The lasso's `l1.Refinement`. Given σ, it also scales the penalty so that ‖r‖ becomes σ."""
    local = regulariser.on(work.columns)
    x, beta = restricted.newton_step(_quadratic(work, evaluation), local, sigma)
    if not beta:
        raise AttemptFailed
    return x, regulariser.times(beta)
