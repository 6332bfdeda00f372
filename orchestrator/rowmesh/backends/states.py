"""The peers' states in a simulation: those that they start from, and a record of the rest."""

import os

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import as_array
from rowmesh_peer.numerics.fields import split
from rowmesh_peer.protocol.model.job import Job

# The numbers in one record, which take 80 MB.
MAX_RECORDED = 10_000_000
_FEWEST_ROUNDS = 8


def starts(given: object, job: Job) -> Dense:
    """Each peer's first state, from --start: a row for each peer, or one row that all share."""
    what = os.fspath(given) if isinstance(given, str | os.PathLike) else "--start"
    states, peers, columns = as_array(given, "start"), len(job.peers), job.unknowns
    if states.shape in ((1, columns), (columns, 1)) and states.shape != (peers, columns):
        states = np.tile(states.ravel(), (peers, 1))
    if states.shape != (peers, columns):
        raise InputError(
            f"{what} must hold {columns:,} values, or a row of them for each of the {peers} peers, "
            f"but it is {states.shape[0]:,} by {states.shape[1]:,}"
        )
    if np.iscomplexobj(states) and not job.paired:
        real = "x is to be" if job.real else "A and b are"
        raise InputError(f"{what} is complex, but {real} real")
    return split(states) if job.paired else states


class Recorder:
    """Keeps each peer's state after each of its rounds. When full, it keeps every other round."""

    def __init__(self, peers: int, columns: int) -> None:
        self._room = MAX_RECORDED // (peers * columns)
        if self._room < _FEWEST_ROUNDS:
            raise InputError(
                f"--record keeps at most {MAX_RECORDED:,} numbers, which is fewer than "
                f"{_FEWEST_ROUNDS} rounds of {peers:,} peers with {columns:,} columns"
            )
        self._every = 1
        self._kept: list[list[Vector]] = [[] for _ in range(peers)]
        self._newest = [np.zeros(columns)] * peers
        self._counts = [0] * peers

    def add(self, peer: int, state: Vector) -> None:
        """A peer's first state is that of round 0."""
        if not self._counts[peer] % self._every:
            self._kept[peer].append(state)
        self._newest[peer] = state
        self._counts[peer] += 1
        if len(self._kept[peer]) >= self._room:  # one place is left for the last round
            self._every, self._kept = 2 * self._every, [each[::2] for each in self._kept]

    def has(self, peer: int) -> bool:
        return self._counts[peer] > 0

    def record(self) -> tuple[Dense, NDArray[np.int64]]:
        """The states by round, peer and column; and those rounds. A stopped peer keeps its last."""
        last = max(1, *self._counts) - 1
        rounds = np.append(np.arange(0, last, self._every), last)
        states = np.empty((rounds.size, len(self._kept), self._newest[0].size))
        states[:] = self._newest
        for peer, kept in enumerate(self._kept):
            for place, state in enumerate(kept):
                states[place, peer] = state
        return states, rounds
