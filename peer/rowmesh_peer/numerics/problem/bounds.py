"""The bounds on x: none, or x ≥ 0."""

from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Vector


class Bounds:
    """The set in which x must lie. This base class leaves x free.

    Below, g is the negative gradient of the loss: Aᵀr for a residual r, or Aᵀν for multipliers ν.
    """

    free: ClassVar[bool] = True
    # The signs that an entry may have. An interior-point method has one variable ≥ 0 for each.
    signs: ClassVar[tuple[float, ...]] = (1.0, -1.0)
    # What to call an x inside the bounds in a message.
    noun: ClassVar[str] = "x"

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


FREE, NONNEGATIVE = Bounds(), Nonnegative()
