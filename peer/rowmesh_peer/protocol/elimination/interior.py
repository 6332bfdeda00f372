"""The interior-point method across peers: each member keeps the variables of its own columns.

A member is a peer or the root. Each x_j is written as Σ sign · u, with one *part* u ≥ 0 for each
allowed sign, and each part has a dual slack s. Θ = diag(θ) is the scaling of Newton's equations:
θ_j adds up 1 / (s / u + curvature) over the parts of x_j. If `soft`, the rows cost ½‖A x − b‖² and
y is their residual. Otherwise A x = b is a constraint, and y is its multipliers.

E is the map from parts to x: `cone.unknowns(u)` is E u, and `cone.adjoint(g)` is Eᵀg. A `RightSide`
asks a step to alter the products u∘s by `change`, and to remove the primal and dual residuals.
`scaling.steps(change, pull)` gives that step's Δu and Δs, where pull = EᵀAᵀΔy − the dual residual.
"""

from collections.abc import Sequence
from typing import SupportsFloat

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics.interior.cones import Cone, DiagonalScaling, Orthant, Scaling
from rowmesh_peer.numerics.interior.newton import Direction, RightSide, Totals
from rowmesh_peer.numerics.interior.path import LEAST_PROXIMAL, PATIENCE, CentralPath, Costs
from rowmesh_peer.numerics.problem.bounds import Box
from rowmesh_peer.numerics.problem.losses import Squares
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.protocol.elimination.exchange import Steps
from rowmesh_peer.protocol.elimination.linear.refinement import project
from rowmesh_peer.protocol.elimination.linear.system import System
from rowmesh_peer.protocol.elimination.saddle import SaddlePath

# The factor is regularised in proportion to the largest θ of a row, so a huge θ would hide the
# columns that x needs only a little of. A proximal term of this strength caps θ.
PROXIMAL = 1e-4
# The error at which the signs of x are first read off, how much lower it is for each later reading,
# and how many readings there are.
_FIRST_ERROR, _FURTHER, _READINGS = 5e-10, 1e-2, 3
# With an answer proved already, the method gives up after this many steps without progress.
_PATIENCE_IF_PROVED = 3
# Once a quarter of --timeout has passed, the iterate is offered to the root every so many steps, so
# that a job that times out has an estimate to give.
_REPORT_STEPS = 3


class EliminatedNewtonSystem:
    """The method's `NewtonSystem`, on the matrix that the members factor together.

    With H = 1 / Θ, a step solves −H Δx + AᵀΔy = f, where −f / H is the move that x would make if y
    stayed as it is. The *shared* columns are those that several peers touch. The root solves for Δx
    on them, and each member then finds the rest of its own step.
    """

    def __init__(self, system: System, b: Vector, cone: Cone, *, soft: bool) -> None:
        # `b` is on this member's rows, and `width` counts the nonempty columns of all members.
        self._system, self.b, self.cone, self.soft, self.width = system, b, cone, soft, system.used
        self.is_late = False  # whether the root has said that a quarter of --timeout has passed

    def dot(self, u: Dense, v: Dense) -> float:
        """This member's term of an inner product over the columns, which is yet to be summed."""
        return self._system.dot(u, v)

    def residual(self, b: Vector, x: Vector, y: Vector) -> Vector:
        """b − A x on this member's rows, less y if the system is soft."""
        return b - self._system.times(x) - self.soft * y

    def factor(self, scaling: Scaling) -> None:
        """Factor this member's block with the Θ of this scaling, for the solves that follow."""
        assert isinstance(scaling, DiagonalScaling)
        self._scaling, self._h = scaling, 1 / scaling.diagonal
        self._system.factor(scaling.diagonal, soft=self.soft)

    def reduce(
        self,
        sums: Sequence[SupportsFloat],
        maxima: Sequence[SupportsFloat] = (),
        sides: Sequence[RightSide] = (),
    ) -> Steps[Totals]:
        """One sum: add up `sums`, find the `maxima`, and solve `sides` for the shared columns' Δx.

        One more maximum tells all members whether a quarter of the job's time has passed (`late`).
        """
        right = [(self._f(side), side.primal_residual) for side in sides]
        totals = yield from self._system.exchange(sums, [*maxima, self._system.late], right)
        self.is_late = bool(totals.maxima[-1])
        return Totals(totals.sums, totals.maxima[:-1], totals.shared)

    def expand(self, side: RightSide, shared: Vector) -> Direction:
        """Complete this member's Newton step for `side`, given Δx on the shared columns."""
        f = self._f(side)
        x_step, y_step = self._system.expand(f, side.primal_residual, shared)
        # f + H Δx equals AᵀΔy, which would otherwise take a sum.
        pull = self.cone.adjoint(f + self._h * x_step) - side.dual_residual
        return Direction(*self._scaling.steps(side.change, pull), y_step)

    def transposed(
        self, y: Vector, sums: Sequence[SupportsFloat], maxima: Sequence[SupportsFloat]
    ) -> Steps[tuple[Vector, Totals]]:
        """Aᵀy over all peers' rows, with the totals of `sums` and `maxima` from the same sum."""
        return self._system.transposed(y, sums, maxima)

    def refine(self, missed: Vector, passes: int) -> Steps[Direction]:
        """A correction with A Δx ≈ `missed`, the primal residual that a step has failed to remove.

        It takes at most `passes` steps of refinement, and stops when a hundredth is left. To first
        order, it changes neither the products u∘s nor the dual residual.
        """
        more = yield from project(self._system, 0 * self._h, missed, reduction=1e-2, steps=passes)
        pull = self.cone.adjoint(self._h * more.x)
        return Direction(*self._scaling.steps(0 * pull, pull), more.y)

    def _f(self, side: RightSide) -> Vector:
        """The right-hand side f over the columns: −H times the Δx that `side` gives if Δy = 0."""
        move, _ = self._scaling.steps(side.change, -side.dual_residual)
        return -self._h * self.cone.unknowns(move)


class Path(CentralPath):
    """One run of the method, from which the signs of the optimal x are read as it nears them.

    The argument `signs` lists those that the bounds allow: (1, −1), or (1,) for x ≥ 0.
    """

    def __init__(
        self, system: System, b: Vector, signs: tuple[float, ...], costs: Costs, *, soft: bool
    ) -> None:
        # `_members` is the way to the root: it makes offers, and knows if one has been `proved`.
        self._members, self._orthant = system, Orthant(signs)
        self._newton_system = EliminatedNewtonSystem(system, b, self._orthant, soft=soft)
        super().__init__(self._newton_system, costs)
        # The error to reach before the next reading of the signs, and the readings so far.
        self._target, self._readings = _FIRST_ERROR, 0

    @property
    def g(self) -> Vector:
        """Aᵀy."""
        return self.iterate.g

    @property
    def y(self) -> Vector:
        """The iterate's multipliers on this member's rows; if `soft`, its residual."""
        return self.iterate.y

    def next_signs(self) -> Steps[Vector | None]:
        """Step until the error is small, and predict the optimum's signs: 1, −1 or 0 per column.

        Each further call aims at a smaller error first. A run that stalls still gives this one
        reading. None means that the readings are used up, or that the run was abandoned.
        """
        self._readings += 1
        if self._readings > _READINGS:
            return None
        # With an answer proved already, later readings only serve to find its exact zeros.
        hasty, abandoned = self._members.proved and self._readings > 1, False

        def review() -> Steps[bool]:
            """Before each step: offer the iterate if time is short, and say whether to go on."""
            nonlocal abandoned
            due = self.steps and self.steps % _REPORT_STEPS == 0
            if due and self._newton_system.is_late and not self._members.proved:
                yield from self._members.offer(self.x, self.y, polished=False)
            # An infeasibility that lags behind the gap shows that the solves have become inexact.
            abandoned = hasty and self.is_lagging
            return not abandoned

        patience = _PATIENCE_IF_PROVED if hasty else PATIENCE
        if not (yield from self.follow(self._target, patience, review)):
            self._readings = _READINGS  # it has stalled, so this reading is the last
        if abandoned:
            return None
        self._target = _FURTHER * self.error
        # Of a part and its slack, the affine step takes one to zero and leaves the other (Tapia).
        step, point = self.affine_direction(), self.iterate
        kept = step.primal / point.primal > step.slack / point.slack
        # A `free` column has no weight and no bound, so nothing draws it to 0: it keeps its sign.
        return np.where(self.free, np.sign(self.x), self._orthant.unknowns(kept.astype(float)))

    def reduced_costs(self, direction: Vector) -> Vector:
        """For each x_j, the dual slack of its part with the sign of direction_j; inf if none."""
        allowed = self._orthant.adjoint(direction) > 0
        return np.asarray(np.where(allowed, self.iterate.slack, np.inf).min(axis=0))


# A run of either method. `SaddlePath` is the one for a box of bounds.
AnyPath = Path | SaddlePath


def path_for_squares(system: System, regulariser: Regulariser, prices: Vector) -> Steps[AnyPath]:
    """Start a run that minimises ½‖A x − b‖² + regulariser(x).

    `prices` give each column's cost a positive scale, even where its weight is 0. The run starts
    from the ridge regression that minimises ‖A x − b‖² + 10⁻³ Σ ‖a_j‖² x_j².
    """
    path: AnyPath
    if isinstance(regulariser.bounds, Box):
        path = SaddlePath(system, system.b, Squares(), regulariser, prices)
    else:
        costs = Costs(regulariser.penalty, prices, proximal=LEAST_PROXIMAL)
        path = Path(system, system.b, regulariser.bounds.signs, costs, soft=True)
    system.factor(1e3 / system.column_squares, soft=True)
    ridge, _ = yield from system.solve(np.zeros(prices.size), system.b)
    yield from path.start(ridge)
    return path
