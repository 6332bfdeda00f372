"""`rowmesh key`: make an owner's own key and request, and later check the certificate for it."""

import argparse
import os
import sys
from pathlib import Path

from rowmesh.authority import make_request, new_key, read_request, write_new
from rowmesh_peer.errors import InputError, TrustError
from rowmesh_peer.files import atomic_write
from rowmesh_peer.trust.cluster import ClusterFile, load_cluster
from rowmesh_peer.trust.identity import Identity
from rowmesh_peer.trust.keys import PrivateKey, key_pem, read_key


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Run it again once certs/NAME.pem has arrived: it keeps the key, checks that the "
        "certificate is for that key, and prints the fingerprint for the others to pin."
    )
    parser.add_argument(
        "name", metavar="NAME", help="a peer or an analyst of the cluster, or orchestrator"
    )
    parser.add_argument("--cluster", metavar="FILE", required=True, help="the cluster file")


def run(args: argparse.Namespace) -> int:
    cluster, name = load_cluster(args.cluster), args.name
    if not cluster.is_member(name):
        raise InputError(f"{cluster.no_such_peer(name)}. An analyst needs a table [analysts.NAME]")
    key_file, request, pem = (cluster.certs / f"{name}.{end}" for end in ("key", "csr", "pem"))
    if os.path.lexists(key_file):
        key = read_key(key_file, "remove the broken link")
        _tell(f"Kept the key {key_file}. It is yours alone only if it was made on this host.")
        certified = os.path.lexists(pem)
    else:
        key = new_key()
        write_new({key_file: key_pem(key)})
        _tell(f"Wrote the key {key_file}, which should never leave this host.")
        certified = False
    if not _is_request_for(request, name, key):
        with atomic_write(str(request)) as file:
            file.write(make_request(name, key))
    if certified:
        _print_pin(cluster, name)
    else:
        _tell(
            f"Send {request} to the holder of ca.key, for `rowmesh sign`. Save the answer as "
            f"{pem}, and run this command again for the fingerprint to pin."
        )
    return 0


def _is_request_for(path: Path, name: str, key: PrivateKey) -> bool:
    try:
        return read_request(path) == (name, key.public_key())
    except TrustError:
        return False


def _print_pin(cluster: ClusterFile, name: str) -> None:
    found = Identity.load(cluster, name, check_pin=False).fingerprint
    if cluster.pin(name) == found:
        _tell(f"The certificate is for this key, and {cluster.path} pins it:")
    else:
        if cluster.pin(name) is not None:
            _tell(f"{cluster.path} pins another certificate, so {name} cannot start yet.")
        _tell(
            "The certificate is for this key. Give the other owners this line yourself, "
            f"for {name}'s table in every copy of the cluster file:"
        )
    print(f'fingerprint = "{found}"')


def _tell(text: str) -> None:
    print(text, file=sys.stderr)
