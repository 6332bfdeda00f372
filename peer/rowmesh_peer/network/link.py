"""One edge: a long-lived stream with one reader, one writer, and a short queue."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Hashable
from typing import Any, Protocol

import grpc

from rowmesh_peer.errors import InputError, WireError
from rowmesh_peer.limits import CHUNK_BYTES
from rowmesh_peer.network.gates import Gate
from rowmesh_peer.network.transport import (
    CALL_SECONDS,
    HEARTBEAT_SECONDS,
    SLOWEST_BYTES_PER_SECOND,
    explain,
    one_line,
)
from rowmesh_peer.protocol.model.messages import Answer, Ask, Packet, Verdict
from rowmesh_peer.wire import arrays, packets
from rowmesh_peer.wire.version import PROTOCOL, upgrade_advice, version_of
from rowmesh_protos.v1 import mesh_pb2, mesh_pb2_grpc

log = logging.getLogger("rowmesh")

_FIRST_REDIAL = 0.05
_LAST_REDIAL = 1.0
# After a write has failed, how long the reader gets to learn why.
_READ_ERROR_SECONDS = 1.0


class Stream(Protocol):
    async def read(self) -> Any: ...
    async def write(self, frame: mesh_pb2.Frame, /) -> None: ...


class Listener(Protocol):
    """What a link needs from its peer: the greeting to send, and where to report events."""

    def greeting(self, link: "Link") -> mesh_pb2.Join: ...
    def joined(self, link: "Link", join: mesh_pb2.Join) -> None: ...
    def arrived(self, link: "Link", data: bytes) -> None: ...
    def dropped(self, link: "Link") -> None: ...
    def failed(self, error: Exception) -> None: ...


class Link:
    """The connection to one neighbour. It outlasts jobs, and the streams that carry it."""

    def __init__(self, index: int, name: str, listener: Listener) -> None:
        self.index, self.name, self._listener = index, name, listener
        self.up = False
        self.protocol: int | None = None  # the neighbour's version, while a stream is open
        self.job = ""  # the one that the neighbour is in
        self.bytes = 0
        self._queue: dict[Hashable, tuple[str, Packet]] = {}
        # For each slot: what was last written, and until when a slow link may still be carrying it.
        self._in_transit: dict[Hashable, tuple[Hashable, float]] = {}
        self._greet = self._beat = False
        self._has_work = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    def send(self, job: str, slot: Hashable, packet: Packet) -> None:
        """Queue a packet. It replaces any in the same `slot` that has not been written yet."""
        self._queue[slot] = job, packet
        self._has_work.set()

    def greet(self) -> None:
        """Tell the neighbour which job this peer is in. What was queued for another is dropped."""
        self._queue.clear()
        self._in_transit.clear()
        self._greet = True
        self._has_work.set()

    def close(self) -> None:
        tasks, self._tasks, self.protocol = self._tasks, [], None
        for task in tasks:
            task.cancel()
        if self.up:
            self.up, self.job = False, ""
            log.info("link to %s is down", self.name)
            self._listener.dropped(self)

    async def carry(self, stream: Stream, first: object = None) -> None:
        """Use this stream, in place of any other, until it ends. `first` was read from it."""
        self.close()
        self.greet()
        jobs = self._read(stream, first), self._write(stream), self._send_heartbeats()
        tasks = [*map(asyncio.create_task, jobs)]
        self._tasks = tasks
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.wait(tasks[:1], timeout=_READ_ERROR_SECONDS)
        finally:
            if self._tasks is tasks:
                self.close()
            endings = await asyncio.gather(*tasks, return_exceptions=True)
        for ending in endings:
            if isinstance(ending, MemoryError):  # the same packet would be sent again, for ever
                self._listener.failed(ending)
        if isinstance(endings[0], Exception):
            raise endings[0]

    async def keep_dialling(self, gate: Gate, address: str) -> None:
        """Dial the neighbour whenever the link is down, with exponential back-off."""
        pause, last_complaint = _FIRST_REDIAL, ""
        clock = asyncio.get_running_loop().time
        while True:
            began, complaint = clock(), ""
            try:
                async with await gate.dial(self.name, address) as channel:
                    call = mesh_pb2_grpc.MeshStub(channel).Link(metadata=gate.metadata)
                    # Writing to a call that has been refused would wipe out the reason.
                    await self.carry(call, await asyncio.wait_for(call.read(), CALL_SECONDS))
            except (grpc.aio.AioRpcError, OSError) as error:
                complaint = f"it {explain(error)}"
            except InputError as error:
                complaint = one_line(error)
            except Exception as error:  # nothing may end the dialling, or the link never returns
                complaint = f"the link failed with {type(error).__name__}"
            if complaint and complaint != last_complaint:
                log.info("no link to %s at %s: %s", self.name, address, complaint)
            last_complaint = complaint
            pause = _FIRST_REDIAL if clock() - began > 5 else min(2 * pause, _LAST_REDIAL)
            await asyncio.sleep(pause)

    async def _read(self, stream: Stream, frame: object) -> None:
        assembler = arrays.Assembler()
        read: Callable[[], Awaitable[Any]] = stream.read
        if frame is None:
            frame = await asyncio.wait_for(read(), CALL_SECONDS)
        while isinstance(frame, mesh_pb2.Frame):
            self._handle_frame(frame, assembler)
            frame = await read()

    def _handle_frame(self, frame: mesh_pb2.Frame, assembler: arrays.Assembler) -> None:
        kind = frame.WhichOneof("kind")
        if kind == "join" and self.protocol is None:
            self._note_version(version_of(frame.join.protocol))
        if self.protocol not in (None, PROTOCOL):
            return  # the stream stays open only so that its end tells of an upgrade
        if kind == "join":
            if not self.up:
                log.info("link to %s is up", self.name)
            self.up, self.job = True, frame.join.job
            self._in_transit.clear()
            self._listener.joined(self, frame.join)
        elif not self.up:
            raise WireError("a link must begin with a Join")
        elif kind == "packet":
            if data := frame.packet:
                self._listener.arrived(self, data)
        elif (whole := assembler.add(frame.piece)) is not None:
            self._listener.arrived(self, whole)

    def _note_version(self, protocol: int) -> None:
        self.protocol = protocol
        if protocol == PROTOCOL:
            self.greet()
        else:
            advice = upgrade_advice({self.name: protocol, "this peer": PROTOCOL})
            log.warning("no link to %s: %s", self.name, advice)

    async def _send_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            self._beat = True
            self._has_work.set()

    def _next_packet(self) -> bytes | None:
        """Encode the next packet, or give None if it repeats one that may still be in transit.

        On a slow link, the repeats would otherwise crowd out the message that they repeat.
        """
        slot = next(iter(self._queue))
        job, packet = self._queue.pop(slot)
        message = packet.message
        if not isinstance(message, Ask | Answer | Verdict):
            return packets.encode(job, packet)
        what = job if isinstance(message, Verdict) else (job, message.reduction)
        last, until = self._in_transit.get(slot, (None, 0.0))
        if what == last and time.monotonic() < until:
            return None
        data = packets.encode(job, packet)
        self._in_transit[slot] = what, time.monotonic() + len(data) / SLOWEST_BYTES_PER_SECOND
        return data

    async def _write(self, stream: Stream) -> None:
        while True:
            if self._greet:
                self._greet = False
                # A peer of version 1 would join the job, and skip the options that it lacks.
                join = self._listener.greeting(self) if self.up else mesh_pb2.Join()
                join.protocol = PROTOCOL
                await stream.write(mesh_pb2.Frame(join=join))
            elif self._queue:
                if (data := self._next_packet()) is None:
                    continue
                self.bytes += len(data)
                if len(data) <= CHUNK_BYTES:
                    await stream.write(mesh_pb2.Frame(packet=data))
                else:
                    for piece in arrays.pieces(data):
                        await stream.write(mesh_pb2.Frame(piece=piece))
                    data = b""  # or it would be held until the next packet
            elif self._beat:
                self._beat = False
                await stream.write(mesh_pb2.Frame(packet=b""))
            else:
                self._has_work.clear()
                await self._has_work.wait()
