"""`rowmesh result`. Ctrl-C only stops the waiting: the job goes on."""

import argparse
import asyncio

from rowmesh import launch
from rowmesh.commands import running
from rowmesh.options import Options
from rowmesh.outputs import check_outputs
from rowmesh.progress import Terminal
from rowmesh.result import Report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", nargs="?", metavar="JOB", help="its id (default: the latest job)")
    running.add_cluster_arguments(parser)
    running.add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    options = Options.parse({"out": args.out, "trace": args.trace, "plot": args.plot})
    check_outputs(options, (args.cluster,))

    async def work() -> Report:
        async with launch.remote_mesh(args.cluster, insecure=args.insecure) as mesh:
            return await mesh.result(args.job, Terminal())

    return running.conclude(asyncio.run(work()), options, as_json=args.json)
