"""An owner's files: whether they have changed since they were read, and reading them again."""

import hashlib
import os
import signal
import stat
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rowmesh_peer.errors import InputError
from rowmesh_peer.files import printable
from rowmesh_peer.files.opening import split_spec
from rowmesh_peer.owner.data import Data

# Some file systems keep times this coarsely, so a file so new may change and keep its time.
_COARSEST_NANOSECONDS = 2_000_000_000
_HEAD_BYTES = 4_096
_NO_LINE_END = "its last line has no end; if it is whole, end that line or send the peer SIGHUP"


class Unready(InputError):
    """A file that cannot be read whole just now. `cause` names no path, and quotes nothing."""

    def __init__(self, path: str, cause: str) -> None:
        super().__init__(f"{printable(path)} {cause}")
        self.cause = cause


@dataclass(frozen=True)
class _Version:
    """A file as it stands. Two are equal if their content is."""

    digest: bytes
    status: tuple[int, ...] = field(compare=False)  # empty if it is too new to tell a change by
    ends_a_line: bool | None = field(compare=False)  # None unless it is text

    @classmethod
    def of(cls, path: str, known: "_Version | None" = None) -> "_Version":
        """Look at a regular file. Its content is not read if it is surely the `known` one."""
        try:
            with open(path, "rb") as file:
                now = os.fstat(file.fileno())
                status = now.st_ino, now.st_size, now.st_mtime_ns, now.st_ctime_ns
                if known and known.status == status:
                    return known
                is_text = now.st_size and b"\0" not in file.read(_HEAD_BYTES)
                file.seek(max(now.st_size - 1, 0))
                ends_a_line = file.read(1) in (b"\n", b"\r") if is_text else None
                file.seek(0)
                digest = hashlib.file_digest(file, "sha256").digest()
        except OSError as error:
            raise Unready(path, f"cannot be opened: {error.strerror}") from None
        settled = time.time_ns() - now.st_ctime_ns > _COARSEST_NANOSECONDS
        return cls(digest, status if settled else (), ends_a_line)


class Source:
    """The files from which `read` makes an owner's data. Each is given as FILE or FILE:VARIABLE.

    With `automatic`, the owner wants them read again before any job for which they have changed.
    """

    def __init__(self, specs: Sequence[str], read: Callable[[], Data], *, automatic: bool) -> None:
        self._read, self.automatic = read, automatic
        paths = list(dict.fromkeys(split_spec(spec)[0] for spec in specs))
        self._pipes = [path for path in paths if _is_pipe(path)]
        if automatic and self._pipes:
            raise InputError(f"--reload needs files, and {printable(self._pipes[0])} is a pipe")
        # They are looked at first, so that a change while they are read counts as a change.
        self._versions = {path: _Version.of(path) for path in paths if os.path.isfile(path)}
        self.data = read()

    def has_changed(self) -> bool:
        """Whether the content of some file is no longer what `data` was made from."""
        try:
            versions = self._look()
        except Unready:
            return True
        if versions != self._versions:
            return True
        self._versions = versions
        return False

    def read_again(self, admit: Callable[[Data], None], *, insist: bool) -> None:
        """Replace `data` with what the files hold now, or raise InputError and change nothing.

        `admit` sees the new data first, and may refuse it. If the owner does not `insist`, a text
        that has lost the end of its last line is taken to be cut off.
        """
        if self._pipes:
            raise Unready(self._pipes[0], "is a pipe, which can be read only once")
        versions = self._look()
        for path, version in versions.items():
            if _is_open_for_writing(path):
                raise Unready(path, "is half-written: a program still has it open for writing")
            if self._versions[path].ends_a_line and version.ends_a_line is False and not insist:
                raise Unready(path, f"is half-written: {_NO_LINE_END}")
        data = self._read()
        for path, version in versions.items():
            if _Version.of(path, version) != version:
                raise Unready(path, "is half-written: it changed while it was being read")
        admit(data)
        self.data.take(data)
        self._versions = versions

    def _look(self) -> dict[str, _Version]:
        for path in filter(_is_pipe, self._versions):  # opening it might wait for ever
            raise Unready(path, "is no longer a regular file")
        return {path: _Version.of(path, known) for path, known in self._versions.items()}


def _is_pipe(path: str) -> bool:
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def _is_open_for_writing(path: str) -> bool:
    """Whether Linux refuses a read lease on the file. It tells only the file's owner, or root."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        with open(path, "rb") as file:
            # A writer that comes during the lease sends a signal. This one is ignored by default.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)  # closing the file gives it up
    except BlockingIOError:
        # A network file system also refuses a lease that its server has not delegated.
        return _is_local(path)
    except OSError:
        pass
    return False


def _is_local(path: str) -> bool:
    """Whether the file is known not to be on a network file system."""
    try:
        device = os.stat(path).st_dev
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return False
    number = f"{os.major(device)}:{os.minor(device)}"
    kinds = [line.partition(" - ")[2] for line in mounts if line.split()[2] == number]
    return not any(kind.startswith(("nfs", "cifs", "smb")) for kind in kinds)
