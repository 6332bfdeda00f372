"""The families of a generalised linear model, each with its canonical link.

η is a row's linear predictor, μ its fitted mean and y its outcome. With a canonical link, the
variance v is also dμ/dη.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.protocol.model.specification import Family

# A Poisson mean is held below e to this power, so that a step which overshoots still has a finite
# deviance. That is far above any outcome within the limits, so no fit ends there.
_LARGEST_LOG = 300.0


class Fitted(NamedTuple):
    """One value for each row, before any row weight."""

    residuals: Vector  # y − μ
    variances: Vector
    deviances: Vector


class Distribution(ABC):
    @abstractmethod
    def link(self, mean: float) -> float:
        """The η of this mean. One at the edge of its range gets a moderate η, to start from."""

    @abstractmethod
    def mean(self, eta: Vector) -> Vector:
        """μ, on the outcome's scale."""

    @abstractmethod
    def fitted(self, y: Vector, eta: Vector) -> Fitted:
        """Each figure keeps its digits where μ is close to the edge of its range."""

    @abstractmethod
    def saturated(self, y: Vector, weights: Vector) -> float:
        """The log-likelihood at μ = y, as far as the deviance does not decide it."""

    @abstractmethod
    def weightings(self, eta: Vector, variances: Vector) -> list[Vector]:
        """The variances, and other weights under which a step shows the rows, given Xᵀy and Xᵀ1."""


class Gaussian(Distribution):
    def link(self, mean: float) -> float:
        return mean

    def mean(self, eta: Vector) -> Vector:
        return eta

    def fitted(self, y: Vector, eta: Vector) -> Fitted:
        return Fitted(y - eta, np.ones(y.size), np.square(y - eta))

    def saturated(self, y: Vector, weights: Vector) -> float:
        return float(np.log(weights).sum()) / 2

    def weightings(self, eta: Vector, variances: Vector) -> list[Vector]:
        return []


class Binomial(Distribution):
    def link(self, mean: float) -> float:
        return math.log(mean / (1 - mean)) if 0 < mean < 1 else 0.0

    def mean(self, eta: Vector) -> Vector:
        odds = np.exp(-np.abs(eta))
        return np.asarray(np.where(eta > 0, 1.0, odds) / (1 + odds))

    def fitted(self, y: Vector, eta: Vector) -> Fitted:
        signs = 2 * y - 1
        margins, odds = signs * eta, np.exp(-np.abs(eta))  # those of the less likely outcome
        likelier = 1 / (1 + odds)
        misses = np.where(margins > 0, odds, 1.0) * likelier  # the chance of the other outcome
        deviances = 2 * (np.log1p(odds) + np.maximum(-margins, 0.0))
        return Fitted(signs * misses, odds * likelier**2, deviances)

    def saturated(self, y: Vector, weights: Vector) -> float:
        return 0.0

    def weightings(self, eta: Vector, variances: Vector) -> list[Vector]:
        return [variances, self.mean(eta), self.mean(-eta)]


class Poisson(Distribution):
    def link(self, mean: float) -> float:
        return math.log(mean) if mean > 0 else 0.0

    def mean(self, eta: Vector) -> Vector:
        return np.exp(eta)

    def fitted(self, y: Vector, eta: Vector) -> Fitted:
        mean = np.exp(eta := np.minimum(eta, _LARGEST_LOG))
        excess = np.where(y > 0, eta - np.log(np.where(y > 0, y, 1.0)), 0.0)  # log(μ / y)
        near = (y > 0) & (np.abs(excess) < 1)  # where μ − y would cancel against y log(μ / y)
        surplus = np.where(near, y * np.expm1(excess * near), mean - y)
        return Fitted(y - mean, mean, 2 * (surplus - y * excess))

    def saturated(self, y: Vector, weights: Vector) -> float:
        from scipy.special import gammaln, xlogy

        return float(weights @ (xlogy(y, y) - y - gammaln(y + 1)))

    def weightings(self, eta: Vector, variances: Vector) -> list[Vector]:
        return [variances]


DISTRIBUTIONS = {
    Family.GAUSSIAN: Gaussian(),
    Family.BINOMIAL: Binomial(),
    Family.POISSON: Poisson(),
}
