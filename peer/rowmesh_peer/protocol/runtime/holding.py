"""From an owner's A and b to the real rows that solvers work on, and back to its residuals."""

from collections.abc import Callable

import numpy as np

from rowmesh_peer import limits
from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.numerics.operator_rows import OperatorRows
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.operators import Operator
from rowmesh_peer.protocol.model.job import Job


class Holding:
    """One peer's `rows` for a job, in which complex equations are written as real ones.

    If the job `weighs_rows`, each row is multiplied by its weight here, so that no solver knows of
    them. `weights` then has one for each real row. `poll` raises if the job has been stopped.
    """

    def __init__(
        self,
        job: Job,
        a: "Matrix | Operator",
        b: Vector,
        weights: Vector | None,
        poll: Callable[[], None],
    ) -> None:
        field = job.row_field
        self.weights: Vector | None = None
        if weights is not None and job.weighs_rows:
            a, b = _weighted(a, weights), _within_limit(b * weights)
            self.weights = weights.repeat(field.parts)
        self.a = a  # with its weights, by which a later job tells whether it has the same A
        # Rows may be rescaled only if A x = b is a constraint, and never under `private`.
        balanced = job.problem.loss.enforced and not job.private
        self.rows = (
            OperatorRows(a, b, poll, balanced=balanced, field=field)
            if isinstance(a, Operator)
            else Rows(*field.embed(a, b), balanced=balanced, field=field)
        )

    def residuals(self, x: Vector) -> Vector | None:
        """b − A x, without weights. None if x is not whole, or if they cannot be computed."""
        if x.size != self.rows.width:
            return None
        try:
            with np.errstate(all="ignore"):
                residuals = self.rows.b - self.rows.times(x)
                if self.weights is not None:
                    residuals /= self.weights
        except (InputError, FloatingPointError):  # the owner's operator has failed
            return None
        return residuals if np.isfinite(residuals).all() else None


def _weighted(a: "Matrix | Operator", weights: Vector) -> "Matrix | Operator":
    """diag(weights) A. A sparse result shares its structure with A."""
    if isinstance(a, Operator):
        return a.weighted(weights)
    if isinstance(a, np.ndarray):
        return _within_limit(a * weights[:, None])
    values = _within_limit(a.data * weights.repeat(np.diff(a.indptr)))
    return type(a)((values, a.indices, a.indptr), shape=a.shape)


def _within_limit(values: Vector) -> Vector:
    for part in (values.real, values.imag) if np.iscomplexobj(values) else (values,):
        if max(part.max(initial=0.0), -part.min(initial=0.0)) > limits.MAX_MAGNITUDE:
            raise InputError(
                f"a weight takes its row beyond the limit of {limits.MAX_MAGNITUDE:g}: "
                "rescale the weights"
            )
    return values
