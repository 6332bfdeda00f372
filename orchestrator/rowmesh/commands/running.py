"""What the commands that talk to peers share: their flags, Ctrl-C, and how a result is shown."""

import argparse
import asyncio
import json
import os
import signal
import sys
from collections.abc import Callable, Coroutine
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any

from rowmesh.job.options import Options
from rowmesh.job.progress import Cancelled, Terminal
from rowmesh.job.report import Report
from rowmesh.job.result import Result, unhidden
from rowmesh.output.files import write_outputs
from rowmesh.output.summary import summarise
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import printable

if TYPE_CHECKING:
    from rowmesh.client.mesh import Mesh


def add_cluster_arguments(
    parser: argparse.ArgumentParser, *, required: bool = True, as_peer: bool = False
) -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # every failure gets a message of our own
    parser.add_argument("--cluster", metavar="FILE", required=required, help="the cluster file")
    parser.add_argument(
        "--insecure", action="store_true", help="use plaintext and no certificates, for tests only"
    )
    if not as_peer:
        parser.add_argument(
            "--analyst",
            metavar="NAME",
            help="use this analyst's certificate, not the orchestrator's",
        )


def remote_mesh(args: argparse.Namespace) -> AbstractAsyncContextManager["Mesh"]:
    """The running peers of --cluster."""
    from rowmesh.backends import launch

    return launch.remote_mesh(args.cluster, insecure=args.insecure, analyst=args.analyst)


def refuse_cluster_flags(args: argparse.Namespace) -> None:
    """Refuse the flags that go with --cluster, in a job on peers that are started for it."""
    for flag, given in (("--insecure", args.insecure), ("--analyst", args.analyst is not None)):
        if given:
            raise InputError(f"{flag} is for --cluster")


def run_cancellable(work: Callable[[Terminal], Coroutine[Any, Any, Report]]) -> Report:
    """Run a job. The first Ctrl-C cancels it, which still gives a result. A second one exits."""
    terminal = Terminal()

    def interrupted(*_: object) -> None:
        terminal.cancel.set()
        # Process 1 of a container would ignore the default action.
        leave = (lambda number, _: os._exit(128 + number)) if os.getpid() == 1 else signal.SIG_DFL
        signal.signal(signal.SIGINT, leave)

    before = signal.signal(signal.SIGINT, interrupted)
    try:
        return asyncio.run(work(terminal))
    except Cancelled:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, before)


def conclude(report: Report, options: Options, *, as_json: bool, tip: str | None = None) -> int:
    """Write the files, show the result even if that fails, and give the exit code."""
    result, job = report.answer, report.job
    owners = job.study.holders if job.study else len(job.peers)
    try:
        write_outputs(options, report)
    finally:
        if as_json:
            print(json.dumps(result.to_dict(), allow_nan=False))
        elif isinstance(result, Result):
            print(summarise(report, simulated=options.transport == "memory", tip=tip))
        else:
            print(result.summary())
        if result.status != "solved":
            print(f"rowmesh: {printable(result.message)}", file=sys.stderr)
        elif job.private and (warning := unhidden(owners)):
            print(f"rowmesh: {warning}", file=sys.stderr)
    return 0 if result.status == "solved" else 1
