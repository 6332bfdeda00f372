"""Cross-validation at the root, from one Gram matrix for each fold and no further sums."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rowmesh_peer.arrays import EPSILON, Dense, Vector
from rowmesh_peer.numerics.gram import Gram
from rowmesh_peer.numerics.problem.bounds import Bounds
from rowmesh_peer.numerics.problem.penalties import L1
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.restricted.lasso import Quadratic, active_set, lasso
from rowmesh_peer.protocol.model.regression import PATH_LENGTH, Model, Path

# The path ends at this share of the α that keeps every term out, as scikit-learn's does.
_PATH_END = 1e-3
# A ridge path runs from far above the terms' variances to far below them.
_RIDGE_START, _RIDGE_END = 1e3, 1e-4
# Below this share of its scale, an entry of a Gram matrix or of Xᵀr is rounding.
_NOISE = 1e-11


def gram_of(square: Dense) -> Gram:
    """Wrap the matrix XᵀX as a `Gram` of all its columns, which can factor any subset of them."""
    gram = Gram()
    # It starts empty, so there are no inner products with earlier columns.
    gram.extend(np.arange(len(square)), np.zeros((0, len(square))), square)
    return gram


@dataclass(frozen=True, eq=False)
class PenalisedModel:
    """The elastic net ‖y − X x‖² / 2n + α Σ (ratio · s_j |x_j| + (1 − ratio) · s_j² x_j² / 2).

    Each `square` below is the Gram matrix of [X y 1] for some n rows, so its last row holds the
    columns' sums and n. `poll` raises if the job has been stopped or is out of time.
    """

    model: Model  # its `l1_ratio` is the ratio above
    spread: Vector  # s_j: each column's standard deviation if the fit standardises, or else 1
    bounds: Bounds  # none, or x ≥ 0
    poll: Callable[[], None]

    def centred(self, square: Dense) -> tuple[Dense, Vector, float]:
        """The Gram matrix of [X y] about these rows' own means; those means; and the row count.

        Without an intercept the means are 0. A column that is constant to rounding becomes zero.
        """
        rows = float(square[-1, -1])
        means = square[-1, :-1] / rows * self.model.intercept
        about = square[:-1, :-1] - rows * np.outer(means, means)
        varies = about.diagonal() > _NOISE * square.diagonal()[:-1]
        return about * np.outer(varies, varies), means, rows

    def alphas(self, square: Dense) -> Vector:
        """The values of α to try, in a geometric series from one that leaves x at or near zero."""
        about, _, rows = self.centred(square)
        if self.model.l1_ratio:
            # The least α at which x = 0 is optimal: max |X_jᵀy| / (s_j n ratio). Under x ≥ 0, only
            # positive products count.
            pull = about[-1, :-1] / self.spread
            top = self.bounds.pull(pull).max() / (rows * self.model.l1_ratio)
            ends = top, _PATH_END * top
        else:
            variances = about.diagonal()[:-1] / (rows * self.spread**2)
            least = variances[variances > 0].min(initial=np.inf)
            ends = _RIDGE_START * variances.max(), _RIDGE_END * least
        # If no term can enter, every α gives the same fit.
        first, last = map(float, ends if ends[0] > 0 else (1.0, _PATH_END))
        return np.geomspace(first, last, PATH_LENGTH)

    def path(self, square: Dense, alphas: Vector) -> Iterator[Vector]:
        """For each α, fit x and yield v = (−x, 1, −intercept), so [X y 1] v is the residual."""
        about, means, rows = self.centred(square)
        ratio, x = self.model.l1_ratio, np.zeros(self.spread.size)
        gram, y_norm = gram_of(about[:-1, :-1]), math.sqrt(about[-1, -1])
        for alpha in alphas:
            self.poll()
            # Times n, the objective is a lasso whose Gram matrix has the ridge on its diagonal.
            if ratio < 1:
                gram = gram_of(
                    about[:-1, :-1] + np.diag(rows * alpha * (1 - ratio) * self.spread**2)
                )
            # The smooth part of the objective, given by Xᵀr and ‖r‖ at x = 0, where the residual r
            # is y.
            fit = Quadratic(gram, 0 * x, about[-1, :-1], y_norm)
            x = self.solve(fit, rows * alpha * ratio * self.spread, x)
            yield np.concatenate([-x, [1.0, means[:-1] @ x - means[-1]]])

    def solve(self, fit: Quadratic, weights: Vector, start: Vector) -> Vector:
        """argmin fit(x) + Σ w_j |x_j| within the bounds, where `fit` is a quadratic about `fit.x`.

        With no weights and no bounds, that is the normal equations. Otherwise an active-set method
        starts from `start`, the last α's x, and the general solver takes over if it fails (None).
        About 0, `fit.correlation` is Xᵀy and `fit.residual` is ‖y‖.
        """
        if self.bounds.free and not weights.any():
            return fit.x + fit.gram.factor().solve(fit.correlation)
        regulariser = Regulariser(L1(weights), self.bounds)
        # The solvers divide by the weights, so any of 0 becomes too small to matter instead.
        regulariser = regulariser.with_positive_weights(fit.gram.norms, EPSILON * fit.residual)
        # Xᵀr need match the weights no better than its own rounding, however small they are. That
        # rounding is _NOISE ‖X_j‖‖y‖, and `accuracy` is the least of these relative to w_j.
        accuracy = _NOISE * fit.residual * float((fit.gram.norms / regulariser.weights).min())
        x = active_set(fit, start, regulariser, self.poll, accuracy)
        return lasso(fit, regulariser, self.poll, careful=True) if x is None else x

    def cross_validate(self, folds: Sequence[Dense]) -> Path:
        """For each α: the mean squared error on held-out folds, and the slopes on all the rows.

        `folds` holds each fold's Gram matrix of [X y 1].
        """
        whole = sum(folds[1:], folds[0])
        alphas = self.alphas(whole)
        errors = np.array(
            [
                [max(v @ fold @ v, 0.0) / fold[-1, -1] for v in self.path(whole - fold, alphas)]
                for fold in folds
            ]
        )
        stderr = errors.std(axis=0, ddof=1) / np.sqrt(len(folds))
        # Each v starts with −x. Subtracting from 0.0 gives x without negative zeros.
        coef = 0.0 - np.array(list(self.path(whole, alphas)))[:, :-2]
        return Path(alphas, errors.mean(axis=0), stderr, coef)
