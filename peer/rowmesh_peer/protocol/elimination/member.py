"""One member of an elimination, a peer or the root: it runs the program a step for each sum."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import Refusal, WireError
from rowmesh_peer.numerics.evaluation import Assessment, Evaluation, Scales
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.protocol.aggregation.reduction import INCARNATION_MODULUS
from rowmesh_peer.protocol.elimination.exchange import Concluded, Steps
from rowmesh_peer.protocol.elimination.linear.dense import DenseSystem, suits_dense
from rowmesh_peer.protocol.elimination.linear.sparse import SparseSystem
from rowmesh_peer.protocol.elimination.linear.system import Position
from rowmesh_peer.protocol.elimination.measuring import MemberSums
from rowmesh_peer.protocol.elimination.programs import program
from rowmesh_peer.protocol.elimination.proof import Prover
from rowmesh_peer.protocol.finish.evaluating import Evaluator
from rowmesh_peer.protocol.finish.orthogonality import binding
from rowmesh_peer.protocol.finish.sums import Ledger
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.kept import Factors

# The members' tags are the run's number plus multiples of this. The root's own count up by 1.
_TAG_STRIDE = 1 << 32


@dataclass(frozen=True, eq=False)
class Part:
    """A member's part of an answer, on all the columns of its rows and with 0 on the others'."""

    x: Vector
    # Of the columns that it counts, those on which other x fit as well; or where x lies on bounds,
    # those whose bounds take part if the multipliers are Farkas's proof.
    marked: Indices
    multipliers: Vector


def opening(job: Job, scales: Scales, *, reuse: bool) -> Vector:
    """The root's first reply: whether to use kept factors, or dense ones; ‖b‖; and ‖S b‖.

    Other problems than those of a loss on single rows leave dense rows to the working set.
    """
    dense = job.problem.has_row_loss and not job.keep_local
    dense = dense and suits_dense(scales.rows, job.columns, scales.nonzeros, len(job.peers))
    return np.array([reuse, dense, scales.b_norm, scales.working_b], np.float64)


class Member:
    """Runs this member's copy of the program for the elimination numbered `run`.

    `steps` is a generator that yields its term of each network-wide sum. `kept` holds the factors
    of an earlier job, and gets those of this one. `observe` is shown each x that is measured.
    """

    def __init__(
        self,
        job: Job,
        rows: Rows,
        position: Position,
        run: int,
        kept: Factors,
        observe: Callable[[Evaluation, Assessment, str], None] = lambda *_: None,
    ) -> None:
        self._job, self._rows, self._position, self.run = job, rows, position, run
        self._kept, self._observe = kept, observe
        self.ledger, self.cause = Ledger(), ""
        self._sums: MemberSums | None = None  # once the columns are known
        self._steps: Steps[None] | None = None
        self._step = -1  # the latest step asked for; they count from 0
        self._answer: q.Parts = ()  # the term for that step; empty if computing it raised

    def steps(self, first_reply: Vector) -> Steps[None]:
        """The program, given the root's `opening`. It raises `Concluded` if it ends the job."""
        job, (reuse, dense, b_norm, working_b) = self._job, first_reply.tolist()
        system, self._kept.run = self._kept.system, 0
        if reuse:
            system.take_new_b(self._rows.b, self._position)
        else:
            if dense and job.keep_local:
                raise Refusal("the root asked to share all columns, in a job under --keep-local")
            kind = DenseSystem if dense else SparseSystem
            self._kept.system = system = kind(self._rows, self._position, job.columns)
            enforced, any_x = job.problem.loss.enforced, job.problem.takes_any_solution
            yield from system.plan(soft=not enforced, soft_unless_wide=any_x)
        # The root marks its factors only at the end. Rows rescaled for a retry suit no other job.
        if not self._position.is_root and self._rows.units is None:
            self._kept.run = self.run
        # Only gossip reads the other figures.
        norms = np.sqrt(system.column_squares)
        self.ledger.scales = Scales(system.height, b_norm, working_b, norms, 1.0, 1.0, 0)
        tags, problem = itertools.count(self.run, _TAG_STRIDE), job.problem_on(system.width)
        next(tags)
        self._sums = MemberSums(
            job,
            lambda: next(tags) % INCARNATION_MODULUS or 1,
            self._observe,
            poll=lambda: None,
            late=lambda: False,
            ledger=self.ledger,
            system=system,
            problem=problem.on(system.columns),
            evaluator=Evaluator(job, entropy=bytes),
        )
        system.judge = prover = Prover(self._sums)
        yield from program(system, problem, job.tol)
        self.cause = prover.cause
        yield from prover.best_again()

    def part(self, query: q.Gather) -> Part | None:
        """This member's part of the x that was measured under a tag, unless it is forgotten."""
        tag = query.tag
        if self._sums is None or (multipliers := self._sums.evaluator.multipliers(tag)) is None:
            return None
        system, x = self._sums.system, np.zeros(self._rows.width)
        counted = system.columns[system.mine]
        (found, g), bounds = self._sums.points[tag], self._job.problem_on(x.size).bounds
        # The root answers for the columns that no row touches.
        x[system.empty] = bounds.project(x)[system.empty]
        x[counted] = found[system.mine]
        if not bounds.free:
            return Part(
                x, counted[binding(self._sums, found, g, query.nu_norm)[system.mine]], multipliers
            )
        loose = system.undetermined[system.mine] if system.undetermined is not None else slice(0)
        return Part(x, np.append(counted[loose], system.empty), multipliers)

    @property
    def empty(self) -> Indices:
        """At the root, once an x has been measured: the columns that no row touches."""
        assert self._sums is not None
        return self._sums.system.empty

    @property
    def knows_undetermined(self) -> bool:
        """Whether the members have found out which unknowns A leaves undetermined."""
        found = self._sums is not None and self._sums.system.undetermined is not None
        return found and self._job.problem.takes_any_solution

    def answer(self, query: q.Eliminate) -> q.Parts | None:
        """Return a peer's term for a step: the same again if repeated, and None if out of turn.

        The term is 1 if the arithmetic broke down and else 0, followed by the step's values.
        """
        if query.step == 0 and self._steps is None:
            if query.reply.size != 4:
                raise WireError("an elimination opens with the wrong length")
            if query.reply[0] and not self._kept.run:  # it has restarted since it was asked
                return None
            self._steps = self.steps(query.reply)
        if query.step == self._step + 1:
            self._step, self._answer = query.step, ()
            # After a breakdown, the term is the flag 1 with zeros of the length asked for.
            self._answer = self._advance(query) or (np.ones(1), np.zeros(query.size))
        return self._answer if query.step == self._step and self._answer else None

    def _advance(self, query: q.Eliminate) -> q.Parts | None:
        """Resume the program with the root's reply, and return its next term, in `answer`'s form.

        None means that the arithmetic broke down, which leaves the root free to try another method.
        """
        assert self._steps is not None
        try:
            sent = self._steps.send(query.reply) if query.step else next(self._steps)
        except ArithmeticError:
            return None
        except (StopIteration, Concluded):
            raise WireError("an elimination was asked to go on past its end") from None
        if (sent.values.size, sent.doubled) != (query.size, query.doubled):
            raise WireError("a step of an elimination has the wrong length")
        return (np.zeros(1), sent.values) if np.isfinite(sent.values).all() else None
