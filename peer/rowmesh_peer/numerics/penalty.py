"""What an objective charges for x, and the proximal map argmin t·charge(x) + ½‖x − v‖²."""

from dataclasses import dataclass

import numpy as np

from rowmesh_peer.arrays import Vector


@dataclass(frozen=True, eq=False)
class Absolute:
    """Σ w_j |x_j|, over x ≥ 0 if `nonnegative`."""

    weights: Vector
    nonnegative: bool = False

    def charge(self, x: Vector) -> float:
        if self.nonnegative and (x < 0).any():
            return np.inf
        return float(self.weights @ np.abs(x))

    def prox(self, v: Vector, t: float) -> Vector:
        cut = t * self.weights
        kept = np.minimum(v, cut)
        return v - (kept if self.nonnegative else np.maximum(kept, -cut))

    def slope(self, t: float) -> float:
        """The derivative of `prox` where its value is not zero."""
        return 1.0

    def pressure(self, g: Vector) -> Vector:
        """How hard g = Aᵀν pushes on each column. The multipliers are feasible up to 1."""
        return (g if self.nonnegative else np.abs(g)) / self.weights


@dataclass(frozen=True)
class Quadratic:
    """(strength / 2) ‖x‖². With no strength the local step is the paper's projection."""

    strength: float

    def prox(self, v: Vector, t: float) -> Vector:
        return v * self.slope(t)

    def slope(self, t: float) -> float:
        return 1.0 / (1.0 + self.strength * t)


Penalty = Absolute | Quadratic
