"""The finish for the lasso, and for `l1` under a noise bound, which is one point on its path."""

from functools import partial

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.certificate import Evaluation
from rowmesh_peer.numerics.penalty import Absolute
from rowmesh_peer.numerics.restricted import lasso as restricted
from rowmesh_peer.numerics.restricted.lasso import Quadric
from rowmesh_peer.protocol.finish import l1
from rowmesh_peer.protocol.finish.fitting import rounding
from rowmesh_peer.protocol.finish.sums import Consensus, Ending, Program, Stuck, Sums, solved
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# Below this share of tol ‖b‖, a noise bound seldom lowers the least norm by as much as tol.
_NEGLIGIBLE = 1e-2


def lasso(sums: Sums, penalty: Absolute, seed: Consensus | None, careful: bool) -> Program[Ending]:
    work = l1.empty_set(sums, careful)
    evaluation = yield from sums.probe(np.zeros(sums.job.columns), with_residual=True)
    if penalty.dual_ratio(evaluation.g).max() <= 1 and (yield from sums.certifies(evaluation)):
        return solved(evaluation)
    new = l1.first_columns(sums, work, seed, penalty.dual_ratio(evaluation.g))

    while True:
        yield from work.grow(new)
        x = restricted.lasso(_on(work, evaluation), penalty.on(work.columns), sums.poll, careful)
        evaluation = yield from sums.probe(work.spread(x), with_residual=True)
        correct = partial(_correct, work, None)
        outcome = yield from l1.polish(sums, work, penalty, evaluation, correct)
        if isinstance(outcome, Ending):
            return outcome
        new = outcome


def denoise(
    sums: Sums, penalty: Absolute, seed: Consensus | None, careful: bool
) -> Program[Ending]:
    """Fit b to within σ, and then follow the lasso's path on W to the residual σ."""
    sigma, tol = sums.job.sigma, sums.job.tol
    if sigma <= _NEGLIGIBLE * tol * sums.scales.b_norm:
        try:
            return (yield from l1.least_l1(sums, penalty, seed, careful))
        except Stuck as stuck:
            if stuck.final or not careful:
                raise
    work = l1.empty_set(sums, careful)
    evaluation = yield from l1.first_fit(sums, work, penalty, seed, careful, sigma)
    if isinstance(evaluation, Ending):
        return evaluation
    aim = _aim(sums, evaluation.x)
    if not evaluation.residual < aim:
        raise Stuck
    # The first penalty is the one at which a fit with these signs would have that residual.
    pull = (penalty.sign(evaluation.x) * penalty.weights)[work.columns]
    room, growth = aim**2 - evaluation.residual**2, pull @ work.gram.factor().solve(pull)
    penalty = penalty.times(float(np.sqrt(room / growth)) if growth > 0 else 1.0)

    while True:
        local = penalty.on(work.columns)
        x, beta = restricted.within(_on(work, evaluation), local, aim, sums.poll, careful)
        penalty = penalty.times(beta)
        evaluation = yield from sums.probe(work.spread(x), with_residual=True)
        aim = _aim(sums, evaluation.x)  # the first fit may have been far longer
        correct = partial(_correct, work, aim)
        outcome = yield from l1.polish(sums, work, penalty, evaluation, correct)
        if isinstance(outcome, Ending):
            return outcome
        yield from work.grow(outcome)


def _aim(sums: Sums, x: Vector) -> float:
    """A residual far enough inside σ that rounding x cannot cross it."""
    sigma = sums.job.sigma
    return min(sigma, sigma * (1 + sums.job.tol / 2) - rounding(sums, x) / 8)


def _on(work: WorkingSet, evaluation: Evaluation) -> Quadric:
    x, gradient = evaluation.x[work.columns], evaluation.gradient[work.columns]
    return Quadric(work.gram, x, gradient, evaluation.residual)


def _correct(
    work: WorkingSet, sigma: float | None, evaluation: Evaluation, penalty: Absolute
) -> tuple[Vector, Absolute]:
    x, beta = restricted.newton_step(_on(work, evaluation), penalty.on(work.columns), sigma)
    if not beta:
        raise Stuck
    return x, penalty.times(beta)
