"""The root's program for each method: when to look, when to finish and when to give up."""

import math
from collections.abc import Callable

import numpy as np

from rowmesh_peer.numerics.certificate import Assessment
from rowmesh_peer.protocol.finish import solved
from rowmesh_peer.protocol.fitting import fit, inconsistent
from rowmesh_peer.protocol.least_norm import contradiction
from rowmesh_peer.protocol.messages import Status
from rowmesh_peer.protocol.objectives import Objective
from rowmesh_peer.protocol.sums import Consensus, Ending, Program, Start, Stuck, Sums, Wait
from rowmesh_peer.protocol.working_set import WorkingSet

# Gossip ranks the columns well within a few rounds, and the finish needs no more of it.
_HANDOVER_ROUNDS = 4
# After a finish has failed, gossip runs this many times as long before the next try.
_RETRY_FACTOR = 16

# The rounds that a job may take when it has no --timeout.
_GOSSIP_BUDGET = 50_000
_FLOW_BUDGET = 1_000_000
# A job has stalled after this many rounds, and half of its whole run, without a real gain.
_GOSSIP_STRETCH = 500
_FLOW_STRETCH = 2_000


class Progress:
    """Counts rounds, and tells when more of them are of no use."""

    def __init__(self, sums: Sums, stretch: float, budget: int) -> None:
        self._sums, self._stretch = sums, stretch
        self._budget = budget if sums.job.timeout is None else math.inf
        self.rounds = self._gained = self._disturbances = 0
        self._marks = [math.inf, math.inf]

    def wait(self, least: int, share: float) -> Program[None]:
        """Look less and less often, at a cost in lateness of `share` of the run."""
        self.rounds += yield Wait(max(least, int(share * self.rounds)))

    def halt(self, assessment: Assessment) -> str | None:
        """Why to stop now, if there is a reason."""
        if self._disturbances != self._sums.disturbances:  # an outage sets the estimates back
            self._disturbances, self._marks = self._sums.disturbances, [math.inf, math.inf]
        for index, figure in enumerate((assessment.residual, assessment.gap)):
            if figure < 0.9 * self._marks[index] and self._marks[index] > self._sums.job.tol:
                self._marks[index], self._gained = figure, self.rounds
        if self.rounds - self._gained > max(self._stretch, self._gained):
            return f"Progress stalled after {self.rounds:,} rounds"
        if self.rounds >= self._budget:
            return f"The budget of {self._budget:,} rounds, which --timeout replaces, is spent"
        return None


def gossip(sums: Sums, objective: Objective) -> Program[Ending]:
    scales = yield from sums.measure_scales()
    if scales.impossible and objective.enforced:
        return inconsistent(sums, (yield from sums.probe(np.zeros(sums.job.columns))))
    progress = Progress(sums, _GOSSIP_STRETCH, _GOSSIP_BUDGET)
    handover = _HANDOVER_ROUNDS if sums.job.finish else math.inf
    advice = "try it without --no-finish"
    yield Start(objective.stride(scales))
    while True:
        yield from progress.wait(_HANDOVER_ROUNDS, 0.05)
        if progress.rounds >= handover:
            sums.stage = "finish"
            try:
                return (yield from _finish(sums, objective, (yield from sums.survey())))
            except Stuck as stuck:
                advice, handover = str(stuck), _RETRY_FACTOR * progress.rounds
            yield Start(objective.stride(scales))
        outcome = yield from _check(sums, objective, "gossip", progress)
        if isinstance(outcome, str):
            return Ending(Status.NOT_CONVERGED, f"{outcome}: {advice}.")
        if outcome is not None:
            return outcome


def flow(sums: Sums, objective: Objective) -> Program[Ending]:
    job, scales = sums.job, (yield from sums.measure_scales())
    if scales.impossible:
        return inconsistent(sums, (yield from sums.probe(np.zeros(job.columns))))
    coupled = job.objective == "l1" and len(job.peers) > 1
    # The norm falls at a rate of about δ, so a gain takes about 1 / δ to show.
    stretch = max(_FLOW_STRETCH, coupled / (job.delta * job.step))
    progress = Progress(sums, min(stretch, _FLOW_BUDGET), _FLOW_BUDGET)
    advice = "lower δ (--delta), which may be too large" if coupled else "try another --step"
    yield Start(1.0)
    while True:
        yield from progress.wait(4, 0.01)
        outcome = yield from _check(sums, objective, "flow", progress)
        if isinstance(outcome, str):
            return Ending(Status.NOT_CONVERGED, f"{outcome}: {advice}, or use --method gossip.")
        if outcome is not None:
            return outcome


def private(sums: Sums, objective: Objective) -> Program[Ending]:
    """The finish from cold, with every sum masked. There is nothing to fall back on."""
    yield from sums.agree_on_masks()
    yield from sums.measure_scales()
    try:
        return (yield from _finish(sums, objective, None))
    except Stuck as stuck:
        return Ending(Status.NOT_CONVERGED, f"The method private cannot solve this: {stuck}.")


PROGRAMS: dict[str, Callable[[Sums, Objective], Program[Ending]]] = {
    "gossip": gossip,
    "flow": flow,
    "private": private,
}


def _finish(sums: Sums, objective: Objective, seed: Consensus | None) -> Program[Ending]:
    """The finish; and if it fails, once more with every precaution against rounding."""
    try:
        return (yield from objective.finish(sums, seed, False))
    except Stuck as stuck:
        if stuck.final:
            raise
    except FloatingPointError:
        pass
    try:
        return (yield from objective.finish(sums, seed, True))
    except FloatingPointError as error:
        raise Stuck(f"{error}; rescale the data") from error


def _check(
    sums: Sums, objective: Objective, stage: str, progress: Progress
) -> Program[Ending | str | None]:
    """Put the peers' mean to the certificate. A text is a reason to give up."""
    sums.stage = stage
    consensus = yield from sums.survey()
    reading = yield from sums.probe(consensus.x, base=consensus.tag)
    if (yield from sums.certifies(reading)):
        return solved(reading)
    reason = progress.halt(sums.assess(reading))
    if reason and objective.enforced:
        return (yield from _diagnose(sums)) or reason
    return reason


def _diagnose(sums: Sums) -> Program[Ending | None]:
    """Find out whether a job has stalled because its system has no solution."""
    sums.stage = "diagnosis"
    try:
        if not sums.job.nonnegative:
            return (yield from contradiction(sums, False))
        work = WorkingSet(sums, np.inf)
        reading = yield from sums.probe(np.zeros(sums.job.columns))
        yield from work.grow(work.best(reading.gradient, -np.inf))
        fitted = yield from fit(sums, work, reading, careful=True)
        return fitted if isinstance(fitted, Ending) else None
    except (Stuck, FloatingPointError):
        return None
