"""The root's program for each method: when to check, when to finish and when to give up.

Gossip (ADMM) and the flow (the paper's differential equation) are iterations between neighbours.
The root, the peer that leads the job, checks the mean of their estimates from time to time. A
*finish* gets the exact x: on a working set of columns at the root, by sparse elimination on all
peers, or by a first-order method. A *gain* is a clear fall in the residual or the duality gap.

`sums` takes sums over all peers. They pause gossip, unless the `stage` is changed from "finish", as
it is in the copy called `looking`. A `survey` gives the mean of the peers' estimates. The ledger's
`fallback` is None, or the ending `solved` with an x that is proved but lacks its exact zeros. A
`final` failure of a finish is one that no retry can mend, such as passing a limit of size.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import Indices
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.protocol.finish.explanation import explain
from rowmesh_peer.protocol.finish.orthogonality import inconsistent
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, Start
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.finish.working_set import TAKEN_WHOLE, WorkingSet
from rowmesh_peer.protocol.model.messages import Status
from rowmesh_peer.protocol.regression.cohort import describe
from rowmesh_peer.protocol.regression.program import regression
from rowmesh_peer.protocol.root import consensus
from rowmesh_peer.protocol.root.choice import Choice, eliminate_or_fail
from rowmesh_peer.protocol.root.consensus import MeanProver
from rowmesh_peer.protocol.root.restarts import Restarts
from rowmesh_peer.protocol.root.stall import Progress

# Gossip ranks the columns well within a few rounds, and the finish needs no more of it.
_HANDOVER_ROUNDS = 4
# The flow moves little in a round, and a check costs as much as several.
_FLOW_ROUNDS = 16

# The rounds that a job may take when it has no --timeout.
_GOSSIP_BUDGET = 50_000
_FLOW_BUDGET = 1_000_000
# Rounds without a gain that make a stall. Gossip crosses long plateaus, and is given time for them.
_GOSSIP_STRETCH = 5_000
_FLOW_STRETCH = 2_000
# Rounds without a gain after which to ask, once, whether the system has a solution at all.
_DIAGNOSIS_ROUNDS = 200


def gossip(sums: Sums) -> Program[Ending]:
    """The default method: a finish, for which gossip may first rank the columns.

    Elimination goes first if it is the quicker, and a large dense system or an operator gets no
    ranking. Otherwise gossip runs for a few rounds, and hands over. It goes on only with
    --no-finish. Each check then may restart it, prove its mean, or give up. If an owner keeps
    columns local, there is only elimination, which is also the only finish for a loss on single
    rows.
    """
    job, loss = sums.job, sums.job.problem.loss
    yield from sums.measure_scales(may_eliminate=job.finish and not job.matrix_free)
    if ending := (yield from _refute_impossible_rows(sums)):
        return ending
    if job.only_eliminates:
        return (yield from eliminate_or_fail(sums))
    choice = Choice(sums)
    if ending := (yield from choice.eliminate_if_quicker()):
        return ending
    if choice.skips_gossip:
        return (yield from _finish(sums, choice, None))
    scales, looking = sums.scales, replace(sums, stage="gossip")
    progress = Progress(sums, _GOSSIP_STRETCH, _GOSSIP_BUDGET)
    # Up to TAKEN_WHOLE columns all join the working set at once, so gossip need not rank them.
    ranking = job.columns > TAKEN_WHOLE or not job.finish
    rounds = _HANDOVER_ROUNDS if ranking else 1
    advice = "try it without --no-finish"
    # Rows that need not hold exactly cost ‖r‖² / 2ε in gossip. The softness ε starts at 1.
    if (softness := loss.first_softness(scales, job.problem.regulariser)) != 1:
        yield from sums.survey(softness)  # which tells it to the peers
    restarts = Restarts(consensus.gossip_step_size(job.problem, scales))
    prover = MeanProver(looking)
    yield restarts.resume()  # this request starts gossip, or resumes it after a pause
    while True:
        yield from progress.wait(rounds, 0.05)  # or 5% of the rounds so far, if that is more
        if job.finish and progress.rounds >= rounds:
            seed = (
                WorkingSet(sums).favoured((yield from sums.survey(softness))) if ranking else None
            )
            return (yield from _finish(sums, choice, seed))
        mean = yield from looking.survey(softness)
        # `motion` is how fast ADMM's variables change, from which a restart is decided.
        if restart := restarts.review(mean.motion, gaining=progress.gaining):
            yield restart
        evaluation = yield from consensus.evaluate_mean(looking, mean)
        softness = loss.next_softness(softness, evaluation)
        ending = yield from prover.prove(evaluation)
        if ending := ending or (yield from _give_up(sums, evaluation, progress, advice)):
            return ending


def flow(sums: Sums) -> Program[Ending]:
    """The paper's method, with no finish: the root only watches, until the mean is proved."""
    job = sums.job
    yield from sums.measure_scales()
    if ending := (yield from _refute_impossible_rows(sums)):
        return ending
    # Whether the flow weighs the l1 norm against consensus, by the paper's gain δ̄ / (t + 1) + δ.
    weighs_norm = not job.problem.penalty.constant and len(job.peers) > 1
    # The norm falls at a rate of about δ, so progress takes a time of about 1 / δ to show, and a
    # round lasts `job.step`. If δ is 0, the gain at about t = 100 stands in for it.
    stretch = max(_FLOW_STRETCH, weighs_norm / ((job.delta or job.delta_bar / 100) * job.step))
    progress = Progress(sums, min(stretch, _FLOW_BUDGET), _FLOW_BUDGET, by_value=True)
    advice = "lower δ (--delta), which may be too large" if weighs_norm else "try another --step"
    advice += ", or use --method gossip"
    looking = replace(sums, stage="flow")
    prover = MeanProver(looking)
    yield Start(1.0)  # the flow ignores this step size, and uses the job's
    while True:
        yield from progress.wait(_FLOW_ROUNDS, 0.03)  # or 3% of the rounds so far, if more
        evaluation = yield from consensus.evaluate_mean(looking, (yield from looking.survey()))
        evaluation = yield from consensus.correct_flow_multipliers(looking, evaluation)
        ending = yield from prover.prove(evaluation)
        if ending := ending or (yield from _give_up(sums, evaluation, progress, advice)):
            return ending


def private(sums: Sums) -> Program[Ending]:
    """A finish alone, with each peer's term of every sum hidden by a random mask.

    A job with a `model` is a regression, which prepares the rows and calls the finish itself.
    One with a `cohort` only counts and averages.
    """
    keys = yield from sums.agree_on_masks()
    if sums.job.cohort is not None:
        return (yield from describe(sums.job.cohort))
    if sums.job.model is None:
        return (yield from _finish_without_gossip(sums))
    return (yield from regression(sums, sums.job.model, keys, _finish_without_gossip))


PROGRAMS: dict[str, Callable[[Sums], Program[Ending]]] = {
    "gossip": gossip,
    "flow": flow,
    "private": private,
}


def _refute_impossible_rows(sums: Sums) -> Program[Ending | None]:
    """The ending `inconsistent` if A x = b must hold and some row reads 0 = b_k, with b_k ≠ 0."""
    if not (sums.scales.impossible_rows and sums.job.problem.loss.enforced):
        return None
    if sums.job.keep_local:  # the root cannot have an x measured
        return inconsistent(sums, None)
    yield from sums.measure_columns()
    return inconsistent(
        sums, (yield from sums.probe(sums.bounds.project(np.zeros(sums.job.columns))))
    )


def _finish_without_gossip(sums: Sums) -> Program[Ending]:
    yield from sums.measure_scales()
    return (yield from _finish(sums, Choice(sums), None))


def _finish(sums: Sums, choice: Choice, seed: Indices | None) -> Program[Ending]:
    """Run the chosen finish, and say why if it fails. `seed` holds the columns to start with."""
    try:
        return (yield from choice.finish(seed))
    except AttemptFailed as failure:
        # A regression needs more than a proved x, so it cannot end with the fallback.
        ending = (yield from choice.eliminate_instead()) or sums.ledger.fallback
        if ending and sums.job.model is None:
            return ending
        why = "; ".join(filter(None, [(yield from _why(sums, failure)), choice.advice]))
        opening = "The method private cannot solve this" if sums.job.private else "Not solved"
        return Ending(Status.NOT_CONVERGED, f"{opening}: {why}.")


def _why(sums: Sums, failure: AttemptFailed) -> Program[str]:
    """The reason to give for a failed finish: a `final` failure's own, or else one measured now."""
    return str(failure) if failure.final else (yield from explain(sums, str(failure)))


def _give_up(
    sums: Sums, evaluation: Evaluation, progress: Progress, advice: str
) -> Program[Ending | None]:
    """An ending, if more rounds are of no use; or None to go on.

    The iteration may have stalled or spent its budget, and the message then gives the `advice`.
    Where the rows are constraints, a stall or a long wait for a gain first prompts one test of
    whether the system is inconsistent.
    """
    reason = progress.reason_to_stop(sums.assess(evaluation))
    in_doubt = reason or progress.rounds_without_gain > _DIAGNOSIS_ROUNDS
    if in_doubt and sums.job.problem.loss.constrains and not progress.diagnosed:
        progress.diagnosed = True
        if ending := (yield from consensus.diagnose(replace(sums, stage="diagnosis"))):
            return ending
    return Ending(Status.NOT_CONVERGED, f"{reason}: {advice}.") if reason else None
