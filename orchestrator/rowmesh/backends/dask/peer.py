"""The child peer of a Dask worker. It uses mutual TLS, and gets its rows from the worker.

It exits when its worker does, or when its orchestrator has hung up.
"""

import asyncio
import os
import threading
import time
from pathlib import Path
from typing import Any, cast

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from rowmesh.authority import new_key
from rowmesh.backends.child.peer import ChildPeer, serve
from rowmesh.backends.dask.store import Store
from rowmesh_peer.errors import InputError
from rowmesh_peer.graph import Graph
from rowmesh_peer.network import memory
from rowmesh_peer.network.gates import Context, Gate
from rowmesh_peer.network.tls_gate import TlsGate
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.protocol.model.signer import ORCHESTRATOR
from rowmesh_peer.trust.cluster import ClusterFile, PeerEntry
from rowmesh_peer.trust.identity import Identity
from rowmesh_peer.trust.keys import PrivateKey

# How long it waits for the orchestrator's first call; and for another, once the last has ended.
_FIRST_CALL_SECONDS = 120.0
_NEXT_CALL_SECONDS = 5.0
_POLL_SECONDS = 0.5


def identity_of(
    name: str, key: PrivateKey, pems: bytes, peers: dict[str, PeerEntry], graph: Graph
) -> Identity:
    """A member of a cluster that has no files. `pems` is its certificate, then the authority's."""
    own, authority = x509.load_pem_x509_certificates(pems)
    cluster = ClusterFile(Path("the Dask cluster"), tuple(peers), graph, peers)
    return Identity(name, cluster, (own,), key, (authority,), (own, authority))


class _Lease:
    """Ends the process once no call of the orchestrator has been open for a while.

    A live orchestrator always has a call open: its heartbeat.
    """

    def __init__(self) -> None:
        self._open_calls, self._seconds_left = 0, _FIRST_CALL_SECONDS
        threading.Thread(target=self._count_down, daemon=True).start()

    def call_opened(self, context: Context) -> None:
        self._open_calls, self._seconds_left = self._open_calls + 1, _NEXT_CALL_SECONDS
        context.add_done_callback(cast(Any, self._call_closed))

    def _call_closed(self, _: object) -> None:
        self._open_calls -= 1

    def _count_down(self) -> None:
        while self._seconds_left > 0:
            time.sleep(_POLL_SECONDS)
            if not self._open_calls:
                self._seconds_left -= _POLL_SECONDS
        os._exit(0)


class _LeasedGate(TlsGate):
    """A TLS gate that renews the lease at each call of the orchestrator."""

    def __init__(self, identity: Identity, lease: _Lease) -> None:
        super().__init__(identity)
        self._lease = lease

    def caller(self, context: Context) -> str:
        if (name := super().caller(context)) == ORCHESTRATOR:
            self._lease.call_opened(context)
        return name


class _WorkerPeer(ChildPeer):
    """Its data is a `Store`, which the worker fills anew for each job.

    The orchestrator numbers these loads, since the calls for a cancelled job may arrive late.
    """

    def __init__(self) -> None:
        super().__init__()
        self._data: Store = Store()
        self._load = 0
        self._lease = _Lease()
        self._key = new_key()  # it never leaves this process
        self._entries: dict[str, PeerEntry] = {}

    def public_key(self) -> bytes:
        return self._key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)

    def dial(self, addresses: dict[str, str]) -> None:
        self._entries |= {name: PeerEntry(address=address) for name, address in addresses.items()}
        super().dial(addresses)

    def begin_load(self, load: int) -> None:
        """Drop the rows of an earlier load, and refuse any more of them."""
        if load > self._load:
            self._load = load
            self._data.clear()
            memory.release_freed()

    def call_store(self, load: int, method: str, *args: object) -> object:
        """Call a method of the store, if the call belongs to the present load."""
        if load != self._load:
            raise InputError("these rows are for a job that has ended")
        try:
            return getattr(self._data, method)(*args)
        except MemoryError:
            raise InputError(
                "a worker's host has too little memory for its rows: add workers"
            ) from None

    def _gate(self, policy: Policy, credentials: bytes) -> Gate:
        """The credentials are certificates. Nobody has a port yet, so `dial` adds the addresses."""
        self._entries |= dict.fromkeys(policy.roster, PeerEntry.model_construct(address=""))
        identity = identity_of(policy.name, self._key, credentials, self._entries, policy.graph)
        return _LeasedGate(identity, self._lease)


if __name__ == "__main__":
    asyncio.run(serve(_WorkerPeer))
