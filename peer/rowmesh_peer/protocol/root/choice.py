"""Which finish runs, and when one takes over from another.

The working-set finish solves at the root on a growing subset of the columns. In elimination, all
peers factor their sparse rows. The first-order finish only multiplies. Elimination's cost can be
counted beforehand, but the others' depend on the answer. So unless elimination is cheap, the
working set starts, and gives way once it is about to cost as much as one of the others is likely
to. All work is counted as `finish/costs.py` says.

An *unpolished* x is proved, but may have tiny entries where the optimum has zeros. The *ledger* is
what the root has learnt so far. Its `unpolished` and `best` are None or a pair (evaluation of an x,
its assessment), and its `fallback` is the ending `solved` with the unpolished x. A result of None
means that the job goes on.

A *smooth* problem has no l1 penalty and no bounds, so its x is not sparse. `scales` holds the
counts of the pooled rows, and of the nonzeros in A and in b.
"""

import math
from dataclasses import replace

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.fields import REAL
from rowmesh_peer.protocol.elimination.exchange import TooCostly
from rowmesh_peer.protocol.finish import costs
from rowmesh_peer.protocol.finish.attempts import finish_on_working_set
from rowmesh_peer.protocol.finish.explanation import explain, failure
from rowmesh_peer.protocol.finish.least_norm import FEW_COLUMNS
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program
from rowmesh_peer.protocol.finish.sums import Attempt, Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import ELIMINATION, Status
from rowmesh_peer.protocol.root.crawling import Crawling
from rowmesh_peer.protocol.root.products import Stalled, finish_by_products

# With no more rows than this, the working set is quick whatever the answer, and takes fewer sums.
_FEW_ROWS = 1_000
# If an unpolished x needs no more columns than this, the working set has one quick try at it.
_FEW_TO_POLISH = 500
# More nonzeros than this, which fill this share of the cells, are not sparse.
_FEW_NONZEROS, _DENSE = 1 << 16, 0.1
# The working set's polish of a first-order x is given up at this many times the work before it.
_POLISH_OVERRUN = 3.0
_SETTLED = 0.1  # the share by which the number of its columns may have changed since the last look
# An operator gives a Gram matrix only column by column. That is left for when steps have crawled.
_OPERATOR_STEPS = 1_000
# Where the working set fails in a box on columns this well conditioned, so many steps are tried.
_WELL_CONDITIONED, _STEPS_IN_A_BOX = 1e3, 3_000


class _TooDear(Exception):
    """Stops a working set that would cost more than the first-order finish is likely to."""


class _TakenOver(Exception):
    """Stops the working set in the middle of its work, because the job has ended another way."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Choice:
    """Chooses among the finishes for one job, and runs them.

    Elimination may be found too costly several times, but it runs at most once.
    """

    def __init__(self, sums: Sums) -> None:
        job, scales, problem = sums.job, sums.scales, sums.job.problem
        self._sums, has_entries = sums, not (job.private or job.matrix_free)
        self._may_eliminate = job.finish and has_entries and _suits_elimination(sums)
        # A regression needs the working set's factor, and a smooth problem has conjugate gradients.
        self._may_multiply = job.finish and job.model is None and not problem.regulariser.smooth
        self._crawling = None if has_entries or self._may_multiply else Crawling(sums)
        sparse_x = not (problem.regulariser.smooth or problem.has_box)
        # The most columns that a working set can need, and how many it is likely to.
        self._most_columns = min(scales.rows, job.columns) if sparse_x else job.columns
        self._likely_columns = 0.0
        if sparse_x and problem.loss.constrains:  # A x = b, or ‖A x − b‖ ≤ σ
            # Each nonzero of x explains about as many entries of b as a column has.
            self._likely_columns = scales.b_nonzeros * job.columns / (scales.nonzeros or 1)
        # Whether even the largest working set that this system can need is quick.
        self.small = self._most_columns <= (_FEW_ROWS if sparse_x else FEW_COLUMNS)
        # A lower bound on the work of one of elimination's factors; 0 until it is found too costly.
        self._factor_work = 0.0
        self._spent = 0.0  # the work so far, apart from elimination's, including the next step
        # The work at which the working set gives way, and that at which it may next try to polish.
        self._allowance, self._next_try = math.inf, 0.0
        self._nonzeros = 0  # of the first-order x, at the last look
        self._polishing = False  # whether the working set runs only to give a proved x its zeros
        self.advice = ""  # for the user; empty unless elimination has passed a limit of size

    def eliminate_if_quicker(self) -> Program[Ending | None]:
        """Before gossip starts, eliminate if that costs less than the other way is likely to."""
        reusable = self._sums.ledger.reusable  # the factors of an earlier job cost nothing
        if ending := (yield from self._eliminate(math.inf if reusable else self._first_budget())):
            return ending
        yield from self._sums.measure_columns()
        return None

    @property
    def skips_gossip(self) -> bool:
        """Whether there is a finish, and gossip's rounds would cost more than they save it."""
        job = self._sums.job
        return job.finish and (job.matrix_free or not (self.small or _is_sparse(self._sums)))

    def finish(self, seed: Indices | None) -> Program[Ending]:
        """Run the finishes in turn until one ends the job, or else raise AttemptFailed.

        `seed` holds the columns that gossip favours, if it has run.
        """
        sums = replace(self._sums, guard=self._guard)
        try:
            if not self._may_multiply:
                return (yield from working_set(sums, seed))
            return (yield from self._working_set_or_products(sums, seed))
        except _TakenOver as other:
            return other.ending

    def _working_set_or_products(self, sums: Sums, seed: Indices | None) -> Program[Ending]:
        """The working set while it is cheap, and then the first-order finish, which it may polish.

        If either fails, the other may go on at any cost.
        """
        job = sums.job
        budget = math.inf if self.small else costs.first_order(job, sums.scales)
        try:
            ending = None if job.matrix_free else (yield from self._working_set_for(budget, seed))
            return ending or (yield from finish_by_products(sums, self._polish_if_cheap))
        except Stalled as stalled:
            if ending := (yield from self.eliminate_instead()):
                return ending
            if np.count_nonzero(parts := _parts(sums, stalled.last)) > limits.MAX_WORKING_SET:
                raise
            return (yield from working_set(sums, WorkingSet(sums).largest(parts)))
        except AttemptFailed as failure:
            steps = math.inf if self._may_outdo(failure) else _STEPS_IN_A_BOX
            if steps < math.inf and not _may_lack_an_interior(sums):
                raise
        if ending := (yield from self.eliminate_instead()):
            return ending
        return (yield from finish_by_products(sums, most_steps=steps))

    def _working_set_for(self, work: float, seed: Indices | None) -> Program[Ending | None]:
        """Run the working set, but give None if its first attempt would exceed this work."""
        self._allowance = self._spent + work
        try:
            return (yield from working_set(replace(self._sums, guard=self._guard), seed))
        except _TooDear:
            return self._sums.ledger.fallback
        finally:
            self._allowance = math.inf

    def _polish_if_cheap(self, evaluation: Evaluation, steps: int) -> Program[Ending | None]:
        """Try the working set on the columns that a first-order x uses, once that costs little.

        Their number must have settled, and the try must be likely to cost no more than the job has
        so far. After one that is given up, the next waits until the work has doubled.
        """
        sums, parts, before = self._sums, _parts(self._sums, evaluation), self._nonzeros
        self._nonzeros = size = int(np.count_nonzero(parts))
        settled = abs(size - before) <= _SETTLED * size and size <= limits.MAX_WORKING_SET
        cheap = max(self._cost_of(size, size), self._next_try) <= self._spent
        if not (settled and cheap and steps >= _OPERATOR_STEPS * sums.job.matrix_free):
            return None
        scales, seed = sums.scales, WorkingSet(sums).largest(parts)
        try:
            ending = yield from self._working_set_for(_POLISH_OVERRUN * self._spent, seed)
        except AttemptFailed as failure:
            if sums.scales is not scales or not self._may_outdo(failure):  # rows were rescaled
                raise
            self._next_try = math.inf
            return None
        self._next_try = 2 * self._spent
        return ending

    def _may_outdo(self, failure: AttemptFailed) -> bool:
        """Whether the first-order finish is worth running after this failure of the working set.

        It is not if x is proved already, or if rounding has defeated even double-double arithmetic.
        """
        return not self._sums.ledger.fallback and (failure.final or self._sums.job.matrix_free)

    def _cost_of(self, size: int, new: int) -> float:
        """The work of growing a working set by so many `new` columns to this size, and solving."""
        job, scales = self._sums.job, self._sums.scales
        # Columns that number under a quarter of the rows are taken to be independent.
        work = costs.working_set(size, independent=4 * size < scales.rows)
        return work + job.matrix_free * new * costs.multiplying(job, scales)

    def eliminate_instead(self) -> Program[Ending | None]:
        """Eliminate at any cost within the limits, unless that has been tried."""
        return (yield from self._eliminate(math.inf))

    def _guard(self, query: q.Query, attempt: Attempt) -> Program[None]:
        """Before each sum, count the work that it leads to, and stop the finish if too much.

        Once the total passes `patience` times `costs.CHEAP`, elimination is offered as much work. A
        working set that is only polishing instead gives way to the unpolished x, after a little
        work or at its first retry. An `attempt` is `precise` if it is a retry in double-double.
        Raises _TakenOver if the job has ended.
        """
        work = 0.0
        if isinstance(query, q.GramBlock):
            work = self._cost_of(query.old.size + query.new.size, query.new.size)
        elif isinstance(query, q.Product):
            work = costs.product(self._sums.job, self._sums.scales)
        if attempt.careful:  # a retry may rescale the rows, so no first-order method can resume
            self._allowance = math.inf
        if self._spent + work > self._allowance:
            raise _TooDear
        self._spent += work
        if self._crawling:
            yield from self._crawling(query, attempt)
        if self._polishing and (self._spent > costs.CHEAP / 4 or attempt.precise):
            ending = self._sums.ledger.fallback
        else:
            # A small system is given longer, since it is likely to end soon, but less on a retry.
            patience = (1 if attempt.precise else 4) if self.small else 1 / 4
            costly = self._spent > patience * costs.CHEAP
            ending = (yield from self._eliminate(self._spent)) if costly else None
        if ending:
            raise _TakenOver(ending)

    def _first_budget(self) -> float:
        """The work that elimination may take, if it is to go before gossip and the working set.

        It is the larger of two amounts: what those are likely to take; and a quarter of the working
        set's worst case, capped at `costs.CHEAP`. The cap is lower for a smooth problem, where
        conjugate gradients can be quicker than any working set. A small system gets 0.
        """
        if self.small:
            return 0.0
        likely = costs.working_set(min(self._likely_columns, self._most_columns))
        cheap = costs.CHEAP / 4 if self._sums.job.problem.regulariser.smooth else costs.CHEAP
        worst = costs.working_set(self._most_columns)
        return max(likely + costs.gossip(self._sums.scales.nonzeros), min(worst / 4, cheap))

    def _eliminate(self, work: float) -> Program[Ending | None]:
        """Eliminate if that takes at most this work. None leaves the job to the working set.

        If it is too costly, the cost found is kept, and only a larger allowance tries again. If it
        runs and fails, it is not tried again, and the job may end all the same: with an unpolished
        x, unless the working set can polish that quickly; or unsolved, if the best x has more
        nonzeros than a working set can hold.
        """
        sums, ledger = self._sums, self._sums.ledger
        allowance = costs.allowance_per_factor(work, sums.job.problem)
        if not (self._may_eliminate and allowance > self._factor_work):
            return None
        from rowmesh_peer.protocol.elimination.finish import eliminate  # it imports scipy.sparse

        # `ledger.finish` names the finish in the result. It is put back if the job goes on.
        before, ledger.finish, self._may_eliminate = ledger.finish, ELIMINATION, False
        try:
            return (yield from eliminate(sums, allowance))
        except TooCostly as refusal:
            self._may_eliminate, self._factor_work, self.advice = True, refusal.work, str(refusal)
        except AttemptFailed as failed:
            yield from sums.measure_columns()
            if ledger.unpolished:
                nonzeros = sums.count_significant(ledger.unpolished[0].x)
                # Polishing is only for a working set that has not run yet.
                self._polishing = not self._spent and nonzeros <= _FEW_TO_POLISH
                if not self._polishing:
                    return ledger.fallback
            elif ledger.best and sums.count_significant(ledger.best[0].x) > limits.MAX_WORKING_SET:
                reason = yield from explain(sums, str(failed))
                return Ending(Status.NOT_CONVERGED, f"Not solved: {reason}.")
        ledger.finish = before
        return None


def _may_lack_an_interior(sums: Sums) -> bool:
    """Whether the working set may have failed only because A x = b leaves no room inside a box.

    An interior-point method's multipliers then grow without limit. A first-order method's do not.
    """
    problem, factor = sums.job.problem, sums.ledger.factor
    in_box = problem.has_box and problem.loss.enforced and not sums.ledger.fallback
    return in_box and factor is not None and factor.condition < _WELL_CONDITIONED


def _parts(sums: Sums, evaluation: Evaluation) -> Vector:
    """Each column's part in A x, beyond that of the x nearest 0."""
    moved = evaluation.x - sums.bounds.project(np.zeros(sums.width))
    return sums.job.field.sizes(moved * sums.scales.safe_column_norms)


def working_set(sums: Sums, seed: Indices | None) -> Program[Ending]:
    """The working-set finish, which in a box of bounds borrows elimination's programs."""

    def in_box(attempt: Sums) -> Program[Ending]:
        from rowmesh_peer.protocol.elimination import at_root  # it imports scipy.sparse

        return at_root.least_penalty_in_box(attempt)

    return finish_on_working_set(sums, seed, in_box)


def eliminate_or_fail(sums: Sums) -> Program[Ending]:
    """Eliminate at any cost, as no other finish serves --keep-local, or a loss on single rows."""
    from rowmesh_peer.protocol.elimination.finish import eliminate  # it imports scipy.sparse

    ledger, problem, reasons = sums.ledger, sums.job.problem, []
    ledger.finish = ELIMINATION
    lacks_cones = problem.field is not REAL and not problem.penalty.euclidean
    try:
        if problem.loss.enforced or not lacks_cones:
            return (yield from eliminate(sums, math.inf))
    except (TooCostly, AttemptFailed) as failed:
        if ledger.fallback:
            return ledger.fallback
        reasons = [ledger.best and failure(sums.job, *ledger.best), str(failed)]
    if lacks_cones:
        reasons.append("elimination finds a complex x of least l1 norm only if no other x fits")
    why = "; ".join(filter(None, reasons)) or "no x was reached"
    last = " Under --keep-local no other finish can be tried." * sums.job.keep_local
    return Ending(Status.NOT_CONVERGED, f"Not solved: {why}.{last}")


def _is_sparse(sums: Sums) -> bool:
    return sums.scales.nonzeros <= max(_FEW_NONZEROS, _DENSE * sums.scales.rows * sums.job.columns)


def _suits_elimination(sums: Sums) -> bool:
    """Whether A is sparse, and elimination has a program for the problem."""
    problem, scales, columns = sums.job.problem, sums.scales, sums.job.columns
    if not _is_sparse(sums):
        return False
    # No penalty, or the l2 norm.
    if problem.penalty.euclidean:
        return True
    # The l1 norm of a complex x needs second-order cones, which elimination lacks. So such an x
    # must be fixed by A x = b alone, which takes at least as many rows as columns.
    solvable = problem.field is REAL or (problem.loss.enforced and scales.rows >= columns)
    # Its programs for the l1 norm need a weight above 0 on some column.
    return solvable and bool(problem.penalty.weights.any())
