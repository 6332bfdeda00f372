"""The finish for `l1`: exact zeros in a few sums, on a working set W of columns."""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.certificate import Evaluation
from rowmesh_peer.numerics.penalty import Absolute
from rowmesh_peer.numerics.restricted import l1 as restricted
from rowmesh_peer.numerics.restricted import multipliers
from rowmesh_peer.protocol.finish.fitting import (
    REFINEMENTS,
    explaining,
    fit,
    fit_within,
    refit,
    rounding,
)
from rowmesh_peer.protocol.finish.orthogonality import Direct, measure_gain
from rowmesh_peer.protocol.finish.sums import Consensus, Ending, Program, Stuck, Sums, solved
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# A Gram matrix with a smaller pivot has lost half its digits.
_SUSPECT = 1e-4
# Refinement stops here, far inside the default tolerance, or when it no longer gains.
_POLISHED = 1e-13
# W starts with at most this share of the number of rows: a wide start costs more than growth.
_FIRST_SHARE = 0.25
_FIRST_MOST = 1_500
# However blurred the multipliers are, a column that is this far over its bound joins W.
_PLAINLY_OVER = 1e-2

# Gives a better x on W with the same support, and the penalty that its multipliers must match.
Correction = Callable[[Evaluation, Absolute], tuple[Vector, Absolute]]


def empty_set(sums: Sums, careful: bool) -> WorkingSet:
    return WorkingSet(sums, np.inf if careful else _SUSPECT)


def first_fit(
    sums: Sums,
    work: WorkingSet,
    penalty: Absolute,
    seed: Consensus | None,
    careful: bool,
    enough: float = 0.0,
) -> Program[Ending | Evaluation]:
    """Grow W until it fits b, or leaves a residual below `enough`."""
    evaluation = yield from sums.probe(np.zeros(sums.job.columns))
    if (enough or not evaluation.residual) and (yield from sums.certifies(evaluation)):
        return solved(evaluation)
    correlation = penalty.dual_ratio(evaluation.gradient) * penalty.weights / sums.scales.divisors
    yield from work.grow(first_columns(sums, work, seed, correlation))
    return (yield from fit(sums, work, evaluation, careful=careful, enough=enough))


def least_l1(
    sums: Sums, penalty: Absolute, seed: Consensus | None, careful: bool
) -> Program[Ending]:
    work = empty_set(sums, careful)
    fitted = yield from first_fit(sums, work, penalty, seed, careful)
    if isinstance(fitted, Ending):
        return fitted
    weights = sums.job.weights
    if not (careful or penalty.nonnegative or weights is None or weights[work.columns].all()):
        raise Stuck("double precision cannot show that Aᵀν is 0 on a column without a weight")
    allowance = max(
        rounding(sums, fitted.x), min(fitted.scaled_residual, 1e-11 * sums.scales.working_b)
    )

    def correct(evaluation: Evaluation, penalty: Absolute) -> tuple[Vector, Absolute]:
        x, gradient = evaluation.x[work.columns], evaluation.gradient[work.columns]
        if not sums.precise:  # else it is right to its last bit already
            support = np.flatnonzero(penalty.sizes(x))
            x[support] += work.gram.factor(support).solve(gradient[support])
            x = restricted.without_specks(
                work.gram, x, penalty.on(work.columns), rounding(sums, evaluation.x)
            )
        return x, penalty

    x, value, settled = np.zeros(0), np.inf, False
    while True:
        local, x = penalty.on(work.columns), np.pad(x, (0, work.columns.size - x.size))
        # Once new columns no longer lower the norm, x likely stands and only its proof is missing.
        u = multipliers.shortest(work.gram, x, local, sums.poll) if settled else None
        if u is None:
            start = fitted.x[work.columns]
            only = careful and not work.gram.factor().rest.size  # and it is right to its last bit
            room = min(allowance, 4 * fitted.scaled_residual) if only else allowance
            x, u = restricted.least_l1(work.gram, start, local, room, sums.poll, pivoting=careful)
            if only and local.value(x) > local.value(start) * (1 + sums.job.tol / 2):
                # Its zeros have cost more than any multipliers could prove.
                x, u = restricted.least_l1(work.gram, start, local, 0.0, sums.poll)
        if careful:
            x = yield from refit(sums, work, x, np.flatnonzero(local.sizes(x)))
            short = multipliers.shortest(work.gram, x, local, sums.poll)
            u = u if short is None else short
        before, value = value, local.value(x)
        costly = work.gram.factor().rest.size > 0
        settled = costly and not careful and value >= before * (1 - multipliers.NEGLIGIBLE)
        evaluation = yield from sums.probe(work.spread(x), u=work.spread(u))
        try:
            outcome = yield from polish(sums, work, penalty, evaluation, correct)
        except Stuck:
            yield from _keep_unpolished(sums, work, local, fitted.x[work.columns])
            raise
        if isinstance(outcome, Ending):
            return outcome
        yield from work.grow(outcome)


def _keep_unpolished(sums: Sums, work: WorkingSet, local: Absolute, x: Vector) -> Program[None]:
    """Exact zeros have failed the proof. The point that they were rounded from may still pass."""
    if sums.unpolished:
        return
    x, u = restricted.unrounded(work.gram, x, local, sums.poll)
    evaluation = yield from sums.probe(work.spread(x), u=work.spread(u))
    if (yield from sums.certifies(evaluation)):
        sums.keep(evaluation)


def nonnegative_least_squares(sums: Sums, careful: bool) -> Program[Ending]:
    """The first half of `least_l1`, which ends when no column can lower the residual."""
    work = empty_set(sums, careful)
    evaluation = yield from sums.probe(np.zeros(sums.job.columns))
    new = work.best(evaluation.gradient / sums.scales.divisors, -np.inf)
    while new.size:
        yield from work.grow(new)
        evaluation, free = yield from fit_within(sums, work, evaluation, exactly=True)
        floor = 0.0 if careful else rounding(sums, evaluation.x)
        new = explaining(sums, work, free, evaluation.gradient, floor)
    inverse = Direct(work.gram.factor(free), work.columns[free])
    evaluation = yield from measure_gain(sums, evaluation, inverse)
    if (yield from sums.certifies(evaluation)):
        return solved(evaluation)
    raise Stuck


def first_columns(
    sums: Sums, work: WorkingSet, seed: Consensus | None, correlation: Vector
) -> Indices:
    """The largest entries that most peers hold nonzero; from cold, the largest of Aᵀb.

    Such columns are often nearly parallel, so a second attempt takes all, if they are few.
    """
    if sums.precise and sums.job.columns <= _FIRST_MOST:
        return np.arange(sums.job.columns)
    count = min(_FIRST_MOST, int(_FIRST_SHARE * sums.scales.rows))
    if seed is not None:
        held = work.best(np.where(seed.held >= 0.5, np.abs(seed.x), 0.0), 0.0, count)
        if held.size:
            return held
    return work.best(correlation, -np.inf, count // 2)


def polish(
    sums: Sums, work: WorkingSet, penalty: Absolute, evaluation: Evaluation, correct: Correction
) -> Program[Ending | Indices]:
    """Refine x and ν against the true data until they are certified, or other columns must join."""
    columns, gram = work.columns, work.gram
    best, least, before = evaluation, np.inf, np.inf
    for _ in range(REFINEMENTS):
        x, g, local = evaluation.x[columns], evaluation.g[columns], penalty.on(columns)
        pinned = multipliers.weighty(x, local)
        blur = np.abs(local.along(local.sign(x), g) / local.weights - 1)[pinned].max(initial=0.0)
        dual_ratio = penalty.dual_ratio(evaluation.g)
        if work.best(
            dual_ratio, 1 + np.clip(10 * blur, multipliers.DUAL_SLACK, _PLAINLY_OVER)
        ).size:
            return work.best(dual_ratio, multipliers.NEARLY)  # those nearly over would be next
        error = sums.assess(evaluation).error
        if error < least:
            best, least = evaluation, error
        if error <= min(_POLISHED, sums.job.tol) or (least <= sums.job.tol and error > before / 2):
            break
        before = error

        x, penalty = correct(evaluation, penalty)
        x = np.maximum(x, 0.0) if penalty.nonnegative else x
        u = multipliers.pin(gram, g, x, penalty.on(columns), lazily=sums.precise)
        u = np.zeros_like(x) if u is None else u
        evaluation = yield from sums.probe(work.spread(x), base=evaluation.tag, u=work.spread(u))
    if (yield from sums.certifies(best)):
        inside = gram.factor().rest.size > 0 and best.x[columns].all()  # no zero could be made
        return solved(best, polished=not inside)
    raise Stuck
