"""The local step: the one kernel that every method applies to a peer's own rows.

It is the proximal map of the regulariser (the penalty and the bounds on x) under the peer's
equations. The *active* columns are those on which x is neither zero nor held by a bound.
"""

import math

import numpy as np

from rowmesh_peer.arrays import EPSILON, Vector
from rowmesh_peer.numerics.block import block_of
from rowmesh_peer.numerics.problem.bounds import Box
from rowmesh_peer.numerics.problem.problem import Problem
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.problem.row_losses import RowLoss
from rowmesh_peer.numerics.rows import Rows, norm

_NEWTON_STEPS = 200
# Equations that contradict each other, or the bounds, have no step. The search gives up after this
# many tries without a smaller residual, and the proof reports the system.
_FRUITLESS_STEPS = 25
# Damping below this share of a row's squared norm is lost to rounding in the Newton system.
_LEAST_DAMPING = 1e-10
# The damping of a first step that is likely to be exact.
_SLIGHT_DAMPING = 1e-14
# The most lengths that one line search tries.
_LINE_STEPS = 30
# The most rounds of splitting within one step, under a loss on single rows.
_SPLITTINGS = 10


class Stepper:
    """step(v, t) = argmin t·regulariser(x) + ½‖x − v‖² subject to A x = b.

    With a *softness* ε > 0, the equations are not a constraint, and ‖A x − b‖² / 2ε is added
    instead. The dual has one unknown for each row: x = prox(v + Aᵀλ, t), with λ such that
    A x + ελ = b. A damped semismooth Newton method finds λ, starting from the last step's.

    `enforced` promises that ε will be 0, so `block` may hold other equations with the same
    solutions, such as orthonormal ones. A, b and λ are the block's, in which b is called `c`. See
    `DenseBlock` for `brief`.
    """

    def __init__(
        self, rows: Rows, regulariser: Regulariser, *, enforced: bool = True, brief: bool = False
    ) -> None:
        self.block = block_of(rows, orthonormal=enforced, brief=brief)
        self._regulariser = regulariser
        self._dual = np.zeros(self.block.c.size)  # λ
        # The mean of the rows' squared norms ‖a_k‖².
        self._row_square = self.block.squared_norm / max(1, self._dual.size) or 1.0
        # About the length of the shortest solution of these rows.
        self.solution_norm = float(np.linalg.norm(self.block.c)) / math.sqrt(self._row_square)
        self._target = self.block.c  # the b of the next step
        # The proximal map is 0 where every |v_j| ≤ t w_j, for the penalty's weights w. That *dead
        # zone* is taken to be t times this wide. Only the damping uses it, so a rough share of ‖w‖
        # will do.
        self._dead_zone = 0.3 * norm(regulariser.weights)

    def step(self, v: Vector, t: float, softness: float = 0.0, slack: float = 0.0) -> Vector:
        """The step's x, to rounding; or with an error of about `slack` in norm, if that is more.

        If Newton's method stops making progress, its last x is returned.
        """
        block, regulariser = self.block, self._regulariser
        point = v + block.transposed(self._dual)
        size = math.sqrt(max(point.dot(point), v.dot(v)))
        row_norm = math.sqrt(self._row_square)
        # The residual at which to stop: that of an error `slack` in x, or the rounding in b − A x.
        enough = max(slack * row_norm, 4 * EPSILON * row_norm * (self.solution_norm + size))
        # The least residual so far, and the steps since it last fell by 1%.
        least, fruitless = math.inf, 0
        x = regulariser.prox(point, t)
        for iteration in range(_NEWTON_STEPS):
            active = regulariser.moving(x)
            residual = self._target - block.times(x, active)
            if isinstance(regulariser.bounds, Box):
                residual -= block.product(np.where(regulariser.bounds.active(x), x, 0.0))
            if softness:
                residual -= softness * self._dual
            error = math.sqrt(residual.dot(residual))
            least, fruitless = (error, 0) if error < 0.99 * least else (least, fruitless + 1)
            if not error > enough or fruitless == _FRUITLESS_STEPS:
                break
            # Newton's matrix is slope · A KᵀK Aᵀ + ε I, on the active columns. K is
            # `jacobian_root`, or I if that is None. The system is divided by `slope` for the solve.
            slope, jacobian_root = regulariser.prox_derivative(point, x, active, t)
            # If the active columns are as they were, and no fewer than the rows, one undamped step
            # is likely to be exact.
            if (
                not iteration
                and active.size >= residual.size
                and block.active_set_unchanged
                and jacobian_root is None
            ):
                damping = _SLIGHT_DAMPING * self._row_square
            else:
                damping = self._damping(error / row_norm, t)
            right = residual if slope == 1 else residual / slope
            direction = block.newton_direction(right, softness / slope + damping, jacobian_root)
            point, x = self._line_search(point, x, direction, residual, t, softness)
        return x

    def multipliers(self) -> Vector:
        """The last step's λ, on the rows as given."""
        return np.array(self.block.multipliers(self._dual))

    def forget(self) -> None:
        """Let the next step start from λ = 0."""
        self._dual[:] = 0.0

    def _damping(self, error: float, t: float) -> float:
        """The δ to add to Newton's diagonal, given `error` = ‖residual‖ / a typical row's norm.

        Where x is zero the matrix is singular, and the step is residual / δ. So δ is chosen such
        that this moves Aᵀλ by the width of the region that the proximal map sends to zero. It is at
        most a tenth of a row's squared norm, and that share is rounded to a power of ten so that
        one Cholesky factorisation serves many steps.
        """
        wanted = min(0.1, error / (t * self._dead_zone)) if t * self._dead_zone else 0.0
        return float(self._row_square * 10.0 ** round(math.log10(max(wanted, _LEAST_DAMPING))))

    def _line_search(
        self,
        point: Vector,
        x: Vector,
        direction: Vector,
        residual: Vector,
        t: float,
        softness: float,
    ) -> tuple[Vector, Vector]:
        """Move λ along `direction` to near the maximum of the concave dual. Give v + Aᵀλ and its x.

        `point`, `x` and `residual` are v + Aᵀλ, its proximal map and b − A x − ελ at the start, and
        `softness` is ε. The length changes fourfold until the maximum is bracketed, and is then
        bisected.

        The search ends where the dual's slope is between −0.001 and 0.3 of its first value, or is
        still positive at a length of 1000. Out of tries, it takes the longest length with a
        positive slope.
        """
        move, first_slope = self.block.transposed(direction), float(direction.dot(residual))
        curvature = softness * float(direction.dot(direction)) if softness else 0.0
        low, high, length = 0.0, math.inf, 1.0
        for tries_left in range(_LINE_STEPS, -1, -1):
            if not tries_left:
                length = low
            new_point = point + (move if length == 1 else length * move)
            new_x = self._regulariser.prox(new_point, t)
            # The dual's slope is direction · (b − A x − ελ), here found from the change in x and λ.
            slope = first_slope - float(move.dot(new_x - x)) - length * curvature
            level = -1e-3 * first_slope <= slope <= 0.3 * first_slope
            if level or not tries_left or (slope > 0 and length >= 1e3):
                break
            low, high = (length, high) if slope > 0 else (low, length)
            length = 4 * length if high == math.inf else (low + high) / 2 if low else high / 4
        self._dual += direction if length == 1 else length * direction
        return new_point, new_x


class RowLossStepper(Stepper):
    """step(v, t) = argmin t·regulariser(x) + ½‖x − v‖² + loss(b − A x) / ε, for a `RowLoss`.

    It splits off the residual as a variable e of its own, and runs ADMM on A x + e = b: a plain
    step with a fixed softness, whose factor is kept, and then the loss's proximal map, row by row.
    The splitting goes on from where the last step left it, so a few rounds of it are enough.
    """

    def __init__(self, rows: Rows, regulariser: Regulariser, loss: RowLoss) -> None:
        super().__init__(rows, regulariser, enforced=False)
        self._loss, self._softness = loss, 1.0
        self._residual, self._nu = np.zeros(rows.count), np.zeros(rows.count)  # e, and ν = ε λ

    def step(self, v: Vector, t: float, softness: float = 0.0, slack: float = 0.0) -> Vector:
        block, loss, inner = self.block, self._loss, self._row_square
        self._softness, stride = softness, inner / softness
        for _ in range(_SPLITTINGS):
            self._target = block.c - self._residual + stride * self._nu
            x = super().step(v, t, inner, slack)
            point, before = block.c - block.product(x) + stride * self._nu, self._nu
            self._nu = np.clip(point / (stride + loss.curved), *loss.limits)
            change, self._residual = (
                point - stride * self._nu - self._residual,
                point - stride * self._nu,
            )
            if math.hypot(norm(change), stride * norm(self._nu - before)) <= slack * math.sqrt(
                inner
            ):
                break
        return x

    def multipliers(self) -> Vector:
        return self._nu / self._softness


def stepper_for(rows: Rows, problem: Problem, *, brief: bool = False) -> Stepper:
    """A `brief` one is to take a few steps at most, and so is worth little preparation."""
    if isinstance(problem.loss, RowLoss):
        return RowLossStepper(rows, problem.regulariser, problem.loss)
    return Stepper(rows, problem.regulariser, enforced=problem.loss.enforced, brief=brief)
