"""A peer's terms of the sums that weigh each record by the coefficients: steps and sandwiches.

No summary can stand in for the records here, and the root chooses the coefficients. So the peer
refuses weights that rest on too few rows. And it multiplies its rows together before it applies the
root's means and matrices, so that those cannot turn rounding into a test of single records.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from rowmesh_peer.arrays import Dense, Indices, Matrix, Vector
from rowmesh_peer.errors import Refusal
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.permissions import Safeguards
from rowmesh_peer.protocol.model.regression import Model
from rowmesh_peer.protocol.regression.concentration import has_one_row, is_dominated, rests_on_fewer
from rowmesh_peer.protocol.regression.families import DISTRIBUTIONS
from rowmesh_peer.protocol.regression.summary import dense_slabs, factor_of
from rowmesh_peer.protocol.regression.terms import FitTerms

_NO_NUMBERS = np.zeros(0)


def _about_own_means(x: Matrix) -> tuple[Matrix, Vector]:
    """[X − means, 1], and those means. A sparse column with zeros keeps them: its mean is 0."""
    rows, terms = x.shape
    means = np.asarray(x.sum(axis=0)) / max(1, rows)
    if isinstance(x, np.ndarray):
        centred = np.empty((rows, terms + 1), order="F")
        np.subtract(x, means, out=centred[:, :-1])
        centred[:, -1] = 1.0
        return centred, means
    from scipy.sparse import csr_array, hstack

    means *= np.bincount(x.indices, minlength=terms) == rows
    shifted = csr_array((x.data - means[x.indices], x.indices, x.indptr), x.shape)
    return csr_array(hstack([shifted, csr_array(np.ones((rows, 1)))])), means


def _slabs(x: Matrix, factors: Vector) -> Iterator[Dense]:
    """The rows of diag(factors) x, a few at a time."""
    return (slab * factors[rows, None] for rows, slab in dense_slabs(x))


def _gram(x: Matrix, factors: Vector) -> Dense:
    """The Gram matrix of diag(factors) x."""
    if isinstance(x, np.ndarray):
        return sum((slab.T @ slab for slab in _slabs(x, factors)), np.zeros((x.shape[1],) * 2))
    weighted = x.copy()
    weighted.data *= np.repeat(factors, np.diff(x.indptr))
    return np.asarray((weighted.T @ weighted).toarray())


class Likelihood:
    """The answers on one peer's records. Its owner's `safeguards` say how few they may rest on."""

    def __init__(self, model: Model, me: int, fit: FitTerms, safeguards: Safeguards) -> None:
        self._model, self._me, self._family = model, me, DISTRIBUTIONS[model.family]
        self._least, self._min_rows = safeguards.min_level_rows, safeguards.min_rows
        self._fit, self._y, self._is_weighted = fit, fit.y, fit.weights is not None
        self._own_means: Vector | None = None  # they and `_x` are made for the first step
        self._weights = np.ones(fit.rows) if fit.weights is None else fit.weights
        offset, groups = fit.carried("offset"), fit.carried("groups")
        self._offset = np.zeros(fit.rows) if offset is None else offset
        self._groups = None if groups is None else np.unique(groups, return_inverse=True)[1]

    def answer(self, query: q.LikelihoodQuestion) -> q.Parts:
        """The permissions see to it that a `Step` comes before the queries that are about it."""
        if isinstance(query, q.Constants):
            return (np.array(self._constants()),)
        if isinstance(query, q.Step):
            self._step(query)
            return (np.array([self._objects * 2.0**self._me]),)
        weights, (residuals, variances, deviances) = self._weights, self._fitted
        if self._objects:
            raise self._refusal("the weights of a step")
        if isinstance(query, q.Deviance):
            return (np.array([weights @ deviances, weights @ variances, weights @ residuals**2]),)
        if isinstance(query, q.Scores):
            return _NO_NUMBERS, self._scores(query, weights * residuals)
        score = np.asarray((weights * residuals) @ self._x)
        information = self._products(query, self._x, np.sqrt(weights * variances))
        return _NO_NUMBERS, self._shifted(score) * query.scale, information

    def _constants(self) -> q.Fixed:
        return q.Fixed(
            saturated=self._family.saturated(self._y, self._weights),
            reciprocal=float((1 / self._weights).sum()) * self._is_weighted,
            offset=float(self._weights @ self._offset),
            groups=0 if self._groups is None else int(self._groups.max(initial=-1)) + 1,
        )

    def _step(self, step: q.Step) -> None:
        if self._own_means is None:
            self._x, self._own_means = _about_own_means(self._fit.x)
        self._shift = self._own_means - step.mean
        eta = self._x @ np.append(step.coef, self._shift @ step.coef) + self._offset
        self._fitted = self._family.fitted(self._y, eta)
        self._objects = self._least > 1 and bool(eta.size) and self._singles_out(eta)

    def _singles_out(self, eta: Vector) -> bool:
        """The guard on steps: whether the sums at this η would be about too few rows.

        A root can also look at one level alone, and can take a multiple of the variances from
        another weighting. Those are uneven even in ordinary fits, so only a lone row is refused.
        """
        weightings = self._family.weightings(eta, self._fitted.variances)
        for weighting in (self._weights * each for each in weightings):
            if rests_on_fewer(weighting, self._least) or has_one_row(weighting, self._levels):
                return True
        for variances, other in product(weightings[:1], weightings[1:]):
            unit = variances / variances.max()
            rest = np.abs(other - (other @ unit) / (unit @ unit) * unit)
            if has_one_row(self._weights * rest, self._levels[:1]):
                return True
        return False

    @cached_property
    def _levels(self) -> list[Indices]:
        """All rows, and then those of each level that has as many as a whole table must have."""
        model, levels = self._model, [np.arange(self._fit.rows)]
        alone = ((place,) for place, each in enumerate(model.predictors, 1) if each.level_count)
        for places in (*alone, *model.crossings()):
            cells, count = self._fit.cells(places)
            # NumPy sorts short integers in linear time.
            order = np.argsort(cells.astype(np.min_scalar_type(count)), kind="stable")
            levels += np.split(order, np.flatnonzero(np.diff(cells[order])) + 1)
        return [rows for rows in levels if rows.size >= max(self._least, self._min_rows)]

    def _scores(self, query: q.Scores, residuals: Vector) -> Vector:
        if is_dominated(residuals, self._least):
            raise self._refusal("its residuals, which weigh the sums for robust errors,")
        if self._groups is None or not residuals.size:
            return self._products(query, self._x, residuals)
        from scipy.sparse import csr_array

        by_group: Any = csr_array((residuals, (self._groups, np.arange(residuals.size))))
        totals = by_group @ self._x
        return self._products(query, totals, np.ones(totals.shape[0]))

    def _products(self, query: q.Information | q.Scores, x: Matrix, factors: Vector) -> Vector:
        """The upper triangle of the Gram matrix of diag(factors) x, in the root's coordinates."""
        if not query.mix.size:
            gram = self._shifted(self._shifted(_gram(x, factors)).T)
            return q.upper_triangle(gram * query.scale * query.scale[:, None])
        upper = factor_of(_slabs(x, factors), x.shape[1])
        mixed = (self._shifted(upper) * query.scale) @ query.mix.reshape(query.scale.size, -1)
        return q.upper_triangle(mixed.T @ mixed)

    def _shifted(self, rows: Dense) -> Dense:
        """Turn combinations of the rows of [X − own means, 1] into those of X − the step's mean."""
        return rows[..., :-1] + rows[..., -1:] * self._shift

    def _refusal(self, what: str) -> Refusal:
        return Refusal(
            f"its rule --min-level-rows {self._least} is not met: {what} rest on fewer rows"
        )
