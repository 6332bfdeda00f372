"""The interior-point method on a small dense system that is all in one place.

It minimises penalty(x) + ½ yᵀM y subject to F x + M y = b, where M = L Lᵀ is 0 if F x = b is a
constraint. Each step solves with the normal matrix F Θ Fᵀ + M, where Θ scales the columns. For real
x, Θ is a diagonal θ, which grows without bound on the optimum's support and vanishes off it. μ is
the mean complementarity product. `poll` is called in each step, and may raise to abandon the work.

The matrix is dense, and is solved anew as the working set grows. A sparse solver such as Clarabel
takes longer for one such solve than the whole job takes with this one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import SupportsFloat, TypeVar

import numpy as np
from scipy import linalg

from rowmesh_peer.arrays import EPSILON, Dense, Indices, Vector
from rowmesh_peer.numerics.block import cholesky_solve, shifted_cholesky
from rowmesh_peer.numerics.fields import REAL
from rowmesh_peer.numerics.interior.cones import (
    Cone,
    DiagonalScaling,
    NesterovToddScaling,
    Orthant,
    Scaling,
    SecondOrderCone,
)
from rowmesh_peer.numerics.interior.newton import Direction, RightSide, Summing, Totals
from rowmesh_peer.numerics.interior.path import CentralPath, Costs
from rowmesh_peer.numerics.problem.bounds import FREE
from rowmesh_peer.numerics.problem.regulariser import Regulariser

# Far from the optimum, the error may rest for many steps and then fall again. Near the limit of
# double precision it stops for good. So each stage has a target for the error, and a number of
# steps without progress after which it ends.
_STAGES = ((1e-6, 60), (1e-15, 4))
# A Cholesky pivot that is this small beside its diagonal entry has lost too many digits.
_LOST_PIVOT = 1e-11
# A solve, and then refinements of it.
_PASSES = 3
# A step is inexact if it misses the equations by more than rounding, and by this share of μ.
_ROUNDING, _MISSED_SHARE = 1e-14, 1e-3
# What a negative entry costs where x ≥ 0, in turn, as a multiple of its weight; and the share of
# the penalty that such entries may add up to in the end.
_NEGATIVE_PRICES, _NEGLIGIBLE = (1e2, 1e4, 1e6, 1e8), 1e-11

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Tableau:
    """The equations F x + L Lᵀy = b, where F is diagonal on the columns of a basis."""

    basis: Indices
    diagonal: Vector  # F on the basis
    nonbasic: Indices
    beside: Dense  # F on the other columns
    b: Vector  # whose largest entry should be 1, since errors are measured absolutely
    soft_root: Dense | None  # L, or None if F x = b is a constraint
    largest_cost: float  # about the most that one entry of x will add to the penalty

    def times(self, x: Vector) -> Vector:
        """F x."""
        return self.diagonal * x[self.basis] + self.beside @ x[self.nonbasic]

    def transposed(self, y: Vector) -> Vector:
        """Fᵀy."""
        g = np.empty(self.basis.size + self.nonbasic.size)
        g[self.basis], g[self.nonbasic] = self.diagonal * y, y @ self.beside
        return g

    @cached_property
    def matrix(self) -> Dense:
        """F."""
        whole = np.empty((self.b.size, self.basis.size + self.nonbasic.size))
        whole[:, self.basis], whole[:, self.nonbasic] = np.diag(self.diagonal), self.beside
        return whole

    @cached_property
    def softness(self) -> Dense | None:
        """M = L Lᵀ."""
        return None if self.soft_root is None else self.soft_root @ self.soft_root.T

    def rebased(self, theta: Vector) -> "tuple[Tableau, Dense]":
        """The equations times a matrix T that makes F the identity on a new basis; and that T.

        The basis is chosen by LU with partial pivoting, which prefers the columns of largest θ.
        """
        # F's columns are the rows of the transpose, so this lists them in the order of their
        # pivots.
        order = np.argsort(linalg.lu((self.matrix * np.sqrt(theta)).T, p_indices=True)[0])
        basis, nonbasic = order[: self.b.size], order[self.b.size :]
        inverse = np.asarray(np.linalg.inv(self.matrix[:, basis]), np.float64)
        soft_root = None if self.soft_root is None else inverse @ self.soft_root
        beside, ones = inverse @ self.matrix[:, nonbasic], np.ones(basis.size)
        tableau = Tableau(
            basis, ones, nonbasic, beside, inverse @ self.b, soft_root, self.largest_cost
        )
        return tableau, inverse


class DenseNewtonSystem:
    """Solves the normal equations by Cholesky's method, with iterative refinement.

    Near the optimum F Θ Fᵀ turns singular, and the steps begin to miss the equations. The smallest
    entries of x would be lost in that. In the orthant, the cure is to solve on a basis of the
    columns with the largest θ, where the matrix is nearly diagonal. Second-order cones have no such
    basis, so there QR takes over, which gains about two digits.
    """

    def __init__(self, tableau: Tableau, cone: Cone, poll: Callable[[], None]) -> None:
        self._tableau, self.cone, self._poll = tableau, cone, poll
        self.b, self.soft = tableau.b, tableau.soft_root is not None
        self.width = tableau.basis.size + tableau.nonbasic.size
        # The form of the equations that is factored, and the T that gives it, once it differs.
        self._factored = tableau
        self._transform: Dense | None = None
        self._needs_qr = False  # set for good once a Cholesky pivot has lost too many digits

    def dot(self, u: Dense, v: Dense) -> float:
        """The whole inner product, since this system holds every column."""
        return float(np.vdot(u, v))

    def residual(self, b: Vector, x: Vector, y: Vector) -> Vector:
        """b − F x − M y, for the given b."""
        left, softness = b - self._tableau.times(x), self._tableau.softness
        return left if softness is None else left - softness @ y

    def factor(self, scaling: Scaling) -> None:
        """Take a new Θ. Factoring waits for the first solve, since the last iterate needs none."""
        self._poll()
        self._scaling, self._may_rebase = scaling, True
        self._upper: Dense | None = None  # the normal matrix's factor, once it has been made

    def reduce(
        self,
        sums: Sequence[SupportsFloat],
        maxima: Sequence[SupportsFloat] = (),
        sides: Sequence[RightSide] = (),
    ) -> Summing[Totals]:
        """With no other process to add terms, the totals are the figures as given.

        No part of a solution is shared, so `expand` does the whole of each solve.
        """
        yield from ()
        return Totals(np.array(sums), np.array(maxima), [np.zeros(0)] * len(sides))

    def expand(self, side: RightSide, shared: Vector) -> Direction:
        """Newton's step for this right-hand side. `shared` is empty, and unused.

        If the step misses the equations by too much and x is real, the basis is changed and the
        step is solved for again, at most once for each Θ.
        """
        direction, missed = self._solve(side)
        # `side.change` is the wanted change in u∘s, whose mean size is about μ, or 0 in a
        # refinement. Divided by the largest cost it is relative, as `missed` is.
        mu = float(np.abs(side.change).mean()) / self._tableau.largest_cost
        inexact = missed > max(_ROUNDING, _MISSED_SHARE * mu)
        if inexact and self._may_rebase and isinstance(self._scaling, DiagonalScaling):
            self._factored, self._transform = self._tableau.rebased(self._scaling.diagonal)
            self._upper, self._may_rebase = None, False
            direction, _ = self._solve(side)
        return direction

    def transposed(
        self, y: Vector, sums: Sequence[SupportsFloat], maxima: Sequence[SupportsFloat]
    ) -> Summing[tuple[Vector, Totals]]:
        """Fᵀy, and the other figures as they were given."""
        return self._tableau.transposed(y), (yield from self.reduce(sums, maxima))

    def refine(self, missed: Vector, passes: int) -> Summing[Direction]:
        """The Newton step that removes the primal residual `missed`, and has no other aim.

        `passes` is unused, since every solve here makes `_PASSES` of them.
        """
        yield from ()
        zero = self.cone.adjoint(np.zeros(self.width))
        return self.expand(RightSide(zero, zero, missed), np.zeros(0))

    def _solve(self, side: RightSide) -> tuple[Direction, float]:
        """Newton's step, and the most by which it misses an equation.

        It starts with Δy = 0. Each pass adds the Δy that removes what is left of the primal
        residual. After a change of basis, the factor is of the equations multiplied by `transform`,
        so the residual is taken into that form and Δy back out of it.
        """
        if self._upper is None:
            self._upper = self._triangular_factor()
        cone, steps, transform = self.cone, self._scaling.steps, self._transform
        direction = Direction(*steps(side.change, -side.dual_residual), 0 * self.b)
        left = self.residual(side.primal_residual, cone.unknowns(direction.primal), direction.y)
        for _ in range(_PASSES):
            y = cholesky_solve(self._upper, left if transform is None else transform @ left)
            pull = cone.adjoint(self._factored.transposed(y))
            direction += Direction(
                *steps(0 * pull, pull), y if transform is None else y @ transform
            )
            left = self.residual(side.primal_residual, cone.unknowns(direction.primal), direction.y)
        return direction, float(np.abs(left).max())

    def _triangular_factor(self) -> Dense:
        """An upper triangular R with RᵀR = F Θ Fᵀ + M.

        `half` is F Θ^½: for real x on the nonbasic columns alone, and for complex x with L beside
        it, so that QR can take the place of Cholesky's method.
        """
        tableau, scaling = self._factored, self._scaling
        if isinstance(scaling, DiagonalScaling):  # the basis then adds only to the diagonal
            half = tableau.beside * np.sqrt(scaling.diagonal[tableau.nonbasic])
            normal = half @ half.T
            normal.flat[:: len(normal) + 1] += tableau.diagonal**2 * scaling.diagonal[tableau.basis]
            return _cholesky(normal if tableau.softness is None else normal + tableau.softness)
        assert isinstance(scaling, NesterovToddScaling)
        half = scaling.scale_columns(tableau.matrix)
        half = half if tableau.soft_root is None else np.hstack([half, tableau.soft_root])
        if not self._needs_qr:
            upper = _cholesky(normal := half @ half.T)
            self._needs_qr = bool((upper.diagonal() ** 2 < _LOST_PIVOT * normal.diagonal()).any())
            if not self._needs_qr:
                return upper
        longest_first = half.T[np.argsort(-np.abs(half).max(axis=0))]  # which keeps QR accurate
        return np.asarray(np.linalg.qr(longest_first, mode="r"))


def _cholesky(normal: Dense) -> Dense:
    """The upper Cholesky factor, with the diagonal raised a little since it may be singular."""
    return shifted_cholesky(normal, 4 * EPSILON * normal.diagonal())


def minimise(
    tableau: Tableau, regulariser: Regulariser, poll: Callable[[], None]
) -> tuple[Vector, Vector]:
    """The x of least penalty under the tableau's equations, and Fᵀy for its multipliers y.

    x comes from the middle of the optimal set, so its zeros are not exact. All the penalty's
    weights must be positive.
    """
    penalty = regulariser.per_unknown  # one weight for each x_j, even if it is a complex pair
    costs = Costs(penalty, penalty.weights)
    cone = Orthant(FREE.signs) if regulariser.field is REAL else SecondOrderCone()
    if regulariser.bounds.free:
        return _solve(tableau, cone, costs, poll)
    # A sparse x ≥ 0 is often the only solution, and then there is no interior to move through. So
    # negative entries are allowed, at a cost that is raised until they are negligible.
    for price in _NEGATIVE_PRICES:
        x, g = _solve(tableau, cone, replace(costs, negative_price=price), poll)
        inside = regulariser.bounds.project(x)
        if price * (penalty.weights @ (inside - x)) <= _NEGLIGIBLE * (penalty.weights @ np.abs(x)):
            break
    return inside, g


def _solve(
    tableau: Tableau, cone: Cone, costs: Costs, poll: Callable[[], None]
) -> tuple[Vector, Vector]:
    """Follow the central path as far as rounding allows, and give the last x and Fᵀy.

    The start is the solution of least Σ (p_j x_j)², where p are the `prices`: the penalty's
    weights.
    """
    system = DenseNewtonSystem(tableau, cone, poll)
    # At this point Θ is a multiple of 1 / p², so the step from x = 0 that removes the residual b is
    # that solution.
    primal, slack = cone.axis(tableau.largest_cost / costs.prices), cone.axis(costs.prices)
    system.factor(cone.scaling(primal, slack, np.zeros(1)))
    shortest = cone.unknowns(_alone(system.refine(tableau.b, 1)).primal)
    path = CentralPath(system, costs)
    _alone(path.start(shortest))
    for target, patience in _STAGES:
        _alone(path.follow(target, patience))
    return path.x, tableau.transposed(path.iterate.y)


def _alone(program: Summing[T]) -> T:
    """Give the result of a generator that would yield only to wait for other processes."""
    try:
        next(program)
    except StopIteration as stop:
        result: T = stop.value
        return result
    raise AssertionError("a dense system takes no sums")
