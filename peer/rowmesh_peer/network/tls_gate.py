"""The gate that uses mutual TLS, and the choice of a gate for a member of a cluster file."""

import grpc

from rowmesh_peer.errors import TrustError
from rowmesh_peer.network import tls
from rowmesh_peer.network.gates import NAME_KEY, Context, Gate, Metadata, PlainGate, sent
from rowmesh_peer.network.transport import route
from rowmesh_peer.trust.cluster import ClusterFile
from rowmesh_peer.trust.identity import Identity


class TlsGate:
    def __init__(self, identity: Identity) -> None:
        self.name, self.signer = identity.name, identity
        self.metadata: Metadata = ((NAME_KEY, identity.name),)

    def listen(self, server: grpc.aio.Server, address: str) -> int:
        return server.add_secure_port(address, tls.server_credentials(self.signer))

    def caller(self, context: Context) -> str:
        name, claimed = tls.caller_name(self.signer, context), sent(context, NAME_KEY)
        if claimed and claimed != name:
            raise TrustError(f"misnamed certificate: it is {name}'s, not that of {claimed[:80]!r}")
        return name

    async def dial(self, name: str, address: str) -> grpc.aio.Channel:
        ip, target, options = await route(address)
        credentials = await tls.channel_credentials(self.signer, name, ip)
        return grpc.aio.secure_channel(target, credentials, options)


def gate_of(cluster: ClusterFile, name: str, *, insecure: bool) -> Gate:
    return PlainGate(name) if insecure else TlsGate(Identity.load(cluster, name))
