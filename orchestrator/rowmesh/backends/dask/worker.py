"""What runs in a Dask worker's process: it starts the peer, passes it the rows, and ends it.

The peer is a process of its own, so it can neither hold the worker's GIL nor outlast a kill.
"""

import asyncio
import contextlib
import os
import subprocess
import sys
import threading
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from rowmesh.backends.child.process import ChildProcess, thread_limits, usable_cores
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import tidy

# Dense chunks travel in slabs of this many entries, so that converting one takes little memory.
_SLAB_ENTRIES = 1 << 20
_PIPE_BYTES = 1 << 20
_POLL_SECONDS = 0.5

# By a key that the client chooses: several workers may share a process, and clusters a worker.
_children: dict[str, ChildProcess] = {}


def _start_child(threads: int) -> ChildProcess:
    # A nanny sets these limits to 1 for the worker's tasks, of which it runs `threads` at once.
    environment = {**os.environ, **thread_limits(min(threads, usable_cores()))}
    child = ChildProcess("rowmesh.backends.dask.peer", environment)
    if sys.platform == "linux" and child.process.stdin:
        import fcntl

        with contextlib.suppress(OSError):  # the rows pass sooner through a larger pipe
            fcntl.fcntl(child.process.stdin, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    return child


def _supervise(key: str, worker: Any) -> None:
    """Clear up when the peer ends or its worker closes, which it may in a process that lives on."""
    child = _children[key]
    while child.is_running and worker.status.name != "closed":
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.process.wait(_POLL_SECONDS)
    child.stop()
    del _children[key]


def _hosts(worker: Any) -> tuple[str, str]:
    """The host on which the worker listens, and the one at which the others reach it."""
    from distributed.comm.addressing import get_address_host

    if worker.address.startswith("inproc:"):
        return "127.0.0.1", "127.0.0.1"
    return get_address_host(worker.listen_address), get_address_host(worker.address)


async def start(key: str, dask_worker: Any) -> dict[str, Any]:
    """Start the peer. Returns the worker's name and hosts, and the peer's public key."""
    _children[key] = await asyncio.to_thread(_start_child, dask_worker.state.nthreads)
    threading.Thread(target=_supervise, args=[key, dask_worker], daemon=True).start()
    interface, host = _hosts(dask_worker)
    public = await call_async(key, "public_key")
    return {"name": str(dask_worker.name), "interface": interface, "host": host, "key": public}


def is_running(key: str) -> bool:
    return (child := _children.get(key)) is not None and child.is_running


async def stop(key: str) -> None:
    if (child := _children.get(key)) is not None:
        child.process.kill()  # at once: every thread may be waiting for a frozen peer
        await asyncio.to_thread(child.stop)


def _call(key: str, method: str, *args: object) -> Any:
    if (child := _children.get(key)) is not None:
        with contextlib.suppress(EOFError):
            return child.call(method, *args)
    raise InputError("the peer's process has ended: see the log of its Dask worker")


async def call_async(key: str, method: str, *args: object) -> Any:
    """Call a method of the peer from the worker's event loop, which must keep up its heartbeat."""
    return await asyncio.to_thread(_call, key, method, *args)


def call_store(key: str, load: int, method: str, *args: object) -> None:
    """Call a method of the peer's `Store` from a task."""
    _call(key, "call_store", load, method, *args)


def refusal_of(function: Callable[..., None], *args: object) -> str | None:
    """Call it, and return any InputError's message: the worker would log one with its traceback."""
    try:
        function(*args)
    except InputError as error:
        return str(error)
    return None


def shape_of(chunk: Any) -> tuple[int, ...]:
    return tuple(np.shape(chunk))


def has_unique_labels(chunk: Any) -> bool:
    """Whether its index identifies its rows. One without a name may only count them."""
    return hasattr(chunk, "iloc") and None not in chunk.index.names and bool(chunk.index.is_unique)


def group_keys(labels: Any) -> Any:
    """A number for each label of a Series, which is the same for all spellings of one level."""
    codes, distinct = labels.factorize()
    keys = (
        zlib.crc32(tidy(str(each)).removesuffix(".0").encode(errors="replace")) for each in distinct
    )
    return type(labels)(np.array([*keys, 0], np.int64)[codes], index=labels.index)


def cut(chunk: Any, start: int, end: int) -> Any:
    """The values from `start` to `end` of a chunk of b."""
    if hasattr(chunk, "iloc"):
        return chunk.iloc[start:end]
    chunk = _from_pydata(chunk)
    return (chunk.toarray() if hasattr(chunk, "toarray") else chunk).reshape(-1)[start:end]


def pass_rows(key: str, load: int, first: int, chunks: list[Any], parts: list[Any]) -> None:
    """Give the peer the rows from number `first` on.

    A's `chunks` lie side by side, and b's `parts` one after another.
    """
    if hasattr(chunks[0], "iloc") and hasattr(parts[0], "iloc"):
        import pandas

        b = pandas.concat(parts)
    else:
        b = _joined(parts, 0)
    if hasattr(chunks[0], "iloc"):
        call_store(key, load, "add_rows", first, chunks[0], b)
    elif all(isinstance(chunk, np.ndarray) for chunk in chunks):
        height = max(1, _SLAB_ENTRIES // max(1, sum(chunk.shape[1] for chunk in chunks)))
        for start in range(0, len(b), height):
            a = _joined([chunk[start : start + height] for chunk in chunks], 1)
            call_store(key, load, "add_rows", first + start, a, b[start : start + height])
    else:
        from scipy import sparse

        blocks = [sparse.csr_array(_from_pydata(chunk)) for chunk in chunks]
        call_store(key, load, "add_rows", first, sparse.hstack(blocks, format="csr"), b)


def _from_pydata(chunk: Any) -> Any:
    """Convert a chunk of the package `sparse`, which `np.asarray` refuses. Others are unchanged."""
    if not hasattr(chunk, "to_scipy_sparse"):
        return chunk
    return chunk.to_scipy_sparse() if chunk.ndim == 2 else chunk.todense()


def _joined(parts: list[Any], axis: int) -> Any:
    if any(map(np.ma.is_masked, parts)):  # the peer refuses them, and says where
        return np.ma.concatenate(parts, axis)  # type: ignore[no-untyped-call]
    return np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, axis)
