"""The finishes for the lasso, and for the least penalty within a noise bound ‖A x − b‖ ≤ σ.

The lasso minimises ½‖r‖² + penalty(x), where r = b − A x. The root solves it on a working set W of
columns, from their Gram matrix. A column outside W must join if |a_jᵀr| exceeds its weight w_j in
the penalty: if its *dual ratio* |a_jᵀr| / w_j is above 1. `seed` holds the columns to start with,
or is None.

The *regulariser* is the penalty with the bounds on x, and `local` is its restriction to W. A probe
is one network-wide sum that evaluates an x. `with_residual` makes r the multipliers, so that the
evaluation's `g` is Aᵀr, like its `correlation`. Its `residual` is ‖r‖. A *careful* attempt is a
retry with surer solvers.
"""

from functools import partial

import numpy as np

from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.noise_search import newton_factor
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.restricted import lasso as restricted
from rowmesh_peer.numerics.restricted.lasso import Quadratic
from rowmesh_peer.protocol.finish import l1
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# Below this share of a negligible one, a noise bound seldom lowers the least penalty by as much as
# tol.
_NEGLIGIBLE = 1e-2


def lasso(sums: Sums, seed: Indices | None) -> Program[Ending]:
    """Solve on W, and add the columns whose |Aᵀr| exceeds their weight, until there are none."""
    scales, work, careful = sums.scales, WorkingSet.for_sparse_x(sums), sums.attempt.careful
    # The dual ratio divides by the weights, so a weight of 0 becomes a tiny share of ‖a_j‖‖r‖. ‖r‖
    # is not known yet, so the rounding of b stands in for the least that it is likely to be.
    regulariser = sums.job.problem.regulariser.with_positive_weights(
        scales.safe_column_norms, EPSILON * scales.b_norm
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
        # Refine x by Newton steps until it is proved, or shows which columns must join W.
        step = partial(_newton_step, work, None)
        outcome = yield from l1.refine_or_add_columns(sums, work, regulariser, evaluation, step)
        if isinstance(outcome, Ending):
            return outcome
        new = outcome


def denoise(sums: Sums, seed: Indices | None) -> Program[Ending]:
    """Minimise the penalty subject to ‖A x − b‖ ≤ σ, where σ is `loss.radius`.

    W first grows until it fits b to within σ. Then, as W grows further, the root finds the factor β
    on the penalty at which the lasso has ‖r‖ = σ; or `target`, just inside σ to allow for rounding.
    A negligible σ is first tried as A x = b. If that fails, it is left to the careful attempt to
    try it again, and only then to treat σ as a noise bound.
    """
    loss, scales, tol = sums.job.problem.loss, sums.scales, sums.job.tol
    careful = sums.attempt.careful
    if loss.radius <= _NEGLIGIBLE * loss.met_within(tol) * scales.b_norm:
        try:
            return (yield from l1.least_penalty(sums, seed))
        except AttemptFailed as failure:
            if failure.final or not careful:
                raise
    regulariser = sums.job.problem.regulariser.with_positive_weights(scales.safe_column_norms)
    work = WorkingSet.for_sparse_x(sums)
    evaluation = yield from l1.first_fit(sums, work, seed, enough=loss.radius)
    if isinstance(evaluation, Ending):
        return evaluation
    # `term_size` is the size of the terms added up in b − A x, which sets the rounding in r.
    target = loss.target(scales.term_size(evaluation.x), tol)
    # A penalty only raises ‖r‖ above the fit's, so the fit must leave room below the target.
    if not evaluation.residual < target:
        raise AttemptFailed
    # While the signs of x stay fixed, the lasso has ‖r‖² = (the fit's ‖r‖²) + β² vᵀG⁻¹v, for the
    # penalty's gradient v and W's Gram matrix G. The first β makes that target², and is 1
    # if no positive β does.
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
        outcome = yield from l1.refine_or_add_columns(sums, work, regulariser, evaluation, step)
        if isinstance(outcome, Ending):
            return outcome
        yield from work.grow(outcome)


def _quadratic(work: WorkingSet, evaluation: Evaluation) -> Quadratic:
    """The function ½‖A x − b‖² on the working set, expanded about the evaluated x."""
    x, gradient = evaluation.x[work.columns], evaluation.correlation[work.columns]
    return Quadratic(work.gram, x, gradient, evaluation.residual)


def _newton_step(
    work: WorkingSet, sigma: float | None, evaluation: Evaluation, regulariser: Regulariser
) -> tuple[Vector, Regulariser]:
    """Take one Newton step for the lasso on the support of x. Gives x on W, and the regulariser.

    Given σ, the penalty is also multiplied by the β at which ‖r‖ becomes σ. The attempt fails if
    there is no such β.
    """
    local = regulariser.on(work.columns)
    x, beta = restricted.newton_step(_quadratic(work, evaluation), local, sigma)
    if not beta:
        raise AttemptFailed
    return x, regulariser.times(beta)
