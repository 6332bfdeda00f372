"""A peer that an orchestrator starts on its own machine, and that never outlives it.

Standard input brings its settings and, once it has printed its port, its neighbours' addresses.
"""

import asyncio
import json
import logging
import os
import sys
import threading
import time
from typing import Any

from rowmesh_peer.network.gates import PlainGate
from rowmesh_peer.network.server import PeerServer
from rowmesh_peer.owner.policy import Policy


def _leave_at_end_of_input() -> None:
    sys.stdin.read()
    os._exit(0)


def leave_with(parent: int) -> None:
    """A fork of the parent would keep standard input open after the parent's death."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(0)


def _order() -> dict[str, Any]:
    line = sys.stdin.readline()
    if not line:
        os._exit(0)
    return dict(json.loads(line))


async def main() -> None:
    threading.Thread(target=leave_with, args=[os.getppid()], daemon=True).start()
    logging.getLogger("rowmesh").setLevel(logging.ERROR)
    settings = _order()
    graph = tuple(map(tuple, settings["graph"]))
    policy = Policy(settings["name"], tuple(settings["roster"]), graph)
    server = PeerServer(policy, PlainGate(policy.name, settings["secret"]))
    port = await server.listen("127.0.0.1:0")
    try:
        print(port, flush=True)
    except BrokenPipeError:
        os._exit(0)
    server.dial(await asyncio.to_thread(_order))
    await asyncio.to_thread(_leave_at_end_of_input)


if __name__ == "__main__":
    asyncio.run(main())
