"""The root's side of an elimination: it leads the sums, and gathers x at the end.

The *members*, which are the peers and the root, all run one program that finds an answer and proves
it. Each holds only its own part of x. So the root has a whole x only once it has *gathered* it,
which is the one sum whose size goes with all the columns, and not with the shared ones.
"""

import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from rowmesh_peer.arrays import Indices
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.evaluation import DualParts, Evaluation
from rowmesh_peer.numerics.problem.totals import pooled_totals
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.protocol.elimination.exchange import Concluded
from rowmesh_peer.protocol.elimination.linear.budget import Budget
from rowmesh_peer.protocol.elimination.linear.system import Position
from rowmesh_peer.protocol.elimination.member import Member, opening
from rowmesh_peer.protocol.finish.orthogonality import with_binding
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.finish.undetermined import with_undetermined
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import Status

# After so many seconds, a proved x is worth gathering at once, in case the job is cancelled.
_A_WHILE = 5.0
_NOTHING = np.zeros(0)


def eliminate(sums: Sums, work: float) -> Program[Ending]:
    """Solve by elimination, and give the job's ending, or raise AttemptFailed if nothing is proved.

    The root's ledger then has the best x that was found. Raises TooCostly if a factorisation would
    exceed the limits of size, or this much `work`.
    """
    leader = _Leader(sums, Budget(work, sums.late))
    try:
        cause = yield from leader.lead()
    except Concluded as end:
        return (yield from leader.conclude(end.ending))
    except ArithmeticError as error:
        cause = f"{error}; rescale the data"
    yield from leader.adopt_answer()
    raise AttemptFailed(cause)


class _Leader:
    """Runs the root's copy of the members' program, in step with the peers' copies."""

    def __init__(self, sums: Sums, budget: Budget) -> None:
        job, peers = sums.job, len(sums.job.peers)
        # The root is a member without rows, whose index comes after the last peer's.
        no_rows = sparse.csr_array((0, job.columns))
        rows = Rows(no_rows, _NOTHING, balanced=False, field=job.field)
        self._sums, self._began = sums, time.monotonic()
        self._member = Member(
            job, rows, Position(peers, peers, budget), sums.new_tag(), sums.factors, sums.observe
        )
        self._adopted: tuple[object, bool] = None, False  # the last answer, and if it was proved

    def lead(self) -> Program[str]:
        """Lead the members' sums until their program ends, and give the cause of its failure.

        For each sum, the root's program yields a `conclude` that turns the total into the reply.
        """
        sums, member = self._sums, self._member
        reply = opening(sums.job, sums.scales, reuse=sums.ledger.reusable)
        steps, step, sums.ledger.reusable = member.steps(reply), 0, False
        while True:
            try:
                sent = steps.send(reply) if step else next(steps)
            except StopIteration:
                return member.cause
            if self._may_be_stopped():
                yield from self.adopt_answer()
            query = q.Eliminate(member.run, step, reply, sent.values.size, sent.doubled)
            # The peers' terms come from the network, and the root adds its own.
            theirs = yield from sums.eliminate(query)
            if sent.doubled:
                total = compensated.add(sent.values.reshape(2, -1), theirs.reshape(2, -1))[0]
            else:
                total = sent.values + theirs
            reply, step = sent.conclude(total), step + 1
            if not np.isfinite(reply).all():
                raise FloatingPointError("the elimination overflowed")

    def conclude(self, ending: Ending) -> Program[Ending]:
        """The members' ending with its whole x. Their factors may then serve the next job."""
        assert ending.evaluation is not None
        whole, marked, unnamed = yield from self._gathered(ending.evaluation)
        ending, self._sums.factors.run = replace(ending, evaluation=whole), self._member.run
        if ending.status is Status.SOLVED and self._member.knows_undetermined:
            return with_undetermined(self._sums, ending, marked, unnamed)
        if ending.status is Status.INCONSISTENT and not self._sums.bounds.free:
            return with_binding(self._sums, ending, marked, unnamed)
        return ending

    def adopt_answer(self) -> Program[None]:
        """Gather the members' best x so far, if it is new, and enter it in the root's ledger."""
        theirs, ledger = self._member.ledger, self._sums.ledger
        answer, proved = theirs.unpolished or theirs.best, theirs.unpolished is not None
        if answer is None or self._adopted == (answer[0], proved):
            return
        self._adopted = answer[0], proved
        try:
            whole, _, _ = yield from self._gathered(answer[0])
        except FloatingPointError:  # a peer has broken down, and no longer has its part
            return
        self._sums.record(whole)
        if proved:
            ledger.unpolished, ledger.unpolished_by = (
                (whole, self._sums.assess(whole)),
                ledger.finish,
            )

    def _may_be_stopped(self) -> bool:
        """Whether to gather x now, because the job may be stopped before the members end it."""
        long_job = self._sums.job.timeout or time.monotonic() > self._began + _A_WHILE
        return self._sums.late() or bool(long_job and self._member.ledger.unpolished)

    def _gathered(self, evaluation: Evaluation) -> Program[tuple[Evaluation, Indices, int]]:
        """The evaluation with x on all the job's columns; and those that `Part` has `marked`.

        Last comes the number of marked columns that owners keep local.
        """
        query = q.Gather(evaluation.tag, evaluation.nu_norm)
        (unnamed,), x, marks = yield from self._sums.gather(query)
        shared = self._member.part(query)
        assert shared is not None
        whole = replace(evaluation, x=x + shared.x, g=_NOTHING, whole=True)
        whole = _with_empty_columns(self._sums.job, whole, self._member.empty)
        return whole, np.union1d(np.flatnonzero(marks), shared.marked), round(unnamed)


def _with_empty_columns(job: Job, found: Evaluation, empty: Indices) -> Evaluation:
    """Add the cost of the columns that no row touches, where their bounds keep them from 0.

    The members leave those out. They add as much to the dual bound, so the proof stands.
    """
    if job.problem.bounds.free:
        return found
    width = job.columns + job.untouched  # those come last that owners keep local
    problem = job.problem_on(width).on(np.append(empty, np.arange(job.columns, width)))
    x = problem.bounds.project(zero := np.zeros(empty.size + job.untouched))
    if problem.penalty.constant or not x.any():
        return found
    rest = problem.with_totals(replace(found, x=x, correlation=zero, g=zero), zero)
    columns = pooled_totals(problem.regulariser, [found.columns, rest.columns])
    pairs = (np.array(pair).T for pair in zip(found.duals, rest.duals, strict=True))
    duals = DualParts(*(problem.penalty.pooled_dual_part(*pair) for pair in pairs))
    return replace(found, columns=columns, duals=duals)
