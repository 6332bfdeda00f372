"""Getting every peer ready for a job, or none."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import TypeVar

from rowmesh.progress import Cancelled, Watcher
from rowmesh.remote import Forgotten, Remote, Unreachable
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import System
from rowmesh_peer.network.gates import Gate
from rowmesh_peer.protocol.job import Job
from rowmesh_peer.wire.jobs import sign_job

T = TypeVar("T")

_RETRY_SECONDS = 0.2
_RENEW_SECONDS = 3.0


class Handout:
    def __init__(self, remotes: Sequence[Remote], patience: float, watcher: Watcher) -> None:
        self._remotes, self._patience, self._watcher = remotes, patience, watcher

    async def each(self, action: Callable[[int], Awaitable[T]]) -> list[T]:
        """Do something on every peer, waiting for those that are not up yet."""
        tasks = [asyncio.create_task(self._persist(action, i)) for i in range(len(self._remotes))]
        try:
            while not self._watcher.cancel.is_set():
                done, pending = await asyncio.wait(tasks, timeout=0.1)
                errors = [error for task in tasks if task in done and (error := task.exception())]
                if errors and (not pending or not isinstance(errors[0], Unreachable)):
                    raise _together(errors)
                if not pending:
                    return [task.result() for task in tasks]
            raise Cancelled
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def prepare(
        self, job: Job, blocks: Sequence[System] | None, gate: Gate
    ) -> Callable[[int], Awaitable[None]]:
        """Reserve all peers, then hand out the rows. Returns what starts the job on one peer."""
        signed, remotes = sign_job(job, gate.signer), self._remotes

        async def load(index: int) -> None:
            await remotes[index].configure(signed)
            if blocks is not None:
                await remotes[index].upload(job.id, blocks[index])

        async def renew(remote: Remote) -> None:
            """A peer that is ready must not give its reservation up while another's rows travel."""
            while True:
                await asyncio.sleep(_RENEW_SECONDS)
                with contextlib.suppress(InputError):
                    await remote.configure(signed)

        async def start(index: int) -> None:
            try:
                await remotes[index].start(job.id)
            except Unreachable:
                raise
            except InputError:  # it has restarted since, and lacks the job or its rows
                await load(index)
                await remotes[index].start(job.id)

        renewals = [asyncio.create_task(renew(remote)) for remote in remotes]
        try:
            await self.each(lambda index: remotes[index].configure(signed))
            if blocks is not None:
                await self.each(load)
        except BaseException:
            _cancel(renewals)
            await asyncio.wait([asyncio.create_task(_release(r, job)) for r in remotes], timeout=2)
            raise
        _cancel(renewals)
        return start

    async def _persist(self, action: Callable[[int], Awaitable[T]], index: int) -> T:
        clock = asyncio.get_running_loop().time
        deadline, told = clock() + self._patience, False
        while True:
            try:
                return await action(index)
            except (Unreachable, Forgotten) as error:
                if clock() > deadline:
                    raise
                if not told:
                    self._watcher.note(f"{error}; waiting up to {self._patience:g} s")
                told = True
                await asyncio.sleep(_RETRY_SECONDS)


def _cancel(tasks: Iterable["asyncio.Task[None]"]) -> None:
    for task in tasks:
        task.cancel()


async def _release(remote: Remote, job: Job) -> None:
    with contextlib.suppress(InputError):
        await remote.cancel(job.id)


def _together(errors: Sequence[BaseException]) -> BaseException:
    if len(errors) == 1 or not all(isinstance(error, InputError) for error in errors):
        return errors[0]
    more = f"; and {len(errors) - 4} more" if len(errors) > 4 else ""
    return InputError("; ".join(map(str, errors[:4])) + more)
