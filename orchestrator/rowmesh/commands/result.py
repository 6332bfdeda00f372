"""`rowmesh result`. Ctrl-C only stops the waiting: the job goes on."""

import argparse
import asyncio

from rowmesh.commands import running
from rowmesh.job.declarations import Group, SolveKeywords, declarations
from rowmesh.job.flags import add_flags
from rowmesh.job.options import Options
from rowmesh.job.progress import Terminal
from rowmesh.job.report import Report
from rowmesh.output.files import check_outputs

_OUTPUTS = [option for option in declarations(SolveKeywords) if option.spec.group is Group.OUTPUT]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", nargs="?", metavar="JOB", help="its id (default: the latest job)")
    running.add_cluster_arguments(parser)
    add_flags(parser, _OUTPUTS)


def run(args: argparse.Namespace) -> int:
    options = Options.parse({option.name: getattr(args, option.name) for option in _OUTPUTS})
    # The job's kind is not known yet, and only a study can be written as JSON.
    check_outputs(options, (args.cluster,), fit=(args.out or "").lower().endswith(".json"))

    async def work() -> Report:
        async with running.remote_mesh(args) as mesh:
            return await mesh.result(args.job, Terminal())

    return running.conclude(asyncio.run(work()), options, as_json=args.json)
