"""A dense predictor-corrector interior-point method for small l1 problems."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rowmesh_peer.arrays import EPSILON, Dense, Vector
from rowmesh_peer.numerics.block import cholesky_solve, shifted_cholesky

_ITERATIONS = 100
# Near the limit of double precision the error stops falling; the best iterate is then taken.
_TARGET = 1e-15
_FRUITLESS = 4


@dataclass(frozen=True)
class Tableau:
    """min ‖x‖₁ subject to F x + M π = h, with F = [I N], over x ≥ 0 if `nonnegative`.

    Without M this is a linear programme with multipliers π. With it the equations are charged
    ½ πᵀMπ instead of being enforced, which is the lasso.
    """

    beside: Dense  # N
    target: Vector  # h
    softness: Dense | None  # M
    nonnegative: bool

    def times(self, x: Vector) -> Vector:
        return x[: self.target.size] + self.beside @ x[self.target.size :]

    def transposed(self, pi: Vector) -> Vector:
        return np.concatenate([pi, pi @ self.beside])

    def give(self, pi: Vector) -> Vector:
        return np.zeros_like(pi) if self.softness is None else self.softness @ pi

    def normal_solver(self, weights: Vector) -> Callable[[Vector], Vector]:
        """A solver for (F diag(weights) Fᵀ + M) d = v."""
        rank = self.target.size
        half = self.beside * np.sqrt(weights[rank:])
        normal = half @ half.T
        normal.flat[:: rank + 1] += weights[:rank]
        if self.softness is not None:
            normal += self.softness
        upper = shifted_cholesky(normal, 4 * EPSILON * normal.diagonal())

        def solve(v: Vector) -> Vector:
            d = cholesky_solve(upper, v)
            left = v - self.times(weights * self.transposed(d)) - self.give(d)
            return d + cholesky_solve(upper, left)

        return solve


def solve_tableau(problem: Tableau, poll: Callable[[], None]) -> tuple[Vector, Vector]:
    """x and Fᵀπ, from the middle of the optimal set. `poll` may raise, to abandon the work."""
    signs = np.array([[1.0]] if problem.nonnegative else [[1.0], [-1.0]])
    size = problem.target.size + problem.beside.shape[1]
    # x = parts[0] − parts[1], and slack = 1 ∓ Fᵀπ. Both stay positive.
    start = problem.transposed(problem.normal_solver(np.ones(size))(problem.target))
    parts = np.maximum(signs * start, 0.0) + np.abs(start).mean()
    slack, pi = np.ones_like(parts), np.zeros(problem.target.size)
    best, least, fruitless = (start, np.zeros(size)), np.inf, 0
    for _ in range(_ITERATIONS):
        poll()
        x = (signs * parts).sum(axis=0)
        miss = problem.target - problem.times(x) - problem.give(pi)
        error = max((parts * slack).sum(), np.abs(miss).sum()) / max(parts.sum(), EPSILON)
        fruitless = 0 if error < 0.9 * least or least > 1e-6 else fruitless + 1
        if error < least:
            best, least = (x, problem.transposed(pi)), error
        if not error > _TARGET or fruitless == _FRUITLESS:
            break
        parts, slack, pi = _advance(problem, signs, parts, slack, pi, miss)
    return best


def _advance(
    problem: Tableau, signs: Dense, parts: Dense, slack: Dense, pi: Vector, miss: Vector
) -> tuple[Dense, Dense, Vector]:
    """One step of Mehrotra's method."""
    solve = problem.normal_solver((parts / slack).sum(axis=0))

    def direction(change: Dense) -> tuple[Dense, Dense, Vector]:
        """Newton's step towards parts·slack + change."""
        d_pi = solve(miss - problem.times((signs * change / slack).sum(axis=0)))
        d_slack = -signs * problem.transposed(d_pi)
        return (change - parts * d_slack) / slack, d_slack, d_pi

    def lengths(d_parts: Dense, d_slack: Dense, share: float) -> tuple[float, float]:
        primal = share / max(share, float((-d_parts / parts).max()))
        dual = share / max(share, float((-d_slack / slack).max()))
        return (primal, dual) if problem.softness is None else (min(primal, dual),) * 2

    products = parts * slack
    d_parts, d_slack, _ = direction(-products)
    primal, dual = lengths(d_parts, d_slack, 1.0)
    reached = ((parts + primal * d_parts) * (slack + dual * d_slack)).sum() / products.sum()
    centre = reached**3 * products.mean()
    d_parts, d_slack, d_pi = direction(centre - products - d_parts * d_slack)
    primal, dual = lengths(d_parts, d_slack, 0.995)
    return parts + primal * d_parts, slack + dual * d_slack, pi + dual * d_pi
