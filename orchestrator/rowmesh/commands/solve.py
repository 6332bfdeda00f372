"""`rowmesh solve`."""

import argparse

from rowmesh.backends import launch
from rowmesh.commands import on_dask, running
from rowmesh.commands.reading import add_read_arguments, read_options
from rowmesh.job.declarations import SolveKeywords, declarations
from rowmesh.job.flags import add_flags
from rowmesh.job.options import Options
from rowmesh.job.owners import pool
from rowmesh.job.partition import suggestion
from rowmesh.job.progress import Terminal
from rowmesh.job.report import Report
from rowmesh.output.files import check_outputs
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import System, printable, read_system
from rowmesh_peer.files.reading import read_row_weights
from rowmesh_peer.files.row_weights import names_a_column


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("A", nargs="?", help="the matrix, as FILE or FILE:VARIABLE")
    parser.add_argument("b", nargs="?", help="the right-hand side, unless the first file has it")
    parser.add_argument(
        "--owners",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="in place of A and b: each owner's file of rows, for a peer of its own",
    )
    running.add_cluster_arguments(parser, required=False)
    on_dask.add_argument(parser)
    add_flags(parser, declarations(SolveKeywords))
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> int:
    options = Options.parse({name: getattr(args, name) for name in Options.model_fields})
    if args.owners:
        if args.A is not None or args.dask is not None:
            raise InputError("--owners gives all the rows, so it takes no A, b or --dask")
        options.refuse_for_owners()
    files = args.owners or [each for each in (args.A, args.b) if each is not None]
    if args.dask is not None:
        if args.b is not None:
            raise InputError(
                "with --dask each file holds its own b (see --rhs); for a glob, put it in quotes"
            )
        return on_dask.run(args, options, [args.A] if args.A else [])
    if args.cluster is not None:
        options.refuse_for_cluster()
    elif not files:
        raise InputError("give the files of A and b, or --cluster for peers with their own rows")
    else:
        running.refuse_cluster_flags(args)
    if not files and args.rhs is not None:
        raise InputError("--rhs picks b from a table, but none is given")
    graphs = [args.topology, *args.topology.split(",")] if args.topology else []
    check_outputs(options, (*files, args.cluster, args.start, args.partition, *graphs))
    system = _read(args, options) if files else None

    async def work(terminal: Terminal) -> Report:
        if args.cluster is None and system is not None:
            return await launch.solve_here(system, options, terminal)
        async with running.remote_mesh(args) as mesh:
            return await mesh.solve(system, options, terminal)

    report, tip = running.run_cancellable(work), None
    eliminates = options.method == "gossip" and not options.no_finish
    if system is not None and eliminates and args.partition is None and not args.owners:
        tip = suggestion(system, len(report.job.peers))
    return running.conclude(report, options, as_json=args.json, tip=tip)


def _read(args: argparse.Namespace, options: Options) -> System:
    """The system of A and b, or the one that the files of --owners make together."""
    reading = read_options(args)
    if not args.owners:
        return read_system(args.A, args.b, args.rhs, reading, args.row_weights)
    # A column is in each owner's file, and a file of weights is for all their rows in turn.
    column = args.row_weights if names_a_column(args.row_weights) else None
    systems = {}
    for file in args.owners:
        if (label := printable(file)) in systems:
            raise InputError(f"--owners lists {label} twice")
        systems[label] = read_system(file, None, args.rhs, reading, column)
    pooled = pool(systems, union=options.union)
    if args.row_weights is None or column is not None:
        return pooled
    return read_row_weights(pooled, "the owners' files", args.row_weights, reading)
