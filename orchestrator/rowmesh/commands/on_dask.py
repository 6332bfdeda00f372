"""`--dask`, for `rowmesh solve`, `fit` and `describe`."""

import argparse
from collections.abc import Sequence

from rowmesh.commands import running
from rowmesh.commands.reading import read_options
from rowmesh.job.options import Options
from rowmesh.job.progress import Terminal
from rowmesh.job.report import Report
from rowmesh.job.study.options import StudyOptions
from rowmesh.output.files import check_outputs
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.row_weights import names_a_column


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dask",
        metavar="ADDRESS",
        help="run on the workers of this Dask scheduler, which read a folder or a quoted glob; "
        "the default topology is then grid",
    )


def run(args: argparse.Namespace, options: Options, patterns: Sequence[str]) -> int:
    from rowmesh.backends.dask.folders import files_in
    from rowmesh.backends.dask.mesh import dask_mesh
    from rowmesh.backends.dask.sources import Files

    if args.cluster is not None or args.insecure:
        raise InputError("--dask starts its own peers, so it takes no --cluster or --insecure")
    running.refuse_cluster_flags(args)
    if not patterns:
        raise InputError("give --dask a folder or a quoted glob of files that its workers can read")
    options.model_copy(update={"topology": None}).refuse_for_cluster()
    is_study = isinstance(options, StudyOptions)
    if not (is_study or options.row_weights is None or names_a_column(options.row_weights)):
        raise InputError("with --dask each file holds its own weights: give --row-weights COLUMN")
    inputs = (options.topology, *(f for p in patterns for f in files_in(p)))
    check_outputs(options, inputs, fit=is_study)

    async def work(terminal: Terminal) -> Report:
        async with dask_mesh(args.dask, options) as mesh:
            if isinstance(options, StudyOptions):
                files = Files(patterns, "add_table", (options.named_columns, read_options(args)))
                return await mesh.fit(files, options, terminal)
            files = Files(
                patterns, "read_rows", (args.rhs, read_options(args), options.row_weights)
            )
            return await mesh.solve(files, options, terminal)

    return running.conclude(running.run_cancellable(work), options, as_json=args.json)
