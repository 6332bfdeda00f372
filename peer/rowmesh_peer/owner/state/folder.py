"""The folder of `rowmesh peer --state`: what is written to it, and when a job is refused for it."""

import contextlib
import errno
import json
import logging
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rowmesh_peer.errors import InputError
from rowmesh_peer.files import System, atomic_write, check_writable
from rowmesh_peer.files.output import sync_folder
from rowmesh_peer.owner.state.audit import AuditLog
from rowmesh_peer.owner.state.results import Results
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.outcome import Outcome
from rowmesh_peer.protocol.model.regression import MAX_COVARIANCE_TERMS
from rowmesh_peer.protocol.model.specification import Selection

if TYPE_CHECKING:  # a peer without a table starts sooner for not importing it
    from rowmesh_peer.owner.table.history import Memory
    from rowmesh_peer.owner.table.offer import Offer

log = logging.getLogger("rowmesh")

# The most that a job leaves: x as text and twice in binary, and the longest history.
_BYTES_PER_COLUMN = 48
_BYTES_PER_ROW = 32  # a residual as text, and the quotes of its label
_BYTES_PER_JOB = 1 << 20
_BYTES_PER_CELL = 160  # of a cohort's table, as text and in binary


@dataclass
class Request:
    """Who is calling and what for, as the audit log records it. It is filled in during the call."""

    address: str | None = None
    caller: str | None = None
    fingerprint: str | None = None
    job: Job | None = None
    analyst: str | None = None  # who signed the job
    selection: Selection | None = None  # the columns that a fit asks about, before there is a job

    def fields(self) -> dict[str, object]:
        who = {"caller": self.caller, "address": self.address, "fingerprint": self.fingerprint}
        if (job := self.job) is None:
            return {**who, "names": None, **(self.selection.settings if self.selection else {})}
        # A fit's own names are its terms, which hold the levels of categories.
        names = job.study.selection.names if job.study else job.names
        return {**who, "analyst": self.analyst, **_described(job), "names": names}


def _described(job: Job) -> dict[str, object]:
    described = {"job": job.id, "method": job.method}
    if job.study is None:
        return {**described, "objective": job.objective, "columns": job.unknowns}
    selection = job.study.selection
    return {
        **described,
        "objective": "fit" if job.model else "describe",
        "columns": len(selection.names),
        "model": job.fit_settings or selection.settings,
    }


class StateFolder:
    """Records each event of a job. `render` gives a job's result as `--json` would print it.

    If a write fails before the job runs, InputError refuses the job. A later failure only sets
    `error`.
    """

    def __init__(self, path: Path, render: Callable[[Job, Outcome], dict[str, Any]]) -> None:
        self._path, self._render = path, render
        self.error = ""  # why a write has failed, until a later job is recorded whole
        try:
            path.mkdir(0o700, parents=True, exist_ok=True)
            _lock(path)
            self.results = Results(path)
            self._audit = AuditLog(path / "audit.jsonl")
            for each in (path, path.resolve().parent):
                sync_folder(each)
        except BlockingIOError:
            raise InputError(f"--state {path} is in use by another peer") from None
        except OSError as error:
            reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"--state cannot use {error.filename or path}: {reason}") from error

    def remember_fits(self, offer: "Offer | None") -> None:
        """Under --min-difference, give the offer the memory of earlier fits, and keep its own."""
        if offer is None or offer.rules.min_difference == 1:
            return
        from rowmesh_peer.owner.state import memory

        def keep(latest: "Memory") -> None:
            with self._writing():
                memory.save(path, latest)

        offer.recall(memory.load(path := self._path / "groups.npz"), keep)

    def accepted(self, request: Request, job: Job, own: System | None = None) -> None:
        """Record that a job was accepted, after checking that there is room for its result.

        That result has the residuals of the owner's `own` rows, if it has any.
        """
        names = sum(12 * len(name) + 8 for name in job.names or ())  # escaped, and twice
        if own and job.keep_local:
            names += sum(6 * len(name) + _BYTES_PER_COLUMN for name in own.names or ())
        rows = 0
        if own:
            rows = _BYTES_PER_ROW * job.row_field.parts * own.b.size
            rows += 6 * sum(map(len, own.labels or ()))
        with self._writing():
            check_writable(str(self.results.readable / f"{job.id}.json"))
            needed = _BYTES_PER_JOB + _BYTES_PER_COLUMN * job.columns + names + rows
            if job.model:
                needed += _BYTES_PER_COLUMN * min(job.columns, MAX_COVARIANCE_TERMS) ** 2
            if job.cohort:
                needed += _BYTES_PER_CELL * job.cohort.line_count * (job.cohort.strata + 1)
            if shutil.disk_usage(self.results.readable).free < needed:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self._audit.append("accepted", request.fields())

    def tabulated(self, request: Request) -> None:
        """Record a request for counts and levels, before it is answered."""
        with self._writing():
            self._audit.append("tabulated", request.fields())

    def matched(self, request: Request, sealed: int, keys: int) -> None:
        """Record a request for the names' tags, or for so many sealed names and keys."""
        with self._writing():
            self._audit.append("matched", request.fields() | {"sealed": sealed, "keys": keys})

    def reloaded(self, rows: int, digest: str, by: str) -> None:
        """Record that the owner's files were read again, before their data is used."""
        with self._writing():
            self._audit.append("reloaded", {"by": by, "rows": rows, "digest": digest})

    def started(self, job: Job, rows: int, digest: str) -> None:
        """Record that a job has started, on how many rows, and with which data."""
        with self._writing():
            self._audit.append("started", _described(job) | {"rows": rows, "digest": digest})

    def count_bit(self, job: Job) -> int:
        """Record a yes-or-no question on single rows before it is answered. Gives the job's count.

        The counts of jobs that have not ended here stay in a file, which a restart reads again.
        """
        path = self._path / "bits.json"
        with self._writing():
            try:
                counts = dict(json.loads(path.read_bytes())) if path.exists() else {}
                count = int(counts.pop(job.id, 0)) + 1
            except (ValueError, TypeError):
                raise OSError(errno.EIO, f"{path.name} is damaged") from None
            running = {name: n for name, n in counts.items() if name not in self.results.entries}
            with atomic_write(str(path)) as file:
                file.write(json.dumps(running | {job.id: count}).encode())
            self._audit.append("checked", _described(job) | {"count": count})
        return count

    def released(self, job: Job) -> None:
        """Record that a job's reservation was given up before it started."""
        with contextlib.suppress(InputError), self._writing():
            self._audit.append("released", _described(job))

    def ended(self, job: Job, outcome: Outcome) -> None:
        """Save a job's result, and then record its end and whether the result was kept."""
        if outcome.verdict.refused:
            self.refused(Request(job=job), outcome.verdict.message, 1)
        kept = False
        with contextlib.suppress(InputError), self._writing():
            self.results.save(job, outcome, self._render(job, outcome))
            kept, self.error = True, ""
        with contextlib.suppress(InputError), self._writing():
            ending = {"status": outcome.verdict.status.value, "kept": kept}
            self._audit.append("ended", _described(job) | ending)

    def refused(self, request: Request, reason: str, times: int) -> None:
        with contextlib.suppress(InputError), self._writing():
            fields = request.fields() | {"reason": reason, "times": times}
            self._audit.append("refused", fields, sync=False)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn a failed write into InputError, and remember its reason in `error`."""
        try:
            yield
        except (OSError, InputError, MemoryError) as error:
            cause = error.__cause__ or error
            # Others hear of this, so it names no path.
            reason = getattr(cause, "strerror", None) or "the folder cannot be written"
            if getattr(cause, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                reason = "the disk is full"
            if reason != self.error:
                log.error("cannot write to --state %s: %s (%s)", self._path, reason, error)
            self.error = reason
            raise InputError(f"it cannot record the job in its --state: {reason}") from error


def _lock(folder: Path) -> None:
    """Lock the folder until the process ends. Raises BlockingIOError if another holds it."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:  # some network file systems lock nothing
            pass
