"""A peer's gRPC server, and the links that it dials."""

import asyncio
import gc
from collections.abc import Mapping
from typing import Any

import grpc

from rowmesh_peer.errors import InputError
from rowmesh_peer.network import memory
from rowmesh_peer.network.gates import Gate
from rowmesh_peer.network.peer import Peer
from rowmesh_peer.network.services import ControlService, MeshService
from rowmesh_peer.network.transport import SERVER_OPTIONS
from rowmesh_peer.owner.owner import Owner
from rowmesh_protos.v1 import control_pb2_grpc, mesh_pb2_grpc

_STOP_SECONDS = 1.0


class PeerServer:
    def __init__(self, owner: Owner, gate: Gate) -> None:
        memory.share_one_heap()
        self.peer, self._gate = Peer(owner, gate.signer), gate
        self._server = grpc.aio.server(options=SERVER_OPTIONS)
        self._health: Any = None
        self._dialling: list[asyncio.Task[None]] = []
        mesh_pb2_grpc.add_MeshServicer_to_server(MeshService(self.peer, gate), self._server)
        control_pb2_grpc.add_ControlServicer_to_server(
            ControlService(self.peer, gate), self._server
        )

    def add_health_check(self) -> None:
        """Serve gRPC's health check. It asks for no secret, so child peers go without it."""
        from grpc_health.v1 import health, health_pb2_grpc

        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)

    async def listen(self, address: str) -> int:
        try:
            port = self._gate.listen(self._server, address)
        except RuntimeError as error:
            raise InputError(
                f"cannot listen on {address}: the port is in use, or the address is not this "
                "host's (see --listen)"
            ) from error
        await self._server.start()
        gc.freeze()  # what start-up made stays, and need not be walked after every job
        return port

    def dial(self, addresses: Mapping[str, str]) -> None:
        """Of an edge's two ends, the one that comes first in the roster dials."""
        self._dialling = [
            asyncio.create_task(link.keep_dialling(self._gate, addresses[link.name]))
            for link in self.peer.links.values()
            if link.index > self.peer.index
        ]

    async def stop(self) -> None:
        if self._health is not None:
            await self._health.enter_graceful_shutdown()
        if self.peer.publishing:
            await self.peer.publishing
        self.peer.close()
        for task in self._dialling:
            task.cancel()
        await asyncio.gather(*self._dialling, return_exceptions=True)
        await self._server.stop(_STOP_SECONDS)
