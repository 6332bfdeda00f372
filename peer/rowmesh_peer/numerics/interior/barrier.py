"""Variables between a lower and an upper bound, as an interior-point method keeps them.

Each finite bound has a *slack* s, the variable's distance from it, and a *price* z, its multiplier.
The method keeps both positive, and takes each product s z to 0. Arrays of those have one more axis
than the variables, whose first entry is for the lower bounds and whose second for the upper.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Dense


class Move(NamedTuple):
    """A step of the variables, their slacks and their prices."""

    value: Dense
    slack: Dense
    price: Dense


@dataclass(frozen=True, eq=False)
class Barrier:
    """A bound that is not `present` has the slack 1 and the price 0, and keeps them.

    The slacks are not computed from the values, so they keep their digits next to a bound.
    """

    value: Dense
    slack: Dense
    price: Dense
    present: NDArray[np.bool_]

    @classmethod
    def centred(cls, value: Dense, lower: Dense | float, upper: Dense | float, mu: float) -> Self:
        """At these values, with every product s z equal to μ. A fixed variable has no bounds."""
        room = np.array([value - lower, upper - value])
        present = np.isfinite(room) & (room > 0).all(axis=0)
        slack = np.where(present, room, 1.0)
        return cls(value, slack, present * mu / slack, present)

    def pressed(self, gradient: Dense, reach: Dense | float) -> Self:
        """With prices raised to balance this gradient, on the bounds that are within `reach`."""
        pressure = np.maximum(np.array([gradient, -gradient]), 0.0)
        return replace(self, price=self.price + pressure * (self.present & (self.slack <= reach)))

    @cached_property
    def products(self) -> Dense:
        return self.slack * self.price

    @cached_property
    def _ratios(self) -> Dense:
        return self.price / self.slack

    @property
    def stiffness(self) -> Dense:
        """What the bounds add to the objective's second derivative in Newton's equations."""
        return np.asarray(self._ratios[0] + self._ratios[1])

    def push(self, targets: Dense | float) -> Dense:
        """What they add to its negative gradient, if each product s z is to become its target."""
        forces = targets * self.present / self.slack
        return np.asarray(forces[0] - forces[1])

    def imbalance(self, gradient: Dense) -> Dense:
        """The part of the objective's gradient that the prices do not balance."""
        return np.asarray(gradient - self.price[0] + self.price[1])

    def move(self, step: Dense, targets: Dense | float) -> Move:
        """Newton's step of the slacks and prices that goes with this step of the values."""
        slack = np.array([step, -step]) * self.present
        price = targets * self.present / self.slack - self.price - self._ratios * slack
        return Move(step, slack, price)

    def rates(self, move: Move) -> tuple[float, float]:
        """1 / α for the lengths α at which a slack, and a price, would reach 0; or 0 for never."""
        prices = self.price + ~self.present
        return -(move.slack / self.slack).min(initial=0.0), -(move.price / prices).min(initial=0.0)

    def moved(self, move: Move, length: float, price_length: float) -> Self:
        return replace(
            self,
            value=self.value + length * move.value,
            slack=self.slack + length * move.slack,
            price=self.price + price_length * move.price,
        )

    def binding(self, affine: Move) -> NDArray[np.bool_]:
        """Which bounds will bind, judged by the step that aims straight at the optimum.

        Of a slack and its price, that step takes one to 0 and leaves the other (Tapia).
        """
        return np.asarray(self.present & (affine.slack * self.price < affine.price * self.slack))
