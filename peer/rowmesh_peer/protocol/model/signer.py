"""The interface for signing and verifying messages, and its form for a shared secret."""

import hmac
from typing import Protocol

from rowmesh_peer.errors import TrustError

# The name that signs jobs, unless an analyst has a name of their own. No peer may have it.
ORCHESTRATOR = "orchestrator"


class Signer(Protocol):
    """Signs in the name of one party, and verifies the signatures of the others."""

    @property
    def certificate(self) -> bytes:
        """What is sent with this party's signatures, for others to pass to `verify`."""

    def sign(self, data: bytes) -> bytes: ...

    def verify(self, name: str, certificate: bytes, data: bytes, signature: bytes) -> None:
        """Raise TrustError unless `certificate` is accepted as `name`'s, and its key signed `data`.

        A shared secret has no certificates, and shows only that some holder of it has signed.
        """


class SharedSecret:
    """A Signer that uses HMAC-SHA256, for peers that one user starts on one machine."""

    certificate = b""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def sign(self, data: bytes) -> bytes:
        return hmac.digest(self._secret, data, "sha256")

    def verify(self, name: str, certificate: bytes, data: bytes, signature: bytes) -> None:
        if not hmac.compare_digest(self.sign(data), signature):
            raise TrustError(f"the signature of {name} does not match")
