"""The orchestrator's calls to one peer."""

import asyncio
import atexit
import contextlib
import functools
import gc
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any

import grpc
from google.protobuf.message import Message

from rowmesh.client.background import end_tasks
from rowmesh_peer.errors import InputError, TrustError, WireError
from rowmesh_peer.files import System
from rowmesh_peer.limits import MAX_MESSAGE_BYTES
from rowmesh_peer.network.attendance import Register
from rowmesh_peer.network.gates import Gate
from rowmesh_peer.network.transport import (
    CALL_SECONDS,
    GO_AHEAD_KEY,
    HEARTBEAT_SECONDS,
    SLOWEST_BYTES_PER_SECOND,
    explain,
    is_refusal,
    one_line,
)
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.outcome import Outcome
from rowmesh_peer.protocol.model.regression import Tabulation
from rowmesh_peer.protocol.model.specification import Selection
from rowmesh_peer.wire import arrays, regression, rows
from rowmesh_peer.wire.jobs import decode_outcome
from rowmesh_peer.wire.version import PROTOCOL, upgrade_advice, version_of
from rowmesh_protos.v1 import common_pb2, control_pb2_grpc
from rowmesh_protos.v1 import control_pb2 as pb


class Unreachable(InputError):
    """The peer did not answer. It may later."""


class Forgotten(InputError):
    """The peer does not know the job: it has restarted, or never had it."""


@functools.cache
def _free_calls_at_exit() -> None:
    """An error's traceback holds calls in a cycle, which Python would free only as it ends.

    By then gRPC's polling thread is gone, and older versions of grpcio wait for it for ever.
    """
    atexit.register(gc.collect)


class Remote:
    def __init__(self, name: str, address: str, gate: Gate) -> None:
        self.name, self.address, self._gate = name, address, gate
        self._channel: grpc.aio.Channel | None = None
        self._stub: Any = None
        self._streams: set[Any] = set()
        self._dialling = asyncio.Lock()
        self._heartbeat: list[asyncio.Task[None]] = []
        self._protocol: int | None = None  # as the peer described it on this channel
        _free_calls_at_exit()

    @property
    def connected(self) -> bool:
        """Whether the peer's heartbeat still arrives."""
        return bool(self._heartbeat) and not any(task.done() for task in self._heartbeat)

    @property
    def is_current(self) -> bool:
        """Whether the peer has told this version of the protocol, and stayed connected since."""
        return self.connected and self._protocol == PROTOCOL

    async def describe(self, *, with_names: bool = False) -> pb.DescribeResponse:
        about: pb.DescribeResponse = await self._call(
            "Describe", pb.DescribeRequest(with_names=with_names), long_answer=with_names
        )
        if about.name != self.name:
            raise InputError(f"the peer at {self.address} is {about.name!r}, not {self.name}")
        self._protocol = version_of(about.protocol)
        return about

    async def tabulate(self, selection: Selection) -> Tabulation:
        request = regression.pack_selection(selection)
        answer = await self._call("Tabulate", request, long_answer=True)
        return regression.unpack_tabulation(answer, selection.names)

    async def match(self, request: pb.MatchRequest) -> pb.MatchResponse:
        answer: pb.MatchResponse = await self._call("Match", request, long_answer=True)
        return answer

    async def configure(
        self, job: common_pb2.SignedJob, enclosed: Iterable[pb.UploadRequest] = ()
    ) -> None:
        """Rows that are `enclosed` need no upload. A test of an operator may take any time."""
        sent = arrays.parse(common_pb2.Job, job.job)
        request = pb.ConfigureRequest(job=job, protocol=PROTOCOL, rows=enclosed)
        answer = await self._call("Configure", request, long_answer=sent.matrix_free)
        if advice := upgrade_advice({self.name: version_of(answer.protocol)}):
            await self.cancel(sent.id)  # it may have skipped options
            raise InputError(advice)

    async def upload(self, job: str, block: System) -> None:
        async with self._connected() as stub:
            call = stub.Upload(metadata=self._gate.metadata)
            try:
                # If the peer ends the call early, its status says why.
                with contextlib.suppress(asyncio.InvalidStateError, grpc.aio.BaseError):
                    requests = rows.upload(job, block.matrix, block.b, block.row_weights)
                    await call.write(next(requests))
                    # Writing to a call that has been refused would wipe out the reason.
                    if GO_AHEAD_KEY in await call.initial_metadata():
                        for request in requests:
                            await call.write(request)
                        await call.done_writing()
                await call
            finally:
                call.cancel()

    async def start(self, job: str, register: Register) -> None:
        """`register` holds the job's starts so far, and gains this one."""
        answer = await self._call("Start", pb.StartRequest(job=job, attendance=register.entries()))
        register.add([answer.attendance] if answer.HasField("attendance") else [])

    async def cancel(self, job: str, *, for_good: bool = False) -> None:
        await self._call("Cancel", pb.CancelRequest(job=job, for_good=for_good))

    async def watch(self, job: str, heard: Callable[[pb.WatchResponse], None]) -> None:
        """Returns when the job has ended on this peer."""
        async with self._stream("Watch", pb.WatchRequest(job=job)) as stream:
            async for news in stream:
                heard(news)

    async def follow(
        self, job: str, heard: Callable[[pb.WatchResponse], None]
    ) -> tuple[Job, Outcome]:
        """Watch the job to its end on this peer, and fetch its outcome."""
        assembler, data = arrays.Assembler(), None
        async with self._stream("Watch", pb.WatchRequest(job=job, with_outcome=True)) as stream:
            async for news in stream:
                if news.HasField("piece"):
                    data = assembler.add(news.piece)
                else:
                    heard(news)
        # An older peer sends no outcome here. If a peer has none to send, Gather says why.
        return await self._gather(job) if data is None else decode_outcome(data)

    async def _gather(self, job: str) -> tuple[Job, Outcome]:
        assembler, data = arrays.Assembler(), None
        async with self._stream("Gather", pb.GatherRequest(job=job)) as stream:
            async for part in stream:
                data = assembler.add(part.piece)
        if data is None:
            raise WireError(f"the result from {self.name} was cut off")
        return decode_outcome(data)

    async def close(self) -> None:
        channel, self._channel, self._stub = self._channel, None, None
        heartbeat, self._heartbeat, self._protocol = self._heartbeat, [], None
        # Older versions of grpcio leave a server's stream running when its channel is closed.
        for work in (*heartbeat, *self._streams):
            work.cancel()
        if channel is not None:
            await channel.close()
        await end_tasks(heartbeat)

    def _start_heartbeat(self) -> None:
        """It is opened first, or it would wait behind the data. Its failures are the calls' too."""
        call = self._stub.Heartbeat(metadata=self._gate.metadata)

        async def speak() -> None:
            with contextlib.suppress(asyncio.InvalidStateError, grpc.aio.BaseError, grpc.RpcError):
                while True:
                    await asyncio.sleep(HEARTBEAT_SECONDS)
                    await call.write(pb.Beat())

        async def listen() -> None:
            with contextlib.suppress(grpc.aio.BaseError, grpc.RpcError):
                async for _ in call:
                    pass

        self._heartbeat = [asyncio.create_task(speak()), asyncio.create_task(listen())]

    async def _call(self, method: str, request: Message, *, long_answer: bool = False) -> Any:
        size = MAX_MESSAGE_BYTES if long_answer else request.ByteSize()
        seconds = CALL_SECONDS + size / SLOWEST_BYTES_PER_SECOND
        async with self._connected() as stub:
            call = getattr(stub, method)
            return await call(request, metadata=self._gate.metadata, timeout=seconds)

    @contextlib.asynccontextmanager
    async def _stream(self, method: str, request: Message) -> AsyncIterator[Any]:
        """Make a call that answers with a stream of messages, which `close` cuts off."""
        async with self._connected() as stub:
            self._streams.add(call := getattr(stub, method)(request, metadata=self._gate.metadata))
            try:
                yield call
            finally:
                self._streams.discard(call)

    @contextlib.asynccontextmanager
    async def _connected(self) -> AsyncIterator[Any]:
        where, stub = f"{self.name} at {self.address}", None
        try:
            async with self._dialling:
                if self._stub is None:
                    await self.close()
                    self._channel = await self._gate.dial(self.name, self.address)
                    self._stub = control_pb2_grpc.ControlStub(self._channel)
                    self._start_heartbeat()
                stub = self._stub
            yield stub
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.NOT_FOUND:
                raise Forgotten(f"{self.name}: {one_line(error.details())}") from None
            if is_refusal(error):
                denied = error.code() is grpc.StatusCode.PERMISSION_DENIED
                raise (TrustError if denied else InputError)(
                    f"{self.name} {explain(error)}"
                ) from None
            if self._stub is stub:  # else another call has dialled again since
                self._stub = None
            raise Unreachable(f"{where} {explain(error)}") from None
        except asyncio.CancelledError:
            # gRPC cancels the calls on a channel that is closed, as another call's failure does.
            if (task := asyncio.current_task()) is not None and task.cancelling():
                raise
            raise Unreachable(f"{where} cannot be reached") from None
        except OSError as error:
            raise Unreachable(f"{where} {explain(error)}") from None
