"""The command line. Only the chosen command's module is imported, to keep start-up short."""

import argparse
import importlib
import io
import os
import signal
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

from rowmesh_peer.errors import InputError, InputWarning

# For each command, what it does, and the arguments of the example that ends its --help.
COMMANDS = {
    "solve": (
        "solve Ax = b on local peers or on a running cluster",
        "A.csv b.csv --peers 4 --out x.csv",
    ),
    "fit": (
        "fit a regression to several owners' tables, without pooling their records",
        "a.csv b.csv c.csv --outcome y --predictors age,sex,ward --categorical ward",
    ),
    "describe": (
        "count and average the columns of several owners' tables, with small cells withheld",
        "a.csv b.csv c.csv --columns age,sex,ward --by died",
    ),
    "peer": (
        "run one peer of a cluster",
        "north rows.csv --rhs total --cluster cluster.toml --private",
    ),
    "init": (
        "write a cluster file and its certificates",
        "mesh north=north.example.org:7001 east=east.example.org:7001",
    ),
    "key": (
        "make an owner's own key and a request to certify it",
        "north --cluster cluster.toml",
    ),
    "sign": (
        "certify an owner's key with the cluster's authority",
        "north.csr --cluster mesh/cluster.toml",
    ),
    "split": (
        "write one file of rows for each peer",
        "A.csv b.csv --peers 4 --out rows",
    ),
    "status": (
        "show who is up, which links are up and what runs",
        "--cluster cluster.toml",
    ),
    "health": (
        "ask one peer's health check",
        "north --cluster cluster.toml",
    ),
    "result": (
        "wait for a job and gather its result",
        "--cluster cluster.toml --out x.csv",
    ),
    "cancel": (
        "end a job on every peer, also when its orchestrator has died",
        "--cluster cluster.toml",
    ),
    "inspect": (
        "show how a file is read",
        "table.csv --rhs total",
    ),
    "paper": (
        "compute the paper's three examples and draw its figures",
        "--out figures",
    ),
}

# The flags whose values may begin with a minus sign.
_SIGNED_FLAGS = ("--missing", "--lower", "--upper")


class _CommandParser(argparse.ArgumentParser):
    def parse_intermixed_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Read `--lower -inf` as `--lower=-inf`. argparse takes -inf, -1e3 or -9,-8 for a flag."""
        words: list[str] = []
        for word in args:
            if words and words[-1] in _SIGNED_FLAGS and not word.startswith("--"):
                words[-1] += f"={word}"
            else:
                words.append(word)
        return super().parse_intermixed_args(words, namespace)


def _example(name: str) -> str:
    return f"example:\n  rowmesh {name} {COMMANDS[name][1]}"


def parser_for(name: str) -> argparse.ArgumentParser:
    """The parser of one command. What it parses has the command's function as `run`."""
    folder = "study." if name in ("fit", "describe") else ""
    command = importlib.import_module(f"rowmesh.commands.{folder}{name}")
    parser = _CommandParser(
        prog=f"rowmesh {name}",
        description=COMMANDS[name][0],
        allow_abbrev=False,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    command.add_arguments(parser)
    parser.set_defaults(run=command.run)
    parser.epilog = f"{textwrap.fill(parser.epilog or '', 78)}\n\n{_example(name)}".lstrip()
    return parser


def _overview() -> argparse.ArgumentParser:
    from importlib.metadata import version

    parser = argparse.ArgumentParser(
        prog="rowmesh",
        description="Solve linear equations whose rows belong to different parties.",
        epilog=_example("solve"),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"rowmesh {version('rowmesh')}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, (summary, _) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _show_warning(
    message: Warning | str, category: type[Warning], *_: object, **__: object
) -> None:
    kind = "note" if category is InputWarning else category.__name__
    print(f"rowmesh: {kind}: {message}", file=sys.stderr)


def _dispatch(words: Sequence[str]) -> int:
    if not words or words[0] not in COMMANDS:
        _overview().parse_args(words)
        return 2
    args = parser_for(words[0]).parse_intermixed_args(words[1:])
    with warnings.catch_warnings(action="default", category=InputWarning):
        warnings.showwarning = _show_warning
        code: int = args.run(args)
    sys.stdout.flush()
    return code


def _discard_output() -> None:
    """Python would otherwise complain again, when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 when solved, 1 when a job ran but did not solve, and 2 on a refusal."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a column's name may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    if os.getpid() == 1:  # in a container: the kernel drops any signal that it has no handler for
        signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    try:
        return _dispatch(sys.argv[1:] if argv is None else argv)
    except InputError as error:
        print(f"rowmesh: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("rowmesh: error: this machine has too little memory for the job", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("rowmesh: cancelled", file=sys.stderr)
        return 1
    except BrokenPipeError:  # the reader has gone, as under `| head`
        _discard_output()
        return 1
    except OSError as error:  # such as a full disk under standard output
        print(f"rowmesh: error: {error}", file=sys.stderr)
        if error.filename is None:
            _discard_output()
        return 2
