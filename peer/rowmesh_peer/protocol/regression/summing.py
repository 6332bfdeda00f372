"""The sums that the root of a regression asks for."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.numerics.gram import Factor
from rowmesh_peer.protocol.finish.program import Program, Reduction
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import PartialSum
from rowmesh_peer.protocol.model.regression import Model
from rowmesh_peer.protocol.model.specification import PLAIN
from rowmesh_peer.protocol.regression.inference import Centring


def total(query: q.FitQuestion, *bounds: float) -> Program[q.Parts]:
    """Sum all peers' answers, each of which is an array of scalars and then any vectors.

    A fit's sums are masked, and so in fixed point: `bounds` must bound the entries of each vector.
    Each is rounded up to a power of two, at least twice as large, which leaves room for rounding.
    `pause` would stop gossip, which a fit never starts.
    """
    exponents = tuple(math.frexp(bound)[1] + 1 for bound in bounds)
    summed: PartialSum = yield Reduction(query, pause=True, exponents=exponents)
    return summed.parts


def constants(model: Model) -> Program[q.Fixed]:
    """The totals that do not depend on the coefficients. A plain linear model's are all 0."""
    if model.specification == PLAIN:
        return q.Fixed()
    (numbers,) = yield from total(q.Constants())
    return q.Fixed(*numbers.tolist())


@dataclass(frozen=True, eq=False)
class Design:
    """What the root knows of the design matrix X, whose rows stay with the peers.

    Z is X with its columns centred, but for the intercept's, which stays a column of ones. Norms
    count each row by its weight.
    """

    model: Model
    centring: Centring
    factor: Factor  # of the Gram matrix of the centred columns, among which the intercept's is zero

    @cached_property
    def mean(self) -> Vector:
        """X − Z, which is the same in every row."""
        mean = (self.centring.mean + self.centring.correction)[:-1]
        mean[: self.model.intercept] = 0.0
        return mean

    @cached_property
    def norms(self) -> Vector:
        """Those of Z's columns, with 1 for an empty column."""
        squares = self.centring.squares[:-1].copy()
        squares[: self.model.intercept] = self.centring.weight
        return np.sqrt(np.where(squares > 0, squares, 1.0))

    def norm(self, coef: Dense) -> float:
        """‖Z coef‖, which for a matrix is the Frobenius norm."""
        constant = math.sqrt(self.centring.weight) * np.linalg.norm(coef[: self.model.intercept])
        return math.hypot(constant, np.linalg.norm(self.factor.times(coef)))

    def uncentred(self, coef: Dense) -> Dense:
        """Turn a vector or the columns of a matrix from coefficients of Z into those of X."""
        coef = coef + 0.0  # a copy, and without negative zeros
        coef[: self.model.intercept] -= self.mean @ coef
        return coef
