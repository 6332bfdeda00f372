"""What a link writes when the protocol repeats itself."""

import asyncio
from unittest.mock import Mock

import numpy as np
import pytest

from rowmesh_peer.network.link import Link
from rowmesh_peer.protocol.model.messages import (
    Answer,
    Packet,
    PartialSum,
    ReductionId,
    State,
    Status,
    Verdict,
    slot,
)
from rowmesh_peer.wire.version import PROTOCOL
from rowmesh_protos.v1.mesh_pb2 import Frame, Join

LONG = np.ones(100_000)
JOIN = Frame(join=Join(job="job", protocol=PROTOCOL))


def answer(number, vector=LONG):
    return Answer(ReductionId(number, 1), PartialSum(1, parts=(vector,)))


class Neighbour:
    def __init__(self):
        self.link = Link(1, "west", Mock(greeting=lambda _: Join()))
        self.frames, self._packets = asyncio.Queue(), 0
        self.read = self.frames.get

    async def write(self, frame):
        self._packets += bool(frame.packet)

    async def gets(self, message):
        await self._settle()
        before = self._packets
        self.link.send("job", slot(message), Packet(1, message))
        await self._settle()
        return self._packets > before

    async def _settle(self):
        for _ in range(10):
            await asyncio.sleep(0)


@pytest.fixture
async def neighbour():
    neighbour = Neighbour()
    carrying = asyncio.create_task(neighbour.link.carry(neighbour, JOIN))
    yield neighbour
    neighbour.link.close()
    await carrying


@pytest.mark.parametrize("message", [answer(1), Verdict(Status.SOLVED, "", LONG)])
async def test_a_long_message_is_not_repeated_unless_the_neighbour_joins_anew(neighbour, message):
    assert await neighbour.gets(message)
    assert not await neighbour.gets(message)
    neighbour.frames.put_nowait(JOIN)
    assert await neighbour.gets(message)


async def test_news_is_never_held_back(neighbour):
    for number in (1, 2):
        assert await neighbour.gets(answer(number))
        assert await neighbour.gets(State(1, 1.0, 1, number, LONG))


async def test_a_short_message_is_soon_repeated(neighbour):
    assert await neighbour.gets(answer(1, LONG[:1]))
    await asyncio.sleep(0.1)
    assert await neighbour.gets(answer(1, LONG[:1]))
