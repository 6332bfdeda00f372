"""`rowmesh fit`."""

import argparse

from rowmesh.backends import launch
from rowmesh.commands import on_dask, running
from rowmesh.commands.reading import add_read_arguments, read_options
from rowmesh.job.fit_options import FitKeywords, FitOptions
from rowmesh.job.fit_tables import designs_of
from rowmesh.job.progress import Terminal
from rowmesh.job.report import Report
from rowmesh.job.topology import TOPOLOGIES
from rowmesh.output.files import check_outputs
from rowmesh_peer.errors import InputError
from rowmesh_peer.protocol.model.job import DEFAULT_GRACE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help="one for each local peer, or one to be split"
    )
    running.add_cluster_arguments(parser, required=False)
    on_dask.add_argument(parser)

    add = parser.add_argument_group("model").add_argument
    add("--outcome", required=True, metavar="COLUMN", help="the column to be explained")
    add("--predictors", metavar="A,B", help="the columns that explain it (default: all others)")
    add("--categorical", metavar="A,B", help="predictors whose numbers are a category's levels")
    add("--no-intercept", action="store_true", help="fit no intercept")

    add = parser.add_argument_group("penalised models").add_argument
    add("--alpha", type=float, metavar="A", help="the penalty's weight, as in scikit-learn")
    add("--l1-ratio", type=float, metavar="R", help="1 for the lasso (default), 0 for ridge")
    add("--standardize", action="store_true", help="penalise in standard deviations")
    add("--nonnegative", action="store_true", help="let only the intercept be negative")
    add("--cv", type=int, metavar="K", help="choose alpha by K-fold cross-validation")
    add("--seed", type=int, help="for the folds (default: 0)")

    add = parser.add_argument_group("running").add_argument
    add("--peers", type=int, metavar="N", help="split one table among this many local peers")
    shapes = ", ".join(TOPOLOGIES)
    add("--topology", metavar="T", help=f"{shapes} or a file of edges (default: ring)")
    add("--transport", choices=("grpc", "memory"), help="processes (default), or a simulation")
    add("--tol", type=float, help="the proof's tolerance (default: 1e-9)")
    add("--timeout", type=float, metavar="S", help="give up after this long")
    wait = f"wait for a lost peer (default: {DEFAULT_GRACE:g})"
    add("--grace", type=float, metavar="S", help=wait)

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--out", metavar="FILE", help="write the table of coefficients as .csv or .json")
    add("--plot", metavar="FILE", help="draw the coefficients, and cross-validation's errors")
    add_read_arguments(parser, has_b=False)


def run(args: argparse.Namespace) -> int:
    reading = read_options(args)
    given = vars(args) | vars(reading)
    options = FitOptions.parse({name: given[name] for name in FitKeywords.__annotations__})
    if args.rhs is not None:
        raise InputError("--rhs is for solve: for a fit, name that column with --outcome")
    if args.dask is not None:
        return on_dask.run(args, options, args.tables)
    if args.cluster is not None:
        options.refuse_for_cluster()
    elif not args.tables:
        raise InputError("give the tables, or --cluster for peers that were started with --table")
    elif args.insecure:
        raise InputError("--insecure is for --cluster")
    check_outputs(options, (*args.tables, args.cluster, args.topology), fit=True)
    designs = designs_of(args.tables, options, reading) if args.tables else None

    async def work(terminal: Terminal) -> Report:
        if args.cluster is None and designs is not None:
            return await launch.fit_here(designs, options, terminal)
        async with launch.remote_mesh(args.cluster, insecure=args.insecure) as mesh:
            return await mesh.fit(designs, options, terminal)

    return running.conclude(running.run_cancellable(work), options, as_json=args.json)
