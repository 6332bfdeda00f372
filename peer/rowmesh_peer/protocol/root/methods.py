"""The root's program for each method: when to look, when to finish and when to give up."""

import math
from collections.abc import Callable

import numpy as np

from rowmesh_peer.protocol.finish.attempts import persist
from rowmesh_peer.protocol.finish.explanation import explain
from rowmesh_peer.protocol.finish.fitting import fit
from rowmesh_peer.protocol.finish.least_norm import contradiction
from rowmesh_peer.protocol.finish.orthogonality import inconsistent
from rowmesh_peer.protocol.finish.sums import (
    Consensus,
    Ending,
    Program,
    Start,
    Stuck,
    Sums,
    overseen,
)
from rowmesh_peer.protocol.finish.working_set import TAKEN_WHOLE, WorkingSet
from rowmesh_peer.protocol.model.messages import WORKING_SET, Status
from rowmesh_peer.protocol.regression.program import regression
from rowmesh_peer.protocol.root.choice import Choice
from rowmesh_peer.protocol.root.objectives import Objective
from rowmesh_peer.protocol.root.reach import Reach
from rowmesh_peer.protocol.root.restarts import Restarts
from rowmesh_peer.protocol.root.settling import settled
from rowmesh_peer.protocol.root.stall import Progress

# Gossip ranks the columns well within a few rounds, and the finish needs no more of it.
_HANDOVER_ROUNDS = 4
# The flow moves little in a round, and a look at it costs as much as several.
_FLOW_ROUNDS = 16
# After a finish has failed, gossip runs this many times as long before the next try.
_RETRY_FACTOR = 16

# The rounds that a job may take when it has no --timeout.
_GOSSIP_BUDGET = 50_000
_FLOW_BUDGET = 1_000_000
# Rounds without a gain that make a stall. Gossip alone crosses long plateaus and is given time for
# them, but seldom succeeds where the finish has failed.
_GOSSIP_STRETCH = 5_000
_FAILED_FINISH_STRETCH = 500
_FLOW_STRETCH = 2_000
# Rounds without a gain after which to ask, once, whether the system has a solution at all.
_DOUBT_ROUNDS = 200


def gossip(sums: Sums, objective: Objective) -> Program[Ending]:
    scales = yield from sums.measure_scales()
    if scales.impossible and objective.enforced:
        return inconsistent(sums, (yield from sums.probe(np.zeros(sums.job.columns))))
    choice = Choice(sums, objective.penalty)
    if ending := (yield from choice.eliminate_if_quicker()):
        return ending
    stretch = _FAILED_FINISH_STRETCH if sums.job.finish else _GOSSIP_STRETCH
    progress = Progress(sums, stretch, _GOSSIP_BUDGET)
    ranking = sums.job.columns > TAKEN_WHOLE or not sums.job.finish
    rounds = _HANDOVER_ROUNDS if ranking else 1
    handover = rounds if sums.job.finish else math.inf
    advice = "try it without --no-finish"
    yield from objective.prepare(sums)
    restarts = Restarts(objective.step_size(scales))
    yield restarts.resume()
    while True:
        yield from progress.wait(rounds, 0.05)
        if progress.rounds >= handover:
            sums.stage = "finish"
            try:
                seed = (yield from sums.survey()) if ranking else None
                return (yield from overseen(_finish(sums, objective, seed), choice.offer))
            except Stuck as stuck:
                if ending := (yield from choice.eliminate_instead()) or sums.reserve:
                    return ending
                advice = "; ".join(filter(None, [(yield from _why(sums, stuck)), choice.advice]))
                # Gossip cannot prove what rounding has barred, and crawls on large sparse systems.
                if not stuck.final or (choice.advice and not choice.small):
                    return Ending(Status.NOT_CONVERGED, f"Not solved: {advice}.")
                handover = _RETRY_FACTOR * progress.rounds
            yield restarts.resume()
        sums.stage = "gossip"
        consensus = yield from sums.survey()
        if restart := restarts.review(consensus.motion, gaining=progress.gaining):
            yield restart
        outcome = yield from _check(sums, objective, consensus, progress)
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
    stretch = max(_FLOW_STRETCH, coupled / ((job.delta or job.delta_bar / 100) * job.step))
    progress = Progress(sums, min(stretch, _FLOW_BUDGET), _FLOW_BUDGET, by_value=True)
    advice = "lower δ (--delta), which may be too large" if coupled else "try another --step"
    yield Start(1.0)
    while True:
        yield from progress.wait(_FLOW_ROUNDS, 0.03)
        sums.stage = "flow"
        outcome = yield from _check(sums, objective, (yield from sums.survey()), progress)
        if isinstance(outcome, str):
            return Ending(Status.NOT_CONVERGED, f"{outcome}: {advice}, or use --method gossip.")
        if outcome is not None:
            return outcome


def private(sums: Sums, objective: Objective) -> Program[Ending]:
    """The finish from cold, with every sum masked. There is nothing to fall back on."""
    yield from sums.agree_on_masks()
    if sums.job.model is None:
        return (yield from _from_cold(sums, objective))
    return (yield from regression(sums, sums.job.model, lambda: _from_cold(sums, objective)))


def _from_cold(sums: Sums, objective: Objective) -> Program[Ending]:
    yield from sums.measure_scales()
    try:
        reach = Reach(sums, objective.penalty)
        return (yield from overseen(_finish(sums, objective, None), reach.guard))
    except Stuck as stuck:
        if sums.reserve and sums.job.model is None:
            return sums.reserve
        why = yield from _why(sums, stuck)
        return Ending(Status.NOT_CONVERGED, f"The method private cannot solve this: {why}.")


def _why(sums: Sums, stuck: Stuck) -> Program[str]:
    return str(stuck) if stuck.final else (yield from explain(sums, str(stuck)))


PROGRAMS: dict[str, Callable[[Sums, Objective], Program[Ending]]] = {
    "gossip": gossip,
    "flow": flow,
    "private": private,
}


def _finish(sums: Sums, objective: Objective, seed: Consensus | None) -> Program[Ending]:
    sums.finish = WORKING_SET
    return persist(sums, lambda careful: objective.finish(sums, seed, careful), objective.enforced)


def _check(
    sums: Sums, objective: Objective, consensus: Consensus, progress: Progress
) -> Program[Ending | str | None]:
    """Put the peers' mean to the proof. A text is a reason to give up."""
    evaluation = yield from sums.probe(objective.estimate(consensus), base=consensus.tag)
    if sums.job.method == "flow":
        evaluation = yield from settled(sums, evaluation)
    if (ending := (yield from objective.conclude(sums, evaluation))) is not None:
        return ending
    reason = progress.halt(sums.assess(evaluation))
    doubtful = reason or progress.fruitless > _DOUBT_ROUNDS
    if doubtful and (objective.enforced or sums.job.sigma) and not progress.diagnosed:
        progress.diagnosed = True
        return (yield from _diagnose(sums)) or reason
    return reason


def _diagnose(sums: Sums) -> Program[Ending | None]:
    """Find out whether a job gains nothing because its system has no solution."""
    sums.stage = "diagnosis"
    try:
        if not sums.job.nonnegative:
            return (yield from contradiction(sums, False))
        work = WorkingSet(sums, np.inf)
        evaluation = yield from sums.probe(np.zeros(sums.job.columns))
        yield from work.grow(work.best(evaluation.gradient, -np.inf))
        fitted = yield from fit(sums, work, evaluation, careful=True)
        return fitted if isinstance(fitted, Ending) else None
    except (Stuck, FloatingPointError):
        return None
