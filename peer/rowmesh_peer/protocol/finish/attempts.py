"""The working-set finish for each kind of problem, and the order in which it is tried again.

That finish solves on a growing subset of the columns, at the root. If rounding defeats one attempt,
the next uses more precision, and where allowed a new scale for each row. An x is proved only if it
also passes the *row test* |r_k| ≤ tol (|a_k|·|x| + |b_k|), where the problem has equations to meet.
A *lenient* attempt adds to that bound what rounding x can leave, about 4e-16 ‖a_k‖‖x‖.

`sums.measure_scales(units)` has the peers bring each row of A diag(units) to a norm near 1, and
then measures the columns' norms again. `sums.ledger` is what all attempts have learnt. Its `best`
is the evaluation of the best x so far, paired with the assessment of its error; or None.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.protocol.finish import l1, lasso, least_norm
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Attempt, Sums
from rowmesh_peer.protocol.model.messages import WORKING_SET

# Passes of Sinkhorn's scaling, of the rows and then the columns.
_BALANCING_PASSES = 3
# An answer that misses the tolerance by less than this factor is measured once more at the end.
_NEAR = 1e3

PRECISE = Attempt(careful=True, precise=True)
_LENIENT = replace(PRECISE, lenient=True)


def _balance_columns(sums: Sums) -> Program[None]:
    """Rescale each row to a norm near 1, measured as if all columns had the same length."""
    for _ in range(_BALANCING_PASSES):
        yield from sums.measure_scales(_centred(1 / sums.scales.safe_column_norms))


def _balance_terms(sums: Sums) -> Program[None]:
    """Rescale each row to a norm near 1, measured with column j multiplied by the best |x_j|.

    That norm is about the row's |a_k|·|x| in the row test. A column with x_j = 0 counts as if it
    added as much to A x as the least of the others.
    """
    lengths, best = sums.scales.safe_column_norms, sums.ledger.best
    sizes = lengths * sums.job.field.sizes(best[0].x) if best else np.zeros(lengths.size)
    sizes[sizes == 0] = sizes[sizes > 0].min(initial=sizes.max() or 1.0)
    yield from sums.measure_scales(_centred(sizes / lengths))


def _balance_columns_afresh(sums: Sums) -> Program[None]:
    """Undo any rescaling of the rows, and then `_balance_columns`."""
    yield from sums.measure_scales()
    yield from _balance_columns(sums)


def _centred(units: Vector) -> Vector:
    """Divide the columns' units by the geometric mean of their extremes, as only ratios matter.

    The result is clipped, so that the squares in a row's norm stay in the range of doubles.
    """
    return np.clip(units / math.sqrt(units.max()) / math.sqrt(units.min()), 1e-50, 1e50)


class _Step(NamedTuple):
    """One attempt, with the rescaling of the rows that comes before it."""

    attempt: Attempt
    rescale: Callable[[Sums], Program[None]] | None = None
    only_if_rows_failed: bool = False  # skip it unless some x has failed the row test alone


# What follows a first attempt in double precision, in order.
_RETRIES = (
    # This takes x to its last bit, up to a condition number of about 1e12.
    _Step(PRECISE, _balance_columns),
    # This brings out a small contradiction beside a large entry of x.
    _Step(PRECISE, _balance_terms),
    # Leniency comes last, since it could hide a contradiction that the steps above would find.
    _Step(_LENIENT, _balance_columns_afresh, only_if_rows_failed=True),
)
# Rescaling the rows would change the answer unless A x = b must hold exactly. Under the method
# `private`, it would make the totals depend on more than AᵀA, Aᵀb and bᵀb.
_RETRIES_AT_ONE_SCALE = (_Step(_LENIENT),)
# An operator has neither double-double products nor single rows.
_RETRIES_OF_OPERATORS = (_Step(Attempt(careful=True)),)


def finish_on_working_set(
    sums: Sums, seed: Indices | None, in_box: Callable[[Sums], Program[Ending]]
) -> Program[Ending]:
    """Make the attempt `sums.attempt`, and then each retry, until one ends the job.

    `seed` holds the columns that an iteration suggests to start with, or is None. If all attempts
    fail, the best x is measured once more, and if that is no proof either, this raises
    AttemptFailed. Its `reason` is the last breakdown of arithmetic, if any. A `final` failure is
    not retried. `in_box` makes one attempt at any problem but least squares, where the bounds are a
    box.
    """
    ledger, reason = sums.ledger, ""
    ledger.finish = WORKING_SET  # the name under which the result reports this finish
    rescalable = sums.job.problem.loss.enforced and not sums.job.private
    retries = _RETRIES if rescalable else _RETRIES_AT_ONE_SCALE
    for step in (
        _Step(sums.attempt),
        *(_RETRIES_OF_OPERATORS if sums.job.matrix_free else retries),
    ):
        if step.only_if_rows_failed and not ledger.rows_have_failed:
            continue
        try:
            if step.rescale:
                yield from step.rescale(sums.under(step.attempt))
            return (yield from _finish(sums.under(step.attempt), seed, in_box))
        except AttemptFailed as failure:
            if failure.final:
                raise
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            reason = str(error)
    # That last test of single rows allows for rounding in x, unless an attempt broke down before
    # it could look for a contradiction, and no x ever came as far as failing on rows alone.
    if ending := (yield from remeasure_best(sums, lenient=ledger.rows_have_failed or not reason)):
        return ending
    raise AttemptFailed(reason)


def _finish(
    sums: Sums, seed: Indices | None, in_box: Callable[[Sums], Program[Ending]]
) -> Program[Ending]:
    """Make one attempt, by the program that suits the problem."""
    problem = sums.job.problem
    # min ‖A x − b‖, with x free or within bounds.
    if problem.is_least_squares:
        return least_norm.least_squares(sums) if problem.bounds.free else l1.bounded_fit(sums)
    if problem.has_box:
        return in_box(sums)
    # min ‖x‖₂, or any x, subject to A x = b.
    if problem.regulariser.smooth:
        return least_norm.least_norm(sums)
    # min penalty(x) subject to A x = b, as in basis pursuit.
    if problem.loss.enforced:
        return l1.least_penalty(sums, seed)
    # min penalty(x) subject to ‖A x − b‖ ≤ σ; or else min ½‖A x − b‖² + penalty(x).
    return lasso.denoise(sums, seed) if problem.loss.constrains else lasso.lasso(sums, seed)


def remeasure_best(sums: Sums, *, lenient: bool) -> Program[Ending | None]:
    """The last resort: put the best x so far to the proof again, measured in double-double.

    Gives `solved` or None. It is not tried if another x is proved already (`unpolished`), for a
    regression (`job.model`), or if the best x's error is far above the tolerance or is known only
    from below (`is_lower_bound`). `lenient` widens the row test, as in a lenient attempt.
    """
    if sums.ledger.unpolished or sums.job.model or not sums.ledger.best:
        return None
    if sums.job.problem.has_row_loss:  # its proof is in double-double already
        return None
    best, assessment = sums.ledger.best
    if assessment.is_lower_bound or not assessment.error <= _NEAR * sums.job.tol:
        return None
    sums = sums.under(Attempt(lenient=lenient))
    try:
        # `best.tag` names the multipliers ν. The double-double probe needs their norm, which has
        # changed if the rows were rescaled, so a plain probe measures it first.
        tag = (yield from sums.probe(best.x, base=best.tag)).tag
        evaluation = yield from sums.probe(best.x, base=tag, precise=True)
        # A least-squares proof needs its bound on r's part in A's range, which no probe measures.
        evaluation = replace(evaluation, range_part=best.range_part)
        passed = yield from sums.certifies(evaluation)
    except FloatingPointError:
        return None
    if not passed:
        return None
    return solved(evaluation, polished=(yield from sums.has_exact_zeros(evaluation)))
