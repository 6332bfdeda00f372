"""The working-set finish for each kind of problem, and the order in which it is tried again."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.protocol.finish import l1, lasso, least_norm
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Attempt, Consensus, Sums
from rowmesh_peer.protocol.model.messages import WORKING_SET

# Passes of Sinkhorn's scaling, of the rows and then the columns.
_BALANCING_PASSES = 3
# An answer that misses the tolerance by less than this factor is measured once more at the end.
_NEAR = 1e3

PRECISE = Attempt(careful=True, precise=True)
_LENIENT = replace(PRECISE, lenient=True)


def _balance_columns(sums: Sums) -> Program[None]:
    """Rescale the rows as if all columns had the same length."""
    for _ in range(_BALANCING_PASSES):
        yield from sums.measure_scales(_centred(1 / sums.scales.divisors))


def _balance_terms(sums: Sums) -> Program[None]:
    """Rescale each row by the size of its terms at the best x so far, as that row is judged."""
    lengths, best = sums.scales.divisors, sums.ledger.best
    sizes = lengths * sums.job.field.sizes(best[0].x) if best else np.zeros(lengths.size)
    sizes[sizes == 0] = sizes[sizes > 0].min(initial=sizes.max() or 1.0)
    yield from sums.measure_scales(_centred(sizes / lengths))


def _balance_columns_afresh(sums: Sums) -> Program[None]:
    """Undo any rescaling of the rows, and then `_balance_columns`."""
    yield from sums.measure_scales()
    yield from _balance_columns(sums)


def _centred(units: Vector) -> Vector:
    """The same ratios between units, with the largest and the smallest equally far from 1."""
    return np.clip(units / math.sqrt(units.max()) / math.sqrt(units.min()), 1e-50, 1e50)


class _Step(NamedTuple):
    attempt: Attempt
    rescale: Callable[[Sums], Program[None]] | None = None
    only_if_rows_failed: bool = False


# What follows a first attempt in double precision, in order.
_RETRIES = (
    # This takes x to its last bit, up to a condition number of about 1e12.
    _Step(PRECISE, _balance_columns),
    # This brings out a small contradiction beside a large entry of x.
    _Step(PRECISE, _balance_terms),
    # Rounding elsewhere in x may excuse a row only now that no contradiction has been found.
    _Step(_LENIENT, _balance_columns_afresh, only_if_rows_failed=True),
)
# Rescaling the rows would change the answer unless the equations are enforced. Under `private`, it
# would make the totals depend on more than AᵀA, Aᵀb and bᵀb.
_RETRIES_AT_ONE_SCALE = (_Step(_LENIENT),)


def finish_on_working_set(sums: Sums, seed: Consensus | None) -> Program[Ending]:
    """Make the attempt that `sums` are under, and then each retry, until one ends the job.

    `seed` is where gossip stands, if it has run. Raises AttemptFailed if none succeeds.
    """
    ledger, reason = sums.ledger, ""
    ledger.finish = WORKING_SET
    rescalable = sums.job.problem.loss.enforced and not sums.job.private
    for step in (_Step(sums.attempt), *(_RETRIES if rescalable else _RETRIES_AT_ONE_SCALE)):
        if step.only_if_rows_failed and not ledger.rows_have_failed:
            continue
        try:
            if step.rescale:
                yield from step.rescale(sums.under(step.attempt))
            return (yield from _finish(sums.under(step.attempt), seed))
        except AttemptFailed as failure:
            if failure.final:
                raise
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            reason = str(error)
    if ending := (yield from remeasure_best(sums, lenient=ledger.rows_have_failed or not reason)):
        return ending
    raise AttemptFailed(reason)


def _finish(sums: Sums, seed: Consensus | None) -> Program[Ending]:
    """One attempt, by the program that suits the problem."""
    problem = sums.job.problem
    if problem.is_least_squares:
        return least_norm.least_squares(sums) if problem.bounds.free else l1.bounded_fit(sums)
    if problem.regulariser.smooth:
        return least_norm.least_norm(sums)
    if problem.loss.enforced:
        return l1.least_penalty(sums, seed)
    return lasso.denoise(sums, seed) if problem.loss.constrains else lasso.lasso(sums, seed)


def remeasure_best(sums: Sums, *, lenient: bool) -> Program[Ending | None]:
    """The last resort: put the best x so far to the proof again, measured in double-double."""
    if sums.ledger.unpolished or sums.job.model or not sums.ledger.best:
        return None
    best, assessment = sums.ledger.best
    if assessment.estimated or not assessment.error <= _NEAR * sums.job.tol:
        return None
    sums = sums.under(Attempt(lenient=lenient))
    try:
        # An exact sum needs the norm of ν, which has changed if the rows were rescaled.
        tag = (yield from sums.probe(best.x, base=best.tag)).tag
        evaluation = yield from sums.probe(best.x, base=tag, precise=True)
        evaluation = replace(evaluation, range_part=best.range_part)
        passed = yield from sums.certifies(evaluation)
    except FloatingPointError:
        return None
    has_exact_zeros = sums.count_significant(best.x) == int(np.count_nonzero(best.x))
    return solved(evaluation, polished=has_exact_zeros) if passed else None
