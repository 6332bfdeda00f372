"""The cluster file: who the peers are, where they listen, who talks to whom, and who asks."""

import difflib
import ipaddress
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, StrictBool, ValidationError

from rowmesh_peer.errors import InputError
from rowmesh_peer.graph import Graph, describe_parts, from_edges, parts
from rowmesh_peer.limits import MAX_PEERS
from rowmesh_peer.protocol.model.signer import ORCHESTRATOR
from rowmesh_peer.trust.text import read_text

VERSION = 1
AUTHORITY = "ca"

# A name is also a file's name, a bare key of TOML and a certificate's common name.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}")
_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<host>[^:]+)):(?P<port>[0-9]{1,5})")
_LABEL = re.compile(r"[a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9_])?")

# gRPC would read `unix:7001` as a socket file, and likewise for its other resolvers.
_SCHEMES = {"dns", "fake", "google-c2p", "ipv4", "ipv6", "unix", "unix-abstract", "vsock", "xds"}

_PROBLEMS_SHOWN = 10


def split_address(text: str) -> tuple[str, int]:
    """The host, in canonical form and without brackets, and the port of HOST:PORT.

    Port 0 and the wildcard hosts pass, since one may listen on them.
    """
    match = _ADDRESS.fullmatch(text)
    if match is None:
        raise InputError(
            f"the address {text!r} is not HOST:PORT, as in north.example.org:7001 or [::1]:7001"
        )
    host, port = (match["ipv6"] or match["host"]).lower(), int(match["port"])
    if port > 65535:
        raise InputError(f"the address {text!r} has a port above 65535")
    if host in _SCHEMES:
        raise InputError(f"the address {text!r} starts with a gRPC scheme; give HOST:PORT")
    labels = host.split(".")
    try:
        if match["ipv6"]:
            return str(ipaddress.IPv6Address(host)), port
        if labels[-1].isdigit():
            return str(ipaddress.IPv4Address(host)), port
    except ValueError:
        raise InputError(f"the address {text!r} has an invalid IP address") from None
    if not (text.isascii() and len(host) <= 253 and all(map(_LABEL.fullmatch, labels))):
        raise InputError(f"the address {text!r} has an invalid host name")
    return host, port


def check_name(name: str) -> str:
    """The name, if a peer or an analyst may bear it."""
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a peer or an analyst: use up to 63 letters, digits, '-' and "
            "'_', starting with a letter or a digit"
        )
    if name.lower() in (ORCHESTRATOR, AUTHORITY):
        raise InputError(f"the name {name!r} is reserved, so it cannot name a peer or an analyst")
    return name


def _dialable(address: str) -> str:
    host, port = split_address(address)
    if port == 0 or host in ("0.0.0.0", "::"):
        raise InputError(
            f"the address {address!r} cannot be dialled: give the host and port at which "
            "the others reach this peer"
        )
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _fingerprint(text: str) -> str:
    """`sha256:` and 64 lower-case digits, from that spelling or from openssl's."""
    digits = re.sub(r"^sha256( fingerprint=|:)", "", text.strip().lower()).replace(":", "")
    if not re.fullmatch(r"[0-9a-f]{64}", digits):
        raise InputError(f"{text[:120]!r} is not 'sha256:' and 64 hexadecimal digits")
    return f"sha256:{digits}"


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class AnalystEntry(_Table):
    """Someone who runs jobs: a named analyst, or the holder of the orchestrator's certificate."""

    fingerprint: Annotated[str, AfterValidator(_fingerprint)] | None = None
    allowed: StrictBool = True


class PeerEntry(_Table):
    address: Annotated[str, AfterValidator(_dialable)]
    neighbors: tuple[str, ...] = ()
    fingerprint: Annotated[str, AfterValidator(_fingerprint)] | None = None


class _Document(_Table):
    version: int
    peers: dict[Annotated[str, AfterValidator(check_name)], PeerEntry]
    orchestrator: AnalystEntry = AnalystEntry()
    analysts: dict[Annotated[str, AfterValidator(check_name)], AnalystEntry] = {}


@dataclass(frozen=True)
class ClusterFile:
    """A checked cluster file. Peers are numbered by sorted name, so alike in every copy."""

    path: Path
    names: tuple[str, ...]
    graph: Graph
    peers: Mapping[str, PeerEntry]
    # By name, and ORCHESTRATOR is always among them.
    analysts: Mapping[str, AnalystEntry] = field(
        default_factory=lambda: {ORCHESTRATOR: AnalystEntry()}
    )

    @property
    def certs(self) -> Path:
        return self.path.parent / "certs"

    def is_member(self, name: str) -> bool:
        return name in self.analysts or name in self.peers

    @property
    def allowed_analysts(self) -> tuple[str, ...]:
        return tuple(name for name, entry in self.analysts.items() if entry.allowed)

    def no_such_peer(self, name: str) -> InputError:
        shown = ", ".join(self.names[:10]) + (", …" if len(self.names) > 10 else "")
        return InputError(f"{self.path} has no peer named {name!r}; it has {shown}")

    def peer(self, name: str) -> PeerEntry:
        """The peer's entry, or an InputError that lists the names there are."""
        if name not in self.peers:
            raise self.no_such_peer(name)
        return self.peers[name]

    def host(self, name: str) -> str | None:
        """The host at which a member is dialled. Nobody dials an analyst."""
        return None if name in self.analysts else split_address(self.peer(name).address)[0]

    def pin(self, name: str) -> str | None:
        """The fingerprint pinned for a member, if any."""
        return (self.analysts.get(name) or self.peer(name)).fingerprint


def load_cluster(path: str | os.PathLike[str]) -> ClusterFile:
    """Read and check a cluster file. An InputError names what is wrong with it."""
    return parse_cluster(read_text(Path(path), "the cluster file"), Path(path))


def parse_cluster(text: str, path: Path) -> ClusterFile:
    """Check the text of the cluster file that is, or will be, at `path`."""
    document = _validate(text, path)
    if not 1 <= len(document.peers) <= MAX_PEERS:
        raise InputError(f"{path} has {len(document.peers)} peers; it needs 1 to {MAX_PEERS}")
    peers = dict(sorted(document.peers.items()))
    if problems := [*_repeats(peers, document.analysts), *_bad_neighbors(peers)]:
        raise _refusal(path, problems)
    names = tuple(peers)
    index = {name: i for i, name in enumerate(names)}
    graph = from_edges(
        len(names), ((index[a], index[b]) for a in names for b in peers[a].neighbors)
    )
    if len(components := parts(graph)) > 1:
        raise InputError(
            f"{path}: the graph is disconnected, in {describe_parts(components, names)}; "
            "add neighbors that join them"
        )
    analysts = {ORCHESTRATOR: document.orchestrator, **document.analysts}
    return ClusterFile(path, names, graph, peers, analysts)


def _validate(text: str, path: Path) -> _Document:
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    # The version comes first, since it would explain any unknown keys.
    if "version" not in table:
        raise InputError(f"{path}: version is missing; start the file with 'version = {VERSION}'")
    if type(version := table["version"]) is not int or version != VERSION:
        raise InputError(f"{path}: unknown version {version!r}; this rowmesh reads {VERSION}")
    try:
        return _Document.model_validate(table)
    except ValidationError as error:
        raise _refusal(path, [_explain(detail) for detail in error.errors()]) from None


def _explain(detail: Mapping[str, Any]) -> str:
    """One of pydantic's findings, in the words of TOML."""
    place = ".".join(str(step) for step in detail["loc"])
    match detail["type"]:
        case "extra_forbidden":
            known = [*_Document.model_fields, *PeerEntry.model_fields, "allowed"]
            key = detail["loc"][-1]
            if key in known:
                return f"unknown key {place}; {key} belongs in another table"
            close = difflib.get_close_matches(key, known, n=1)
            return f"unknown key {place}" + (f"; did you mean {close[0]}?" if close else "")
        case "missing":
            return f"{place} is missing"
        case "value_error":
            cause = str(detail["ctx"]["error"])
            return cause if detail["loc"][-1] == "[key]" else f"{place}: {cause}"
        case "string_type":
            return f"{place} must be a string in quotes"
        case "bool_type":
            return f"{place} must be true or false, without quotes"
        case "tuple_type":
            return f'{place} must be a list, as in ["east", "west"]'
        case "dict_type" | "model_type":
            return f"{place} must be a table"
    return f"{place}: {detail['msg']}"


def _repeats(peers: Mapping[str, PeerEntry], analysts: Mapping[str, AnalystEntry]) -> Iterator[str]:
    yield from (f"{name} is both a peer and an analyst" for name in analysts if name in peers)
    owners: dict[tuple[str, str], str] = {}
    members: dict[str, PeerEntry | AnalystEntry] = {**peers, **analysts}
    for name, entry in members.items():
        address = entry.address if isinstance(entry, PeerEntry) else None
        claims = {
            f"address {address}": address,
            "name but for case, so their files would clash": name.lower(),
            "fingerprint": entry.fingerprint,
        }
        for kind, value in claims.items():
            if value and (first := owners.setdefault((kind, value), name)) != name:
                yield f"{first} and {name} have the same {kind}"


def _bad_neighbors(peers: Mapping[str, PeerEntry]) -> Iterator[str]:
    listed = {name: set(peer.neighbors) for name, peer in peers.items()}
    for name, peer in peers.items():
        seen = set()
        for other in peer.neighbors:
            if other == name:
                yield f"{name} lists itself as a neighbor"
            elif other not in peers:
                yield f"{name} lists an unknown neighbor {other!r}"
            elif other in seen:
                yield f"{name} lists the neighbor {other} twice"
            elif name not in listed[other]:
                yield f"one-sided link: {name} lists {other}, but {other} does not list {name}"
            seen.add(other)


def _refusal(path: Path, problems: list[str]) -> InputError:
    if len(problems) == 1:
        return InputError(f"{path}: {problems[0]}")
    lines = problems[:_PROBLEMS_SHOWN]
    if len(problems) > len(lines):
        lines.append(f"and {len(problems) - len(lines)} more")
    return InputError("\n  ".join([f"{path} has {len(problems)} problems:", *lines]))
