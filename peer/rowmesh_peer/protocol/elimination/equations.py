"""The program that minimises a penalty subject to A x = b: proof first, exact zeros second.

To *offer* x with multipliers y is to test the residual, the duality gap (GAP), and
each row by |r_k| ≤ tol (|a_k|·|x| + |b_k|) (ROWS). `system.failed` then says which test failed. An
x is *polished* if it has its exact zeros. A polished x that passes ends the job. Any other that
passes is kept as a fallback, and sets `system.proved`.

Throughout, g is Aᵀy, and an argument `b` is the right-hand side, perhaps moved within the tolerance
into the range of A. `system.factor(θ)` sets the norm Σ Δx_j² / θ_j in which `project` moves x to
A x = b, and `system.column_squares` holds ‖a_j‖². A has `system.height` rows and `system.used`
nonempty columns. `system.count` counts a vector's nonzeros over all members.
"""

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.fields import REAL
from rowmesh_peer.numerics.interior.path import LEAST_PROXIMAL, Costs
from rowmesh_peer.numerics.problem.bounds import FREE, NONNEGATIVE, Box
from rowmesh_peer.numerics.problem.duality import ratio
from rowmesh_peer.numerics.problem.losses import Equations
from rowmesh_peer.numerics.rows import UNDERFLOW
from rowmesh_peer.protocol.elimination import support
from rowmesh_peer.protocol.elimination.exchange import FailedTest, Steps
from rowmesh_peer.protocol.elimination.fits import are_all_independent
from rowmesh_peer.protocol.elimination.interior import PROXIMAL, AnyPath, Path
from rowmesh_peer.protocol.elimination.linear.refinement import (
    ROUNDING,
    project,
    reconcile,
    refine_dual,
)
from rowmesh_peer.protocol.elimination.linear.system import System
from rowmesh_peer.protocol.elimination.offers import Offers
from rowmesh_peer.protocol.elimination.saddle import SaddlePath

# The most steps of refinement that are spent on projecting an interior point.
_PROJECTION_STEPS = 3
# A gap within this many tolerances may be no more than the rounding in y.
_ROUNDING_GAP = 1e3
# Where x ≥ 0 leaves no interior to move through, negative entries are allowed, at these multiples
# of their column's cost.
_NEGATIVE_PRICES = (1e2, 1e5)


class LeastPenalty:
    """The program as one member (a peer, or the root) runs it, in step with all the others."""

    def __init__(self, system: System, offers: Offers, tol: float) -> None:
        self._system, self._offers, self._tol = system, offers, tol
        self._regulariser = offers.regulariser
        self._x_fades = False  # whether x has a tail of ever smaller entries, and so no exact zeros

    def run(self) -> Steps[None]:
        """Solve directly if the columns are independent, and else by the interior-point method.

        If no x has passed by then, try to prove that the equations are inconsistent.
        """
        system = self._system
        if system.height >= system.used and (yield from are_all_independent(system)):
            yield from self._only_solution()
        elif self._regulariser.field is REAL:
            yield from self._from_interior()
        else:  # a second-order cone program, which only the working set solves
            return
        yield from self._offers.contradiction()

    def _from_interior(self) -> Steps[None]:
        """Run the interior-point method, and again with other settings while that could help.

        Each run starts from the solution of least Σ (price_j x_j)², where a column's price is its
        weight, or a typical weight if it has none.
        """
        system, prices, bounds = self._system, self._offers.prices, self._regulariser.bounds
        system.factor(1 / prices**2, soft=False)
        start = yield from project(system, np.zeros(prices.size), system.b)
        # If that misses the equations by more than rounding, look for a b within the tolerance that
        # can be met. None means that none was found, so they may be inconsistent.
        b = (
            system.b
            if start.error <= ROUNDING
            else (yield from reconcile(system, start, self._tol))
        )
        if b is None:
            b = system.b
            yield from self._offers.contradiction()

        def run(proximal: float, negative_price: float = 0.0) -> Steps[AnyPath]:
            """One run, with a proximal term of this strength, which damps each step in x.

            A `negative_price` lifts x ≥ 0, and charges negative entries that many times the price.
            """
            path: AnyPath
            if isinstance(bounds, Box):
                refute = self._offers.contradiction
                path = SaddlePath(
                    system, b, Equations(), self._regulariser, prices, proximal, refute
                )
            else:
                costs = Costs(self._regulariser.penalty, prices, negative_price, proximal)
                signs = (FREE if negative_price else bounds).signs
                path = Path(system, b, signs, costs, soft=False)
            yield from path.start(start.x)
            yield from self._follow(path, b)
            return path

        first = yield from run(PROXIMAL)
        # The proximal term holds back columns in small units. So run again with the weakest one if
        # the first run came near without a proof; or if it has a proof, but had to weaken that term
        # and exact zeros may still be found. `came_near` says that its error was once small.
        held_back = first.proximal < PROXIMAL and not self._x_fades
        if held_back if system.proved else first.came_near:
            yield from run(LEAST_PROXIMAL)
        for price in _NEGATIVE_PRICES if bounds is NONNEGATIVE else ():
            if not system.proved:
                yield from run(PROXIMAL, price)

    def _follow(self, path: AnyPath, b: Vector) -> Steps[None]:
        """Each time that the run predicts the signs of x, offer its iterate, and then its polish.

        It stops early once an answer is proved and the polish has met the equations to rounding:
        with its final x (`exact`), or only with entries that it then had to drop (`fading`).
        """
        system, regulariser = self._system, self._regulariser
        while (signs := (yield from path.next_signs())) is not None:
            if not system.proved:
                yield from self._offer_interior(path, signs, b)
            # A run with a negative price may predict signs that the bounds forbid. They become 0.
            allowed = np.maximum(signs, 0.0) if regulariser.bounds is NONNEGATIVE else signs
            polish = yield from support.polish(system, path.x, allowed, b, regulariser, path)
            if polish is not None:
                yield from self._offer_polished(polish, b, path.y, path.g)
                if system.proved and (polish.exact or polish.fading):
                    return

    def _offer_interior(self, path: AnyPath, signs: Vector, b: Vector) -> Steps[None]:
        """Offer the iterate as a fallback, projected on A x = b; and again if that can be mended.

        A failed gap gets multipliers that are more precise on the columns with nonzero `signs`,
        unless the run never came near to an optimum. Failed rows get another projection.
        """
        system = self._system
        x = (yield from project(system, path.x, b, steps=_PROJECTION_STEPS)).x
        x = self._regulariser.bounds.project(x)
        g = yield from self._offers.prove(x, path.y)
        if system.failed is FailedTest.GAP and path.came_near:
            yield from self._offers.with_precise_dual(x, path.y, g, signs != 0, polished=False)
        elif system.failed is FailedTest.ROWS:  # let each entry move in proportion to its size
            system.factor(path.x**2, soft=False)
            x = (yield from project(system, path.x, b, steps=_PROJECTION_STEPS)).x
            yield from system.offer(x, path.y, polished=False)

    def _offer_polished(
        self, polish: support.Polish, b: Vector, y: Vector, g: Vector
    ) -> Steps[None]:
        """Offer the polish's x, or a vertex as good, and mend what the proof finds wrong with it.

        y and g come from the interior point. If their gap is too large, or some columns are
        unpenalised, y is first corrected so that g equals the penalty's gradient where x is not 0.
        """
        system, offers, x, tol = self._system, self._offers, polish.x, self._tol
        moving = self._regulariser.signs_at(x) != 0
        # Half the tolerance leaves a margin for the rounding that `_gap` ignores.
        if (gap := (yield from self._gap(x, y, g))) > tol / 2 or offers.any_unpenalised:
            theta = moving / system.column_squares
            system.factor(theta, soft=False)
            y, g = yield from refine_dual(system, y, g, self._regulariser.gradient(x), theta)
            gap = yield from self._gap(x, y, g)
        # An x that is likely to pass goes straight to crossover, which finds the vertex.
        if gap <= tol and (polish.exact or offers.any_unpenalised):
            yield from offers.vertex(x, b, y)
            if not system.failed:
                return
        # Otherwise crossover is not worth its cost until x has passed, as a fallback.
        g = yield from offers.prove(x, y)
        if system.failed is FailedTest.GAP and gap <= _ROUNDING_GAP * tol:
            y = yield from offers.with_precise_dual(x, y, g, moving, polished=False)
        if not system.failed:
            yield from offers.vertex(x, b, y)
        elif system.failed is FailedTest.ROWS:
            # Some rows need entries that the polish has dropped, so give up the exact zeros.
            self._x_fades = True
            x = yield from support.project_on_all_columns(system, x, b, self._regulariser.bounds)
            yield from system.offer(x, y, polished=False)

    def _only_solution(self) -> Steps[None]:
        """With independent columns, A x = b fixes x, and y must solve Aᵀy = the penalty's gradient.

        It uses the factor that `are_all_independent` has left. x is offered as solved for, then
        without the entries that are only rounding, and with y in double-double where that may help.
        """
        system, offers, regulariser = self._system, self._offers, self._regulariser
        zero, every_column = np.zeros(system.columns.size), np.ones(system.columns.size)
        solution = yield from project(system, zero, system.b)
        x = regulariser.bounds.project(solution.x)
        gradient, theta = regulariser.gradient(x), 1 / system.column_squares
        y, _ = yield from refine_dual(system, 0 * system.b, zero, gradient, theta)
        signs = support.significant_signs(system, solution, regulariser.signs_at(x), regulariser)
        # x is polished already if the bounds cut off none of its entries, and none is rounding.
        is_polished = not (yield from system.count(signs != regulariser.signs_at(solution.x)))
        g = yield from offers.prove(x, y, polished=is_polished)
        polish = (
            None
            if is_polished
            else (yield from support.polish(system, x, signs, system.b, regulariser))
        )
        # A polish that misses A x = b by more than rounding is offered only if nothing is proved.
        if polish and (polish.exact or not system.proved):
            yield from system.offer(polish.x, y)
            if system.failed is FailedTest.GAP:  # solve for y afresh, from y = 0 and g = 0
                yield from offers.with_precise_dual(polish.x, 0 * y, zero, every_column)
        if not system.proved:
            y = yield from offers.with_precise_dual(x, y, g, every_column, polished=is_polished)
        if system.proved:
            # No polished x has passed. Offer a sparser fallback, without the entries that are far
            # below rounding, except in columns with a_jᵀb ≠ 0, on which a nonzero b_k may depend.
            touches_b, _ = yield from system.transposed(system.b)
            x = np.where(touches_b, x, support.drop_negligible(system, solution))
            yield from system.offer(x, y, polished=False)

    def _gap(self, x: Vector, y: Vector, g: Vector) -> Steps[float]:
        """Predict the relative duality gap that the proof will find for x and y, given g = Aᵀy.

        The dual bound is bᵀy / divisor − conjugate, where dividing makes y dual feasible. Unlike
        the proof's, it ignores rounding and the condition g = 0 on unpenalised columns.
        """
        # `mine` are the columns that this member counts in a sum, so that each is counted once.
        system, mine = self._system, self._system.mine
        x, g, regulariser = x[mine], g[mine], self._regulariser.on(mine)
        # An unpenalised column is given a weight that its g meets. No error is allowed for in g.
        weights = np.where(regulariser.weights > 0, regulariser.weights, np.abs(g) + UNDERFLOW)
        part = regulariser.with_weights(weights).dual_part(g, 0 * g, x)
        figures = np.array([regulariser.cost(x), system.b @ y, *part])
        values, dual_objectives, *parts = (yield from system.listed(figures)).reshape(-1, 4).T
        divisor, conjugate = regulariser.penalty.pooled_dual_part(*parts)
        value, bound = (
            regulariser.penalty.pooled_value(values),
            ratio(dual_objectives.sum(), divisor),
        )
        return min(abs(value - bound + conjugate) / value, 1.0) if value else 0.0
