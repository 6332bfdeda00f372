"""The protocol's version, and the refusal of what this version does not know.

Peers work together only within one version. An orchestrator may drive peers of its own version or a
later one, so the zero value of a new field must mean what was done before that field existed.
"""

from collections.abc import Mapping

from google.protobuf.message import Message

from rowmesh_peer.errors import InputError

# Raise it once in each release that changes what peers send each other, or what a job may ask.
PROTOCOL = 3
_NAMES_SHOWN = 10


def version_of(field: int) -> int:
    """Version 1 had no such field, so it sends 0."""
    return field or 1


def upgrade_advice(versions: Mapping[str, int]) -> str | None:
    """Which of these peers are behind another of them, or behind this process, if any is."""
    newest = max([PROTOCOL, *versions.values()])
    behind = [name for name, version in versions.items() if version < newest]
    if not behind:
        return None
    more = f" and {len(behind) - _NAMES_SHOWN} more" if len(behind) > _NAMES_SHOWN else ""
    old = " or ".join(map(str, sorted({versions[name] for name in behind})))
    return (
        f"upgrade rowmesh on {', '.join(behind[:_NAMES_SHOWN])}{more}: version {old} of the "
        f"protocol cannot work with version {newest}"
    )


def refuse_unknown(message: Message, what: str) -> None:
    """Protobuf skips the fields that it does not know, at any depth. They may change the answer."""
    size = message.ByteSize()
    message.DiscardUnknownFields()
    if message.ByteSize() != size:
        raise InputError(
            f"{what} has an option that this peer does not know: upgrade rowmesh on this peer"
        )
