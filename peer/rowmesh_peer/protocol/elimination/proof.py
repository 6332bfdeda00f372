"""How the members of an elimination, the peers and the root, put their answers to the proof.

All members run this together, and read only totals, so all come to the same verdict. To *probe* an
x is to measure its residual r and Aᵀν, where `base` names multipliers ν that the members keep, or
is 0 for none. A `precise` probe is in double-double arithmetic. A probe gives an `Evaluation`,
whose `g` is Aᵀν on this member's columns.

`sums.assess` turns that into a relative `residual`, a relative duality `gap`, and the `error` that
must be within the tolerance. `sums.certifies` is the whole proof, which also tests single rows.
"""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.protocol.elimination.exchange import (
    Claim,
    Concluded,
    FailedTest,
    Fit,
    Steps,
    T,
)
from rowmesh_peer.protocol.elimination.linear.system import FIXED
from rowmesh_peer.protocol.elimination.measuring import MemberSums, as_program
from rowmesh_peer.protocol.finish.attempts import remeasure_best
from rowmesh_peer.protocol.finish.balancing import prove_by_balancing
from rowmesh_peer.protocol.finish.least_norm import solved_fit
from rowmesh_peer.protocol.finish.orthogonality import (
    Independent,
    Inverse,
    Thorough,
    bound_range_part,
    distance_to_orthogonal,
    null_level,
    refute,
)
from rowmesh_peer.protocol.finish.program import Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Attempt

# The rounding in a gap's own measurement may be this many times its estimate.
_ROUNDING_MARGIN = 30.0
# The H that spreads Aᵀν over the columns, as a share of a usual diagonal entry of AᵀA. It is far
# above the factor's own regularisation. So many solves are made with it.
_SPREADING, _SPREADINGS = 1e-11, 3
# That is done once on all of ν, and again without the entries below this multiple of its error.
_CUTS = (0.0, 1e6)
_BORDERLINE = (
    "even the best fit leaves a residual of {:.1e}, too much for some rows to be met and too "
    "little to prove a contradiction (--objective least-squares gives that fit)"
)
_UNBALANCED = (
    "that can happen if columns are nearly dependent, or if the rows' sizes and weights lie very "
    "many orders of magnitude apart"
)


def _as_steps(program: Program[T]) -> Steps[T]:
    """A program that takes all its sums from `MemberSums` yields only the members' exchanges."""
    return cast(Steps[T], program)


class Prover:
    """One member's `Judge`. Each test raises `Concluded` if it ends the job."""

    def __init__(self, sums: MemberSums) -> None:
        self._sums = sums
        self.cause = ""  # what to tell the user if nothing is proved; empty if it is not known

    def optimum(
        self, x: Vector, y: Vector | None, *, polished: bool
    ) -> Steps[tuple[Vector, FailedTest]]:
        """Test x with the multipliers y. If it passes but is not `polished`, it is a fallback."""
        evaluation = yield from _as_steps(self._measure(x, y))
        failed = yield from _as_steps(self._judge(evaluation))
        if polished and not failed:
            raise Concluded(solved(evaluation))
        return evaluation.g, failed

    def fit(self, fit: Fit) -> Steps[None]:
        """Test a fit as the answer, or its residual as the proof that there is none."""
        test = self._contradiction if fit.claim is Claim.CONTRADICTION else self._best_fit
        if ending := (yield from _as_steps(test(fit))):
            raise Concluded(ending)
        self._become_lenient()

    def balanced(self, x: Vector, y: Dense) -> Steps[None]:
        """Test x under a loss on single rows. `finish/balancing.py` says how."""
        sums = self._sums

        def inverse_on(pinned: NDArray[np.bool_], spread_by: Evaluation | None) -> Program[Inverse]:
            yield from ()  # the factor travels with the first solve
            assert sums.evaluator.room is not None
            return self._weighted_inverse(pinned, sums.evaluator.room, spread_by)

        if found := (yield from _as_steps(prove_by_balancing(sums, x, self._keep(y), inverse_on))):
            full_rank = sums.system.independent and sums.bounds.free
            raise Concluded(solved_fit(sums, found, sums.system.used if full_rank else None))
        self.cause = _UNBALANCED

    def _weighted_inverse(
        self, pinned: NDArray[np.bool_], weights: Vector, spread_by: Evaluation | None
    ) -> Inverse:
        """Factor AᵀW A on the pinned columns, for these weights W on the rows.

        Where columns are dependent but for rounding, no solve removes all of Aᵀν. What is left
        falls on each column in proportion to the factor's diagonal H. Given an evaluation to
        `spread_by`, H goes with its terms |A|ᵀ|ν|, beside which the proof needs Aᵀν to be small.
        """
        system, h = self._sums.system, np.zeros(pinned.size)
        if spread_by is not None and spread_by.terms is not None and spread_by.nu_norm:
            usual = spread_by.nu_norm / math.sqrt(system.height)
            widest = self._sums.widest_room if self._sums.job.problem.has_row_loss else 1.0
            h = _SPREADING * widest * np.sqrt(system.column_squares) * spread_by.terms / usual
        theta = np.divide(pinned, h, out=np.where(pinned, np.inf, 0.0), where=h > 0)
        system.factor(theta, soft=True, d=1 / np.maximum(weights, 1 / FIXED))

        def inverse(v: Vector) -> Program[Vector]:
            return (yield from as_program(system.solve(-v * pinned, 0 * weights)))[0]

        return inverse

    def best_again(self) -> Steps[None]:
        """The last resort: measure the best x so far once more, in double-double."""
        lenient = self._sums.attempt.lenient
        if ending := (yield from _as_steps(remeasure_best(self._sums, lenient=lenient))):
            raise Concluded(ending)

    def _become_lenient(self) -> None:
        """From now on, add the rounding of ‖a_k‖‖x‖ to each row's bound tol (|a_k|·|x| + |b_k|).

        That allowance could hide a contradiction, so it waits until an x has passed without it, or
        a least-squares fit has been tested.
        """
        self._sums = self._sums.under(Attempt(lenient=True))

    def _keep(self, y: Vector) -> int:
        """Keep the multipliers y of the scaled rows as those of the given rows, and name them."""
        tag = self._sums.new_tag()
        self._sums.evaluator.keep(tag, self._sums.system.rows.scale * y)
        return tag

    def _measure(self, x: Vector, y: Vector | None) -> Program[Evaluation]:
        """Probe an offered optimum, in double-double if the rounding of the probe may matter."""
        sums, problem = self._sums, self._sums.job.problem
        x, base = sums.bounds.project(x), 0 if y is None else self._keep(y)
        # Only double-double can show that Aᵀν is 0 on a column whose weight is 0.
        precise = problem.regulariser.has_unpenalised_columns
        evaluation = yield from sums.probe(x, base=base, precise=precise)
        gap = sums.assess(evaluation).gap
        if base and not (precise or problem.has_row_loss) and gap > sums.job.tol:
            # The part of the gap that is an allowance for rounding in double precision.
            duals = evaluation.duals._replace(measured=evaluation.duals.exact)
            sharper = replace(evaluation, roundoff=compensated.RELATIVE_ERROR, duals=duals)
            if gap <= sums.job.tol + _ROUNDING_MARGIN * (gap - sums.assess(sharper).gap):
                return (yield from sums.probe(x, base=base, precise=True))
        return evaluation

    def _judge(self, evaluation: Evaluation) -> Program[FailedTest]:
        """The test that an offered optimum fails, or NONE. One that passes is kept as a fallback.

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

    def _contradiction(self, fit: Fit) -> Program[Ending | None]:
        """The ending `inconsistent`, if the residual of this best fit is Farkas's proof; or None.

        A fit that meets all the equations is not tried. If its residual is within the tolerance yet
        above rounding, that is noted as the cause to report should the job fail; but not under a
        noise bound ‖r‖ ≤ σ (`loss.radius`), where rows need not be met.
        """
        sums = self._sums
        fitted = yield from sums.probe(fit.x)
        residual = sums.assess(fitted).residual
        # `unmet_rows` counts the rows with |r_k| > tol (|a_k|·|x| + |b_k|).
        if residual <= sums.job.tol and not fitted.unmet_rows:
            return None
        # `refute` refines the residual into a ν with Aᵀν = 0, and gives an Ending if that is proof.
        proof = yield from refute(sums, fitted, partial(self._inverse, fit, fitted))
        above_rounding = fitted.scaled_residual > fitted.rounding(sums.scales)
        if residual <= sums.job.tol and above_rounding and not sums.job.problem.loss.radius:
            self.cause = _BORDERLINE.format(residual)
        return proof if isinstance(proof, Ending) else None

    def _best_fit(self, fit: Fit) -> Program[Ending | None]:
        """The ending `solved`, if this x is proved to be a least-squares fit; or None.

        The proof bounds the part of r in the range of A, which is what a better x could remove.
        With independent columns and no bounds, the rank to report is the number of nonempty ones.
        """
        sums = self._sums
        evaluation = yield from self._with_range_part(fit)
        passed = yield from sums.certifies(evaluation)
        if not passed:
            # Known independence gives a second proof, which does not need each entry of Aᵀr to
            # cancel against its own terms. That fails where entries of r are below their rounding.
            # Without independence, more digits of ν may let such columns cancel too.
            kind = Independent if fit.independent else Thorough
            inverse = kind(lambda v: as_program(fit.solve(v)))
            evaluation = yield from bound_range_part(sums, evaluation, inverse)
            passed = yield from sums.certifies(evaluation)
        if not (passed or fit.independent):
            evaluation = yield from self._with_range_part(fit, spreading=True)
            passed = yield from sums.certifies(evaluation)
        rank = sums.system.used if fit.independent and sums.job.problem.bounds.free else None
        return solved_fit(sums, evaluation, rank) if passed else None

    def _with_range_part(self, fit: Fit, *, spreading: bool = False) -> Program[Evaluation]:
        """Evaluate x, with a bound `range_part` on the norm of r's projection on the range of A.

        If the members' own residual ν is proved within some distance of a vector orthogonal to that
        range, the bound is ‖r − ν‖ (`nu_distance`) plus that distance, or ‖r‖ if that is less.
        Otherwise `bound_range_part` refines a new ν. With `spreading`, the members' ν is first
        refined so that its columns are likelier to cancel.
        """
        sums = self._sums
        found = yield from sums.probe(fit.x, base=self._keep(fit.residual), precise=True)
        inverse = partial(self._inverse, fit, found)
        for multiple in _CUTS * spreading:
            if cut := multiple * found.columns.violation:
                found = yield from sums.probe(fit.x, base=found.tag, precise=True, cut=cut)
            weights = (
                np.ones(fit.residual.size) if sums.evaluator.room is None else sums.evaluator.room
            )
            spread = self._weighted_inverse(~sums.bounds.active(fit.x), weights, found)
            for _ in range(_SPREADINGS):
                u = yield from spread(found.g)
                found = yield from sums.probe(fit.x, base=found.tag, u=-u, precise=True)
        if (distance := (yield from distance_to_orthogonal(sums, found, inverse))) is None:
            # The fit's own factor is gone after spreading, and has been tried before.
            return found if spreading else (yield from bound_range_part(sums, found, inverse))
        part = min(found.nu_distance + distance, found.residual)
        return sums.record(replace(found, range_part=part))

    def _inverse(self, fit: Fit, fitted: Evaluation, v: Vector) -> Program[Vector]:
        """A z with AᵀA z = v; or 0 if v is no more than the rounding in Aᵀr for this fit.

        Solving for such a v would only magnify its part in the null space.
        """
        # The proof takes |a_jᵀr| ≤ null_level ‖a_j‖‖r‖ for rounding. A quarter of that leaves a
        # margin. Both norms are of the rows as the peers have scaled them.
        level = null_level(self._sums) / 4 * fitted.scaled_residual
        if not (yield from self._sums.count(np.abs(v) > level * self._sums.scales.column_norms)):
            return np.zeros_like(v)
        return (yield from as_program(fit.solve(v)))
