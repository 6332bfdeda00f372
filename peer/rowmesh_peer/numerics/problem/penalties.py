"""The penalties on the columns: none, the l1 norm and the l2 norm."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.rows import norm


class DualPart(NamedTuple):
    """A penalty's part of the dual bound: penalty(x) ≥ gᵀx / divisor − conjugate for every x.

    g is Aᵀν, for multipliers ν. Dividing by `divisor` makes them dual feasible, and `conjugate` is
    the penalty's convex conjugate at g / divisor, which is 0 for a norm.
    """

    divisor: float
    conjugate: float = 0.0


@dataclass(frozen=True, eq=False)
class Penalty(ABC):
    """A cost Σ p_j(|x_j|), where each p_j is convex, rising, and 0 at 0.

    The methods take the `sizes` |x_j|, so the signs of x, complex numbers and bounds are not their
    concern. `weights` are the slopes p_j′(0): a positive one is what makes x_j exactly zero.
    """

    weights: Vector

    # What the solvers may assume. A penalty that promises nothing gets the general ones.
    linear: ClassVar[bool] = False  # p_j(s) = w_j s, so an optimum can be found at a vertex
    euclidean: ClassVar[bool] = False  # it asks for the shortest x, which ridge regression does not
    constant: ClassVar[bool] = False  # every x costs nothing

    @abstractmethod
    def value(self, sizes: Vector) -> float:
        """The cost of an x with these sizes."""

    @abstractmethod
    def prox(self, sizes: Vector, t: float | Vector) -> Vector:
        """The proximal map: for each entry, the s ≥ 0 that minimises t p_j(s) + ½ (s − size)²."""

    @abstractmethod
    def dual_part(self, sizes: Vector) -> DualPart:
        """A divisor and a conjugate with penalty(x) ≥ gᵀx / divisor − conjugate for every x.

        That must hold for each g with |g| ≤ `sizes`. The proof uses it for g = Aᵀν, where ν are the
        multipliers of the rows.
        """

    @abstractmethod
    def slopes(self, sizes: Vector) -> Vector:
        """The first derivatives p_j′, which an interior-point method uses as its costs."""

    @abstractmethod
    def curvature(self, sizes: Vector) -> Vector | float:
        """The second derivatives p_j″, or one number if they are all the same."""

    def pooled_value(self, values: Vector) -> float:
        """The cost of an x, given the `values` of its parts."""
        return float(values.sum())

    def pooled_dual_part(self, divisors: Vector, conjugates: Vector) -> DualPart:
        """The dual part for all columns, given those for its parts.

        Each part has divisor · penalty(x) ≥ gᵀx − divisor · conjugate, which stays true with the
        pooled divisor on its left.
        """
        divisor = self._pooled_divisor(divisors)
        return DualPart(divisor, float(divisors @ conjugates) / (divisor or 1.0))

    def _pooled_divisor(self, divisors: Vector) -> float:
        return float(divisors.max())

    def on(self, columns: Indices | slice) -> Self:
        """The penalty on some of the columns. Override it if more than `weights` has columns."""
        return replace(self, weights=self.weights[columns])

    def times(self, factor: float) -> Self:
        """A multiple of the penalty. Override it if more than `weights` must be scaled."""
        return replace(self, weights=self.weights * factor)


class L1(Penalty):
    """The weighted l1 norm Σ w_j |x_j|."""

    linear = True

    def value(self, sizes: Vector) -> float:
        return float(self.weights @ sizes)

    def prox(self, sizes: Vector, t: float | Vector) -> Vector:
        """Soft thresholding."""
        return np.maximum(sizes - t * self.weights, 0.0)

    def dual_part(self, sizes: Vector) -> DualPart:
        """The divisor is the least number ≥ 1 that brings |Aᵀν| ≤ `sizes` within the weights w."""
        return DualPart(float(np.max(sizes / self.weights, initial=1.0)))

    def slopes(self, sizes: Vector) -> Vector:
        return self.weights

    def curvature(self, sizes: Vector) -> float:
        return 0.0


class L2(Penalty):
    """The Euclidean norm ‖x‖. Solvers work on ½‖x‖², which the same x minimises under A x = b."""

    euclidean = True

    def value(self, sizes: Vector) -> float:
        return norm(sizes)

    def prox(self, sizes: Vector, t: float | Vector) -> Vector:
        """The proximal map of ½‖x‖²."""
        return sizes * (1 / (1 + t))

    def dual_part(self, sizes: Vector) -> DualPart:
        """By the Cauchy–Schwarz inequality, ‖x‖ ≥ gᵀx / ‖g‖."""
        return DualPart(norm(sizes))

    def pooled_value(self, values: Vector) -> float:
        return norm(values)

    def _pooled_divisor(self, divisors: Vector) -> float:
        return norm(divisors)

    def slopes(self, sizes: Vector) -> Vector:
        """The derivatives of ½‖x‖²."""
        return sizes

    def curvature(self, sizes: Vector) -> float:
        return 1.0


class NoPenalty(L1):
    """Every x costs the same, as all the weights are 0. The local step is then a projection."""

    euclidean = constant = True

    def value(self, sizes: Vector) -> float:
        return 0.0

    def prox(self, sizes: Vector, t: float | Vector) -> Vector:
        """The identity, on a copy."""
        return sizes.copy()
