"""Noticing a peer that keeps restarting in a job, or that has come back with other data.

A restarted peer remembers nothing, so the others remember for it. Each start of a job makes an
`Attendance`. Neighbours pass on all that they know whenever a link opens, and the orchestrator
whenever it starts the job on a peer.
"""

import hmac
import secrets
from collections import defaultdict
from collections.abc import Iterable

from rowmesh_peer.errors import WireError
from rowmesh_peer.protocol.model.job import Job
from rowmesh_protos.v1.common_pb2 import Attendance

# A job ends at this restart of one peer: as many as systemd allows a service in a burst.
FATAL_RESTART = 5
_SEAL_BYTES = 16


def crash_message(name: str) -> str:
    return (
        f"Peer {name} keeps crashing, and has restarted {FATAL_RESTART} times in this job: "
        "see its log, and whether its host kills it for running out of memory."
    )


def attend(job: Job, me: int, digest: str, key: bytes) -> Attendance:
    """The record of this peer's start: a random number, and a seal on its data's digest.

    The seal is an HMAC. Without `key` it tells nothing of the digest, not even whether two jobs
    share one.
    """
    seal = hmac.digest(key, f"rowmesh seal {job.id} {digest}".encode(), "sha256")[:_SEAL_BYTES]
    return Attendance(peer=me, incarnation=secrets.randbits(64), seal=seal if digest else b"")


class Register:
    """The known starts of one job: for each peer, the seal that each of its starts gave."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._seals: defaultdict[int, dict[int, bytes]] = defaultdict(dict)

    def add(self, entries: Iterable[Attendance]) -> None:
        for entry in entries:
            if entry.peer >= len(self._job.peers) or len(entry.seal) > _SEAL_BYTES:
                raise WireError("an attendance names no peer of the job, or its seal is too long")
            if len(self._seals[entry.peer]) <= FATAL_RESTART:
                self._seals[entry.peer][entry.incarnation] = entry.seal

    def entries(self) -> list[Attendance]:
        return [
            Attendance(peer=peer, incarnation=incarnation, seal=seal)
            for peer, seals in self._seals.items()
            for incarnation, seal in seals.items()
        ]

    def objection(self) -> str | None:
        """Why the job must end, if a peer has changed its data or restarted too often."""
        for peer, seals in self._seals.items():
            name = self._job.peers[peer]
            if len(set(seals.values())) > 1:
                return (
                    f"Peer {name} restarted with different data (or a new key) during the job: "
                    "check with its owner, and solve again."
                )
            if len(seals) > FATAL_RESTART:
                return crash_message(name)
        return None
