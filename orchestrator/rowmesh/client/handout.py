"""Getting every peer ready for a job, or none."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from rowmesh.client.background import end_tasks
from rowmesh.client.remote import Forgotten, Remote, Unreachable
from rowmesh.job.progress import Cancelled, Watcher
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import System
from rowmesh_peer.network.attendance import FATAL_RESTART, Register, crash_message
from rowmesh_peer.network.gates import Gate
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.wire import rows
from rowmesh_peer.wire.jobs import sign_job
from rowmesh_protos.v1.control_pb2 import UploadRequest

T = TypeVar("T")

_RETRY_SECONDS = 0.2
_RENEW_SECONDS = 3.0
_RELEASE_SECONDS = 2.0


class KeepsCrashing(InputError):
    pass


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
            await end_tasks(tasks)

    async def prepare(
        self, job: Job, blocks: Sequence[System] | None, gate: Gate
    ) -> Callable[[int], Awaitable[None]]:
        """Reserve all peers, and hand out the rows. Returns what starts the job on one peer."""
        signed, remotes = sign_job(job, gate.signer, gate.name), self._remotes
        first_asked, register = asyncio.Event(), Register(job)
        restarts = [0] * len(remotes)
        # A few rows travel with the job. Any more wait until every peer is reserved.
        enclosed: list[list[UploadRequest]] = [[] for _ in remotes]
        if blocks and all(rows.are_few(block.matrix, block.b) for block in blocks):
            enclosed = [
                list(rows.upload(job.id, each.matrix, each.b, each.row_weights)) for each in blocks
            ]

        async def reserve(index: int) -> None:
            """The first peer goes first, so that of two orchestrators one gets all the peers."""
            if index:
                await first_asked.wait()
            try:
                await remotes[index].configure(signed, enclosed[index])
            except Unreachable:
                first_asked.set()
                raise
            first_asked.set()

        async def reserve_again(index: int) -> None:
            """A peer that dies while it takes its rows tells no neighbour, so count it here."""
            await remotes[index].configure(signed)
            restarts[index] += 1
            if restarts[index] >= FATAL_RESTART:
                raise KeepsCrashing(crash_message(remotes[index].name))

        async def load(index: int) -> None:
            if blocks is not None:
                try:
                    await remotes[index].upload(job.id, blocks[index])
                except Forgotten:  # it has restarted since
                    await reserve_again(index)
                    await remotes[index].upload(job.id, blocks[index])

        async def renew(remote: Remote) -> None:
            """A peer that is ready must not give its reservation up while another's rows travel."""
            await first_asked.wait()
            while True:
                await asyncio.sleep(_RENEW_SECONDS)
                with contextlib.suppress(InputError):
                    await remote.watch(job.id, lambda _: None)

        async def start(index: int) -> None:
            try:
                await remotes[index].start(job.id, register)
            except Unreachable:
                raise
            except InputError as error:  # it has restarted since, and lacks the job or its rows
                if isinstance(error, Forgotten):
                    await reserve_again(index)
                await load(index)
                await remotes[index].start(job.id, register)

        renewals = [asyncio.create_task(renew(remote)) for remote in remotes]
        try:
            await self.each(reserve)
            if not any(enclosed):
                await self.each(load)
        except BaseException:
            await end_tasks(renewals)
            releases = [asyncio.create_task(_release(remote, job)) for remote in remotes]
            await asyncio.wait(releases, timeout=_RELEASE_SECONDS)
            await end_tasks(releases)
            raise
        await end_tasks(renewals)
        return start

    async def _persist(self, action: Callable[[int], Awaitable[T]], index: int) -> T:
        clock = asyncio.get_running_loop().time
        deadline = None  # it counts from the first failure, since an upload may take long
        while True:
            try:
                return await action(index)
            except (Unreachable, Forgotten) as error:
                if deadline is None:
                    deadline = clock() + self._patience
                    self._watcher.note(f"{error}; waiting up to {self._patience:g} s")
                elif clock() > deadline:
                    raise
                await asyncio.sleep(_RETRY_SECONDS)


async def _release(remote: Remote, job: Job) -> None:
    with contextlib.suppress(InputError):
        await remote.cancel(job.id)


def _together(errors: Sequence[BaseException]) -> BaseException:
    if len(errors) == 1 or not all(isinstance(error, InputError) for error in errors):
        return errors[0]
    # Peers that refuse for one and the same reason share a sentence.
    alike: dict[tuple[str, str], list[str]] = {}
    for who, verb, why in (str(error).partition(" refused: ") for error in errors):
        alike.setdefault((verb, why or who), []).append(who)
    parts = [f"{', '.join(who)}{verb}{why}" if verb else why for (verb, why), who in alike.items()]
    return InputError("; ".join(parts[:4]) + f"; and {len(parts) - 4} more" * (len(parts) > 4))
