"""The child's side: a peer whose parent calls its methods, and that exits when its parent does."""

import asyncio
import logging
import os
import sys
import threading
import time
from typing import IO, Any

from rowmesh.backends.child import pipe
from rowmesh_peer.arrays import Matrix
from rowmesh_peer.errors import InputError
from rowmesh_peer.graph import Graph
from rowmesh_peer.network import memory
from rowmesh_peer.network.addresses import join_address
from rowmesh_peer.network.gates import Gate, PlainGate
from rowmesh_peer.network.server import PeerServer
from rowmesh_peer.owner.data import Data
from rowmesh_peer.owner.owner import Owner
from rowmesh_peer.owner.policy import Policy

_POLL_SECONDS = 0.5


class ChildPeer:
    """The parent calls `listen` on all its peers, and then `dial` with their addresses.

    Its calls run one at a time on a thread of their own, while the event loop serves gRPC.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._data = Data()

    def listen(
        self, name: str, roster: tuple[str, ...], graph: Graph, credentials: Any, host: str
    ) -> int:
        """Start serving on a free port of `host`, and return the port."""
        owner = Owner(Policy(name, roster, graph), self._data)
        gate = self._gate(owner.policy, credentials)

        async def start() -> int:
            self._server = PeerServer(owner, gate)
            return await self._server.listen(join_address(host, 0))

        return asyncio.run_coroutine_threadsafe(start(), self._loop).result()

    def dial(self, addresses: dict[str, str]) -> None:
        """Start linking up with the neighbours. `addresses` has every peer's, by name."""
        self._loop.call_soon_threadsafe(self._server.dial, addresses)

    def keep(self, job: str, given: "Matrix | pipe.Code") -> None:
        """Keep this A for the jobs that have `job` as their base."""
        a = given.load() if isinstance(given, pipe.Code) else given

        async def keep() -> None:
            self._server.peer.keep(job, a)

        asyncio.run_coroutine_threadsafe(keep(), self._loop).result()

    def _gate(self, policy: Policy, credentials: Any) -> Gate:
        """On one machine, the credentials are a secret that the peers share with their parent."""
        return PlainGate(policy.name, credentials)


def _next_call(peer: ChildPeer) -> object:
    """The result of the parent's next call, or a refusal for the parent to raise."""
    try:
        method, args = pipe.receive(sys.stdin.buffer)
        return getattr(peer, method)(*args)
    except InputError as error:
        return InputError(*error.parts)


def _answer_calls(peer: ChildPeer, results: IO[bytes]) -> None:
    """Exit once the parent has closed the pipe, or after an unforeseen error."""
    try:
        while True:
            pipe.send(results, _next_call(peer))
    except (EOFError, BrokenPipeError):
        pass
    except Exception:
        logging.exception("rowmesh's peer has failed")
    finally:
        os._exit(0)


def _exit_with(parent: int) -> None:
    """The pipe does not always tell of the parent's death: a fork of the parent holds it open."""
    while os.getppid() == parent:
        time.sleep(_POLL_SECONDS)
    os._exit(0)


async def serve(kind: type[ChildPeer]) -> None:
    """The whole life of a child process, as a peer of this class."""
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints goes to standard error, and not into the pipe
    results.write(pipe.GREETING)
    logging.getLogger("rowmesh").setLevel(logging.ERROR)
    memory.share_one_heap()
    threading.Thread(target=_exit_with, args=[os.getppid()], daemon=True).start()
    await asyncio.to_thread(_answer_calls, kind(), results)


if __name__ == "__main__":
    asyncio.run(serve(ChildPeer))
