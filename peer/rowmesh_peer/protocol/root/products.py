"""The first-order finish: which method runs, when its x is put to the proof, and when it gives up.

It needs only products with AᵀA and evaluations of an x. So it serves operators and the method
`private`, and x may have any number of nonzeros. In an evaluation, `g` is Aᵀν for its multipliers
ν. `sums.assess` gives its `error`, which a proof needs within the tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import EPSILON
from rowmesh_peer.numerics.evaluation import Assessment, Evaluation
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.least_norm import conjugate_gradients
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.first_order.fista import Fista
from rowmesh_peer.protocol.first_order.method import Method, emptying_factor
from rowmesh_peer.protocol.first_order.primal_dual import PrimalDual
from rowmesh_peer.protocol.model.messages import FIRST_ORDER
from rowmesh_peer.protocol.root.consensus import MeanProver
from rowmesh_peer.protocol.root.stall import Progress

# Given the latest evaluation and the steps so far, it may end the job by another finish.
Shortcut = Callable[[Evaluation, int], Program[Ending | None]]

# FISTA crawls once σ / ‖b‖ is below this, or the penalty below this share of that which makes x 0.
_FAINT = 1e-4
# Steps without a gain that make a stall, and the steps that a method may take without --timeout.
_STRETCH, _BUDGET = 1_000, 50_000
# The steps between two evaluations: at least so many, and at most this share of those so far.
_FEWEST_STEPS, _SHARE = 5, 0.2
# After a proof has failed, the next is tried only when the error is this share of what it was.
_RETRY = 0.1
# A residual whose cosines with all columns are below this may be the least that there is.
_ORTHOGONAL = 1e-7
_BALANCING_PASSES = 5


class Stalled(AttemptFailed):
    """The first-order methods have given up, and this is the `last` x that they evaluated."""

    def __init__(self, reason: str, last: Evaluation) -> None:
        super().__init__(reason)
        self.last = last


def finish_by_products(
    sums: Sums, shortcut: Shortcut | None = None, most_steps: float = math.inf
) -> Program[Ending]:
    """Run the method that suits the problem, and the other one if that stalls.

    Gives `solved` or `inconsistent`, or raises Stalled, at the latest after a method has taken
    `most_steps`. The problem must not be smooth.
    """
    problem, sums.ledger.finish = sums.job.problem, FIRST_ORDER
    rest = yield from sums.probe(sums.bounds.project(np.zeros(sums.width)), with_residual=True)
    yield from _offer_back_projection(sums, rest)
    methods: list[Callable[[Sums, Evaluation], Method]] = [Fista, PrimalDual]
    if problem.penalty.constant:  # so the best fit is all that is asked for
        methods = [Fista]
    elif problem.loss.enforced:
        methods = [PrimalDual]
    elif problem.loss.radius < _FAINT * sums.scales.b_norm and (
        problem.loss.radius or _FAINT * emptying_factor(sums, rest) > 1
    ):
        methods.reverse()
    for method in methods[:-1]:
        try:
            return (yield from _Run(sums, shortcut).follow(method(sums, rest), rest, most_steps))
        except Stalled:
            rest = yield from sums.probe(rest.x, with_residual=True)  # the peers have forgotten it
    return (yield from _Run(sums, shortcut).follow(methods[-1](sums, rest), rest, most_steps))


def _offer_back_projection(sums: Sums, rest: Evaluation) -> Program[None]:
    """Evaluate the best multiple of Aᵀr. For Fourier samples, that is the plain inverse FFT.

    The methods start from a very sparse x, so a job that is stopped early is better off with this.
    """
    direction = rest.correlation / (norm(rest.correlation) or 1.0)
    if (curvature := float(direction @ (yield from sums.product(direction)))) > 0:
        yield from sums.probe(sums.bounds.project(rest.x + rest.correlation / curvature))


class _Run:
    """One method's run, with what the root has learnt from its evaluations."""

    def __init__(self, sums: Sums, shortcut: Shortcut | None) -> None:
        self._sums, self._shortcut, self._prover = sums, shortcut, MeanProver(sums)
        self._progress = Progress(sums, _STRETCH, _BUDGET, unit="steps of the first-order finish")
        self._worth_a_proof = sums.job.tol  # the error at which to try the next one
        self._errors: list[tuple[int, float]] = []  # with the step of each

    def follow(self, method: Method, evaluation: Evaluation, most_steps: float) -> Program[Ending]:
        sums, progress = self._sums, self._progress
        while True:
            found = self._outlook(evaluation)
            self._errors.append((progress.rounds, found.error))
            if found.error <= self._worth_a_proof:
                if ending := (yield from self._prove(evaluation)):
                    return ending
                self._worth_a_proof = _RETRY * found.error if found.error else -1.0
            # The gap alone may pass through 0 by chance, which would count as a great gain.
            reason = progress.reason_to_stop(replace(found, gap=found.error))
            if not progress.diagnosed and self._may_be_inconsistent(evaluation, bool(reason)):
                progress.diagnosed = True
                if ending := (yield from self._prover.refute(evaluation)):
                    return ending
            if reason or progress.rounds >= most_steps:
                sums.ledger.anchor = 0
                raise Stalled(reason[0].lower() + reason[1:] if reason else "", evaluation)
            if self._shortcut and progress.rounds:
                if ending := (yield from self._shortcut(evaluation, progress.rounds)):
                    return ending
                sums.ledger.finish = FIRST_ORDER
            steps = self._steps_to_next_evaluation()
            evaluation = yield from method.advance(steps)
            progress.rounds += steps

    def _steps_to_next_evaluation(self) -> int:
        """As many as the error needs at its recent rate, but few enough to keep x fresh."""
        steps, error = self._errors[-1]
        most = _SHARE * steps / (4 if self._sums.late() else 1)
        before, earlier_error = self._errors[max(0, len(self._errors) - 3)]
        if 0 < self._worth_a_proof < error < earlier_error < math.inf:
            rate = math.log(earlier_error / error) / (steps - before)
            most = min(most, math.log(error / self._worth_a_proof) / rate)
        return max(_FEWEST_STEPS, math.ceil(most))

    def _unweighted(self, evaluation: Evaluation) -> NDArray[np.bool_]:
        """The columns on which a proof needs Aᵀν = 0, which no iteration gives exactly."""
        problem, weights = self._sums.job.problem, self._sums.job.problem.regulariser.weights
        pulled = problem.bounds.violation(evaluation.g, evaluation.x) >= 0
        return np.asarray((weights == 0) & pulled & problem.regulariser.has_unpenalised_columns)

    def _outlook(self, evaluation: Evaluation) -> Assessment:
        """The assessment that the evaluation would get if its Aᵀν were 0 on `_unweighted`."""
        sums, unweighted = self._sums, self._unweighted(evaluation)
        if unweighted.any():
            hoped = replace(evaluation, g=evaluation.g * ~unweighted, vanishing=1e3 * EPSILON)
            evaluation = sums.job.problem.with_totals(hoped, sums.scales.column_norms)
        return sums.assess(evaluation)

    def _prove(self, evaluation: Evaluation) -> Program[Ending | None]:
        """Take off ν its part in the span of the columns of weight 0, and try the proof."""
        sums, unweighted = self._sums, self._unweighted(evaluation)
        for _ in range(_BALANCING_PASSES * bool(unweighted.any())):
            units = unweighted / sums.scales.safe_column_norms
            u = yield from conjugate_gradients(sums, units, -evaluation.g)
            evaluation = yield from sums.probe(evaluation.x, base=evaluation.tag, u=u, precise=True)
            if sums.assess(evaluation).error <= sums.job.tol:
                break
            unweighted |= self._unweighted(evaluation)
        if (ending := (yield from self._prover.prove(evaluation))) is None:
            return None
        return replace(ending, polished=(yield from sums.has_exact_zeros(evaluation)))

    def _may_be_inconsistent(self, evaluation: Evaluation, stalled: bool) -> bool:
        """Whether x misses a constraint on r, and no change of x seems able to lower ‖r‖."""
        loss, tol = self._sums.job.problem.loss, self._sums.job.tol
        allowed = max(loss.radius * (1 + tol), loss.met_within(tol) * self._sums.scales.b_norm)
        if not (loss.constrains and evaluation.residual > allowed):
            return False
        cosine = evaluation.columns.residual_violation / evaluation.scaled_residual
        return cosine <= (math.sqrt(_ORTHOGONAL) if stalled else _ORTHOGONAL)
