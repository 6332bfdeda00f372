"""The peer beside a Dask worker. It takes orders on standard input, and answers on standard output.

It leaves when its worker does, or when its orchestrator has hung up.
"""

import asyncio
import logging
import os
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, cast

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from rowmesh.authority import new_key
from rowmesh.backends.dask import pipe
from rowmesh.backends.dask.store import Layout, Store
from rowmesh_peer.errors import InputError
from rowmesh_peer.graph import Graph
from rowmesh_peer.network import memory
from rowmesh_peer.network.addresses import join_address
from rowmesh_peer.network.gates import Context
from rowmesh_peer.network.local import leave_with
from rowmesh_peer.network.server import PeerServer
from rowmesh_peer.network.tls_gate import TlsGate
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.owner.table.offer import Offer
from rowmesh_peer.owner.table.rules import Rules
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.signer import ORCHESTRATOR
from rowmesh_peer.trust.cluster import ClusterFile, OrchestratorEntry, PeerEntry
from rowmesh_peer.trust.identity import Identity
from rowmesh_peer.trust.keys import PrivateKey

# How long it waits for the orchestrator's first call; and for another, once the last has ended.
_FIRST_CALL_SECONDS = 120.0
_NEXT_CALL_SECONDS = 5.0
_LOOK_SECONDS = 0.5


def identity_of(
    name: str, key: PrivateKey, pems: bytes, peers: dict[str, PeerEntry], graph: Graph
) -> Identity:
    """A member of a cluster that has no files. `pems` is its certificate, then the authority's."""
    own, authority = x509.load_pem_x509_certificates(pems)
    cluster = ClusterFile(Path("the Dask cluster"), tuple(peers), graph, peers, OrchestratorEntry())
    return Identity(name, cluster, (own,), key, (authority,), (own, authority))


class _Lease:
    """A live orchestrator always has a call open: its heartbeat."""

    def __init__(self) -> None:
        self._calls, self._patience = 0, _FIRST_CALL_SECONDS

    def opened(self, context: Context) -> None:
        self._calls, self._patience = self._calls + 1, _NEXT_CALL_SECONDS
        context.add_done_callback(cast(Any, self._closed))

    def _closed(self, _: object) -> None:
        self._calls -= 1

    def leave_at_end(self) -> None:
        while self._patience > 0:
            time.sleep(_LOOK_SECONDS)
            if not self._calls:
                self._patience -= _LOOK_SECONDS
        os._exit(0)


class _LeasedGate(TlsGate):
    def __init__(self, identity: Identity, lease: _Lease) -> None:
        super().__init__(identity)
        self._lease = lease

    def caller(self, context: Context) -> str:
        if (name := super().caller(context)) == ORCHESTRATOR:
            self._lease.opened(context)
        return name


class _WorkersRows(Policy):
    """It holds its rows as an owner does, but they are the orchestrator's, and so is their dual."""

    def admit(self, job: Job) -> Any:
        return super().admit(replace(job, own_rows=True))


class _Orders(Store):
    """Each public method is an order. They are carried out in turn, on a thread of their own."""

    def __init__(self, loop: asyncio.AbstractEventLoop, lease: _Lease) -> None:
        super().__init__()
        self._loop, self._lease = loop, lease
        self._key = new_key()  # it never leaves this process
        self._peers: dict[str, PeerEntry] = {}

    def public_key(self) -> bytes:
        return self._key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)

    def listen(self, name: str, roster: list[str], graph: Graph, pems: bytes, host: str) -> int:
        """Nobody has a port yet, so the members' addresses are filled in by `dial`."""
        self._peers |= dict.fromkeys(roster, PeerEntry.model_construct(address=""))
        gate = _LeasedGate(identity_of(name, self._key, pems, self._peers, graph), self._lease)
        self._bare = Policy(name, tuple(roster), graph)

        async def serve() -> int:
            self._server = PeerServer(self._bare, gate)
            return await self._server.listen(join_address(host, 0))

        return asyncio.run_coroutine_threadsafe(serve(), self._loop).result()

    def dial(self, addresses: dict[str, str]) -> None:
        self._peers |= {name: PeerEntry(address=address) for name, address in addresses.items()}
        self._loop.call_soon_threadsafe(self._server.dial, addresses)

    def begin(self, load: int) -> None:
        if load > self._load:
            super().begin(load)
            self._server.peer.policy = self._bare
            memory.clear_up()

    def hold_rows(self, load: int, layout: Layout) -> None:
        bare, own = self._bare, self.system(load, layout)
        self._server.peer.policy = _WorkersRows(bare.name, bare.roster, bare.graph, own)

    def hold_table(self, load: int, names: tuple[str, ...]) -> None:
        offer = Offer(self.table(load, names), Rules())
        self._server.peer.policy = replace(self._bare, offer=offer)


def _answer(orders: _Orders, method: str, args: list[Any]) -> object:
    try:
        return getattr(orders, method)(*args)
    except InputError as error:
        return InputError(str(error))
    except MemoryError:
        return InputError("a worker's host has too little memory for its rows: add workers")


def _obey(orders: _Orders, answers: IO[bytes]) -> None:
    try:
        while True:
            pipe.send(answers, _answer(orders, *pipe.receive(sys.stdin.buffer)))
    except (EOFError, BrokenPipeError):
        pass
    except Exception:
        logging.exception("rowmesh's peer has failed")
    finally:
        os._exit(0)


async def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints goes to the worker's log
    logging.getLogger("rowmesh").setLevel(logging.ERROR)
    memory.share_one_heap()
    lease = _Lease()
    threading.Thread(target=lease.leave_at_end, daemon=True).start()
    threading.Thread(target=leave_with, args=[os.getppid()], daemon=True).start()
    await asyncio.to_thread(_obey, _Orders(asyncio.get_running_loop(), lease), answers)


if __name__ == "__main__":
    asyncio.run(main())
