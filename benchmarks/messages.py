"""The CPU that one gossip message costs, both ends together, beside a bare grpc.aio stream.

It runs in a process of its own, with both ends on one event loop.
"""

import asyncio
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import grpc
import numpy as np

from benchmarks.measuring import against
from rowmesh_peer.network.gates import PlainGate
from rowmesh_peer.network.server import PeerServer
from rowmesh_peer.numerics.step import Stepper
from rowmesh_peer.owner.owner import Owner
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.owner.state.folder import Request
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import Packet, State
from rowmesh_peer.wire import packets
from rowmesh_peer.wire.jobs import sign_job

COLUMNS = 2_000
_WARM_UP, _ROUNDS = 1_000, 3_000
_JOB = Job("bench", ("a", "b"), ((1,), (0,)), 0, COLUMNS, finish=False)


async def _cost(messages: Callable[[], int]) -> float:
    """CPU seconds for each message, once the exchange is in its stride."""
    marks = []
    async with asyncio.timeout(120):
        for goal in (_WARM_UP, _WARM_UP + _ROUNDS):
            while messages() < 2 * goal:
                await asyncio.sleep(0.05)
            marks.append((time.process_time(), messages()))
    return (marks[1][0] - marks[0][0]) / (marks[1][1] - marks[0][1])


def _echo(data: bytes) -> bytes:
    return np.frombuffer(data).tobytes()


def _recode(data: bytes) -> bytes:
    return packets.encode(_JOB.id, packets.decode(_JOB, data))


async def _bare(first: bytes, answer: Callable[[bytes], bytes]) -> float:
    """As in gossip, both ends begin, and each answers every message that it reads."""
    count = 0

    async def exchange(stream: Any) -> None:
        nonlocal count
        await stream.write(first)
        while (data := await stream.read()) is not grpc.aio.EOF:
            count += 1
            await stream.write(answer(data))

    async def serve(_: object, context: Any) -> None:
        await exchange(context)

    server = grpc.aio.server()
    handlers = {"Link": grpc.stream_stream_rpc_method_handler(serve)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Bare", handlers)])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    async with grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        call = channel.stream_stream("/Bare/Link")()
        client = asyncio.create_task(exchange(call))
        cost = await _cost(lambda: count)
        client.cancel()
    await server.stop(1)
    return cost


async def _gossip() -> float:
    """Two real peers in a real job, with the root's checks, but with a step that does nothing."""
    roster, graph = _JOB.peers, _JOB.graph
    servers = [PeerServer(Owner(Policy(name, roster, graph)), PlainGate(name)) for name in roster]
    ports = [await server.listen("127.0.0.1:0") for server in servers]
    with mock.patch.object(Stepper, "step", lambda self, v, *_: v):
        for server, row in zip(servers, np.eye(2, COLUMNS), strict=True):
            server.dial(
                {name: f"127.0.0.1:{port}" for name, port in zip(roster, ports, strict=True)}
            )
            record = server.peer.configure(sign_job(_JOB, None), Request())
            record.rows = row[None], np.ones(1)
            server.peer.start(record)
        cost = await _cost(lambda: sum(server.peer.rounds for server in servers))
        for server in servers:
            await server.stop()
    return cost


async def _main() -> None:
    vector = np.ones(COLUMNS)
    packet = packets.encode(_JOB.id, Packet(1, State(1, 1.0, 1, 1, vector)))
    runs = [
        (await _gossip(), await _bare(packet, _recode), await _bare(vector.tobytes(), _echo))
        for _ in range(5)
    ]
    ours, codec, theirs = (1e6 * statistics.median(each) for each in zip(*runs, strict=True))
    against("CPU for a gossip message", "a bare stream", ours, theirs, "µs", 2)
    against("A stream of checked packets alone", "a bare stream", codec, theirs, "µs", None)


def messages() -> None:
    subprocess.run([sys.executable, "-m", "benchmarks.messages"], check=True)


if __name__ == "__main__":
    asyncio.run(_main())
