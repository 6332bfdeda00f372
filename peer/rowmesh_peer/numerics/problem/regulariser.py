"""All that a problem asks of x alone: its penalty and its bounds, over real or complex numbers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rowmesh_peer.arrays import Indices, Sparse, Vector
from rowmesh_peer.numerics.fields import REAL, Field
from rowmesh_peer.numerics.problem.bounds import FREE, Bounds
from rowmesh_peer.numerics.problem.penalties import L1, DualPart, Penalty

# For columns of equal length, an unpenalised one weighs this fraction of the lightest other.
_WEIGHTLESS = 1e-28


@dataclass(frozen=True, eq=False)
class Regulariser:
    """The function that is the penalty inside the bounds, and infinite outside them."""

    penalty: Penalty
    bounds: Bounds = FREE
    field: Field = REAL

    @property
    def weights(self) -> Vector:
        return self.penalty.weights

    @cached_property
    def smooth(self) -> bool:
        """Whether it has no kinks, so that the optimum has no exact zeros to be found."""
        return self.penalty.quadratic and self.bounds.free

    @cached_property
    def polyhedral(self) -> bool:
        """Whether it is piecewise linear, so that under A x = b some vertex is optimal."""
        return self.penalty.linear and self.field is REAL

    @cached_property
    def per_unknown(self) -> Penalty:
        """The penalty with one term for each unknown, where `penalty` has one for each entry."""
        return self.penalty.on(slice(None, None, self.field.parts))

    def on(self, columns: Indices) -> Self:
        return replace(self, penalty=self.penalty.on(columns))

    def times(self, factor: float) -> Self:
        return replace(self, penalty=self.penalty.times(factor))

    def with_weights(self, weights: Vector) -> Self:
        return replace(self, penalty=replace(self.penalty, weights=weights))

    def with_positive_weights(self, lengths: Vector, most: float = math.inf) -> Self:
        """Raise each weight of 0 by less than a proof can see, for solvers that divide by it.

        `lengths` are the columns' norms. `most` is a lower bound on ‖ν‖, which the lightest weight
        is not if its column is unused.
        """
        if (weighted := self.weights > 0).all():
            return self
        lightest = (self.weights[weighted] / lengths[weighted]).min(initial=most)
        floors = _WEIGHTLESS * (lightest if 0 < lightest < math.inf else 1.0) * lengths
        return self.with_weights(np.where(weighted, self.weights, floors))

    def linearised(self, x: Vector) -> Self:
        """The weighted l1 norm with the same slopes at x. The same multipliers prove x for both."""
        if self.penalty.linear:
            return self
        return replace(self, penalty=L1(self.penalty.slopes(self.sizes(x))))

    def sizes(self, x: Vector) -> Vector:
        return self.field.sizes(x)

    def sign(self, x: Vector) -> Vector:
        return self.field.sign(x)

    def support(self, x: Vector) -> Indices:
        """The entries that hold a nonzero unknown."""
        return (x if self.field is REAL else self.sizes(x)).nonzero()[0]

    def value(self, x: Vector) -> float:
        if not self.bounds.contain(x):
            return math.inf
        return self.per_unknown.value(self.sizes(x)[:: self.field.parts])

    def gradient(self, x: Vector) -> Vector:
        """The derivative where x is not zero, which Aᵀν equals there at the optimum."""
        return self.sign(x) * self.penalty.slopes(self.sizes(x))

    def hessian_root(self, x: Vector) -> "Sparse | None":
        """A K whose KᵀK is the second derivative at an x with no zeros; None if that is 0."""
        if self.polyhedral:
            return None
        sizes = self.sizes(x)
        radial = np.broadcast_to(self.penalty.curvature(sizes), x.shape)
        return self.field.derivative_root(x, radial, self.penalty.slopes(sizes) / sizes)

    def prox(self, v: Vector, t: float | Vector) -> Vector:
        """The proximal map argmin t·regulariser(x) + ½‖x − v‖². It keeps the signs of v."""
        if self.smooth:
            return v * (1 / (1 + t * self.penalty.curvature(v)))
        shrunk = self.field.with_signs(self.penalty.prox(self.sizes(v), t), v)
        shrunk += 0.0  # turns −0 into 0
        return self.bounds.project(shrunk)

    def prox_derivative(
        self, v: Vector, x: Vector, support: Indices, t: float
    ) -> "tuple[float, Sparse | None]":
        """The derivative of x = prox(v, t) on the `support` of x, as a number c and a matrix K.

        The derivative is c KᵀK. K is None where it would be the identity.
        """
        if self.polyhedral:
            return 1.0, None
        sizes = self.sizes(x)
        radial = 1 / (1 + t * self.penalty.curvature(sizes))
        if isinstance(radial, float) and (self.field is REAL or self.penalty.quadratic):
            return radial, None
        if not support.size:
            return 1.0, None
        tangential = sizes[support] / self.sizes(v[support])
        radial = np.broadcast_to(radial, x.shape)[support]
        return 1.0, self.field.derivative_root(v[support], radial, tangential)

    def pull(self, g: Vector, error: Vector | float = 0.0) -> Vector:
        """How hard g = Aᵀν pulls each x_j away from 0, if each entry may be off by `error`."""
        return self.field.combine(self.bounds.pull(g) + error)

    def dual_ratio(self, g: Vector) -> Vector:
        """The pull of g = Aᵀν over the weight. An x_j of 0 is optimal if this is at most 1."""
        return self.pull(g) / self.weights

    def dual_part(self, g: Vector, error: Vector | float) -> DualPart:
        """The regulariser's part of the dual bound, for any Aᵀν within `error` of g."""
        return self.per_unknown.dual_part(np.maximum(self.pull(g, error), 0.0)[:: self.field.parts])
