"""The one event loop that gRPC may use in a process, on a thread of its own.

So the blocking calls work where another loop is running, as in a notebook.
"""

import asyncio
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_lock = threading.Lock()
_loops: list[asyncio.AbstractEventLoop] = []


def submit(work: Coroutine[Any, Any, T]) -> Future[T]:
    with _lock:
        if not _loops:
            _loops.append(asyncio.new_event_loop())
            threading.Thread(target=_loops[0].run_forever, name="rowmesh", daemon=True).start()
    return asyncio.run_coroutine_threadsafe(work, _loops[0])
