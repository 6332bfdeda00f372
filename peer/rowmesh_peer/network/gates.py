"""How callers are authenticated: by certificates, by a shared secret, or not at all."""

import hmac
from typing import Any, Protocol

import grpc

from rowmesh_peer.errors import TrustError
from rowmesh_peer.network.transport import route
from rowmesh_peer.protocol.model.signer import SharedSecret, Signer

Context = grpc.aio.ServicerContext[Any, Any]
Metadata = tuple[tuple[str, str], ...]

NAME_KEY = "rowmesh-name"
_SECRET_KEY = "rowmesh-secret"


def sent(context: Context, key: str) -> str:
    """What the caller put under a key of its metadata."""
    found = [value for name, value in context.invocation_metadata() or () if name == key]
    return str(found[0]) if found else ""


class Gate(Protocol):
    """One way to secure connections, both those that a member accepts and those that it dials."""

    @property
    def name(self) -> str:
        """The member's own."""

    @property
    def signer(self) -> Signer | None: ...

    @property
    def metadata(self) -> Metadata:
        """To be sent with every call."""

    def listen(self, server: grpc.aio.Server, address: str) -> int: ...

    def caller(self, context: Context) -> str:
        """The name of who is calling. Raises TrustError if it is a stranger."""

    async def dial(self, name: str, address: str) -> grpc.aio.Channel:
        """A channel to that peer. Raises TrustError or OSError."""


class PlainGate:
    """Plaintext. A caller's name is believed if it knows the `secret`, or if there is none."""

    def __init__(self, name: str, secret: str | None = None) -> None:
        self.name, self._secret = name, secret
        self.signer = SharedSecret(secret.encode()) if secret else None
        self.metadata: Metadata = ((NAME_KEY, name), (_SECRET_KEY, secret or "none"))

    def listen(self, server: grpc.aio.Server, address: str) -> int:
        return server.add_insecure_port(address)

    def caller(self, context: Context) -> str:
        offered = sent(context, _SECRET_KEY).encode()
        if self._secret and not hmac.compare_digest(offered, self._secret.encode()):
            raise TrustError("this peer serves only the process that started it")
        return sent(context, NAME_KEY)

    async def dial(self, name: str, address: str) -> grpc.aio.Channel:
        _, target, options = await route(address)
        return grpc.aio.insecure_channel(target, options)
