"""All that a problem asks of x alone: its penalty and its bounds, over real or complex numbers.

x is a real vector of *entries*. An *unknown* x_j is one entry, or two if it is complex. Its
*size* is |x_j|, and its *sign* x_j / |x_j|. The penalty is Σ p_j(|x_j|), and its *weights* are the
slopes w_j = p_j′(0). ν are multipliers of the rows of A, whose columns are a_j.

A penalty is `linear` if it is a weighted l1 norm, and `euclidean` if it asks for the shortest x, as
the l2 norm and the lack of any penalty do. Its `slopes` are the p_j′, and its `curvature` the p_j″,
which is one float if they are all equal. The bounds are `free`, x ≥ 0, or a `Box`. `field.parts` is
the number of entries in an unknown.

A *kink* is a value at which an entry may come to rest: a bound, or 0. In a box, 0 counts only for
the columns whose weight is above 0.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rowmesh_peer.arrays import Indices, Sparse, Vector
from rowmesh_peer.numerics.fields import REAL, Field
from rowmesh_peer.numerics.problem.bounds import FREE, Bounds, Box
from rowmesh_peer.numerics.problem.penalties import L1, DualPart, Penalty

# What stands in for a weight of 0, as a share of the least other weight, for columns of equal norm.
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
        return self.penalty.euclidean and self.bounds.free

    @cached_property
    def polyhedral(self) -> bool:
        """Whether it is piecewise linear, so that under A x = b some vertex is optimal."""
        return self.penalty.linear and self.field is REAL

    @cached_property
    def has_crossover(self) -> bool:
        """Whether such a vertex is looked for among several optima. In a box, any one is taken."""
        return self.polyhedral and not isinstance(self.bounds, Box)

    @cached_property
    def has_unpenalised_columns(self) -> bool:
        """Whether some columns have a weight of 0, so that a proof must show Aᵀν = 0 on them."""
        return not (self.penalty.euclidean or self.weights.all())

    @cached_property
    def per_unknown(self) -> Penalty:
        """The penalty with one term for each unknown, where `penalty` has one for each entry."""
        return self.penalty.on(slice(None, None, self.field.parts))

    def on(self, columns: Indices | slice) -> Self:
        """The regulariser of these entries of x alone."""
        return replace(self, penalty=self.penalty.on(columns), bounds=self.bounds.on(columns))

    def times(self, factor: float) -> Self:
        """The regulariser with its penalty multiplied by `factor`."""
        return replace(self, penalty=self.penalty.times(factor))

    def with_weights(self, weights: Vector) -> Self:
        return replace(self, penalty=replace(self.penalty, weights=weights))

    def with_positive_weights(self, lengths: Vector, most: float = math.inf) -> Self:
        """Replace each weight of 0 by a tiny positive one, for solvers that divide by the weights.

        `lengths` are the ‖a_j‖. The new weight is `_WEIGHTLESS` ‖a_j‖ c, which is too small for a
        proof to tell from 0 if c ≤ ‖ν‖. c is the least positive w_k / ‖a_k‖, which is that small if
        column k is in the optimum's support. In case it is not, the caller may cap c at `most`.
        """
        if (weighted := self.weights > 0).all():
            return self
        lightest = (self.weights[weighted] / lengths[weighted]).min(initial=most)
        floors = _WEIGHTLESS * (lightest if 0 < lightest < math.inf else 1.0) * lengths
        return self.with_weights(np.where(weighted, self.weights, floors))

    def linearised(self, x: Vector) -> Self:
        """The weighted l1 norm whose weights are the penalty's slopes at x.

        Multipliers that prove x optimal for one of the two prove it for the other.
        """
        if self.penalty.linear:
            return self
        return replace(self, penalty=L1(self.penalty.slopes(self.sizes(x))))

    def sizes(self, x: Vector) -> Vector:
        """|x_j|, repeated for each entry that holds x_j."""
        return self.field.sizes(x)

    def sign(self, x: Vector) -> Vector:
        return self.field.sign(x)

    def support(self, x: Vector) -> Indices:
        """The entries that hold a nonzero unknown."""
        return (x if self.field is REAL else self.sizes(x)).nonzero()[0]

    def moving(self, x: Vector) -> Indices:
        """The entries of x that are at no kink, and so follow a small change in the data."""
        if isinstance(self.bounds, Box):
            return np.flatnonzero(self.signs_at(x))
        return np.arange(x.size) if self.smooth else self.support(x)

    def signs_at(self, x: Vector) -> Vector:
        """For a real x: 0 where an entry is at a kink, and else its sign, or 1 if it has none."""
        if not isinstance(self.bounds, Box):
            return np.sign(x)
        at_kink = self.bounds.active(x) | ((x == 0) & (self.weights > 0))
        return np.where(at_kink, 0.0, np.where(x < 0, -1.0, 1.0))

    def settled(self, x: Vector, signs: Vector) -> Vector:
        """A real x, with each entry whose sign is given as 0 moved to its nearest kink."""
        if not isinstance(self.bounds, Box):
            return np.where(signs, x, 0.0)
        kinks = self.piece(np.where(x < 0, -1.0, 1.0)).nearest(x)
        return self.bounds.project(np.where((signs == 0) & np.isfinite(kinks), kinks, x))

    def piece(self, signs: Vector) -> Box:
        """The interval between two kinks in which each entry of a real x moves, given its sign."""
        box, parted = self.bounds.as_box(signs.size), self.weights > 0
        parted |= not isinstance(self.bounds, Box)
        lower = np.where(parted & (signs > 0), np.maximum(box.lower, 0.0), box.lower)
        return Box(lower, np.where(parted & (signs < 0), np.minimum(box.upper, 0.0), box.upper))

    def descent(self, g: Vector, x: Vector) -> tuple[Vector, Vector]:
        """How fast the objective can fall as each entry of a real x moves, and its sign if it does.

        g is the negative gradient of the loss. The rate is negative where x_j is best left alone.
        """
        box, slopes = self.bounds.as_box(x.size), self.penalty.slopes(np.abs(x))
        rising = np.where(x < box.upper, g - np.where(x < 0, -slopes, slopes), -np.inf)
        falling = np.where(x > box.lower, np.where(x > 0, slopes, -slopes) - g, -np.inf)
        signs = np.where(x == 0, np.where(rising >= falling, 1.0, -1.0), np.sign(x))
        return np.maximum(rising, falling), signs

    def value(self, x: Vector) -> float:
        return self.cost(x) if self.bounds.contain(x) else math.inf

    def cost(self, x: Vector) -> float:
        """The penalty of x, whether or not x is within the bounds."""
        return self.per_unknown.value(self.sizes(x)[:: self.field.parts])

    def gradient(self, x: Vector) -> Vector:
        """The penalty's gradient on the support of x, and 0 elsewhere.

        At the optimum, Aᵀν equals it on the support.
        """
        return self.sign(x) * self.penalty.slopes(self.sizes(x))

    def hessian_root(self, x: Vector) -> "Sparse | None":
        """A K whose KᵀK is the penalty's Hessian at an x with no zeros; None if that is 0.

        For each unknown, the Hessian is p_j″ along x_j and, if it is complex, p_j′ / |x_j| across
        it.
        """
        if self.polyhedral:
            return None
        sizes = self.sizes(x)
        radial = np.broadcast_to(self.penalty.curvature(sizes), x.shape)
        return self.field.derivative_root(x, radial, self.penalty.slopes(sizes) / sizes)

    def prox(self, v: Vector, t: float | Vector) -> Vector:
        """The proximal map argmin t·regulariser(x) + ½‖x − v‖². It keeps the signs of v."""
        if self.smooth:  # the map is then linear, so it needs neither sizes nor signs
            return self.penalty.prox(v, t)
        sizes = self.sizes(v)
        shrunk = self.field.resized(v, sizes, self.penalty.prox(sizes, t))
        shrunk += 0.0  # turns −0 into 0
        return self.bounds.project(shrunk)

    def prox_derivative(
        self, v: Vector, x: Vector, support: Indices, t: float
    ) -> "tuple[float, Sparse | None]":
        """The Jacobian of x = prox(v, t) on the `support` of x, as a number c and a matrix K.

        The Jacobian is c KᵀK, and K is None where it would be the identity. It scales a change
        along v_j by 1 / (1 + t p_j″) and, if v_j is complex, a change across it by |x_j| / |v_j|.
        """
        if self.polyhedral:
            return 1.0, None
        sizes = self.sizes(x)
        radial = 1 / (1 + t * self.penalty.curvature(sizes))
        # One factor serves if it is the same for all unknowns, and for changes across them too.
        if isinstance(radial, float) and (self.field is REAL or self.penalty.euclidean):
            return radial, None
        if not support.size:
            return 1.0, None
        tangential = sizes[support] / self.sizes(v[support])
        radial = np.broadcast_to(radial, x.shape)[support]
        return 1.0, self.field.derivative_root(v[support], radial, tangential)

    def pull(self, g: Vector) -> Vector:
        """What dual feasibility compares with w_j, for g = Aᵀν: |g_j|, or the signed g_j if x ≥ 0.

        Both entries of a complex unknown get the modulus.
        """
        return self.field.combine(self.bounds.pull(g))

    def dual_ratio(self, g: Vector) -> Vector:
        """|g_j| / w_j for g = Aᵀν, or g_j / w_j if x ≥ 0. x_j = 0 is optimal if it is at most 1."""
        return self.pull(g) / self.weights

    def slope_ratios(self, g: Vector, x: Vector) -> Vector:
        """The bounds' `violation` by g, over the penalty's slope at x; 0 where that slope is 0."""
        slopes, moduli = self.linearised(x).weights, self.field.combine(self.bounds.violation(g, x))
        return np.divide(moduli, slopes, out=np.zeros(x.size), where=slopes > 0)

    def dual_part(self, g: Vector, error: Vector, x: Vector) -> DualPart:
        """The divisor and conjugate with which regulariser(x) ≥ νᵀA x / divisor − conjugate.

        That holds for every x, and for any Aᵀν whose entries are within `error` of g's. The given
        `x` is the one to be proved.
        """
        if isinstance(self.bounds, Box):
            return self.bounds.dual_part(self.penalty, g, error, x)
        sizes = np.maximum(self.pull(g) + error, 0.0)
        return self.per_unknown.dual_part(sizes[:: self.field.parts])
