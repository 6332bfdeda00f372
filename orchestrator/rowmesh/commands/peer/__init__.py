"""`rowmesh peer`, with the flags for a table in `offering.py`, and --operator in `calling.py`."""

import argparse
import asyncio
import logging
import os
import signal
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path

from rowmesh.commands import running
from rowmesh.commands.peer.calling import called_data, refuse_beside_operator
from rowmesh.commands.peer.offering import add_table_arguments, offer_reader
from rowmesh.commands.reading import add_read_arguments, read_options
from rowmesh.job.declarations import name_list
from rowmesh.job.flags import add_solve_flags
from rowmesh.job.result import unhidden
from rowmesh.output.owner import owner_result
from rowmesh_peer.errors import InputError, errors_about
from rowmesh_peer.files import read_system
from rowmesh_peer.files.common.names import distinct_names
from rowmesh_peer.files.row_weights import names_a_column
from rowmesh_peer.network.addresses import join_address, listening_host
from rowmesh_peer.owner.data import Data
from rowmesh_peer.owner.notices import log_notices
from rowmesh_peer.owner.owner import Owner
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.owner.source import Source
from rowmesh_peer.owner.state.folder import StateFolder
from rowmesh_peer.protocol.model.signer import Signer
from rowmesh_peer.trust.certificates import expiry_warning
from rowmesh_peer.trust.cluster import ClusterFile, load_cluster, split_address
from rowmesh_peer.trust.identity import Identity
from rowmesh_peer.trust.keys import key_pem

log = logging.getLogger("rowmesh")

_DAY_SECONDS = 24 * 3600.0
_HANGUP = getattr(signal, "SIGHUP", None)  # Windows has none


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="this peer's name in the cluster file")
    parser.add_argument("A", nargs="?", help="its own rows, which it never uploads")
    parser.add_argument("b", nargs="?", help="their right-hand side, unless the first file has it")
    parser.add_argument(
        "--operator",
        metavar="MODULE:FUNCTION",
        help="in place of files: call this Python function, which returns A and b",
    )
    running.add_cluster_arguments(parser, as_peer=True)
    add_solve_flags(parser, "row_weights")
    parser.add_argument("--private", action="store_true", help="take part in --method private only")
    parser.add_argument(
        "--allow-without",
        metavar="A,B",
        type=name_list,
        help="the peers that a job may leave out (default: any; but none under --private)",
    )
    parser.add_argument(
        "--keep-local",
        action="store_true",
        help="send only totals over the unknowns that no other peer touches, and not their names",
    )
    parser.add_argument(
        "--reload", action="store_true", help="read its files again before a job, if they changed"
    )
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="where to listen (default: its address in the file)"
    )
    parser.add_argument("--metrics", metavar="HOST:PORT", help="serve Prometheus metrics there")
    add_table_arguments(parser)
    parser.add_argument(
        "--state", metavar="DIR", type=Path, help="keep each job's result and an audit log there"
    )
    add_read_arguments(parser, has_gaps=True)


def run(args: argparse.Namespace) -> int:
    if _HANGUP:  # until the peer can act on it
        signal.signal(_HANGUP, signal.SIG_IGN)
    cluster = load_cluster(args.cluster)
    cluster.peer(args.name)
    if args.private and args.insecure:
        raise InputError("--private signs its keys with certificates, so it cannot be --insecure")
    refuse_beside_operator(args)
    policy, source = _policy(args, cluster), _source(args)
    logging.basicConfig(format=f"%(asctime)s %(levelname)s {args.name}: %(message)s")
    log.setLevel(logging.INFO)
    data = source.data if source else Data() if args.operator is None else called_data(args)
    asyncio.run(_serve(args, cluster, policy, data, source))
    return 0


def _policy(args: argparse.Namespace, cluster: ClusterFile) -> Policy:
    if args.keep_local and args.private:
        raise InputError("--keep-local needs elimination, which --private rules out: choose one")
    if args.keep_local and args.A is None:
        raise InputError("--keep-local is for a peer with its own rows: give the files of A and b")
    dispensable = args.allow_without
    for name in dispensable or ():
        cluster.peer(name)
    if dispensable is None and (args.private or args.pooled_levels):
        dispensable = ()
    return Policy(
        args.name,
        cluster.names,
        cluster.graph,
        args.private,
        cluster.allowed_analysts,
        args.keep_local,
        dispensable,
    )


def _source(args: argparse.Namespace) -> Source | None:
    """Read the owner's table or rows, if it has any."""
    read_offer = offer_reader(args)
    if args.operator is not None:
        return None
    if args.A is None and args.rhs is not None:
        raise InputError("--rhs picks b from a table, but none is given")
    if args.A is None and args.row_weights is not None:
        raise InputError("--row-weights is for a peer with its own rows: give the files of A and b")

    def read() -> Data:
        if read_offer is not None:
            return Data(offer=read_offer())
        system = read_system(args.A, args.b, args.rhs, read_options(args), args.row_weights)
        if args.keep_local:
            with errors_about(f"--keep-local cannot use {args.A}"):
                distinct_names(system.names)
        return Data(system)

    weights = None if names_a_column(args.row_weights) else args.row_weights
    if files := [each for each in (args.table, args.A, args.b, weights) if each is not None]:
        return Source(files, read, automatic=args.reload)
    if args.reload:
        raise InputError("--reload is for a peer with files: give it A and b, or --table")
    return None


async def _serve(
    args: argparse.Namespace,
    cluster: ClusterFile,
    policy: Policy,
    data: Data,
    source: Source | None,
) -> None:
    from rowmesh_peer.network.metrics import serve_metrics
    from rowmesh_peer.network.server import PeerServer
    from rowmesh_peer.network.tls_gate import gate_of

    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        _on_signal(number, stopping.set)
    host, port = split_address(args.listen or cluster.peer(args.name).address)
    # Only TLS makes it safe to listen more widely than the owner said.
    host = await listening_host(host, may_widen=not (args.listen or args.insecure))
    gate = gate_of(cluster, args.name, insecure=args.insecure)
    owner = _owner(args, policy, data, source, gate.signer)
    server = PeerServer(owner, gate)
    if _HANGUP:
        _on_signal(_HANGUP, server.peer.reloader.on_signal)
    if owner.expires:
        _warn_of_expiry(owner.expires)
    server.add_health_check()
    if args.metrics:
        serve_metrics(server.peer, *split_address(args.metrics))
    if args.insecure:
        log.warning("--insecure: anyone who can reach this port can read its traffic and run jobs")
    log_notices(owner)
    if data.offer is not None and (warning := unhidden(len(cluster.names))):
        log.warning("%s", warning)
    if args.private and not data.is_empty:
        _warn_of_unpinned(cluster)
    port = await server.listen(join_address(host, port))
    rows = "no rows" if data.offer is None else "a table"
    if data.system is not None:
        rows = "{} rows and {} columns".format(*data.system.a.shape)
        rows = "an operator of " * data.system.matrix_free + rows
    log.info("listening on %s, with %s of its own", join_address(host, port), rows)
    server.dial({name: entry.address for name, entry in cluster.peers.items()})
    await stopping.wait()
    await server.stop()
    log.info("stopped")
    # An ordinary exit would wait for the numerics' thread, and a factorisation can take minutes.
    os._exit(0)


def _on_signal(number: int, action: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    try:
        loop.add_signal_handler(number, action)
    except NotImplementedError:  # on Windows
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(action))


def _owner(
    args: argparse.Namespace,
    policy: Policy,
    data: Data,
    source: Source | None,
    signer: Signer | None,
) -> Owner:
    """Open the folder of --state, and take the key and its expiry from the peer's certificate."""
    folder = None
    if args.state is not None:
        folder = StateFolder(args.state, partial(owner_result, args.name, data))
        folder.remember_fits(data.offer)
    if isinstance(signer, Identity):
        return Owner(policy, data, folder, key_pem(signer.key), signer.expires, source)
    return Owner(policy, data, folder, source=source)


def _warn_of_expiry(expires: datetime) -> None:
    if warning := expiry_warning(expires, "its certificate"):
        log.warning("%s", warning)
    asyncio.get_running_loop().call_later(_DAY_SECONDS, _warn_of_expiry, expires)


def _warn_of_unpinned(cluster: ClusterFile) -> None:
    if unpinned := [name for name in cluster.names if cluster.pin(name) is None]:
        log.warning(
            "no fingerprint is pinned for %s: whoever holds the authority's key can pose as them",
            ", ".join(unpinned),
        )
