"""The bounds on x: none, x ≥ 0, or a lower and an upper bound for each entry."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.problem.penalties import DualPart, Penalty
from rowmesh_peer.numerics.rows import norm

# An |(Aᵀν)_j| that passes its weight by less than this share may do so only through rounding.
_BARELY = 1e-6


class Bounds:
    """The set in which x must lie. This base class leaves x free.

    Below, g is the negative gradient of the loss: Aᵀr for a residual r, or Aᵀν for multipliers ν.
    """

    free: ClassVar[bool] = True
    # The signs that an entry may have. An interior-point method has one variable ≥ 0 for each.
    signs: ClassVar[tuple[float, ...]] = (1.0, -1.0)
    # What to call an x inside the bounds in a message.
    noun: ClassVar[str] = "x"

    def on(self, columns: Indices | slice) -> Self:
        """The bounds on these entries alone."""
        return self

    def as_box(self, size: int) -> "Box":
        """The same set, for an x of so many entries, with a bound on each side of each."""
        return Box(self.project(np.full(size, -np.inf)), np.full(size, np.inf))

    def contain(self, x: Vector) -> bool:
        return True

    def project(self, x: Vector) -> Vector:
        """The nearest point inside the bounds."""
        return x

    def active(self, x: Vector) -> NDArray[np.bool_]:
        """Which entries of x lie on a bound."""
        return np.zeros(x.size, dtype=bool)

    def pull(self, g: Vector) -> Vector:
        """The largest g_j x_j over the allowed x_j = ±1: |g_j| if x is free, and g_j if x ≥ 0.

        It is the rate at which the loss falls as x_j leaves 0.
        """
        return np.abs(g)

    def violation(self, g: Vector, x: Vector) -> Vector:
        """For each entry, how far g is from the first-order condition for a minimum of the loss.

        The condition is g_j = 0, so that is |g_j|. Where x_j lies on a bound, g_j may point out of
        the set, and the result is then negative.
        """
        return np.where(self.active(x), self.pull(g), np.abs(g))


class Nonnegative(Bounds):
    """x ≥ 0."""

    free, signs, noun = False, (1.0,), "non-negative x"

    def contain(self, x: Vector) -> bool:
        return not (x < 0).any()

    def project(self, x: Vector) -> Vector:
        return np.maximum(x, 0.0)

    def active(self, x: Vector) -> NDArray[np.bool_]:
        return np.asarray(x == 0)

    def pull(self, g: Vector) -> Vector:
        """g itself, sign and all, since x_j can leave 0 only upwards."""
        return g


@dataclass(frozen=True, eq=False)
class Box(Bounds):
    """lower ≤ x ≤ upper, for a real x. A bound may be infinite, and the two may be equal.

    The solvers that start from x = 0, and so read `signs` and `pull`, are not for a box.
    """

    lower: Vector
    upper: Vector
    free, noun = False, "x within the bounds"

    def on(self, columns: Indices | slice) -> Self:
        return type(self)(self.lower[columns], self.upper[columns])

    def as_box(self, size: int) -> "Box":
        return self

    def contain(self, x: Vector) -> bool:
        return not ((x < self.lower) | (x > self.upper)).any()

    def project(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def active(self, x: Vector) -> NDArray[np.bool_]:
        return np.asarray((x == self.lower) | (x == self.upper))

    def nearest(self, x: Vector) -> Vector:
        """The nearer of each entry's two bounds."""
        return np.where(x - self.lower <= self.upper - x, self.lower, self.upper)

    def depth(self, x: Vector) -> Vector:
        """How far each entry is from its nearer bound. It is negative outside."""
        return np.minimum(x - self.lower, self.upper - x)

    def violation(self, g: Vector, x: Vector) -> Vector:
        """The larger of g_j if x_j may rise, and −g_j if it may fall; or −∞ if it is fixed."""
        rising, falling = (
            np.where(x < self.upper, g, -np.inf),
            np.where(x > self.lower, -g, -np.inf),
        )
        return np.maximum(rising, falling)

    def most_gained(self, g: Vector, error: Vector, x: Vector) -> Vector:
        """The largest g_j (x′_j − x_j) over the x′ in the box, for a g that is out by `error`."""
        gains = np.zeros(x.size)
        for rate, room in ((g + error, self.upper - x), (error - g, x - self.lower)):
            gains = np.maximum(gains, rate * np.where(rate > 0, room, 0.0))
        return gains

    def dual_part(self, penalty: Penalty, g: Vector, error: Vector, x: Vector) -> DualPart:
        """As `Penalty.dual_part`, for the points of the box alone, and a g that is out by `error`.

        Any x gives a true bound, and the optimum gives the sharpest.
        """
        if penalty.euclidean:
            # What projection takes off g points out of the box, so its product with any point of
            # the box is at most that with the projected one. The rest is Cauchy and Schwarz's.
            inside = self.project(g)
            divisor, terms = norm(np.abs(inside) + error), (g - inside) * inside
            sizes = (np.abs(g) + np.abs(inside)) * np.abs(inside) * (g != inside)
        else:
            divisor, terms, sizes = self._linear_terms(penalty.weights, g, error, x)
        return DualPart(divisor, float(terms.sum() + 4 * EPSILON * sizes.sum()) / (divisor or 1.0))

    def _linear_terms(
        self, weights: Vector, g: Vector, error: Vector, x: Vector
    ) -> tuple[float, Vector, Vector]:
        """The divisor d, each column's largest g_j x′_j − d w_j |x′_j| in the box, and its size.

        That largest value is at a bound, or at the point nearest 0. A bound far beyond x_j would
        magnify the rounding in g_j, so it counts as none, and d makes up for that.
        """
        rest, ends, divisor = self.project(np.zeros(x.size)), [], 1.0
        for sign, bound in ((1.0, self.upper), (-1.0, self.lower)):
            ratio = (sign * g + error) / weights
            absent = np.isinf(bound) | ((sign * bound > 2 * np.abs(x)) & (ratio < 1 + _BARELY))
            divisor = float(np.max(ratio[absent], initial=divisor))
            ends.append(np.where(absent, rest, bound))
        points = np.array([rest, *ends])
        values = g * points + (error - divisor * weights) * np.abs(points)
        best = np.take_along_axis(points, values.argmax(axis=0)[None], axis=0)[0]
        return divisor, values.max(axis=0), (np.abs(g) + weights) * np.abs(best)


FREE, NONNEGATIVE = Bounds(), Nonnegative()
