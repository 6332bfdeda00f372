"""`rowmesh solve`."""

import argparse

from rowmesh.backends import launch
from rowmesh.commands import on_dask, running
from rowmesh.commands.reading import add_read_arguments, read_options
from rowmesh.job.declarations import SolveKeywords, declarations
from rowmesh.job.flags import add_flags
from rowmesh.job.options import Options
from rowmesh.job.partition import suggestion
from rowmesh.job.progress import Terminal
from rowmesh.job.report import Report
from rowmesh.output.files import check_outputs
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import read_system


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("A", nargs="?", help="the matrix, as FILE or FILE:VARIABLE")
    parser.add_argument("b", nargs="?", help="the right-hand side, unless the first file has it")
    running.add_cluster_arguments(parser, required=False)
    on_dask.add_argument(parser)
    add_flags(parser, declarations(SolveKeywords))
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> int:
    options = Options.parse({name: getattr(args, name) for name in Options.model_fields})
    if args.dask is not None:
        if args.b is not None:
            raise InputError(
                "with --dask each file holds its own b (see --rhs); for a glob, put it in quotes"
            )
        return on_dask.run(args, options, [args.A] if args.A else [])
    if args.cluster is not None:
        options.refuse_for_cluster()
    elif args.A is None:
        raise InputError("give the files of A and b, or --cluster for peers with their own rows")
    else:
        running.refuse_cluster_flags(args)
    if args.A is None and args.rhs is not None:
        raise InputError("--rhs picks b from a table, but none is given")
    graphs = [args.topology, *args.topology.split(",")] if args.topology else []
    check_outputs(
        options, (args.A, args.b, args.weights, args.cluster, args.start, args.partition, *graphs)
    )
    system = None if args.A is None else read_system(args.A, args.b, args.rhs, read_options(args))

    async def work(terminal: Terminal) -> Report:
        if args.cluster is None and system is not None:
            return await launch.solve_here(system, options, terminal)
        async with running.remote_mesh(args) as mesh:
            return await mesh.solve(system, options, terminal)

    report, tip = running.run_cancellable(work), None
    eliminates = options.method == "gossip" and not options.no_finish
    if system is not None and eliminates and args.partition is None:
        tip = suggestion(system, len(report.job.peers))
    return running.conclude(report, options, as_json=args.json, tip=tip)
