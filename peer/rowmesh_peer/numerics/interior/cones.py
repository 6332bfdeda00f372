"""The cones in which an interior-point method keeps its variables.

The method cannot work on |x_j| itself, so x is written as E u, for a fixed linear map E and a point
u of a cone on which the penalty is smooth. The dual slack s lies in the same cone, and u∘s is their
Jordan product, which in the orthant is taken entry by entry. Points are arrays with one column for
each unknown.

The *sizes* of u are its rows that stand for |x_j| in the penalty. The cone's *axis* is the points
whose other rows are 0. y are the multipliers of the equations A x = b.
"""

from abc import ABC, abstractmethod

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics.fields import COMPLEX, REAL, Field


class Scaling(ABC):
    """Newton's equations at one primal point u and one dual slack s, solved for their steps.

    The steps Δu and Δs must change u∘s by `change`, to first order, and meet Δs − D Δu = −`pull`. D
    is the objective's second derivative, and `pull` is EᵀAᵀΔy less the dual residual. Then Δx = Θ
    AᵀΔy + a constant, which defines the block-diagonal matrix Θ.
    """

    @abstractmethod
    def steps(self, change: Dense, pull: Dense) -> tuple[Dense, Dense]:
        """Δu and Δs. They are linear in `change` and in `pull`."""

    @abstractmethod
    def product(self, primal: Dense, slack: Dense) -> Dense:
        """The product u∘s of two points or two steps, in the coordinates that `change` is in."""


class Cone(ABC):
    """A product of small self-dual cones, one for each unknown."""

    field: Field  # the kind of number that an unknown is
    degree: float  # the number of products u∘s for each real entry of x
    separate_steps: bool  # whether u and s may move by different lengths
    two_sided: bool  # whether it holds both x and −x
    closest_approach: float  # a step stops short of the boundary by at least this share of the way

    @abstractmethod
    def unknowns(self, u: Dense) -> Vector:
        """x = E u."""

    @abstractmethod
    def adjoint(self, g: Vector) -> Dense:
        """Eᵀg."""

    @abstractmethod
    def sizes(self, u: Dense) -> Dense:
        """The rows of u that the penalty is charged on."""

    @abstractmethod
    def axis(self, values: Dense) -> Dense:
        """The point on the cone's axis that has these `sizes`."""

    def moduli(self, x: Vector) -> Vector:
        """|x_j|, once for each unknown."""
        return self.field.sizes(x)[:: self.field.parts]

    @abstractmethod
    def embed(self, x: Vector) -> Dense:
        """The point of least `sizes` that stands for x. An entry of a forbidden sign becomes 0."""

    @abstractmethod
    def depth(self, u: Dense) -> Dense:
        """How far u is inside the cone along its axis. It is negative outside."""

    @abstractmethod
    def boundary_rate(self, u: Dense, step: Dense) -> float:
        """1 / α for the length α at which u + α · step leaves the cone, or 0 if it never does."""

    @abstractmethod
    def scaling(self, primal: Dense, slack: Dense, curvature: Dense) -> Scaling:
        """Newton's equations at this point, with that second derivative along the `sizes`."""


class Orthant(Cone):
    """For real unknowns: x_j = Σ_k sign_k u_kj, with one part u_kj ≥ 0 for each allowed sign.

    `signs` is (1, −1), which splits x into its positive and negative parts, or (1,) for x ≥ 0.
    """

    field, separate_steps, closest_approach = REAL, True, 1e-4

    def __init__(self, signs: tuple[float, ...]) -> None:
        self.signs, self.degree = np.array(signs)[:, None], len(signs)
        self.two_sided = len(signs) == 2

    def unknowns(self, u: Dense) -> Vector:
        return np.asarray((self.signs * u).sum(axis=0))

    def adjoint(self, g: Vector) -> Dense:
        return np.asarray(self.signs * g)

    def sizes(self, u: Dense) -> Dense:
        return u

    def axis(self, values: Dense) -> Dense:
        """A point in which every part of x_j is values[j]."""
        return np.asarray(np.ones_like(self.signs) * values)

    def embed(self, x: Vector) -> Dense:
        return np.maximum(self.adjoint(x), 0.0)

    def depth(self, u: Dense) -> Dense:
        """Each part's distance from the boundary, which is the part itself."""
        return u

    def boundary_rate(self, u: Dense, step: Dense) -> float:
        """1 / α for the length α at which u + α · step leaves the cone, or 0 if it never does."""
        return -float((step / u).min(initial=0.0))

    def scaling(self, primal: Dense, slack: Dense, curvature: Dense) -> Scaling:
        return DiagonalScaling(primal, slack, curvature)


class DiagonalScaling(Scaling):
    """The orthant's equations, entry by entry: s Δu + u Δs = change, and Δs − D Δu = −pull.

    So Δu = θ (change / u + pull), with θ = 1 / (s / u + D). D is the objective's `curvature`.
    """

    def __init__(self, primal: Dense, slack: Dense, curvature: Dense) -> None:
        self._primal, self._slack = primal, slack
        self._theta = 1 / (slack / primal + curvature)
        self.diagonal: Vector = self._theta.sum(axis=0)  # of Θ

    def steps(self, change: Dense, pull: Dense) -> tuple[Dense, Dense]:
        primal_step = self._theta * (change / self._primal + pull)
        return primal_step, (change - self._slack * primal_step) / self._primal

    def product(self, primal: Dense, slack: Dense) -> Dense:
        return primal * slack


class SecondOrderCone(Cone):
    """For complex unknowns: the three rows of u are t_j, Re x_j and Im x_j, with |x_j| ≤ t_j."""

    field, degree, separate_steps, two_sided = COMPLEX, 0.5, False, True
    closest_approach = 1e-2  # nearer to a curved boundary, the later steps are all short

    def unknowns(self, u: Dense) -> Vector:
        """x = E u, with each real part followed by its imaginary part."""
        return u[1:].T.ravel()

    def adjoint(self, g: Vector) -> Dense:
        """Eᵀg: the point with t = 0 whose other two rows are the real and imaginary parts of g."""
        return np.concatenate([np.zeros((1, g.size // 2)), g.reshape(-1, 2).T])

    def sizes(self, u: Dense) -> Dense:
        return u[:1]

    def axis(self, values: Dense) -> Dense:
        """The point with t = `values` and x = 0."""
        return np.asarray(_AXIS * values)

    def embed(self, x: Vector) -> Dense:
        """The point on the cone's boundary that stands for x, with t_j = |x_j|."""
        return self.adjoint(x) + self.axis(self.moduli(x))

    def depth(self, u: Dense) -> Dense:
        """t_j − |x_j|, which is negative outside the cone."""
        return np.asarray(u[:1] - np.hypot(*u[1:]))

    def boundary_rate(self, u: Dense, step: Dense) -> float:
        """1 / α for the length α at which u + α · step leaves the cone, or 0 if it never does.

        A hyperbolic rotation and a scaling, which keep the cone, first take u to (1, 0, 0). From
        there, a step (t, x) reaches the boundary at 1 / α = |x| − t.
        """
        length = _hyperbolic_norm(u)
        turned = _rotate(_MIRROR * u / length, step) / length
        return -float(self.depth(turned).min(initial=0.0))

    def scaling(self, primal: Dense, slack: Dense, curvature: Dense) -> Scaling:
        return NesterovToddScaling(primal, slack, curvature)


# The identity (1, 0, 0) of the Jordan product, and the reflection (t, x) → (t, −x). The rotation
# for the mirror image of w is the inverse of the rotation for w.
_AXIS = np.array([[1.0], [0.0], [0.0]])
_MIRROR = np.array([[1.0], [-1.0], [-1.0]])


class NesterovToddScaling(Scaling):
    """Newton's equations in the second-order cone, with Nesterov and Todd's scaling matrix W.

    W is η times the hyperbolic rotation that takes (1, 0, 0) to w, such that W s = W⁻¹u = λ. The
    equations are λ∘(W⁻¹Δu + W Δs) = change and Δs − D Δu = −pull, so Θ = (W⁻² + D)⁻¹. The
    objective's `curvature` D acts on t alone, so Θ differs from W² by a matrix of rank one.
    """

    def __init__(self, primal: Dense, slack: Dense, curvature: Dense) -> None:
        primal_norm, slack_norm = _hyperbolic_norm(primal), _hyperbolic_norm(slack)
        u, s = primal / primal_norm, slack / slack_norm
        self._w = (u + _MIRROR * s) / np.sqrt(2 + 2 * _inner(u, s))
        self._eta = np.sqrt(primal_norm / slack_norm)
        self._point = self._times_w(slack)  # λ
        # With v = W (1, 0, 0), Θ = W (I − damping · v vᵀ) W, by Sherman and Morrison's formula.
        self._v = self._eta * self._w
        self._curvature = curvature
        self._damping = curvature / (1 + curvature * _inner(self._v, self._v))

    def scale_columns(self, matrix: Dense) -> Dense:
        """matrix · L, for an L with L Lᵀ = Θ on x. The matrix has two columns for each x_j.

        On each x_j, Θ is η² · `stretch` in the direction of w, and η² across it. So L turns the
        pair of columns to those directions, and scales them by the square roots.
        """
        w = self._w[1] + 1j * self._w[2]  # the part of w that belongs to x, as a complex number
        # On x, W² is η² (I + 2 w wᵀ). The term in `_damping` is the correction of rank one.
        stretch = 1 + 2 * np.abs(w) ** 2 * (1 - 2 * self._damping * self._v[0] ** 2)
        scaled = matrix.view(np.complex128) * (self._eta * np.exp(-1j * np.angle(w)))
        scaled.real *= np.sqrt(np.maximum(stretch, 0.0))
        return np.asarray(scaled.view(np.float64))

    def steps(self, change: Dense, pull: Dense) -> tuple[Dense, Dense]:
        """Δu = Θ (W⁻¹z + pull), where λ∘z = change; and Δs = D Δu − pull."""
        scaled = _jordan_quotient(change, self._point) + self._times_w(pull)
        scaled -= self._damping * self._v * _inner(self._v, scaled)
        primal_step = self._times_w(scaled)
        return primal_step, _AXIS * self._curvature * primal_step[0] - pull

    def product(self, primal: Dense, slack: Dense) -> Dense:
        """(W⁻¹ primal)∘(W slack), for two points or two steps."""
        scaled_primal = _rotate(_MIRROR * self._w, primal) / self._eta
        return _jordan_product(scaled_primal, self._times_w(slack))

    def _times_w(self, v: Dense) -> Dense:
        return self._eta * _rotate(self._w, v)


def _inner(u: Dense, v: Dense) -> Dense:
    """The inner product of u and v in each cone, as one row."""
    return np.asarray(np.add.reduce(u * v, keepdims=True))


def _hyperbolic_norm(u: Dense) -> Vector:
    """(t² − |x|²)^½, which is positive inside the second-order cone."""
    size = np.hypot(*u[1:])
    return np.asarray(np.sqrt((u[0] - size) * (u[0] + size)))


def _jordan_product(u: Dense, v: Dense) -> Dense:
    """(t, x)∘(t′, x′) = (t t′ + xᵀx′, t x′ + t′ x), the product of the second-order cone."""
    return np.concatenate([_inner(u, v), u[0] * v[1:] + v[0] * u[1:]])


def _jordan_quotient(v: Dense, u: Dense) -> Dense:
    """The point z whose Jordan product with u is v."""
    first = _inner(_MIRROR * u, v) / _hyperbolic_norm(u) ** 2
    return np.concatenate([first, (v[1:] - first * u[1:]) / u[0]])


def _rotate(w: Dense, v: Dense) -> Dense:
    """Apply to v the hyperbolic rotation that takes (1, 0, 0) to w, whose hyperbolic norm is 1."""
    first = _inner(w, v)
    return np.concatenate([first, v[1:] + (first + v[0]) / (1 + w[0]) * w[1:]])
