"""What a peer has from its owner. A peer that the orchestrator starts by itself has none of it."""

from dataclasses import dataclass, field
from datetime import datetime

from rowmesh_peer.owner.state.folder import StateFolder


@dataclass(frozen=True)
class Owner:
    folder: StateFolder | None = None
    digest: str = ""  # of the peer's own data; it never leaves the host
    key: bytes = field(default=b"", repr=False)  # a secret that outlasts a restart, to seal it with
    expires: datetime | None = None  # when the peer's certificate stops working
