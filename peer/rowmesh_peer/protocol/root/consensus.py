"""The root's work for gossip and the flow: to set their step, and put their mean to the proof."""

import numpy as np

from rowmesh_peer.numerics.evaluation import Evaluation, Scales
from rowmesh_peer.numerics.problem.problem import Problem
from rowmesh_peer.protocol.finish import fitting, least_norm
from rowmesh_peer.protocol.finish.orthogonality import Direct, Inverse, bound_range_part
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Attempt, Consensus, Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# With a wider gap than this, the flow's states are still on their way.
_ARRIVED_GAP = 1e-2
# Entries of the flow's x below this many tolerances of the largest are taken for zeros.
_NEGLIGIBLE = 10.0
# With more nonzeros, correcting the flow's multipliers costs more than the rounds it saves.
_MOST_NONZEROS = 300


def gossip_step_size(problem: Problem, scales: Scales) -> float:
    """Gossip's step T = 1 / (m ρ), for m peers and ADMM's parameter ρ, from the data's scale.

    With weights, one step shrinks an entry of x by about its typical size. Without them, T is the
    reciprocal of the objective's curvature.
    """
    if problem.penalty.quadratic:
        return 1.0 if problem.loss.enforced else 1.0 / scales.curvature
    weights = problem.penalty.weights[problem.penalty.weights > 0]
    return scales.typical_entry / (float(np.median(weights)) if weights.size else 1.0)


def evaluate_mean(sums: Sums, consensus: Consensus) -> Program[Evaluation]:
    """Evaluate the mean of the peers' states, with the multipliers of their last steps."""
    x, problem = consensus.x, sums.job.problem
    if problem.is_least_squares and not problem.bounds.free:
        # This proof needs exact zeros, but one peer may be on a bound that the others only near.
        x = np.where(consensus.held == 1, x, 0.0)
    return sums.probe(x, base=consensus.tag)


def correct_flow_multipliers(sums: Sums, evaluation: Evaluation) -> Program[Evaluation]:
    """The same x with better multipliers, if they alone may keep it from a proof.

    After the states have arrived, the flow's multipliers swing about their limit for half as many
    rounds again. But at the optimum, Aᵀν is the penalty's gradient on every nonzero of x, and one
    small least-squares problem corrects them to that. The peers' states are left as they are.
    """
    job, x, found = sums.job, evaluation.x, sums.assess(evaluation)
    if not found.residual <= job.tol < found.gap < _ARRIVED_GAP:
        return evaluation
    support = np.flatnonzero(np.abs(x) > _NEGLIGIBLE * job.tol * np.abs(x).max())
    if not 0 < support.size <= min(_MOST_NONZEROS, sums.scales.rows):
        return evaluation
    _, gram = yield from sums.gram(support[:0], support)
    u, missed = np.zeros_like(x), job.problem.regulariser.gradient(x) - evaluation.g
    u[support] = np.linalg.lstsq(gram, missed[support])[0]
    corrected = yield from sums.probe(x, base=evaluation.tag, u=u)
    return corrected if sums.assess(corrected).gap < found.gap else evaluation


class MeanProver:
    """Puts the peers' mean to the proof, each time that the root has looked at it."""

    def __init__(self, sums: Sums) -> None:
        self._sums = sums
        self._inverse: Inverse | None = (
            None  # of AᵀA, kept from one least-squares proof to the next
        )

    def prove(self, evaluation: Evaluation) -> Program[Ending | None]:
        """The ending `solved`, if this x can be proved as it is, or without its tiny entries."""
        sums, tol = self._sums, self._sums.job.tol
        assessment = sums.assess(evaluation)
        if not assessment.error <= tol:
            return None
        if sums.job.problem.is_least_squares and (evaluation.unmet_rows or not assessment.by_rows):
            return (yield from self._prove_fit(evaluation))
        if evaluation.unmet_rows:
            # A row whose terms should all vanish is met by exact zeros long before by tiny entries.
            sizes = np.abs(evaluation.x) * sums.scales.columns
            if evaluation.x[tiny := sizes < tol * sizes.max()].any():
                rounded = yield from sums.probe(evaluation.x * ~tiny, base=evaluation.tag)
                if (yield from sums.certifies(rounded)):
                    return solved(rounded, polished=False)
        proved = yield from sums.certifies(evaluation)
        return solved(evaluation, polished=False) if proved else None

    def _prove_fit(self, evaluation: Evaluation) -> Program[Ending | None]:
        """Prove a least-squares x by a factor, which bounds any gain but never moves x."""
        sums, bounds = self._sums, self._sums.job.problem.bounds
        if bounds.free:
            self._inverse = inverse = self._inverse or (yield from least_norm.inverse_of(sums))
        else:
            work, free = WorkingSet(sums), ~bounds.active(evaluation.x)
            if free.any():
                yield from work.grow(np.flatnonzero(free))
            inverse = Direct.on(work, np.flatnonzero(free[work.columns]))  # W may have taken more
        evaluation = yield from bound_range_part(sums, evaluation, inverse)
        if not (yield from sums.certifies(evaluation)):
            return None
        factor = sums.ledger.factor if bounds.free else None
        return least_norm.solved_fit(sums, evaluation, factor.rank if factor else None)


def diagnose(sums: Sums) -> Program[Ending | None]:
    """The ending `inconsistent`, if a job gains nothing because its system has no solution."""
    try:
        if sums.job.problem.bounds.free:
            return (yield from least_norm.contradiction(sums))
        sums = sums.under(Attempt(careful=True))
        work = WorkingSet(sums)
        evaluation = yield from sums.probe(np.zeros(sums.job.columns))
        yield from work.grow(work.best(evaluation.gradient, -np.inf))
        fitted = yield from fitting.fit(sums, work, evaluation)
        return fitted if isinstance(fitted, Ending) else None
    except (AttemptFailed, FloatingPointError):
        return None
