"""Mehrotra's predictor-corrector method, on any cone and any Newton system.

    minimise cost(u) + ½ yᵀM y   subject to   A E u + M y = b,   with u in the cone

The unknowns are x = E u. M is 0 if A x = b is a constraint, and otherwise the system is *soft*. The
dual slack is s = cost′(u) − EᵀAᵀy. The method follows the *central path*, on which u∘s is the same
small number μ in every cone, towards μ = 0.

The *prices* are a positive scale for each unknown's cost, against which its slack is measured. The
*gap* is Σ u∘s relative to Σ price · |x|, and the *infeasibility* is ‖b − A x − M y‖ / ‖b‖. The
*error* is the largest of those two and the relative errors in the dual constraints.

A *proximal* term charges a move Δu about ρ · price · Δu² / 2u, which bounds the normal matrix. An
unknown with no cost and either sign is charged `free_share` of its price, which keeps u bounded.

The system may be spread over several processes, each with its share of the vectors. A `Summing`
generator yields whenever their terms must be added up. A step takes one factorisation and three
such sums, or more if it is refined. `system.dot` gives this process's term of an inner product.
`system.reduce` takes one sum: it adds up its first list, finds the maxima of its second, and for
each right-hand side in its third solves for the part of the step that all processes share.
`system.expand` completes the step from that part. `system.width` counts x's real entries.

The cone's `sizes` are the rows of u that stand for |x|, and `axis` makes a point from such rows.
Its `depth` is how far a point is inside it, and its `adjoint` is Eᵀ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import SupportsFloat

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics.interior.cones import Scaling
from rowmesh_peer.numerics.interior.newton import Direction, NewtonSystem, RightSide, Summing
from rowmesh_peer.numerics.problem.duality import worst
from rowmesh_peer.numerics.problem.penalties import Penalty

_MOST_STEPS = 200
# The method has stalled after this many steps that do not lower its error by a tenth.
PATIENCE = 12
# An error above this after PATIENCE steps shows that the optimum lies far beyond the start, as it
# may in an ill-conditioned fit. The method then starts again, this many times further out.
_CRAWLING, _WIDER = 1e-2, 1e4
# A proximal term lets Aᵀy pass its bounds for as long as x moves. If that alone keeps the error
# above the first number, the term is weakened, though never below the second.
_HELD_BACK, LEAST_PROXIMAL = 5e-10, 1e-10
# An inexact step gets one pass of refinement if the infeasibility is above this share of the gap,
# and up to so many passes if it is above the gap itself.
_LAGGING, _REFINEMENTS = 3e-2, 8


@dataclass(frozen=True, eq=False)
class Costs:
    """What the method minimises."""

    penalty: Penalty  # with one term for each unknown
    prices: Vector  # a positive scale for each unknown's cost: its weight, unless that is 0
    # If not 0, the negative part of a real x_j costs this many times its price instead.
    negative_price: float = 0.0
    # The strength ρ of a proximal term. Moving an entry u by Δu costs ρ · price · Δu² / 2u, with a
    # small u counted as one of average cost. That bounds the normal matrix as the slacks vanish.
    proximal: float = 0.0


@dataclass(frozen=True, eq=False)
class Iterate:
    primal: Dense  # u
    slack: Dense  # s
    y: Vector
    g: Vector  # Aᵀy
    # An unknown that may have either sign and costs nothing would let u grow without end. It is
    # charged this share of its price, which falls with the gap.
    free_share: float = 1.0


@dataclass(frozen=True, eq=False)
class _Linearisation:
    """Newton's equations at an iterate, and how far that iterate is from the optimum."""

    scaling: Scaling
    affine: RightSide  # of the step that aims straight at μ = 0
    shared: Vector  # the part of that step's solution that all processes share
    complementarity: float  # Σ u∘s
    gap: float  # the same, relative to the objective
    infeasibility: float  # ‖b − A x − M y‖ / ‖b‖
    error: float  # the largest of all the relative errors


class CentralPath:
    """The iterates of one run. Call `start`, and then `follow` as often as is useful."""

    def __init__(self, system: NewtonSystem, costs: Costs) -> None:
        self._system, self._cone, self._costs = system, system.cone, costs
        self.proximal = costs.proximal  # the proximal term's strength, which may be weakened
        self.least_error = math.inf  # the error of `_best`, the last iterate that was a gain
        # A *gain* lowers that error by a tenth. `_last_gain` is the count of steps at the last one,
        # or when the proximal term was last weakened.
        self.steps = self._last_gain = 0

    @property
    def x(self) -> Vector:
        return self._cone.unknowns(self.iterate.primal)

    @property
    def error(self) -> float:
        return self._newton.error

    @property
    def came_near(self) -> bool:
        """Whether the error has been as low as `_CRAWLING`, so the run got near to an optimum."""
        return self.least_error <= _CRAWLING

    @property
    def is_lagging(self) -> bool:
        """Whether A x = b is a constraint, and the infeasibility is not well below the gap.

        Exact steps reduce both at about the same rate, so this is taken as a sign of inexact
        solves.
        """
        return not self._system.soft and self._newton.infeasibility > _LAGGING * self._newton.gap

    def start(self, x: Vector) -> Summing[None]:
        """Begin at x, moved well inside the cone, with y = 0 and slacks no less than the prices.

        For a soft system, also keep a start `_WIDER` times further out, in case this one fails.
        """
        system, cone, costs = self._system, self._cone, self._costs
        value = system.dot(costs.prices, cone.moduli(x))
        # The mean cost of an entry, which is the scale for every size from here on.
        self._unit = float((yield from system.reduce([value])).sums[0]) / system.width or 1.0
        primal = cone.embed(x) + cone.axis(self._unit / costs.prices)
        # Which unknowns have no weight and may take either sign at no cost.
        self.free = (costs.penalty.weights == 0) & (cone.two_sided and not costs.negative_price)
        slack = np.maximum(cone.axis(costs.prices), self._slopes(primal, 1.0))
        self.iterate = self._best = Iterate(primal, slack, 0 * system.b, 0 * x)
        wider = replace(self.iterate, primal=_WIDER * primal, slack=_WIDER * slack)
        self._wider_start = wider if system.soft else None

    def follow(
        self,
        target: float,
        patience: int = PATIENCE,
        review: Callable[[], Summing[bool]] | None = None,
    ) -> Summing[bool]:
        """Step until the error is at most `target`, and say whether it is.

        After `patience` steps that do not lower the error by a tenth, or if the error is not
        finite, the method goes back to its best iterate and stops. `review` is called before each
        step, and stops the method where it is by giving False.
        """
        while True:
            yield from self._linearise()
            if self.error < 0.9 * self.least_error:
                self._best, self.least_error, self._last_gain = self.iterate, self.error, self.steps
            if self._wider_start and self.steps == PATIENCE and not self.came_near:
                self.iterate, self._wider_start = self._wider_start, None
                self.least_error, self.steps = math.inf, 0
                continue
            stalled = self.steps - self._last_gain >= patience or self.steps >= _MOST_STEPS
            if stalled or not math.isfinite(self.error):
                if not self.error <= self.least_error:
                    self.iterate = self._best
                    yield from self._linearise()
                return False
            if self.error <= target:
                return True
            if review and not (yield from review()):
                return False
            yield from self._step()

    def affine_direction(self) -> Direction:
        """The predictor: Newton's step from the present iterate straight to the optimum."""
        return self._system.expand(self._newton.affine, self._newton.shared)

    def _linearise(self) -> Summing[None]:
        """Factor Newton's equations at the present iterate, and measure its errors."""
        system, cone, prices, point = self._system, self._cone, self._costs.prices, self.iterate
        sizes = cone.sizes(point.primal)
        proximal = self.proximal * prices / np.maximum(sizes, self._unit / prices)
        curvature = proximal + self._costs.penalty.curvature(sizes)
        scaling = cone.scaling(point.primal, point.slack, curvature)
        system.factor(scaling)
        # The slack that y implies. s differs from it by the dual residual.
        exact_slack = self._slopes(point.primal, point.free_share) - cone.adjoint(point.g)
        residual = system.residual(system.b, self.x, point.y)
        change = -scaling.product(point.primal, point.slack)
        affine = RightSide(change, exact_slack - point.slack, residual)
        figures: list[SupportsFloat] = [
            system.dot(point.primal, point.slack),
            system.dot(prices, sizes.sum(axis=0)),
            system.dot(np.abs(affine.dual_residual), np.abs(point.primal)),
            residual @ residual,
            system.b @ system.b,
        ]
        # How far that exact slack is outside the cone, which is how far Aᵀy passes its bounds.
        violation = (-cone.depth(exact_slack) / prices).max(initial=0.0)
        inside = ((cone.depth(point.primal) > 0) & (cone.depth(point.slack) > 0)).all()
        totals = yield from system.reduce(figures, [violation, not inside], [affine])
        complementarity, value, dual_residual, residual_square, b_square = totals.sums.tolist()
        # `_unit`, the mean cost of an entry at the start, keeps the divisor positive as x nears 0.
        gap, violation = complementarity / (value + self._unit), float(totals.maxima[0])
        infeasibility = math.sqrt(residual_square / (b_square or 1.0))
        error = worst(gap, infeasibility, dual_residual / (value + self._unit), violation)
        if totals.maxima[1]:  # rounding has taken the iterate out of the cone
            error = math.inf
        self._newton = _Linearisation(
            scaling, affine, totals.shared[0], complementarity, gap, infeasibility, error
        )
        # If only the dual violation is left, and three steps have not reduced it, weaken the
        # proximal term a hundredfold. The factor 2 allows for rounding in those divisions.
        held_back = max(gap, infeasibility) < _HELD_BACK < violation
        if held_back and self.steps > self._last_gain + 2 and self.proximal > 2 * LEAST_PROXIMAL:
            self.proximal, self._last_gain = self.proximal / 100, self.steps

    def _step(self) -> Summing[None]:
        """Predict, choose μ, correct, and move nearly to the boundary of the cone."""
        system, newton, point = self._system, self._newton, self.iterate
        affine, zero = self.affine_direction(), np.zeros_like(point.primal)
        # The corrector's right-hand side depends on μ, which this sum will decide. So its two
        # pieces are solved for, and combined afterwards. `centring` raises every u∘s by 1.
        change = newton.affine.change - newton.scaling.product(affine.primal, affine.slack)
        corrector = replace(newton.affine, change=change)
        centring = RightSide(self._cone.axis(zero[0] + 1), zero, 0 * point.y)
        products = [
            system.dot(affine.primal, point.slack),
            system.dot(point.primal, affine.slack),
            system.dot(affine.primal, affine.slack),
        ]
        totals = yield from system.reduce(products, self._rates(affine), [corrector, centring])
        sigma = self._centring_parameter(totals.sums, totals.maxima)
        # σ times the mean product u∘s, of which there are `degree` for each entry of x.
        mu = sigma * newton.complementarity / (system.width * self._cone.degree)
        side = replace(corrector, change=change + mu * centring.change)
        direction = system.expand(side, totals.shared[0] + mu * totals.shared[1])

        direction, g_step, rates = yield from self._refined(direction)
        # Go 99% of the way to the boundary, and further as the gap falls, if the cone allows.
        share = 1 - max(min(newton.gap, 1e-2), self._cone.closest_approach)
        primal_length, dual_length = self._lengths(rates, share)
        self.iterate = Iterate(
            point.primal + primal_length * direction.primal,
            point.slack + dual_length * direction.slack,
            point.y + dual_length * direction.y,
            point.g + dual_length * g_step,
            min(point.free_share, newton.gap),
        )
        self.steps += 1

    def _centring_parameter(self, products: Vector, rates: Vector) -> float:
        """Mehrotra's σ = (the share of Σ u∘s that the affine step would leave)³, with a safeguard.

        `products` are Σ Δu∘s, Σ u∘Δs and Σ Δu∘Δs for that step. `rates` are the reciprocals of the
        lengths at which it takes u, and s, to the boundary of the cone.

        A gap far below the infeasibility would shut out the columns that are needed to remove it.
        So σ is at least infeasibility / gap, or ½ if that is less.
        """
        newton, (primal, dual) = self._newton, self._lengths(rates, 1.0)
        change = float(products @ [primal, dual, primal * dual])
        left = min(max(1 + change / newton.complementarity, 0.0), 1.0)
        return max(left * left * left, min(0.5, newton.infeasibility / newton.gap))

    def _refined(self, direction: Direction) -> Summing[tuple[Direction, Vector, Vector]]:
        """Refine a direction if need be. Give it, its AᵀΔy, and the `_rates` of u and s along it.

        It is refined if the infeasibility lags behind the gap, and a full step would leave more
        than a tenth of the primal residual, which an exact solve would remove whole.
        """
        system, newton = self._system, self._newton
        residual = newton.affine.primal_residual
        missed = system.residual(residual, self._cone.unknowns(direction.primal), direction.y)
        squares = [missed @ missed, residual @ residual]
        g_step, totals = yield from system.transposed(direction.y, squares, self._rates(direction))
        # The sums are squared norms, so 1e-2 is that tenth.
        if self.is_lagging and totals.sums[0] > 1e-2 * totals.sums[1]:
            passes = _REFINEMENTS if newton.infeasibility > newton.gap else 1
            direction += yield from system.refine(missed, passes)
            g_step, totals = yield from system.transposed(direction.y, [], self._rates(direction))
        return direction, g_step, totals.maxima

    def _slopes(self, primal: Dense, free_share: float) -> Dense:
        """The gradient of the cost at a primal point.

        An unknown that is free of cost and sign is charged `free_share` of its price. Given a
        `negative_price`, the negative parts, which are row 1, are charged that multiple of theirs.
        """
        costs = self._costs
        slopes = costs.penalty.slopes(self._cone.sizes(primal))
        slopes = self._cone.axis(np.where(self.free, slopes + free_share * costs.prices, slopes))
        if costs.negative_price:
            slopes[1] = costs.negative_price * costs.prices
        return slopes

    def _rates(self, direction: Direction) -> list[float]:
        """1 / α for the step lengths α at which u, and s, would reach the boundary of the cone."""
        rate, point = self._cone.boundary_rate, self.iterate
        return [rate(point.primal, direction.primal), rate(point.slack, direction.slack)]

    def _lengths(self, rates: Vector, share: float) -> tuple[float, float]:
        """The primal and dual step lengths that go this share of the way to the boundary, up to 1.

        `rates` are the reciprocals of the lengths that reach it. The two lengths must be equal if
        the cone says so, or if the objective is curved, since one equation then ties u to y.
        """
        primal, dual = (share / max(share, rate) for rate in rates.tolist())
        if self._cone.separate_steps and self._costs.penalty.linear and not self._system.soft:
            return primal, dual
        return min(primal, dual), min(primal, dual)
