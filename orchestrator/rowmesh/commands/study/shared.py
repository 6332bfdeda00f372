"""The flags and the running of a study of either `kind`."""

import argparse
import sys
from pathlib import Path

from rowmesh.backends import launch
from rowmesh.commands import on_dask, running
from rowmesh.commands.reading import add_read_arguments, read_options
from rowmesh.job.declarations import TextKeywords, declarations
from rowmesh.job.flags import add_flags
from rowmesh.job.progress import Terminal
from rowmesh.job.report import Report
from rowmesh.job.study.options import StudyOptions
from rowmesh.job.study.tables import designs_of
from rowmesh.output.files import check_outputs
from rowmesh_peer.errors import InputError, Option, notify


def add_arguments(kind: type[StudyOptions], parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help="one for each local peer, or one to be split"
    )
    running.add_cluster_arguments(parser, required=False)
    on_dask.add_argument(parser)
    for_text = TextKeywords.__annotations__  # their flags come with the others for tables
    add_flags(parser, [each for each in declarations(kind.KEYWORDS) if each.name not in for_text])
    add_read_arguments(parser, has_b=False, has_gaps=True)
    parser.add_argument(
        "--add-to-plan",
        metavar="FILE",
        type=Path,
        help=f"run nothing, but append the {kind.NOUN} to this file, for `rowmesh peer --plan`",
    )


def run(kind: type[StudyOptions], args: argparse.Namespace) -> int:
    reading = read_options(args)
    given = vars(args) | vars(reading)
    options = kind.parse({name: given[name] for name in kind.KEYWORDS.__annotations__})
    if args.rhs is not None:
        raise InputError("--rhs is for solve: for a fit, name that column with --outcome")
    if args.add_to_plan is not None:
        return _add_to_plan(args.add_to_plan, options)
    if args.dask is not None:
        return on_dask.run(args, options, args.tables)
    if args.cluster is not None:
        options.refuse_for_cluster()
        if not args.tables:
            options.refuse_for_own_tables()
    elif not args.tables:
        raise InputError("give the tables, or --cluster for peers that were started with --table")
    else:
        running.refuse_cluster_flags(args)
    check_outputs(options, (*args.tables, args.cluster, args.topology), fit=True)

    async def work(terminal: Terminal) -> Report:
        if args.cluster is None and designs is not None:
            return await launch.fit_here(designs, options, terminal, ahead)
        async with running.remote_mesh(args) as mesh:
            return await mesh.fit(designs, options, terminal)

    with launch.peers_ahead(options, len(args.tables) if args.cluster is None else 0) as ahead:
        designs = designs_of(args.tables, options, reading) if args.tables else None
        report = running.run_cancellable(work)
    return running.conclude(report, options, as_json=args.json)


def _add_to_plan(path: Path, options: StudyOptions) -> int:
    from rowmesh_peer.owner.table.plan import add_to_plan

    entry, added = add_to_plan(path, options.choice)
    if not options.named_columns:
        flag = Option(options.CHOOSING).flag
        notify(f"without {flag}, it takes every other column that an owner offers")
    done = "Added {} to {}" if added else "It is {} of {} already"
    print(done.format(entry, path) + ". Nothing was run.", file=sys.stderr)
    return 0
