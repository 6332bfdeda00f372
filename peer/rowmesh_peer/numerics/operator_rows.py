"""One peer's equations when A is an operator, which gives products but no entries.

What a proof needs to know of the entries is estimated from products with random vectors, as in
Hutchinson's method: for independent z_j of mean 0 and variance 1, (A z)_k² has the mean ‖a_k‖².
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import EPSILON, Dense, Indices, Vector
from rowmesh_peer.numerics import compensated
from rowmesh_peer.numerics.evaluation import CANCELLED
from rowmesh_peer.numerics.fields import Field
from rowmesh_peer.numerics.rows import UNDERFLOW, Rows, norm
from rowmesh_peer.operators import Operator

# The random vectors for the norm of all of A, and those for a figure on each column.
_NORM_TRIALS, _COLUMN_TRIALS = 2, 8
# An entry of a product counts as rounding if it is within this many times the rounding seen in it.
_NOISE_MARGIN = 100.0
_ROW_MARGIN = 8.0  # the same for the norm of a whole product, which varies less


class OperatorRows(Rows):
    """`Rows` with no `a`. They share one scale, and pass or fail the row test together.

    Products are in double precision only. `poll` raises if the job is stopped during a long answer.
    """

    def __init__(
        self,
        operator: Operator,
        b: Vector,
        poll: Callable[[], None],
        *,
        balanced: bool,
        field: Field,
    ) -> None:
        self._operator, self.b, self._poll = operator, field.entries(b), poll
        self.count, self.width = self.b.size, operator.shape[1] * field.unknowns.parts
        self.balanced, self.units, self.field = balanced, None, field

    @cached_property
    def scale(self) -> Vector:
        """One factor for all rows, which if they are `balanced` brings their mean square to 1."""
        return (
            1 / np.where(self.norms > UNDERFLOW, self.norms, 1.0)
            if self.balanced
            else np.ones(self.count)
        )

    def times(self, x: Vector) -> Vector:
        return self.field.entries(self._operator.times(self.field.unknowns.numbers(x)))

    def transposed(self, y: Vector) -> Vector:
        return self.field.unknowns.entries(self._operator.adjoint(self.field.numbers(y)))

    def precise_times(self, x: Vector) -> Dense:
        return compensated.from_doubles(self.times(x))

    def in_units(self, units: Vector | None) -> Self:
        return self

    @property
    def nonzeros(self) -> int:
        """They are unknown, and count as none."""
        return 0

    def norms_in(self, units: Vector | None) -> Vector:
        """An estimate of the root mean square of the rows' norms, for each row."""
        return np.full(self.count, estimated_norm(self, units) / math.sqrt(self.count))

    def unmet(
        self, x: Vector, residual: Vector, tol: float, allowance: Vector | float = 0.0
    ) -> NDArray[np.bool_]:
        """All rows fail, unless ‖r‖ ≤ tol (‖A x′‖ + ‖b‖) + the rounding in A x.

        x′ is x with random signs, so that its terms do not cancel. A fast transform may round even
        where its matrix has zeros, so that rounding is measured, and takes the `allowance`'s place.
        """
        left = norm(residual) - tol * norm(self.b)
        if left > 0:
            left -= tol * norm(self.times(x * _signs(x.size, 0)))
        if (
            0 < left <= _NOISE_MARGIN * EPSILON * norm(self.norms) * norm(x)
        ):  # so it may be rounding
            stretch = math.sqrt(1.1)
            left -= _ROW_MARGIN * norm(self.times(stretch * x) / stretch - self.times(x))
        return np.full(self.count, not left <= 0)

    def column_terms(self, y: Vector) -> Vector:
        """What stands in for |A|ᵀ|y|, against which an entry of Aᵀy is said to cancel.

        That is the largest |Aᵀy′| over a few y′ with random signs, which is never more. But a fast
        transform also rounds where its matrix has zeros. So the rounding in Aᵀy is measured, by
        repeating that product at other scales, and an entry within it cancels too.
        """
        product, terms, noise = self.transposed(y), np.zeros(self.width), np.zeros(self.width)
        for trial in range(_COLUMN_TRIALS):
            stretch = math.sqrt(1.1 + trial)
            terms = np.maximum(terms, np.abs(self.transposed(y * _signs(y.size, trial))))
            noise = np.maximum(noise, np.abs(self.transposed(stretch * y) / stretch - product))
        return np.asarray(terms + _NOISE_MARGIN / CANCELLED * noise)

    def gram(self, old: Indices, new: Indices) -> tuple[Dense, Dense]:
        """It takes one product with AᵀA for each new column."""
        columns = np.concatenate([old, new])
        block = np.empty((columns.size, new.size))
        for place, column in enumerate(new):
            block[:, place] = self._normal_on(np.array([column]), np.ones(1))[columns]
        return block[: old.size], (block[old.size :] + block[old.size :].T) / 2

    def mixed_gram(self, columns: Indices, mix: Dense) -> Dense:
        square = np.array([self._normal_on(columns, each)[columns] for each in mix.T]) @ mix
        return np.asarray((square + square.T) / 2)

    def _normal_on(self, columns: Indices, values: Vector) -> Vector:
        """AᵀS²A v, for the v that has these values on these columns and is otherwise 0."""
        self._poll()
        v = np.zeros(self.width)
        v[columns] = values
        return self.transposed(self.weigh(self.times(v)))


def estimated_norm(rows: Rows, units: Vector | None = None) -> float:
    """Frobenius's norm of A diag(units), roughly.

    Every peer draws the same random vectors, so the total of its squares depends on AᵀA alone.
    """
    draws = np.random.default_rng(0).standard_normal((_NORM_TRIALS, rows.width))
    images = [norm(rows.times(z if units is None else z * units)) for z in draws]
    return math.hypot(*images) / math.sqrt(_NORM_TRIALS)


def _signs(size: int, seed: int) -> Vector:
    return np.asarray(np.random.default_rng(seed).choice([-1.0, 1.0], size))
