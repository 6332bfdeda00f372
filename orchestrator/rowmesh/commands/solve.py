"""`rowmesh solve`."""

import argparse

from rowmesh.backends import launch
from rowmesh.commands import on_dask, running
from rowmesh.commands.reading import add_partition_argument, add_read_arguments, read_options
from rowmesh.job.options import DEFAULT_PERIOD, Options
from rowmesh.job.partition import suggestion
from rowmesh.job.progress import Terminal
from rowmesh.job.report import Report
from rowmesh.job.topology import TOPOLOGIES
from rowmesh.output.files import check_outputs
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import read_system
from rowmesh_peer.protocol.model.job import DEFAULT_GRACE, METHODS
from rowmesh_peer.protocol.model.objectives import OBJECTIVES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("A", nargs="?", help="the matrix, as FILE or FILE:VARIABLE")
    parser.add_argument("b", nargs="?", help="the right-hand side, unless the first file has it")
    running.add_cluster_arguments(parser, required=False)
    add_partition_argument(parser)
    on_dask.add_argument(parser)

    add = parser.add_argument_group("problem").add_argument
    add("--objective", choices=OBJECTIVES, help="what to minimise (default: l1)")
    add("--penalty", type=float, metavar="BETA", help="the lasso's weight on the l1 norm")
    add("--sigma", type=float, metavar="S", help="for l1 on noisy data: allow |Ax - b| up to S")
    add("--weights", metavar="FILE", help="a weight of 0 or more for each column, for l1 and lasso")
    add("--nonnegative", action="store_true", help="require x >= 0, for l1, lasso, least-squares")

    add = parser.add_argument_group("method").add_argument
    add("--method", choices=METHODS, help="how the peers work (default: gossip)")
    add("--no-finish", action="store_true", help="gossip alone, without the exact finish")
    add("--step", type=float, metavar="H", help="the flow's step (default: 0.02)")
    add("--delta-bar", type=float, metavar="D", help="the flow's fading gain (default: 0.1)")
    add("--delta", type=float, metavar="D", help="the flow's lasting gain (default: 0.01)")
    add("--tol", type=float, help="relative residual and gap (default: 1e-9; 1e-6 for flow)")
    add("--timeout", type=float, metavar="S", help="give up and return the best estimate")
    add(
        "--grace",
        type=float,
        metavar="S",
        help=f"wait for a lost peer (default: {DEFAULT_GRACE:g})",
    )

    add = parser.add_argument_group("local peers").add_argument
    add("--peers", type=int, metavar="N", help="how many (default: 4, or fewer for fewer rows)")
    add(
        "--topology",
        metavar="T",
        help=f"{', '.join(TOPOLOGIES)} or a file of edges (default: ring); "
        "in a simulation, several between commas take turns",
    )
    add("--transport", choices=("grpc", "memory"), help="processes (default), or a simulation")
    add("--seed", type=int, help="for the simulation and the random topology (default: 0)")
    add("--loss", type=float, metavar="P", help="the share of messages that the simulation loses")
    add("--delay", type=float, metavar="MS", help="the simulation's mean delay of a message")
    add(
        "--period",
        type=float,
        metavar="MS",
        help=f"how long each of several graphs is in force (default: {DEFAULT_PERIOD:g})",
    )
    add("--start", metavar="FILE", help="the simulated peers' first state, or a row for each")
    add("--record", action="store_true", help="keep the simulated states, for --plot and --json")

    running.add_output_arguments(parser)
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
    elif args.insecure:
        raise InputError("--insecure is for --cluster")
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
        async with launch.remote_mesh(args.cluster, insecure=args.insecure) as mesh:
            return await mesh.solve(system, options, terminal)

    report, tip = running.run_cancellable(work), None
    eliminates = options.method == "gossip" and not options.no_finish
    if system is not None and eliminates and args.partition is None:
        tip = suggestion(system, len(report.job.peers))
    return running.conclude(report, options, as_json=args.json, tip=tip)
