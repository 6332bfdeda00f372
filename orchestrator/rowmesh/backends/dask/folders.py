"""Folders and globs, as a worker sees them."""

import asyncio
import glob
import os
import re
import zlib
from collections.abc import Iterator

from rowmesh_peer.errors import InputError

_SAMPLE_BYTES = 1 << 16


def files_in(pattern: str) -> Iterator[str]:
    """The files that a path or a glob names, with those in folders.

    Names such as `_SUCCESS` and `.part.crc` are their writers' bookkeeping, and are skipped.
    """
    for path in [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True):
        if os.path.isfile(path) and (path == pattern or os.path.basename(path)[0] != "_"):
            yield path
        elif os.path.isdir(path):
            for name in os.listdir(path):
                if name[0] not in "._":
                    yield from files_in(os.path.join(path, name))


def natural_key(path: str) -> list[str | int]:
    """A sort key under which part.2 comes before part.10."""
    return [int(run) if i % 2 else run for i, run in enumerate(re.split("([0-9]+)", path))]


def _signature(path: str) -> tuple[int, int]:
    """Its size and a checksum of its ends, which tell apart files that only share a name."""
    with open(path, "rb") as file:
        head, size = file.read(_SAMPLE_BYTES), file.seek(0, os.SEEK_END)
        file.seek(max(0, size - _SAMPLE_BYTES))
        return size, zlib.crc32(head + file.read())


async def signatures(pattern: str) -> dict[str, tuple[int, int]]:
    """The signature of each file that this worker finds, by its path."""
    try:
        return await asyncio.to_thread(lambda: {f: _signature(f) for f in files_in(pattern)})
    except OSError as error:
        raise InputError(f"a worker cannot read {error.filename}: {error.strerror}") from None
