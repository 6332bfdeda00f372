"""rowmesh split: write one file of rows for each peer."""

import argparse
import contextlib
import os
import sys

from rowmesh.commands.reading import add_read_arguments, read_options
from rowmesh.job.flags import add_solve_flags
from rowmesh.job.partition import assign, divide, read_partition
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import atomic_write, check_writable, printable, read_system, write_rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a", metavar="A", help="the matrix: a file, or FILE:VARIABLE")
    parser.add_argument("b", nargs="?", help="the right-hand side, unless A's file holds it")
    owners = parser.add_mutually_exclusive_group(required=True)
    owners.add_argument("--peers", type=int, metavar="N", help="write peer1.npz to peerN.npz")
    owners.add_argument("--cluster", metavar="FILE", help="write NAME.npz for each of its peers")
    add_solve_flags(parser, "row_weights", "partition")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the files")
    parser.add_argument("--force", action="store_true", help="replace files that exist")
    add_read_arguments(parser)


def _prepare(folder: str, paths: list[str], force: bool) -> None:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot create the folder {printable(folder)}: {error.strerror}"
        ) from error
    for path in paths:
        if os.path.lexists(path) and not force:
            raise InputError(f"{printable(path)} exists; choose another --out, or give --force")
        check_writable(path)


def run(args: argparse.Namespace) -> int:
    names: list[str] = []
    if args.cluster is not None:
        from rowmesh_peer.trust.cluster import load_cluster

        names = list(load_cluster(args.cluster).names)
    system = read_system(args.a, args.b, args.rhs, read_options(args), args.row_weights)
    peers, how = len(names) or args.peers, read_partition(args.partition, system.b.size)
    parts = divide(system, peers, assign(system, peers, how))
    names = names or [f"peer{number}" for number in range(1, len(parts) + 1)]
    paths = [os.path.join(args.out, f"{name}.npz") for name in names]
    _prepare(args.out, paths, args.force)
    created: list[str] = []
    try:
        for path, part in zip(paths, parts, strict=True):
            if not os.path.lexists(path):
                created.append(path)
            with atomic_write(path) as file:
                write_rows(file, part)
    except BaseException:
        # Some of the files would pass for a whole, smaller system.
        for path in created:
            with contextlib.suppress(OSError):
                os.unlink(path)
        raise
    for path, part in zip(paths, parts, strict=True):
        print(f"{printable(path)}: {len(part.b)} of {len(system.b)} rows", file=sys.stderr)
    return 0
