"""The peers on one set of workers, with an authority that exists only in this process's memory."""

import asyncio
import contextlib
import re
import secrets
from collections.abc import AsyncIterator, Awaitable, Iterable, Sequence
from typing import Any, TypeVar

from cryptography.hazmat.primitives.serialization import load_der_public_key

from rowmesh.authority import Authority, new_key
from rowmesh.backends.dask import worker
from rowmesh.backends.dask.peer import identity_of
from rowmesh.backends.dask.scheduler import Scheduler
from rowmesh.client.background import end_tasks
from rowmesh.client.mesh import Mesh
from rowmesh_peer.errors import InputError
from rowmesh_peer.graph import Graph
from rowmesh_peer.network.addresses import join_address
from rowmesh_peer.network.tls_gate import TlsGate
from rowmesh_peer.protocol.model.signer import ORCHESTRATOR
from rowmesh_peer.trust import keys
from rowmesh_peer.trust.certificates import certificate_pem
from rowmesh_peer.trust.cluster import PeerEntry

T = TypeVar("T")

_POLL_SECONDS = 0.5
# For an answer that is not worth waiting for: a peer that misses `stop` soon leaves by itself.
_BRIEF_SECONDS = 3.0
_CALLS_AT_START = 3


async def gather_or_cancel(works: Iterable[Awaitable[T]]) -> list[T]:
    """Like `asyncio.gather`, but the first failure cancels the others."""
    tasks = [asyncio.ensure_future(work) for work in works]
    try:
        return await asyncio.gather(*tasks)
    finally:
        await end_tasks(tasks)


async def try_briefly(works: Iterable[Awaitable[Any]]) -> None:
    """Run them side by side for a few seconds at most, and ignore any that fail."""
    if tasks := [asyncio.ensure_future(work) for work in works]:
        try:
            await asyncio.wait(tasks, timeout=_BRIEF_SECONDS)
        finally:
            await end_tasks(tasks)


def _roster(names: Sequence[str]) -> tuple[str, ...]:
    """The peers' names: those of their workers, cut down to what a certificate can hold."""
    plain = [re.sub(r"[^A-Za-z0-9]+", "-", name.rpartition("://")[2])[-48:] for name in names]
    alike = len(set(plain)) < len(plain)
    return tuple(f"worker{number if alike else ''}-{name}" for number, name in enumerate(plain, 1))


class WorkerPeers:
    """Peer i runs beside `workers[i]`, which knows it as `keys[i]`."""

    def __init__(self, scheduler: Scheduler, workers: list[str], graph: Graph) -> None:
        self.scheduler, self.workers, self._graph = scheduler, workers, graph
        self.keys = [secrets.token_hex(8) for _ in workers]
        self.load = 1  # the number of the present job's load of rows
        self._lost: set[int] = set()
        self._mesh: Mesh | None = None

    @property
    def mesh(self) -> Mesh:
        assert self._mesh is not None
        return self._mesh

    async def start(self) -> None:
        """Start, certify and link the peers. No private key passes through Dask."""
        started = await gather_or_cancel(
            self._run(i, worker.start) for i in range(len(self.workers))
        )
        roster, graph = _roster([each["name"] for each in started]), self._graph
        authority = Authority.create()

        def pems(name: str, key: object, host: str | None) -> bytes:
            own = authority.certify(name, keys.supported(key, f"the key of {name}"), host)
            return certificate_pem(own, authority.certificate)

        async def listen(index: int, name: str, info: dict[str, Any]) -> str:
            signed = pems(name, load_der_public_key(info["key"]), info["host"])
            port = await self.call(index, "listen", name, roster, graph, signed, info["interface"])
            return join_address(info["host"], port)

        found = await gather_or_cancel(map(listen, range(len(roster)), roster, started))
        addresses = dict(zip(roster, found, strict=True))
        await self.call_all("dial", addresses)
        entries = {name: PeerEntry(address=address) for name, address in addresses.items()}
        key = new_key()
        signed = pems(ORCHESTRATOR, key.public_key(), None)
        gate = TlsGate(identity_of(ORCHESTRATOR, key, signed, entries, graph))
        self._mesh = Mesh(addresses, graph, gate, self.dead)
        for _ in range(_CALLS_AT_START):
            failures = [each for each in await self.mesh.survey() if isinstance(each, InputError)]
            if not failures:
                return
        raise InputError(
            f"{failures[0]}; the client must be able to reach any port of the workers' hosts, "
            "so run it inside the cluster's network"
        )

    async def stop(self) -> None:
        await try_briefly(self._run(i, worker.stop) for i in self._remaining)
        if self._mesh is not None:
            await self._mesh.close()

    async def call(self, index: int, method: str, *args: object) -> Any:
        """Call a method of one peer, through its worker."""
        return await self._run(index, worker.call_async, method, *args)

    async def call_all(self, method: str, *args: object) -> list[Any]:
        return await gather_or_cancel(self.call(i, method, *args) for i in range(len(self.workers)))

    async def call_stores(self, method: str, *args: object) -> list[Any]:
        """Call a method of every peer's `Store`, as part of the present load."""
        return await self.call_all("call_store", self.load, method, *args)

    async def drop_rows(self) -> None:
        self.load += 1
        await try_briefly(self.call(i, "begin_load", self.load) for i in self._remaining)

    def dead(self) -> list[str]:
        roster = self.mesh.roster
        return [f"{roster[i]} (the Dask worker {self.workers[i]})" for i in sorted(self._lost)]

    async def are_intact(self) -> bool:
        """Whether every worker that is there now has a peer, and each of those answers."""
        await self.find_lost()
        connected = all(remote.connected for remote in self.mesh.remotes)
        return connected and not self._lost and self.workers == await self.scheduler.workers()

    async def find_lost(self, *, ask_all: bool = True) -> None:
        """Find the peers whose worker or process has gone, for `dead`.

        A worker logs each question, so without `ask_all` only the disconnected are asked.
        """
        await try_briefly([self._find_lost_workers()])
        suspects = (i for i in self._remaining if ask_all or not self.mesh.remotes[i].connected)
        await try_briefly(map(self._check_peer, suspects))

    @contextlib.asynccontextmanager
    async def watched(self) -> AsyncIterator[None]:
        """Keep `dead` up to date while the block runs."""

        async def watch() -> None:
            while True:
                await asyncio.sleep(_POLL_SECONDS)
                await self.find_lost(ask_all=False)

        watching = asyncio.create_task(watch())
        try:
            yield
        finally:
            await end_tasks([watching])

    @property
    def _remaining(self) -> set[int]:
        return set(range(len(self.workers))) - self._lost

    async def _find_lost_workers(self) -> None:
        present = set(await self.scheduler.workers())
        self._lost |= {i for i, address in enumerate(self.workers) if address not in present}

    async def _check_peer(self, index: int) -> None:
        if not await self._run(index, worker.is_running):
            self._lost.add(index)

    async def _run(self, index: int, function: Any, *args: object) -> Any:
        return await self.scheduler.run(self.workers[index], function, self.keys[index], *args)
