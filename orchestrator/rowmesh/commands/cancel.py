"""`rowmesh cancel`. It exits with 1 if a peer could not be told."""

import argparse
import asyncio

from rowmesh.commands import running
from rowmesh.job.progress import Terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", nargs="?", metavar="JOB", help="its id (default: the job that runs)")
    running.add_cluster_arguments(parser)


def run(args: argparse.Namespace) -> int:
    async def work() -> tuple[list[str], bool]:
        async with running.remote_mesh(args) as mesh:
            return await mesh.cancel(args.job, Terminal())

    cancelled, told_all = asyncio.run(work())
    nothing = "no job is running" if args.job is None else f"job {args.job} has already ended"
    print("\n".join(f"cancelled job {job}" for job in cancelled) or nothing)
    return 0 if told_all else 1
