"""`rowmesh status`. It exits with 0 only when every peer and link is up, and no peer is too old."""

import argparse
import asyncio
import json
import sys
from datetime import UTC, datetime
from typing import Any

from rowmesh.commands import running
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import listing, printable
from rowmesh_peer.protocol.model.signer import ORCHESTRATOR
from rowmesh_peer.trust.certificates import expiry_warning
from rowmesh_peer.trust.cluster import load_cluster
from rowmesh_peer.trust.identity import Identity
from rowmesh_peer.wire.version import upgrade_advice, version_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    running.add_cluster_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    peers = asyncio.run(_survey(args))
    for warning in _warnings(args, peers):
        print(f"rowmesh: warning: {printable(warning)}", file=sys.stderr)
    if args.json:
        print(json.dumps({"version": 1, "peers": peers}))
    else:
        width = max(len(peer["name"]) for peer in peers)
        print("\n".join(f"{peer['name']:<{width}}  {printable(_line(peer))}" for peer in peers))
    if advice := upgrade_advice({peer["name"]: peer["protocol"] for peer in peers if peer["up"]}):
        print(f"rowmesh: {advice}", file=sys.stderr)
        return 1
    return 0 if all(peer["up"] and all(peer["links"].values()) for peer in peers) else 1


async def _survey(args: argparse.Namespace) -> list[dict[str, Any]]:
    async with running.remote_mesh(args) as mesh:
        abouts = await mesh.survey()
    peers = []
    for remote, neighbours, about in zip(mesh.remotes, mesh.graph, abouts, strict=True):
        peer: dict[str, Any] = {"name": remote.name, "address": remote.address}
        peer |= dict.fromkeys(
            ("up", "error", "private", "rows", "columns", "table", "links", "job")
        )
        peer |= dict.fromkeys(("certificate_expires", "state_error"))
        peer["protocol"] = None if isinstance(about, InputError) else version_of(about.protocol)
        if isinstance(about, InputError):
            peer |= {"up": False, "error": str(about), "links": {}}
        else:
            links = {mesh.roster[j]: mesh.roster[j] in about.links_up for j in neighbours}
            peer |= {"up": True, "private": about.private, "links": links}
            if about.HasField("own_rows"):
                peer |= {"rows": about.own_rows.rows, "columns": about.own_rows.columns}
                peer["operator"] = about.own_rows.operator
            if about.HasField("own_table"):
                peer["table"] = list(about.own_table.names)
            if about.HasField("certificate_expires"):
                expires = datetime.fromtimestamp(about.certificate_expires, UTC)
                peer["certificate_expires"] = expires.isoformat()
            peer["state_error"] = about.state_error or None
            for job in about.jobs[-1:]:
                peer["job"] = {"id": job.id, "state": job.state, "rounds": job.rounds}
        peers.append(peer)
    return peers


def _warnings(args: argparse.Namespace, peers: list[dict[str, Any]]) -> list[str]:
    ends = {
        peer["name"]: datetime.fromisoformat(peer["certificate_expires"])
        for peer in peers
        if peer["certificate_expires"]
    }
    if not args.insecure:
        caller = args.analyst or ORCHESTRATOR
        ends[caller] = Identity.load(load_cluster(args.cluster), caller).expires
    expiries = [expiry_warning(end, f"the certificate of {name}") for name, end in ends.items()]
    return [warning for warning in expiries if warning] + [
        f"{peer['name']} could not write to its --state: {peer['state_error']}"
        for peer in peers
        if peer["state_error"]
    ]


def _line(peer: dict[str, Any]) -> str:
    if not peer["up"]:
        return f"down  {peer['error']}"
    rows = "no rows of its own" if peer["rows"] is None else f"{peer['rows']} x {peer['columns']}"
    if peer.get("operator"):
        rows = f"an operator of {rows}"
    if peer["table"] is not None:
        rows = f"a table of {listing(peer['table'])}"
    links = ", ".join(f"{name} {'up' if up else 'DOWN'}" for name, up in peer["links"].items())
    job = "job {id} {state}, {rounds} rounds".format(**peer["job"]) if peer["job"] else "no job yet"
    return f"up    {rows}{', private' * peer['private']}; links: {links or 'none'}; {job}"
