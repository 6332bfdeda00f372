"""Guards against files that are damaged, or that unpack to too much."""

import contextlib
import io
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.model import Source
from rowmesh_peer.files.common.names import printable

# What is unpacked or piped has no size that can be checked first, and is held in memory.
MAX_UNPACKED_BYTES = 2 << 30

# Deflate cannot shrink data by more than this, so a larger claim is false.
MAX_DEFLATE_RATIO = 1032

# Far more than a library needs for a sound file, even on a busy machine.
_PATIENCE_SECONDS, _SLOWEST_BYTES_PER_SECOND = 30, 200_000


@contextlib.contextmanager
def damage_reported(label: str, kind: str) -> Iterator[None]:
    """Libraries raise errors of every type on a damaged file; turn them into ours."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = printable(str(error)[:200]) or type(error).__name__
        raise InputError(f"{label} is a damaged or cut-off {kind} ({cause})") from error


def in_own_process(source: Source, module: str, *words: str) -> bytes:
    """What a module prints when it is run on the file. Its library may crash or hang on damage."""
    # A file on disk is lent as it is. What was unpacked or piped in goes down a pipe.
    held = isinstance(source.stream, io.BytesIO)
    feed: dict[str, Any] = {"input": source.read()} if held else {"stdin": source.stream}
    position = None if held else os.lseek(source.stream.fileno(), 0, os.SEEK_CUR)
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", module, *words],
            **feed,
            capture_output=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            timeout=_PATIENCE_SECONDS + source.size / _SLOWEST_BYTES_PER_SECOND,
        )
    except subprocess.TimeoutExpired:
        raise ValueError("its library did not finish reading it") from None
    finally:
        if position is not None:  # the process shares it
            os.lseek(source.stream.fileno(), position, os.SEEK_SET)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("Error: ")[2]
        raise ValueError(said if done.returncode > 0 else "its library failed on it")
    return bytes(done.stdout)
