"""`rowmesh sign`: certify an owner's key with the cluster's authority."""

import argparse
import os
import sys
from pathlib import Path

from rowmesh.authority import (
    CERTIFICATE_DAYS,
    Authority,
    expiry,
    read_request,
    write_new,
)
from rowmesh_peer.errors import InputError, TrustError
from rowmesh_peer.files import atomic_write
from rowmesh_peer.trust.certificates import certificate_pem, fingerprint
from rowmesh_peer.trust.chains import check_chain
from rowmesh_peer.trust.cluster import load_cluster


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("request", metavar="CSR", type=Path, help="a request from `rowmesh key`")
    parser.add_argument("--cluster", metavar="FILE", required=True, help="the cluster file")
    parser.add_argument(
        "--days",
        type=int,
        default=CERTIFICATE_DAYS,
        help=f"how long the certificate lasts (default: {CERTIFICATE_DAYS})",
    )
    parser.add_argument(
        "--replace", action="store_true", help="replace certs/NAME.pem, as for a renewal"
    )


def run(args: argparse.Namespace) -> int:
    cluster = load_cluster(args.cluster)
    name, key = read_request(args.request)
    misnamed = f"the request {args.request} is misnamed: it asks for the name {name!r}"
    if not cluster.is_member(name):
        raise TrustError(f"{misnamed}, which is not in {cluster.path}")
    # An owner must not get another member's name by sending a file that bears its own.
    if args.request.stem != name and cluster.is_member(args.request.stem):
        raise TrustError(f"{misnamed}, not {args.request.stem!r}")
    authority = Authority.load(cluster.certs)
    path = cluster.certs / f"{name}.pem"
    if os.path.lexists(path) and not args.replace:
        raise InputError(f"{path} already exists: to certify {name} anew, add --replace")

    certificate = authority.certify(name, key, cluster.host(name), not_after=expiry(args.days))
    check_chain((certificate,), (authority.certificate,), "a certificate from this ca.pem")
    if args.replace:
        with atomic_write(str(path)) as file:
            file.write(certificate_pem(certificate))
    else:
        write_new({path: certificate_pem(certificate)})
    print(
        f"Wrote {path}, valid until {certificate.not_valid_after_utc:%Y-%m-%d}. "
        f"Send it to {name}, whose `rowmesh key` confirms this line for the cluster file:",
        file=sys.stderr,
    )
    print(f'fingerprint = "{fingerprint(certificate)}"')
    return 0
