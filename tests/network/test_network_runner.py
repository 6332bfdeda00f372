"""Work that can take long stays off the event loop, so that a peer keeps serving."""

import asyncio
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from rowmesh_peer.network.runner import Runner
from rowmesh_peer.network.transport import TIMING
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.root.driver import Root
from rowmesh_peer.protocol.runtime.node import Node
from rowmesh_peer.protocol.runtime.party import Party
from support.sites import DEADLINE
from support.systems import planted


def on_the_loop(monkeypatch, owner, name):
    """A set that gains, at each call of that method, whether it ran on this thread."""
    real, here, places = getattr(owner, name), threading.current_thread(), set()

    def noted(*arguments):
        places.add(threading.current_thread() is here)
        return real(*arguments)

    monkeypatch.setattr(owner, name, noted)
    return places


@pytest.mark.parametrize(
    ("rows", "columns", "small"), [(30, 60, True), (30, 100, False), (100, 60, False)]
)
async def test_only_a_small_job_s_terms_are_computed_on_the_loop(monkeypatch, rows, columns, small):
    terms = on_the_loop(monkeypatch, Party, "partial_sum")
    program = on_the_loop(monkeypatch, Root, "advance")
    a, b, x = planted(rows, columns)
    job, loop = Job("job", ("alone",), ((),), 0, columns), asyncio.get_running_loop()
    node = Node(job, 0, a, b, timing=TIMING, clock=loop.time, entropy=os.urandom, signer=None)
    ended = loop.create_future()
    with ThreadPoolExecutor(1) as thread:
        Runner(job, node, {}, thread, ended.set_result)
        outcome = await asyncio.wait_for(ended, DEADLINE)
    assert outcome.estimate == pytest.approx(x)
    assert (terms, program) == ({small}, {False})
