"""The root's side of an elimination: it leads the sums, and puts each proposal to the proof.

The *members*, which are the peers and the root, all run one program that proposes answers. To
*probe* an x is to measure its residual r and Aᵀν by a sum, where `base` names multipliers ν that
the peers keep, or is 0 for none. Those of the latest proposal are kept under the run's number. A
`precise` probe is in double-double arithmetic. A probe gives an `Evaluation`, whose `g` is Aᵀν.

`sums.assess` turns that into a relative `residual`, a relative duality `gap`, and the `error` that
must be within the tolerance. `sums.certifies` is the whole proof, which also tests single rows.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.protocol.elimination.budget import Budget
from rowmesh_peer.protocol.elimination.exchange import Claim, FailedTest, Proposal
from rowmesh_peer.protocol.elimination.programs import program
from rowmesh_peer.protocol.elimination.system import Position, System
from rowmesh_peer.protocol.finish.attempts import remeasure_best
from rowmesh_peer.protocol.finish.least_norm import solved_fit
from rowmesh_peer.protocol.finish.orthogonality import (
    Independent,
    bound_range_part,
    distance_to_orthogonal,
    null_level,
    refute,
)
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Attempt, Sums
from rowmesh_peer.protocol.model import queries as q

# The empty reply, which tells the members that the root wants nothing more of a proposal.
_GO_ON = np.zeros(0)
# The rounding in a gap's own measurement may be this many times its estimate.
_ROUNDING_MARGIN = 30.0
_BORDERLINE = (
    "even the best fit leaves a residual of {:.1e}, too much for some rows to be met and too "
    "little to prove a contradiction (--objective least-squares gives that fit)"
)


def eliminate(sums: Sums, work: float) -> Program[Ending]:
    """Solve by elimination, and give the job's ending, or raise AttemptFailed if nothing is proved.

    Raises TooCostly if a factorisation would exceed the limits of size, or this much `work`.
    """
    try:
        return (yield from _Leader(sums, Budget(work, sums.late)).lead())
    except ArithmeticError as error:
        raise AttemptFailed(f"{error}; rescale the data") from error


class _Leader:
    """Runs the root's copy of the members' program, in step with the peers' copies."""

    def __init__(self, sums: Sums, budget: Budget) -> None:
        job, peers = sums.job, len(sums.job.peers)
        # The root is a member without rows, whose index comes after the last peer's.
        no_rows = Rows(np.zeros((0, job.columns)), np.zeros(0), balanced=False)
        self._steps = program(System(no_rows, Position(peers, peers, budget)), job)
        # `_run` is the number that names this elimination, and `_step` counts its sums.
        self._sums, self._run, self._step = sums, sums.new_tag(), 0
        self._cause = ""  # what to tell the user if nothing is proved; empty if it is not known

    def lead(self) -> Program[Ending]:
        """Test each proposal as what it claims to be, until one ends the job or none is left.

        A claimed optimum that does not end it is answered with Aᵀν and the test that it failed. At
        the end, the best x so far may be measured once more, in double-double.
        """
        reply = _GO_ON
        while (proposal := (yield from self._next_proposal(reply))) is not None:
            if proposal.claim in (Claim.OPTIMUM, Claim.UNPOLISHED):
                evaluation = yield from self._measure(proposal)
                failed = yield from self._judge(evaluation)
                if proposal.claim is Claim.OPTIMUM and not failed:
                    return solved(evaluation)
                reply = np.append(evaluation.g, failed)
                continue
            test = self._contradiction if proposal.claim is Claim.CONTRADICTION else self._best_fit
            if ending := (yield from test(proposal)):
                return ending
            reply = _GO_ON
            self._become_lenient()
        if ending := (yield from remeasure_best(self._sums, lenient=self._sums.attempt.lenient)):
            return ending
        raise AttemptFailed(self._cause)

    def _become_lenient(self) -> None:
        """From now on, add the rounding of ‖a_k‖‖x‖ to each row's bound tol (|a_k|·|x| + |b_k|).

        That allowance could hide a contradiction, so it waits until an x has passed without it, or
        a least-squares fit has been tested.
        """
        self._sums = self._sums.under(Attempt(lenient=True))

    def _measure(self, proposal: Proposal) -> Program[Evaluation]:
        """Probe a proposed optimum, in double-double if the rounding of the probe may matter."""
        sums, problem = self._sums, self._sums.job.problem
        x, base = problem.bounds.project(proposal.values), 0
        if proposal.multipliers is not None:
            base = self._run
        # Only double-double can show that Aᵀν is 0 on a column whose weight is 0.
        precise = problem.regulariser.has_unpenalised_columns
        evaluation = yield from sums.probe(x, base=base, precise=precise)
        gap = sums.assess(evaluation).gap
        if base and not precise and gap > sums.job.tol:
            # The part of the gap that is an allowance for rounding in double precision.
            rounding = (
                gap - sums.assess(replace(evaluation, roundoff=compensated.RELATIVE_ERROR)).gap
            )
            if gap <= sums.job.tol + _ROUNDING_MARGIN * rounding:
                return (yield from sums.probe(x, base=base, precise=True))
        return evaluation

    def _judge(self, evaluation: Evaluation) -> Program[FailedTest]:
        """The test that a proposed optimum fails, or NONE. One that passes is kept as a fallback.

        ROWS means that the residual and the gap are within the tolerance, but a single row is not.
        """
        sums = self._sums
        if (yield from sums.certifies(evaluation)):
            sums.keep_unpolished(evaluation)
            self._become_lenient()
            return FailedTest.NONE
        if (found := sums.assess(evaluation)).error <= sums.job.tol:
            return FailedTest.ROWS
        return FailedTest.GAP if found.gap >= found.error else FailedTest.RESIDUAL

    def _contradiction(self, proposal: Proposal) -> Program[Ending | None]:
        """The ending `inconsistent`, if the residual of this best fit is Farkas's proof; or None.

        A fit that meets all the equations is not tried. If its residual is within the tolerance yet
        above rounding, that is noted as the cause to report should the job fail; but not under a
        noise bound ‖r‖ ≤ σ (`loss.radius`), where rows need not be met.
        """
        sums = self._sums
        fit = yield from sums.probe(proposal.values)
        residual = sums.assess(fit).residual
        # `unmet_rows` counts the rows with |r_k| > tol (|a_k|·|x| + |b_k|).
        if residual <= sums.job.tol and not fit.unmet_rows:
            return None
        # `refute` refines the residual into a ν with Aᵀν = 0, and gives an Ending if that is proof.
        proof = yield from refute(sums, fit, partial(self._inverse, fit))
        above_rounding = fit.scaled_residual > sums.scales.rounding(fit.x)
        if residual <= sums.job.tol and above_rounding and not sums.job.problem.loss.radius:
            self._cause = _BORDERLINE.format(residual)
        return proof if isinstance(proof, Ending) else None

    def _best_fit(self, proposal: Proposal) -> Program[Ending | None]:
        """The ending `solved`, if this x is proved to be a least-squares fit; or None.

        The proof bounds the part of r in the range of A, which is what a better x could remove.
        `proposal.independent` says that the members found the columns off a bound independent. With
        no bounds, the rank to report is then the number of nonempty columns, which `free` marks.
        """
        sums, x, bounds = self._sums, proposal.values, self._sums.job.problem.bounds
        evaluation = yield from self._with_range_part(x)
        passed, free = (yield from sums.certifies(evaluation)), sums.scales.column_norms > 0
        if not passed and proposal.independent:
            # Known independence gives a second proof, which does not need each entry of Aᵀr to
            # cancel against its own terms. That fails where entries of r are below their rounding.
            inverse = Independent(self._solve, free & ~bounds.active(x))
            evaluation = yield from bound_range_part(sums, evaluation, inverse)
            passed = yield from sums.certifies(evaluation)
        rank = int(free.sum()) if proposal.independent and bounds.free else None
        return solved_fit(sums, evaluation, rank) if passed else None

    def _with_range_part(self, x: Vector) -> Program[Evaluation]:
        """Evaluate x, with a bound `range_part` on the norm of r's projection on the range of A.

        If the members' own residual ν is proved within some distance of a vector orthogonal to that
        range, the bound is ‖r − ν‖ (`nu_distance`) plus that distance, or ‖r‖ if that is less.
        Otherwise `bound_range_part` refines a new ν.
        """
        sums = self._sums
        found = yield from sums.probe(x, base=self._run, precise=True)
        inverse = partial(self._inverse, found)
        if (distance := (yield from distance_to_orthogonal(sums, found, inverse))) is None:
            return (yield from bound_range_part(sums, found, inverse))
        part = min(found.nu_distance + distance, found.residual)
        return sums.record(replace(found, range_part=part))

    def _inverse(self, fit: Evaluation, v: Vector) -> Program[Vector]:
        """A z with AᵀA z = v; or 0 if v is no more than the rounding in Aᵀr for this fit.

        Solving for such a v would only magnify its part in the null space.
        """
        # The proof takes |a_jᵀr| ≤ null_level ‖a_j‖‖r‖ for rounding. A quarter of that leaves a
        # margin. Both norms are of the rows as the peers have scaled them.
        level = null_level(self._sums) / 4 * fit.scaled_residual
        if (np.abs(v) <= level * self._sums.scales.column_norms).all():
            return np.zeros_like(v)
        return (yield from self._solve(v))

    def _solve(self, v: Vector) -> Program[Vector]:
        """Have the members, which have just proposed a fit, find a z with AᵀA z = v."""
        correction = yield from self._next_proposal(v)
        assert correction is not None
        return correction.values

    def _next_proposal(self, reply: Vector) -> Program[Proposal | None]:
        """Send the members `reply`, and lead their sums until they make the next proposal.

        It is given with all members' entries added up. None means that the program has ended. For
        any other sum, the root's program yields a `conclude` that turns the total into the reply.
        """
        while True:
            try:
                sent = self._steps.send(reply) if self._step else next(self._steps)
            except StopIteration:
                return None
            query = q.Eliminate(self._run, self._step, reply, sent.values.size)
            # The peers' terms come from the network, and the root adds its own.
            total = sent.values + (yield from self._sums.eliminate(query))
            self._step += 1
            if isinstance(sent, Proposal):
                return replace(sent, values=total)
            reply = sent.conclude(total)
            if not np.isfinite(reply).all():
                raise FloatingPointError("the elimination overflowed")
