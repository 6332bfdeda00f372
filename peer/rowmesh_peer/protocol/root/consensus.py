"""The root's work for gossip and the flow: to set their step, and put their mean to the proof.

Gossip (ADMM) and the flow are iterations in which each peer has its own estimate of x. A
`Consensus` is their mean, with a `tag` that names the multipliers ν which the peers keep. With
r = b − A x, an evaluation's `unmet_rows` counts the rows that fail the *row test* |r_k| ≤ tol
(|a_k|·|x| + |b_k|). An assessment is `needs_row_test` if its proof needs that test.

`sums.probe(x, base=tag, u=u)` evaluates x with the multipliers (the ν of that tag) + A u. In that
evaluation, `g` is Aᵀν and `correlation` is Aᵀr. `sums.assess` turns it into a relative `residual`,
a duality `gap`, and the `error` that must be within tol. `sums.certifies` is the whole proof.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer import limits
from rowmesh_peer.numerics.evaluation import Evaluation, Scales
from rowmesh_peer.numerics.problem.bounds import Box
from rowmesh_peer.numerics.problem.problem import Problem
from rowmesh_peer.numerics.problem.row_losses import RowLoss
from rowmesh_peer.protocol.finish import fitting, least_norm
from rowmesh_peer.protocol.finish.balancing import prove_by_balancing
from rowmesh_peer.protocol.finish.orthogonality import Direct, Inverse, bound_range_part, refute
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Attempt, Consensus, Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# With a wider gap than this, the flow's states are still on their way.
_ARRIVED_GAP = 1e-2
# Entries of the flow's x below this many tolerances of the largest are taken for zeros.
_NEGLIGIBLE = 10.0
# With more nonzeros, correcting the flow's multipliers costs more than the rounds it saves.
_MOST_NONZEROS = 300
# A guess at the residuals of a good fit, as a share of b.
_TYPICAL_MISFIT = 0.1


def gossip_step_size(problem: Problem, scales: Scales) -> float:
    """Gossip's step T = 1 / (m ρ), for m peers and ADMM's parameter ρ, from the data's scale.

    With an l1 penalty, one step shrinks an entry of x by about its typical size. Otherwise T is 1
    if A x = b must hold, and for least squares 1 over the mean diagonal entry of AᵀA.
    """
    if isinstance(loss := problem.loss, RowLoss):  # as for squares, at a typical residual's slope
        residual = _TYPICAL_MISFIT * scales.b_norm / math.sqrt(scales.rows)
        return (
            max(float(loss.curved), residual / max(map(abs, loss.limits))) / scales.curvature or 1.0
        )
    if problem.penalty.euclidean:  # no penalty, or the l2 norm
        return 1.0 if problem.loss.enforced else 1.0 / scales.curvature
    weights = problem.penalty.weights[problem.penalty.weights > 0]
    return scales.typical_entry / (float(np.median(weights)) if weights.size else 1.0)


def evaluate_mean(sums: Sums, consensus: Consensus) -> Program[Evaluation]:
    """Evaluate the mean of the peers' states, with the multipliers of their last steps."""
    x, problem = consensus.x, sums.job.problem
    # These proofs need x to lie exactly on its bounds, so an entry does if any peer has it there.
    if isinstance(box := problem.bounds, Box):
        x = np.where(consensus.loose_share == 1, box.project(x), box.nearest(x))
    elif problem.is_least_squares and not problem.bounds.free:
        x = np.where(consensus.loose_share == 1, x, 0.0)
    return sums.probe(x, base=consensus.tag)


def correct_flow_multipliers(sums: Sums, evaluation: Evaluation) -> Program[Evaluation]:
    """If x meets the equations and only its duality gap is too wide, try better multipliers.

    The flow's x converges first, and its multipliers ν swing about their limit for half as many
    rounds again. But at the optimum, Aᵀν is the penalty's gradient on the support S of x. So ν is
    replaced by ν + A_S u, where A_SᵀA_S u = (gradient − Aᵀν)_S, if that narrows the gap. The peers'
    own iterates are left as they are.
    """
    job, x, found = sums.job, evaluation.x, sums.assess(evaluation)
    if not found.residual <= job.tol < found.gap < _ARRIVED_GAP:
        return evaluation
    support = np.flatnonzero(np.abs(x) > _NEGLIGIBLE * job.tol * np.abs(x).max())
    if not 0 < support.size <= min(_MOST_NONZEROS, sums.scales.rows):
        return evaluation
    _, gram = yield from sums.gram(support[:0], support)  # A_SᵀA_S, with no older columns
    u, missed = np.zeros_like(x), job.problem.regulariser.gradient(x) - evaluation.g
    u[support] = np.linalg.lstsq(gram, missed[support])[0]
    corrected = yield from sums.probe(x, base=evaluation.tag, u=u)
    return corrected if sums.assess(corrected).gap < found.gap else evaluation


class MeanProver:
    """Puts an iteration's x to the proof, such as the mean of the peers' estimates."""

    def __init__(self, sums: Sums) -> None:
        self._sums = sums
        self._inverse: Inverse | None = None  # of AᵀA, kept between least-squares proofs

    def prove(self, evaluation: Evaluation) -> Program[Ending | None]:
        """The ending `solved`, if this x can be proved as it is or without its tiny entries.

        Otherwise it gives None. Save for a least-squares fit, the ending is not `polished`: x may
        have tiny entries where the optimum has zeros.
        """
        sums, tol = self._sums, self._sums.job.tol
        assessment = sums.assess(evaluation)
        if not assessment.error <= tol:
            return None
        if sums.job.problem.has_row_loss and not assessment.needs_row_test:
            found = yield from prove_by_balancing(
                sums, evaluation.x, evaluation.tag, self._inverse_on
            )
            return solved(found, polished=False) if found else None
        # Least squares is proved as a fit, unless x solves A x = b and passes the row test.
        if sums.job.problem.is_least_squares and (
            evaluation.unmet_rows or not assessment.needs_row_test
        ):
            return (yield from self._prove_fit(evaluation))
        if evaluation.unmet_rows:
            # A row with b_k = 0, all of whose x_j should be 0, fails the row test until they are
            # exactly so.
            sizes = np.abs(evaluation.x) * sums.scales.column_norms
            if evaluation.x[tiny := sizes < tol * sizes.max()].any():
                rounded = yield from sums.probe(
                    sums.bounds.project(evaluation.x * ~tiny), base=evaluation.tag
                )
                if (yield from sums.certifies(rounded)):
                    return solved(rounded, polished=False)
        proved = yield from sums.certifies(evaluation)
        return solved(evaluation, polished=False) if proved else None

    def refute(self, fitted: Evaluation) -> Program[Ending | None]:
        """The ending `inconsistent`, if the residual of this nearly best fit proves it; or None."""
        sums = replace(self._sums, stage="diagnosis")
        try:
            inverse = yield from self._inverse_on(~sums.bounds.active(fitted.x))
            proof = yield from refute(sums, fitted, inverse)
        except FloatingPointError:
            return None
        return proof if isinstance(proof, Ending) else None

    def _prove_fit(self, evaluation: Evaluation) -> Program[Ending | None]:
        """The ending `solved` if x is proved a least-squares fit as it stands, or else None.

        The proof bounds the part of r in A's range, which is all that another x could remove. It
        needs a solver of AᵀA z = v: on all columns if x is free, and else on those that are off
        their bounds.
        """
        sums, bounds = self._sums, self._sums.job.problem.bounds
        if bounds.free:
            self._inverse = inverse = self._inverse or (yield from least_norm.inverse_of(sums))
        else:
            inverse = yield from self._inverse_on(~bounds.active(evaluation.x))
        evaluation = yield from bound_range_part(sums, evaluation, inverse)
        if not (yield from sums.certifies(evaluation)):
            return None
        # A factor of all of AᵀA gives A's rank. There is none if conjugate gradients were used.
        factor = sums.ledger.factor if bounds.free else None
        return least_norm.solved_fit(sums, evaluation, factor.rank if factor else None)

    def _inverse_on(
        self, chosen: NDArray[np.bool_], _: Evaluation | None = None
    ) -> Program[Inverse]:
        """A solver of AᵀA z = v on the columns in a mask: a factor, or else conjugate gradients."""
        sums, work = self._sums, WorkingSet(self._sums)
        if sums.job.matrix_free or np.count_nonzero(chosen) > limits.MAX_WORKING_SET:
            units = chosen / sums.scales.safe_column_norms
            return partial(least_norm.conjugate_gradients, sums, units)
        if chosen.any():
            yield from work.grow(np.flatnonzero(chosen))
        # The working set may have taken in other columns too.
        return Direct.on(work, np.flatnonzero(chosen[work.columns]))


def diagnose(sums: Sums) -> Program[Ending | None]:
    """The ending `inconsistent`, if the residual of the best fit proves that no x is feasible.

    It is for an iteration that makes no progress. None means that nothing was proved.
    """
    try:
        if sums.job.problem.bounds.free:
            return (yield from least_norm.contradiction(sums))
        # Within bounds, fit b by the surer solvers, on a working set that starts from the columns
        # most correlated with b. The fit gives an Ending only if it proves a contradiction.
        sums = sums.under(Attempt(careful=True))
        work = WorkingSet(sums)
        evaluation, scores = yield from fitting.at_rest(sums)
        yield from work.grow(work.best(scores, -np.inf))
        fitted = yield from fitting.fit(sums, work, evaluation)
        return fitted if isinstance(fitted, Ending) else None
    except (AttemptFailed, FloatingPointError):
        return None
