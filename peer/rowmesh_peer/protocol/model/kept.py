"""What a peer keeps from one job for the next, so that a new b needs no new factors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rowmesh_peer.arrays import Matrix
from rowmesh_peer.operators import Operator
from rowmesh_peer.protocol.model.job import Job


@dataclass(eq=False)
class Factors:
    """One member's orderings and factors from an elimination.

    They are used again only if the root and every peer have them from the same `run`. The root sets
    its own `run` only once the job has been proved, so nothing is kept of one that was cut short.
    """

    run: int = 0  # the number that names that elimination, or 0 for none
    system: Any = None  # an `elimination.System`, whose module is slow to import


class Kept:
    """A peer's factors and, if it leads the jobs, the root's. They last while A is the same."""

    def __init__(self) -> None:
        self._a: Matrix | Operator | None = None
        self._settings: tuple[object, ...] = ()
        self.peer, self.root = Factors(), Factors()

    def keep_if_same(self, job: Job, a: "Matrix | Operator") -> None:
        """Begin a job on this peer's rows `a`, and forget the factors unless they suit it."""
        # Rows are scaled only where A x = b is `enforced`, and the factors hold that scale.
        problem = job.objective, job.problem.loss.enforced
        form = job.columns, job.paired, job.real, job.matrix_free, job.keep_local
        settings = job.peers, job.root, *form, *problem
        if not (settings == self._settings and self.peer.run and same_matrix(a, self._a)):
            self.peer, self.root = Factors(), Factors()
        self._a, self._settings = a, settings


def same_matrix(first: Any, second: Any) -> bool:
    """Whether two matrices, dense or in compressed rows, are stored alike, value for value."""
    if first is second:
        return True
    if type(first) is not type(second) or first.shape != second.shape:
        return False
    if isinstance(first, Operator):  # it has no values to compare
        return False
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    parts = "indptr", "indices", "data"
    return all(np.array_equal(getattr(first, each), getattr(second, each)) for each in parts)
