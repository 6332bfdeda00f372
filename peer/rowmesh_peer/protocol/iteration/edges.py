"""Peer i's ADMM variables z_ij, one for each neighbour j, and their update by j's message q_ji.

    relaxed:    z_ij ← (1 − α) z_ij + α q_ji
    anchored:   z_ij ← (2k q_ji + z⁰_ij) / (2k + 1)      for the edge's k-th message since a restart

The first is the update of Bastianello, Carli, Schenato and Todescato, which is proved to converge
under loss and delay. The second is Halpern's iteration, whose anchor z⁰ is the state at the
last restart. Each edge counts its own k, so nobody waits.

BLAS's `daxpy(x, y, a=a)` gives y + a x, and overwrites y with it.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy.linalg.blas import daxpy, ddot

from rowmesh_peer.arrays import Vector

# α of the relaxed update. Convergence needs α < 1, where α = 1 is Peaceman-Rachford splitting.
_RELAXATION = 0.9


class Edges:
    """The states z_ij by neighbour j. Each equals `start` until its first update."""

    def __init__(self, start: Vector) -> None:
        self._start = start
        self._z: dict[int, Vector] = {}
        self._residuals: dict[int, float] = {}  # ‖q_ji − z_ij‖², at each edge's last message
        self._anchors: dict[int, Vector] = {}  # z⁰_ij; empty while the update is the relaxed one
        self._counts: dict[int, int] = {}  # k

    def __getitem__(self, neighbour: int) -> Vector:
        if neighbour not in self._z:
            self._z[neighbour] = self._start.copy()
        return self._z[neighbour]

    def mean(self, neighbours: Iterable[int], share: float) -> Vector:
        """Return share · Σ_j z_ij over these neighbours, where `share` is 1 over their number."""
        mean = np.zeros(self._start.size)
        for neighbour in neighbours:
            mean = daxpy(self[neighbour], mean, a=share)  # in place
        return mean

    def _relax(self, neighbour: int, q: Vector, alpha: float = _RELAXATION) -> None:
        """Set z_ij ← (1 − α) z_ij + α q, and record the fixed-point residual ‖q − z_ij‖²."""
        change = q - self[neighbour]
        self._residuals[neighbour] = ddot(change, change)
        self._z[neighbour] = daxpy(change, self._z[neighbour], a=alpha)

    def update(self, neighbour: int, q: Vector) -> None:
        """Apply the anchored update to this edge if it has an anchor, and else the relaxed one."""
        anchor = self._anchors.get(neighbour)
        if anchor is None:
            self._relax(neighbour, q)
            return
        self._relax(neighbour, q, 1.0)
        k = self._counts[neighbour] = self._counts[neighbour] + 1
        # Both ends of an edge pull towards their anchors, so each takes half of Halpern's weight.
        self._z[neighbour] = daxpy(anchor - q, self._z[neighbour], a=1 / (2 * k + 1))

    def restart(self, fresh: Mapping[int, Vector]) -> None:
        """Set z_ij ← (z_ij + q_ji) / 2 for each `fresh` q_ji, and make each z_ij its anchor."""
        for neighbour, q in fresh.items():
            self._relax(neighbour, q, 0.5)
        self._anchors = {neighbour: z.copy() for neighbour, z in self._z.items()}
        self._counts = dict.fromkeys(self._z, 0)

    def drop_anchors(self) -> None:
        """Go back to the relaxed update."""
        self._anchors = {}

    def rescale(self, x: Vector, factor: float) -> None:
        """Convert each z_ij = x + T λ to a step size T that is `factor` times as large."""
        if factor != 1:
            self._z = {neighbour: rescaled(z, x, factor) for neighbour, z in self._z.items()}

    def motion(self, neighbours: Iterable[int], moved: Vector) -> tuple[float, float, float]:
        """Return the squared residual, and the squared primal and dual change since the restart.

        Each is summed over the edges. The residual is q_ji − z_ij. The change z_ij − z⁰_ij has the
        primal part `moved`, which is the change in x_i, and the rest is its dual part.
        """
        residual = primal = dual = 0.0
        for neighbour in neighbours:
            residual += self._residuals.get(neighbour, 0.0)
            if neighbour in self._anchors:
                dual_change = self._z[neighbour] - self._anchors[neighbour] - moved
                primal, dual = primal + ddot(moved, moved), dual + ddot(dual_change, dual_change)
        return residual, primal, dual


def rescaled(state: Vector, x: Vector, factor: float) -> Vector:
    """Convert a state to a step size that is `factor` times as large.

    A state is x + T λ for the step size T and a multiplier λ, and x and λ must stay the same.
    """
    return state if factor == 1 else x + factor * (state - x)
