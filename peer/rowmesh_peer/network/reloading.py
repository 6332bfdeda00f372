"""When a peer reads its owner's files again: only between jobs, so that none has mixed data."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any

from rowmesh_peer.errors import InputError
from rowmesh_peer.owner.owner import Owner
from rowmesh_peer.owner.state.folder import Request

log = logging.getLogger("rowmesh")


class Reloader:
    """`make_way()` gives up any lapsed reservation, and says whether the peer then has no job.

    Whoever reads the owner's data for a job holds `lock`, so that it is not replaced meanwhile.
    """

    def __init__(self, owner: Owner, make_way: Callable[[], bool]) -> None:
        self._owner, self._make_way = owner, make_way
        self.lock = asyncio.Lock()
        self._signalled = False  # whether a SIGHUP is still to be acted on
        self._tasks: set[asyncio.Task[None]] = set()

    async def before_job(self) -> None:
        """Bring the data up to date if the owner wants that. A bad file raises InputError."""
        # A caller that hangs up must not free the lock while the files are still being read.
        await asyncio.shield(self._spawn(self._refresh()))

    async def is_stale(self) -> bool:
        """Whether the owner's files differ from the data that this peer holds."""
        source = self._owner.source
        return source is not None and await asyncio.to_thread(source.has_changed)

    def on_signal(self) -> None:
        """Read the files again now, or as soon as the present job has ended."""
        if self._owner.source is None:
            log.info("SIGHUP: it has no files to read again")
        else:
            self._signalled = True
            self.catch_up()

    def catch_up(self) -> None:
        """Act on a signal that had to wait for a job."""
        if self._signalled:
            self._spawn(self._obey_signal())

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda done: done.cancelled() or done.exception())  # it is logged
        return task

    async def _refresh(self) -> None:
        await self._obey_signal()
        async with self.lock:
            source = self._owner.source
            if source and source.automatic and await self.is_stale() and self._make_way():
                await asyncio.to_thread(self._owner.reload, signalled=False)

    async def _obey_signal(self) -> None:
        async with self.lock:
            if not (self._signalled and self._make_way()):
                return
            self._signalled = False
            try:
                await asyncio.to_thread(self._owner.reload, signalled=True)
            except InputError as error:
                if self._owner.folder:
                    self._owner.folder.refused(Request(), str(error), 1)
