"""Ended jobs on disk: `results/JOB.json` for the owner, and `outcomes/JOB` for `rowmesh result`.

A file in `outcomes/` is one line of JSON, which is an `Entry`, and then a `rowmesh.v1.Outcome`.
"""

import json
import logging
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rowmesh_peer.files import atomic_write
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.outcome import Outcome
from rowmesh_peer.wire.jobs import decode_outcome, encode_outcome

log = logging.getLogger("rowmesh")

KEPT_ON_DISK = 100


@dataclass(frozen=True)
class Entry:
    number: int  # the order in which jobs ended here, whatever the clocks said
    status: str
    rounds: int


class Results:
    """The results of the last `KEPT_ON_DISK` jobs. `entries` lists them, oldest first."""

    def __init__(self, folder: Path) -> None:
        self.readable, self._outcomes = folder / "results", folder / "outcomes"
        found = {}
        for each in (self.readable, self._outcomes):
            each.mkdir(0o700, exist_ok=True)
            for leftover in each.glob(".rowmesh-*.tmp"):
                leftover.unlink()
        for path in self._outcomes.iterdir():
            try:
                with path.open("rb") as file:
                    head = json.loads(file.readline(1000))
                found[path.name] = Entry(int(head["number"]), head["status"], int(head["rounds"]))
            except (OSError, ValueError, TypeError, KeyError):
                log.warning("%s is damaged, and is left out", path)
        # Replaced and never changed, since `save` runs on another thread.
        self.entries = dict(sorted(found.items(), key=lambda item: item[1].number))

    def save(self, job: Job, outcome: Outcome, readable: dict[str, Any]) -> None:
        number = max((entry.number for entry in self.entries.values()), default=0) + 1
        entry = Entry(number, outcome.verdict.status.value, outcome.rounds)
        with atomic_write(str(self.readable / f"{job.id}.json")) as file:
            file.write(json.dumps(readable, allow_nan=False).encode() + b"\n")
        with atomic_write(str(self._outcomes / job.id)) as file:
            file.write(json.dumps(asdict(entry)).encode() + b"\n")
            file.write(encode_outcome(job, outcome))
        everything = [*self.entries.items(), (job.id, entry)]
        self.entries = dict(everything[-KEPT_ON_DISK:])
        for old, _ in everything[:-KEPT_ON_DISK]:
            (self.readable / f"{old}.json").unlink(missing_ok=True)
            (self._outcomes / old).unlink(missing_ok=True)

    def load(self, name: str) -> tuple[Job, Outcome] | None:
        if name not in self.entries:
            return None
        try:
            return decode_outcome((self._outcomes / name).read_bytes().partition(b"\n")[2])
        except (OSError, ValueError):
            log.warning("%s is damaged, and is left out", self._outcomes / name)
            self.entries = {job: entry for job, entry in self.entries.items() if job != name}
            return None
