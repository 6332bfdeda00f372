"""The working-set finish for a box of bounds: the root runs the members' program by itself.

It does so on a working set W of the columns, with A_W = Q R. The Gram matrix gives it R, and the
rows R x = Qᵀb stand in for the peers' own. Each answer is refined and proved by sums over the true
rows, with the multipliers ν = Q y. A column outside W rests as near 0 as its bounds allow, and
joins W if Aᵀν shows that it should move. No sum depends on more than AᵀA, Aᵀb and bᵀb, so this
serves the method `private` too.
"""

import math
from typing import Any, cast

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.evaluation import ROUNDOFF, Evaluation
from rowmesh_peer.numerics.noise_search import newton_factor
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.elimination.exchange import (
    Concluded,
    Exchange,
    FailedTest,
    Fit,
    Steps,
    T,
)
from rowmesh_peer.protocol.elimination.linear.dense import LoneSystem
from rowmesh_peer.protocol.elimination.offers import Offers
from rowmesh_peer.protocol.elimination.programs import least_penalty
from rowmesh_peer.protocol.finish import fitting, l1
from rowmesh_peer.protocol.finish.program import AttemptFailed, Ending, Program, solved
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet

# A column joins W if it lowers the objective at more than this share of its weight plus ‖a_j‖‖ν‖.
_OVER = 1e-12
# Those whose Aᵀν is within this share of their weight join with it, since they would be next.
_NEARLY = 0.1
_REFINEMENTS = 3


class _NeedsColumns(Exception):
    """Stops the program on W, because these columns must join it."""

    def __init__(self, columns: Indices) -> None:
        self.columns = columns


def least_penalty_in_box(sums: Sums) -> Program[Ending]:
    """One attempt. It gives `solved` or `inconsistent`, or raises AttemptFailed."""
    problem, work = sums.job.problem, WorkingSet.for_sparse_x(sums)
    if problem.loss.constrains:
        found = yield from l1.first_fit(sums, work, None, enough=problem.loss.radius)
        if isinstance(found, Ending):
            return found
        if problem.penalty.constant:  # any x that fits will do
            if (yield from sums.certifies(found)):
                return solved(found)
            raise AttemptFailed
    else:
        found, scores = yield from fitting.at_rest(sums)
        yield from work.grow(work.first_columns(None, scores))
    while True:
        judge = _OnTrueRows(sums, work, found)
        offers = Offers(judge.system, problem.regulariser.on(work.columns), may_contradict=False)
        try:
            yield from _alone(judge.system.plan(soft=not problem.loss.enforced))
            yield from _alone(least_penalty(judge.system, offers, problem.loss, sums.job.tol))
        except Concluded as end:
            return end.ending
        except _NeedsColumns as need:
            yield from work.grow(need.columns)
        else:
            raise AttemptFailed


def _alone(steps: Steps[T]) -> Program[T]:
    """Run a lone member's program, whose sums need no network. Its judge's sums are passed on."""
    reply: Any = None
    try:
        while True:
            asked: Any = steps.send(reply)
            reply = asked.conclude(asked.values) if isinstance(asked, Exchange) else (yield asked)
    except StopIteration as stop:
        return cast(T, stop.value)


class _OnTrueRows:
    """The `system` R x = Qᵀb on W, made from an evaluation of any x; and its `Judge`."""

    def __init__(self, sums: Sums, work: WorkingSet, found: Evaluation) -> None:
        self._sums, self._work, self._loss = sums, work, sums.job.problem.loss
        self._regulariser = sums.job.problem.regulariser.on(work.columns)
        self._factor = factor = work.gram.factor()
        x, inside = (
            found.x[work.columns],
            factor.projected_residual(found.correlation[work.columns]),
        )
        a, b = factor.matrix(), factor.times(x) + inside
        if self._loss.enforced:  # rows of any scale serve, and equal ones best
            self._scale = 1 / np.linalg.norm(a / work.gram.norms, axis=1)
            a, b = a * self._scale[:, None], factor.times(x) * self._scale
        else:  # one more row, of zeros, holds the part of b that no x can fit
            self._scale = np.ones(b.size)
            outside = math.sqrt(max(found.residual**2 - norm(inside) ** 2, 0.0))
            a, b = np.vstack([a, np.zeros(x.size)]), np.append(b, outside)
        self.system = LoneSystem(a, b, sums.poll)
        self.system.judge = self
        self._last: tuple[Dense, int] | None = None  # the last y, and the tag of its ν

    def optimum(
        self, x: Vector, y: Vector | None, *, polished: bool
    ) -> Steps[tuple[Vector, FailedTest]]:
        program = self._optimum(self._regulariser.bounds.project(x), y, polished=polished)
        return cast(Steps[tuple[Vector, FailedTest]], program)

    def fit(self, fit: Fit) -> Steps[None]:
        raise AssertionError("the working set has fitted b before this program begins")

    def balanced(self, x: Vector, y: Dense) -> Steps[None]:
        raise AssertionError("a Gram matrix does not determine a loss on single rows")

    def _optimum(
        self, x: Vector, y: Vector | None, *, polished: bool
    ) -> Program[tuple[Vector, FailedTest]]:
        """Measure x and y on the true rows, refine them there, and put them to the proof."""
        sums, columns = self._sums, self._work.columns
        found = first = yield from self._measure(x, y)
        for _ in range(_REFINEMENTS):
            if (new := self._joining(found)).size and not sums.assess(found).error <= sums.job.tol:
                raise _NeedsColumns(new)
            if (yield from sums.certifies(found)):
                if polished:
                    raise Concluded(solved(found))
                sums.keep_unpolished(found)
                return first.g[columns], FailedTest.NONE
            found = yield from self._refined(found)
        gap_fails = not sums.assess(found).gap <= sums.job.tol
        return first.g[columns], FailedTest.GAP if gap_fails else FailedTest.RESIDUAL

    def _measure(self, x: Vector, y: Vector | None) -> Program[Evaluation]:
        """Evaluate x with ν = Q y. Unless A x = b must hold, the part of r outside Q is added.

        A double-double y is a correction of the last one, and only that correction is sent.
        """
        sums, whole = self._sums, self._work.whole_x(x)
        if y is None:
            return (yield from sums.probe(whole))
        if y.ndim > 1 and self._last:
            u = self._combination(compensated.add(y, -self._last[0])[0])
            found = yield from sums.probe(whole, base=self._last[1], u=u, precise=True)
        else:
            y, soft = y.reshape(-1, self.system.b.size)[0], not self._loss.enforced
            u = self._combination(y - soft * (self.system.b - self.system.times(x)))
            found = yield from sums.probe(whole, u=u, with_residual=soft)
        self._last = y if y.ndim > 1 else compensated.from_doubles(y), found.tag
        return found

    def _combination(self, y: Vector) -> Vector:
        """The u with A u = Q y, for a y on the system's rows."""
        factor = self._factor
        u = np.zeros(factor.size)
        u[factor.basis] = factor.solve_root(self._scale * y[: factor.rank])
        return self._work.spread(u)

    def _refined(self, found: Evaluation) -> Program[Evaluation]:
        """One step of Newton's method on the entries of x that are at no kink, and on ν."""
        sums, work, x = self._sums, self._work, found.x[self._work.columns]
        moving, gradient = self._regulariser.moving(x), self._regulariser.gradient(x)
        factor, g = work.gram.factor(moving), found.g[work.columns]
        piece, step = self._regulariser.piece(self._regulariser.signs_at(x)), np.zeros(x.size)
        correlation = found.correlation[work.columns]
        if self._loss.radius:  # ν is a multiple of the multipliers
            gradient = gradient * self._multiple(found)
        if self._loss.enforced and sums.attempt.precise:
            step = (yield from fitting.refit(sums, work, x, moving)) - x
        elif self._loss.enforced:
            step[moving] = factor.solve(correlation[moving])
        else:
            step[moving] = factor.solve((correlation - gradient)[moving])
        if self._loss.radius:
            # Moving along G⁻¹ gradient keeps x optimal for its own ‖r‖, which is to become σ.
            along = factor.solve(gradient[moving])
            least = found.residual**2 - correlation[moving] @ factor.solve(correlation[moving])
            target = self._loss.target(found.term_size(sums.scales), sums.job.tol)
            ratio = newton_factor(target**2 - float(least), float(gradient[moving] @ along)) or 1.0
            step[moving] += (1 - ratio) * along
            gradient = gradient * ratio
        u = np.zeros(x.size)
        u[moving] = factor.solve((gradient - g)[moving])
        moved = work.whole_x(piece.project(x + step))
        precise = found.roundoff != ROUNDOFF or self._regulariser.has_unpenalised_columns
        return (yield from sums.probe(moved, base=found.tag, u=work.spread(u), precise=precise))

    def _multiple(self, found: Evaluation) -> float:
        """Under a noise bound, the β for which ν / β are the multipliers, as far as W shows."""
        columns = self._work.columns
        ratios = self._regulariser.slope_ratios(found.g[columns], found.x[columns])
        return float(ratios.max(initial=0.0)) or 1.0

    def _joining(self, found: Evaluation) -> Indices:
        """The columns outside W along which the objective falls, and some that nearly do."""
        regulariser, norms = self._sums.job.problem.regulariser, self._sums.scales.safe_column_norms
        if self._loss.radius:
            regulariser = regulariser.times(self._multiple(found))
        rates, _ = regulariser.descent(found.g, found.x)
        weights = regulariser.weights
        if not self._work.best(rates / (weights + norms * (found.nu_norm or 1.0)), _OVER).size:
            return np.zeros(0, np.int64)
        return self._work.best((rates + _NEARLY * weights) / norms, 0.0)
