"""Folders and globs, as a worker sees them."""

import asyncio
import glob
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from rowmesh_peer.errors import InputError

_SAMPLE_BYTES = 1 << 16


def files_in(pattern: str) -> Iterator[str]:
    """The files that a path or a glob names, with those in folders.

    Writers' bookkeeping is skipped, except where the pattern spells out its leading `_` or `.`.
    """
    if os.path.exists(pattern):
        return _files_below(pattern, ())
    return _files_below("", PurePath(pattern).parts)


def _files_below(path: str, parts: Sequence[str]) -> Iterator[str]:
    """Follow the remaining `parts` of a glob down from `path`, one folder at a time."""
    if not os.path.isdir(folder := path or os.curdir):
        if not parts and os.path.isfile(path):
            yield path
        return
    if not parts or list(parts) == ["**"]:
        steps: list[tuple[str, Sequence[str]]] = [(name, ()) for name in os.listdir(folder)]
    elif parts[0] == "**":  # no folder at all, or one and then any number more
        yield from _files_below(path, parts[1:])
        steps = [(name, parts) for name in glob.glob("*", root_dir=folder)]
    else:
        steps = [(name, parts[1:]) for name in glob.glob(parts[0], root_dir=folder)]
    for name, rest in steps:
        is_spelled = parts and (parts[0] == name or parts[0].startswith((".", "_")))
        if is_spelled or not _is_bookkeeping(path, name):
            yield from _files_below(os.path.join(path, name), rest)


def _is_bookkeeping(folder: str, name: str) -> bool:
    """As for Spark: `_temporary`, `_SUCCESS` or `.part.crc`, but not a partition like `_day=1`."""
    is_partition = "=" in name and os.path.isdir(os.path.join(folder, name))
    return name[0] == "." or (name[0] == "_" and not is_partition) or name.endswith("._COPYING_")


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
