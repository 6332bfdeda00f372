"""The audit log: one JSON object a line, each of which is whole or absent."""

import contextlib
import json
import os
import threading
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from rowmesh_peer.files.output import sync_folder

_BLOCK_BYTES = 1 << 16


class AuditLog:
    """The file is opened for each line, so that it can be rotated by moving it."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.Lock()
        with self._open() as file:
            _drop_unfinished_line(file)

    def append(self, event: str, fields: dict[str, object], *, sync: bool = True) -> None:
        """Add one line. If that fails, raise OSError and leave no part of it in the file."""
        entry = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "event": event}
        line = json.dumps(entry | fields).encode() + b"\n"
        with self._lock, self._open() as file:
            size = os.fstat(file.fileno()).st_size
            try:
                while line:
                    line = line[file.write(line) :]
                if sync:
                    os.fsync(file.fileno())
                if not size:  # the file is new, as after it was rotated
                    sync_folder(self.path.parent)
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(size)
                raise

    def _open(self) -> BinaryIO:
        return open(self.path, "a+b", 0, opener=lambda path, flags: os.open(path, flags, 0o600))


def _drop_unfinished_line(file: BinaryIO) -> None:
    """Cut off a last line that has no newline, as a kill or a power cut can leave."""
    size = end = os.fstat(file.fileno()).st_size
    while end:
        start = file.seek(max(0, end - _BLOCK_BYTES))
        whole = file.read(end - start).rfind(b"\n") + 1
        end = start + whole
        if whole:
            break
    if end < size:
        file.truncate(end)
