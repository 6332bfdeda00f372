"""The interior-point method across peers: each member keeps the variables of its own columns."""

from collections.abc import Sequence
from typing import SupportsFloat

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics.interior.cones import Cone, DiagonalScaling, Orthant, Scaling
from rowmesh_peer.numerics.interior.newton import Direction, RightSide, Totals
from rowmesh_peer.numerics.interior.path import LEAST_PROXIMAL, PATIENCE, CentralPath, Costs
from rowmesh_peer.numerics.problem.penalties import Penalty
from rowmesh_peer.protocol.elimination.exchange import Steps
from rowmesh_peer.protocol.elimination.refinement import project
from rowmesh_peer.protocol.elimination.system import System

# The factor is regularised in proportion to the largest θ of a row, so a huge θ would hide the
# columns that x needs only a little of. A proximal term of this strength caps θ.
PROXIMAL = 1e-4
# The error at which the signs of x are first read off, how much lower it is for each later reading,
# and how many readings there are.
_FIRST_ERROR, _FURTHER, _READINGS = 5e-10, 1e-2, 3
# With an answer proved already, the method gives up after this many steps without a gain.
_PATIENCE_IF_PROVED = 3
# When time is short, the root is shown the iterate every so many steps, in case it is the last.
_REPORT_STEPS = 3


class EliminatedNewtonSystem:
    """The method's `NewtonSystem`, on the matrix that the members factor together.

    With H = 1 / Θ, a step solves −H Δx + AᵀΔy = f, where −f / H is the move that x would make if y
    stayed as it is.
    """

    def __init__(self, system: System, b: Vector, cone: Cone, *, soft: bool) -> None:
        self._system, self.b, self.cone, self.soft, self.width = system, b, cone, soft, system.used
        self.is_late = False  # whether the root has said that time is short

    def dot(self, u: Dense, v: Dense) -> float:
        return self._system.dot(u, v)

    def residual(self, b: Vector, x: Vector, y: Vector) -> Vector:
        return b - self._system.times(x) - self.soft * y

    def factor(self, scaling: Scaling) -> None:
        assert isinstance(scaling, DiagonalScaling)
        self._scaling, self._h = scaling, 1 / scaling.diagonal
        self._system.factor(scaling.diagonal, soft=self.soft)

    def reduce(
        self,
        sums: Sequence[SupportsFloat],
        maxima: Sequence[SupportsFloat] = (),
        sides: Sequence[RightSide] = (),
    ) -> Steps[Totals]:
        right = [(self._f(side), side.primal_residual) for side in sides]
        totals = yield from self._system.exchange(sums, [*maxima, self._system.late], right)
        self.is_late = bool(totals.maxima[-1])
        return Totals(totals.sums, totals.maxima[:-1], totals.shared)

    def expand(self, side: RightSide, shared: Vector) -> Direction:
        f = self._f(side)
        x_step, y_step = self._system.expand(f, side.primal_residual, shared)
        pull = self.cone.adjoint(f + self._h * x_step) - side.dual_residual
        return Direction(*self._scaling.steps(side.change, pull), y_step)

    def transposed(
        self, y: Vector, sums: Sequence[SupportsFloat], maxima: Sequence[SupportsFloat]
    ) -> Steps[tuple[Vector, Totals]]:
        return self._system.transposed(y, sums, maxima)

    def refine(self, missed: Vector, passes: int) -> Steps[Direction]:
        more = yield from project(self._system, 0 * self._h, missed, reduction=1e-2, steps=passes)
        pull = self.cone.adjoint(self._h * more.x)
        return Direction(*self._scaling.steps(0 * pull, pull), more.y)

    def _f(self, side: RightSide) -> Vector:
        move, _ = self._scaling.steps(side.change, -side.dual_residual)
        return -self._h * self.cone.unknowns(move)


class Path(CentralPath):
    """One run of the method, from which the signs of the optimal x are read as it nears them."""

    def __init__(
        self, system: System, b: Vector, signs: tuple[float, ...], costs: Costs, *, soft: bool
    ) -> None:
        self._members, self._orthant = system, Orthant(signs)
        self._newton_system = EliminatedNewtonSystem(system, b, self._orthant, soft=soft)
        super().__init__(self._newton_system, costs)
        self._target, self._readings = _FIRST_ERROR, 0

    @classmethod
    def for_squares(
        cls, system: System, signs: tuple[float, ...], penalty: Penalty, prices: Vector
    ) -> Steps["Path"]:
        """A run for ½‖A x − b‖² plus a penalty. It is started from a rough ridge regression."""
        path = cls(system, system.b, signs, Costs(penalty, prices, 0.0, LEAST_PROXIMAL), soft=True)
        system.factor(1e3 / system.squares, soft=True)
        ridge, _ = yield from system.solve(np.zeros(prices.size), system.b)
        yield from path.start(ridge)
        return path

    @property
    def y(self) -> Vector:
        return self.iterate.y

    def next_signs(self) -> Steps[Vector | None]:
        """Go on until the error is small, and give the signs that x is heading for.

        Each further call comes nearer to the optimum first. None means that there is no more to
        be had.
        """
        self._readings += 1
        if self._readings > _READINGS:
            return None
        hasty, abandoned = self._members.proved and self._readings > 1, False

        def review() -> Steps[bool]:
            nonlocal abandoned
            due = self.steps and self.steps % _REPORT_STEPS == 0
            if due and self._newton_system.is_late and not self._members.proved:
                yield from self._members.offer(self.x, self.y, polished=False)
            abandoned = hasty and self.is_lagging  # further steps are dear, and show little
            return not abandoned

        patience = _PATIENCE_IF_PROVED if hasty else PATIENCE
        if not (yield from self.follow(self._target, patience, review)):
            self._readings = _READINGS
        if abandoned:
            return None
        self._target = _FURTHER * self.error
        # Of a part and its slack, the affine step takes one to zero and leaves the other (Tapia).
        step, point = self.affine_direction(), self.iterate
        kept = step.primal / point.primal > step.slack / point.slack
        return np.where(self.free, np.sign(self.x), self._orthant.unknowns(kept.astype(float)))

    def reduced_costs(self, direction: Vector) -> Vector:
        """The slack of the part that would move each entry of x this way; infinite if none can."""
        allowed = self._orthant.adjoint(direction) > 0
        return np.asarray(np.where(allowed, self.iterate.slack, np.inf).min(axis=0))
