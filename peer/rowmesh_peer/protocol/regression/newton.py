"""Logistic and Poisson models by Newton's method, which is iteratively reweighted least squares.

The root minimises half the deviance, plus any penalty. With the score g and the information H, a
step d solves H d = g, or under a penalty is the lasso on that quadratic. Z is the centred design
matrix of `Design`, so the step *shifts* row i's linear predictor by δ_i = z_iᵀd.

The proof: let μ_i and v_i be a row's fitted mean and variance. The means μ_i + v_i δ_i meet the
likelihood equations exactly, and if every |δ_i| < 1 they lie strictly inside their range. So they
are a feasible point of the dual problem. Then a finite optimum exists, and the objective is within
dᵀH d of it. Under *separation* there is no such point, so some |δ_i| stays at 1 or more for ever.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rowmesh_peer.arrays import EPSILON, Dense, Indices, Vector
from rowmesh_peer.numerics.gram import Factor
from rowmesh_peer.numerics.restricted.lasso import Quadratic
from rowmesh_peer.protocol.finish.program import Ending, Program
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import Status
from rowmesh_peer.protocol.model.outcome import SOLVED_MESSAGE
from rowmesh_peer.protocol.model.regression import MAX_STEPS, Estimates
from rowmesh_peer.protocol.model.specification import Errors, Family
from rowmesh_peer.protocol.regression.covariance import WELL_CONDITIONED, sandwich, with_errors
from rowmesh_peer.protocol.regression.families import DISTRIBUTIONS
from rowmesh_peer.protocol.regression.summing import Design, constants, total
from rowmesh_peer.protocol.regression.validation import PenalisedModel, gram_of

# The proof needs every |δ_i| below 1. It asks for this, with the rounding of the score included.
_PROVING_SHIFT = 0.5
# The rounding in an entry of the score, as a share of ‖z_j‖‖r‖.
_SCORE_ROUNDING = 4 * EPSILON
# The rounding in the deviance as a share of it, and in a lasso's slopes as a share of ‖z_j‖‖r‖.
_NOISE = 1e-11
# Up to this condition number, the information as it is first summed gives a step to four digits.
_FAIRLY_CONDITIONED = 1e6
# A step may move the linear predictors this far, in root mean square, or as far as they are from 0.
_LONGEST_MOVE = 5.0
# The terms' parts of the linear predictor may grow this much for the sake of a least norm.
_CANCELLING = 100.0
# Steps that gain less than this share of one row's weight, and yet do not shrink, mean separation.
_FLAT = 1e-9
# After so many objections by an owner, the optimum is taken to lie beyond what it allows.
_MOST_OBJECTIONS = 6


class _Point(NamedTuple):
    """Coefficients of Z, with the peers' answer to `Deviance` there."""

    coef: Vector
    deviance: float
    variance: float  # Σ w v
    squares: float  # Σ w r²


@dataclass(frozen=True, eq=False)
class _Step:
    """Newton's step from a point."""

    target: Vector  # the coefficients at its end
    direction: Vector  # d
    gap: float  # dᵀH d
    length: float  # ‖δ‖, with the rows' weights scaled to a mean of 1
    exact: bool  # whether it solves its quadratic problem, as the proof assumes
    places: Indices  # of the terms that are free to move
    factor: Factor  # of the information of those terms, each at unit length

    def root(self, norms: Vector) -> Dense:
        """K with K Kᵀ = H⁻¹, and zeros for the terms that cannot move."""
        root = np.zeros((norms.size, self.factor.rank))
        root[self.places[self.factor.basis]] = self.factor.inverse_root()
        return root / norms[:, None]


class Newton:
    """The root's program. `penalised` is None for a model with no penalty and no bounds."""

    def __init__(self, sums: Sums, design: Design, penalised: PenalisedModel | None) -> None:
        self._job, self._design, self._penalised = sums.job, design, penalised
        self._model = model = design.model
        self._mean_weight = design.centring.weight / model.rows
        spread_of_y = math.sqrt(design.centring.squares[-1] / design.centring.weight)
        self._outcome_size = math.hypot(design.centring.mean[-1], spread_of_y)  # root mean square
        # The penalty is Σ l1_j |β_j| + ½ ridge_j β_j².
        spread = penalised.spread.copy() if penalised else np.zeros(len(model.terms))
        spread[: model.intercept] = 0.0
        strength = design.centring.weight * model.alpha
        self._l1 = strength * model.l1_ratio * spread
        self._ridge = strength * (1 - model.l1_ratio) * spread**2
        self._fixed, self._steps = q.Fixed(), 0
        self._objections: list[int] = []  # for each, the place of a peer that made it

    def fit(self, collinear: Sequence[int] = ()) -> Program[Ending]:
        """Start from the model with an intercept alone, and take damped steps until a proof."""
        model, centring = self._model, self._design.centring
        self._fixed = yield from constants(model)
        start = np.zeros(len(model.terms))
        level = DISTRIBUTIONS[model.family].link(centring.mean[-1] + centring.correction[-1])
        start[: model.intercept] = level - self._fixed.offset / centring.weight
        point = yield from self._evaluate(start)
        step: _Step | None = None
        flat_steps = 0
        while point is not None:
            before, step = step, (yield from self._step(point))
            # Newton's steps shrink quickly near an optimum, until rounding stops them.
            shrinks = before is None or step.length < before.length / 2
            proved = self._proves(point, step)
            if proved and (step.length <= self._job.tol or not shrinks or self._steps == MAX_STEPS):
                return (yield from self._solved(point, step, collinear))
            flat_steps = (flat_steps + 1) * (not shrinks and self._is_flat(step))
            if flat_steps == 2:
                return self._separated(point, step)
            point = yield from self._search(point, step)
        return self._unfinished(step)

    def _evaluate(self, coef: Vector) -> Program[_Point | None]:
        """Have the peers weigh their rows at these coefficients. None if an owner objects."""
        self._steps += 1
        ((objectors,),) = yield from total(q.Step(coef, self._design.mean))
        if objectors:
            self._objections.append(min(math.frexp(objectors)[1], len(self._job.peers)) - 1)
            return None
        (numbers,) = yield from total(q.Deviance())
        return _Point(coef, *numbers.tolist())

    def _objective(self, point: _Point) -> float:
        penalty = self._l1 @ np.abs(point.coef) + self._ridge @ point.coef**2 / 2
        return point.deviance / 2 + float(penalty)

    def _search(self, point: _Point, step: _Step) -> Program[_Point | None]:
        """Halve the step until it lowers the objective. None if the steps allowed run out first."""
        rows = math.sqrt(self._model.rows)
        reach = max(_LONGEST_MOVE * rows, self._length(point.coef))
        share = self._overshoot(point)
        share = reach / step.length if share * step.length > reach else share
        # A step that shifts no row by more than 1 is sure to descend, whatever rounding says.
        is_safe = share <= 1 and self._shift(step.direction) <= 1
        while self._steps < MAX_STEPS and len(self._objections) < _MOST_OBJECTIONS:
            coef = step.target if share == 1 else point.coef + share * step.direction
            trial = yield from self._evaluate(coef)
            if trial and (
                is_safe or self._objective(trial) <= self._objective(point) * (1 + _NOISE)
            ):
                return trial
            share /= 2
        return None

    def _overshoot(self, point: _Point) -> float:
        """By how many factors of e the fitted counts exceed the observed ones, or 1 if by fewer.

        An uneven offset can make that a hundred, and each of Newton's steps would remove only one.
        """
        observed = self._design.centring.weight * self._outcome_size  # at least their sum
        # The two sums agree at the optimum only if the terms are free to fit a constant.
        model, penalised = self._model, self._penalised
        is_free = model.intercept and penalised.bounds.free if penalised else model.spans_constant
        if model.family is Family.POISSON and is_free and 0 < math.e * observed < point.variance:
            return math.log(point.variance / observed)
        return 1.0

    def _length(self, coef: Dense) -> float:
        return self._design.norm(coef) / math.sqrt(self._mean_weight)

    def _shift(self, coef: Dense) -> float:
        """A bound on every |z_iᵀcoef|. No row's weight is below 1 / Σ (1 / w)."""
        return self._design.norm(coef) * math.sqrt(self._fixed.reciprocal or 1.0)

    def _information(
        self, point: _Point, mix: Dense | None = None
    ) -> Program[tuple[Vector, Dense]]:
        """The score and the information of Z's columns at unit length, the latter after `mix`."""
        norms = self._design.norms
        bound = point.variance * (self._fixed.reciprocal or 1.0)  # at least the largest variance
        if mix is not None:
            bound *= self._design.norm(mix / norms[:, None]) ** 2
        query = q.Information(1 / norms, np.zeros(0) if mix is None else mix.ravel())
        _, score, packed = yield from total(query, math.sqrt(point.squares), bound)
        return score, q.from_upper_triangle(packed, norms.size, symmetric=True)

    def _step(self, point: _Point) -> Program[_Step]:
        """The step from the point that was evaluated last."""
        score, information = yield from self._information(point)
        if self._penalised is not None:
            return self._penalised_step(point, score, information)
        norms, tol = self._design.norms, self._job.tol
        places = np.union1d(np.arange(self._model.intercept), self._design.factor.basis)
        gram = gram_of(information[np.ix_(places, places)])

        def solved_with(factor: Factor) -> _Step:
            direction = np.zeros(norms.size)
            direction[places] = factor.solve(score[places]) / norms[places]
            gap = float(np.square(factor.projected_residual(score[places])).sum())
            length, exact = self._length(direction), factor.rank == places.size
            return _Step(point.coef + direction, direction, gap, length, exact, places, factor)

        step = solved_with(gram.factor())
        # The standard errors come from the last step's information, which needs more digits.
        may_be_last = step.gap <= tol * point.deviance or step.length <= tol
        limit = WELL_CONDITIONED if may_be_last else _FAIRLY_CONDITIONED
        if step.exact and step.factor.condition <= limit:
            return step
        mix = np.zeros_like(information)
        mix[np.ix_(places, places)] = gram.preconditioner()
        _, mixed = yield from self._information(point, mix)
        gram.refine(mixed[np.ix_(places, places)])
        return solved_with(gram.factor())

    def _penalised_step(self, point: _Point, score: Vector, information: Dense) -> _Step:
        """Minimise the quadratic plus the penalty. The intercept is eliminated first."""
        assert self._penalised is not None
        norms, coef, intercept = self._design.norms, point.coef, int(self._model.intercept)
        g, h = score * norms, information * np.outer(norms, norms)
        # What centring leaves of a constant column is rounding.
        centring = self._design.centring
        constant = centring.deviation[:-1] < _SCORE_ROUNDING * np.abs(self._design.mean)
        g[constant] = h[constant] = h[:, constant] = 0.0
        # Each column's mean under the step's weights, about which the intercept drops out.
        means = h[0] / h[0, 0] if intercept and h[0, 0] > 0 else np.zeros(norms.size)
        reduced = h - np.outer(means, h[0])
        reduced[:intercept] = reduced[:, :intercept] = 0.0
        gram, slopes = gram_of(reduced + np.diag(self._ridge)), coef.copy()
        pull = g - means * g[0] - self._ridge * coef
        slopes[:intercept] = pull[:intercept] = 0.0
        scale = math.sqrt(point.deviance + point.variance + slopes @ gram.times(slopes))
        target = self._penalised.solve(Quadratic(gram, slopes, pull, scale), self._l1, slopes)
        target[:intercept] = 0.0
        if intercept and h[0, 0] > 0:
            target[0] = coef[0] + g[0] / h[0, 0] - means @ (target - slopes)
        direction = target - coef
        # At the quadratic's optimum its slope is ±l1 on the nonzeros, and within that elsewhere.
        slope = g - h @ direction - self._ridge * target
        unmet = np.where(
            target != 0,
            np.abs(slope - self._l1 * np.sign(target)),
            self._penalised.bounds.pull(slope) - self._l1,
        )
        allowed = self._job.tol * self._l1 + _NOISE * scale * np.sqrt(h.diagonal() + self._ridge)
        gap, exact = float(direction @ h @ direction), bool((unmet <= allowed).all())
        # Bounds alone do not rule out separation. It may hide in a term whose pull on its bound is
        # lost in rounding, or in a direction in which the step's weights leave no information.
        is_pressed = (slope < -_NOISE * scale * norms) | bool(self._model.alpha)
        is_held = (target == 0) & is_pressed
        places = np.union1d(np.arange(intercept), np.flatnonzero(~is_held & ~constant))
        factor = gram_of(information[np.ix_(places, places)]).factor()
        if not self._model.alpha:
            columns = self._design.factor.matrix()[:, places]
            exact &= factor.rank >= intercept + gram_of(columns.T @ columns).factor().rank
        return _Step(target, direction, gap, self._length(direction), exact, places, factor)

    def _proves(self, point: _Point, step: _Step) -> bool:
        """Whether an optimum exists, and the step ends within the tolerance of it.

        Far into separation the score is lost in its rounding, and the step may be short by chance.
        So the shift that this rounding could hide counts too. A penalty leaves no separation.
        """
        shift, tol = self._shift(step.direction), self._job.tol
        is_close = step.gap <= tol * self._objective(point) or step.length <= tol
        if not (step.exact and is_close and shift <= _PROVING_SHIFT):
            return False
        if self._model.alpha:
            return True
        root, norms = step.root(self._design.norms), self._design.norms
        rounding = _SCORE_ROUNDING * math.sqrt(point.squares) * norms
        return shift + self._shift(root @ (root.T * rounding)) <= _PROVING_SHIFT

    def _is_flat(self, step: _Step) -> bool:
        """Whether a step is too long for the proof, although it gains next to nothing."""
        centring = self._design.centring
        if self._model.alpha and centring.deviation[-1]:
            return False
        # Outcomes that are all tiny make every gain so.
        unit = min(self._mean_weight, self._outcome_size * centring.weight or math.inf)
        return step.gap <= _FLAT * unit and self._shift(step.direction) > _PROVING_SHIFT

    def _solved(self, point: _Point, step: _Step, collinear: Sequence[int]) -> Program[Ending]:
        model, design = self._model, self._design
        rank = design.factor.rank + model.intercept
        estimates = Estimates(
            coef=design.uncentred(
                step.target if self._penalised else self._least_norm(step.target)
            ),
            collinear=tuple(collinear),
            rank=rank,
            alpha=model.alpha,
            deviance=point.deviance,
            groups=int(self._fixed.groups),
        )
        if self._penalised is None:
            root: Dense | None = (bread := step.root(design.norms))
            if model.specification.errors is not Errors.CLASSICAL:
                condition, groups = step.factor.condition, self._fixed.groups
                root = yield from sandwich(design, bread, condition, point.squares, groups)
            aic = point.deviance - 2 * self._fixed.saturated + 2 * rank
            estimates = with_errors(replace(estimates, aic=aic), design, root)
        return Ending(Status.SOLVED, SOLVED_MESSAGE, estimates=estimates, x=estimates.coef)

    def _least_norm(self, coef: Vector) -> Vector:
        """The shortest slopes that fit as these do, as a linear model gives collinear terms.

        This comes after the proof. So it must not trade a coefficient for huge ones that cancel.
        """
        factor, norms = self._design.factor, self._design.norms
        is_rounding = (
            np.abs(factor.tableau) * norms[factor.basis, None] < _NOISE * norms[factor.nonbasic]
        )
        tableau = np.where(is_rounding, 0.0, factor.tableau)
        null = np.zeros((factor.size, factor.nonbasic.size))
        null[factor.basis], null[factor.nonbasic] = -tableau, np.eye(factor.nonbasic.size)
        null = null[:, tableau.any(axis=0)]  # the others are empty, as the intercept's is
        shortest = coef - null @ np.linalg.lstsq(null, coef)[0] if null.size else coef
        return shortest if norms @ np.abs(shortest) <= _CANCELLING * norms @ np.abs(coef) else coef

    def _moving(self, step: _Step, share: float) -> str:
        """The terms that the step moves by at least this share of the most, with that one first."""
        moves = np.abs(step.direction) * self._design.norms
        if moves[self._model.intercept :].max(initial=0.0) > _NOISE**0.5 * moves.max():
            moves[: self._model.intercept] = 0.0
        places = [j for j in np.argsort(-moves, kind="stable") if moves[j] >= share * moves.max()]
        more = f" and {len(places) - 12} more" * (len(places) > 12)
        return ", ".join(repr(self._model.terms[j]) for j in places[:12]) + more

    def _separated(self, point: _Point, step: _Step) -> Ending:
        if self._design.centring.deviation[-1] == 0:
            return _unsolved(
                f"The outcome {self._model.outcome.name!r} is the same in every row, which is "
                "separation: the coefficient of 'intercept' grows without limit."
            )
        # Where every row is separated, all coefficients grow, so only the chief ones are named.
        is_complete = point.deviance < self._mean_weight
        return _unsolved(
            f"Separation: the terms {self._moving(step, 0.1 if is_complete else 1e-3)} predict the "
            f"outcome of {'all' if is_complete else 'some'} rows perfectly, so their coefficients "
            f"grow without limit: {_ADVICE}."
        )

    def _unfinished(self, step: _Step | None) -> Ending:
        """The ending when an owner's objections, or the limit on steps, leave no step to take."""
        if step is None or len(self._objections) == _MOST_OBJECTIONS:
            cause = "That is so at the start, where only the offset and the weights are uneven"
            if step is not None:
                cause = (
                    f"The coefficients of {self._moving(step, 0.1)} were still moving. The cause "
                    "may be separation, or an outlier that takes most of a small table's weight"
                )
            return _unsolved(
                f"Peer {self._job.peers[self._objections[-1]]} refused a step whose weights rest "
                f"on fewer of its rows than its rule --min-level-rows allows. {cause}: take the "
                "logarithm of a skewed column, leave it out, or drop its extremes with --where."
            )
        if step.exact and self._shift(step.direction) <= _PROVING_SHIFT:
            return _unsolved(
                "Rounding prevents the proof: some terms are nearly collinear, or a few rows have "
                "extreme values or weights. Centre a column before taking its powers, or leave "
                "such a term out."
            )
        return _unsolved(
            f"No proof was found in {MAX_STEPS} steps. The coefficients of "
            f"{self._moving(step, 0.1)} were still moving, as they do under separation, or close "
            f"to it: {_ADVICE}."
        )


_ADVICE = "leave such a term out, merge its rare levels, or give a penalty with --alpha"


def _unsolved(message: str) -> Ending:
    return Ending(Status.NOT_CONVERGED, message)
