"""The root's side of an elimination: it leads the sums, and puts each proposal to the proof."""

from dataclasses import replace
from functools import partial

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.certificate import Evaluation
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.protocol.elimination.budget import Budget
from rowmesh_peer.protocol.elimination.exchange import Claim, Finding, Proposal
from rowmesh_peer.protocol.elimination.programs import program
from rowmesh_peer.protocol.elimination.system import Seat, System
from rowmesh_peer.protocol.finish.attempts import second_look
from rowmesh_peer.protocol.finish.fitting import rounding
from rowmesh_peer.protocol.finish.least_norm import fitted
from rowmesh_peer.protocol.finish.orthogonality import (
    Independent,
    measure_gain,
    null_level,
    refute,
    verify,
)
from rowmesh_peer.protocol.finish.sums import Ending, Program, Stuck, Sums, solved
from rowmesh_peer.protocol.model import queries as q

_GO_ON = np.zeros(0)
# The rounding in a gap's own measurement may be this many times its estimate.
_BLUR_MARGIN = 30.0
_BORDERLINE = (
    "even the best fit leaves a residual of {:.1e}, too much for some rows to be met and too "
    "little to prove a contradiction (--objective least-squares gives that fit)"
)


def eliminate(sums: Sums, seconds: float) -> Program[Ending]:
    """Raises TooCostly if a factor is beyond the limits or would take longer than `seconds`."""
    care = sums.precise, sums.lenient
    sums.precise = sums.lenient = False
    try:
        return (yield from _Leader(sums, Budget(seconds, sums.late)).lead())
    except ArithmeticError as error:
        raise Stuck(f"{error}; rescale the data") from error
    finally:
        sums.precise, sums.lenient = care


class _Leader:
    def __init__(self, sums: Sums, budget: Budget) -> None:
        job, peers = sums.job, len(sums.job.peers)
        none = Rows(np.zeros((0, job.columns)), np.zeros(0), balanced=False)
        self._steps = program(System(none, Seat(peers, peers, budget)), job)
        self._sums, self._run, self._step = sums, sums.new_tag(), 0
        self._cause = ""

    def lead(self) -> Program[Ending]:
        sums, reply = self._sums, _GO_ON
        while (proposal := (yield from self._next(reply))) is not None:
            reply = _GO_ON
            if proposal.claim is Claim.CONTRADICTION:
                if proof := (yield from self._contradiction(proposal.values)):
                    return proof
                sums.lenient = True  # so rounding elsewhere in x may now excuse a row
            elif proposal.claim is Claim.BEST_FIT:
                if ending := (yield from self._best_fit(proposal)):
                    return ending
                sums.lenient = True  # least squares has no contradiction to hide
            else:
                evaluation = yield from self._measure(proposal)
                polished = proposal.claim is Claim.OPTIMUM
                failed = yield from self._judge(evaluation)
                if polished and not failed:
                    return solved(evaluation)
                reply = np.append(evaluation.g, failed)
        if ending := (yield from second_look(sums, lenient=sums.lenient)):
            return ending
        raise Stuck(self._cause)

    def _measure(self, proposal: Proposal) -> Program[Evaluation]:
        """Probe a proposed optimum, in double-double if the rounding of the probe may matter."""
        sums, x = self._sums, proposal.values
        x = np.maximum(x, 0.0) if sums.job.nonnegative else x
        base = 0 if proposal.multipliers is None else self._run
        free = sums.job.weights is not None and not sums.job.weights.all()
        evaluation = yield from sums.probe(x, base=base, precise=free)
        gap = sums.assess(evaluation).gap
        if base and not free and gap > sums.job.tol:
            blur = gap - sums.assess(replace(evaluation, noise=compensated.NOISE)).gap
            if gap <= sums.job.tol + _BLUR_MARGIN * blur:
                return (yield from sums.probe(x, base=base, precise=True))
        return evaluation

    def _judge(self, evaluation: Evaluation) -> Program[Finding]:
        """An x that passes is kept as the answer."""
        sums, tol = self._sums, self._sums.job.tol
        if (yield from sums.certifies(evaluation)):
            # This x meets every row, so there is no contradiction for the rounding term to hide.
            sums.keep(evaluation)
            sums.lenient = True
            return Finding.NONE
        if (found := sums.assess(evaluation)).error <= tol:
            return Finding.ROWS
        return Finding.GAP if found.gap >= found.error else Finding.RESIDUAL

    def _contradiction(self, x: Vector) -> Program[Ending | None]:
        """`inconsistent`, if the residual of this best fit is Farkas's proof."""
        sums = self._sums
        fit = yield from sums.probe(x)
        met = sums.assess(fit).residual <= sums.job.tol
        if met and not fit.unmet:
            return None
        proof = yield from refute(sums, fit, partial(self._inverse, fit))
        if met and not sums.job.sigma and fit.scaled_residual > rounding(sums, x):
            self._cause = _BORDERLINE.format(sums.assess(fit).residual)
        return proof if isinstance(proof, Ending) else None

    def _best_fit(self, proposal: Proposal) -> Program[Ending | None]:
        sums, x = self._sums, proposal.values
        evaluation = yield from self._with_gain(x)
        passed, free = (yield from sums.certifies(evaluation)), sums.scales.columns > 0
        if not passed and proposal.independent:  # the residual may fade below its own rounding
            free &= (x != 0) | (not sums.job.nonnegative)
            evaluation = yield from measure_gain(sums, evaluation, Independent(self._solve, free))
            passed = yield from sums.certifies(evaluation)
        known = proposal.independent and not sums.job.nonnegative
        return fitted(sums, evaluation, int(free.sum()) if known else None) if passed else None

    def _with_gain(self, x: Vector) -> Program[Evaluation]:
        """The members' residual is often orthogonal enough as it is."""
        sums = self._sums
        found = yield from sums.probe(x, base=self._run, precise=True)
        inverse = partial(self._inverse, found)
        if (doubt := (yield from verify(sums, found, inverse, 0.0))) is None:
            return (yield from measure_gain(sums, found, inverse))
        return sums.record(replace(found, gain=min(found.departure + doubt, found.residual)))

    def _inverse(self, fit: Evaluation, v: Vector) -> Program[Vector]:
        """A v that is no more than rounding beside the residual would only stir the null space."""
        level = null_level(self._sums) / 4 * fit.scaled_residual
        if (np.abs(v) <= level * self._sums.scales.columns).all():
            return np.zeros_like(v)
        return (yield from self._solve(v))

    def _solve(self, v: Vector) -> Program[Vector]:
        correction = yield from self._next(v)
        assert correction is not None
        return correction.values

    def _next(self, reply: Vector) -> Program[Proposal | None]:
        """Take all members on to the next proposal, and give it with everyone's entries."""
        while True:
            try:
                sent = self._steps.send(reply) if self._step else next(self._steps)
            except StopIteration:
                return None
            query = q.Eliminate(self._run, self._step, reply, sent.values.size)
            total = sent.values + (yield from self._sums.eliminate(query))
            self._step += 1
            if isinstance(sent, Proposal):
                return replace(sent, values=total)
            reply = sent.conclude(total)
            if not np.isfinite(reply).all():
                raise FloatingPointError("the elimination overflowed")
