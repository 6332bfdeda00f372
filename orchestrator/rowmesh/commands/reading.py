"""The options shared by every command that reads a user's files."""

import argparse
from typing import Any

from rowmesh.job.declarations import TextKeywords, declarations, name_list
from rowmesh.job.flags import add_flag
from rowmesh_peer.files import ReadOptions
from rowmesh_peer.files.common.model import ANSWERS

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "pipe": "|"}
_DECIMALS = {"point": ".", "comma": ","}


def _by_name_or_itself(marks: dict[str, str]) -> dict[str, Any]:
    """The argparse settings of a flag that takes a punctuation mark by its name or as itself."""
    names = {mark: name for name, mark in marks.items()}
    return {"type": lambda given: names.get(given, given), "choices": marks}


def _line_count(given: str) -> int:
    if not given.isdecimal():
        raise argparse.ArgumentTypeError("must be a number of lines, 0 or more")
    return int(given)


def add_read_arguments(
    parser: argparse.ArgumentParser, *, has_b: bool = True, has_gaps: bool = False
) -> None:
    """Add the flags for tables. Without `has_b`, those about b are parsed but not shown.

    Only a command whose tables may have gaps, as a fit's may, has --missing.
    """
    group = parser.add_argument_group("tables", "A table's layout is detected unless it is given.")
    rhs = "the column that holds b: its name, or its number from 1"
    group.add_argument("--rhs", metavar="COLUMN", help=rhs if has_b else argparse.SUPPRESS)
    group.add_argument("--header", choices=ANSWERS, help="whether the first row holds names")
    group.add_argument(
        "--comments", choices=ANSWERS, help="whether a line such as '# zinc,0,1' is a comment"
    )
    pair = "pair b and weights with A's rows whatever their labels" if has_b else argparse.SUPPRESS
    group.add_argument("--by-position", action="store_true", help=pair)
    parsing = {
        "delimiter": _by_name_or_itself(_DELIMITERS),
        "decimal": _by_name_or_itself(_DECIMALS),
        "skip": {"type": _line_count, "default": 0},
        "missing": {"type": name_list},
    }
    for option in declarations(TextKeywords):
        if has_gaps or option.name != "missing":
            add_flag(group, option, **parsing.get(option.name, {}))
    parser.set_defaults(missing=None)


def read_options(args: argparse.Namespace) -> ReadOptions:
    return ReadOptions(
        header=ANSWERS.get(args.header),
        index=ANSWERS.get(args.index, args.index),
        delimiter=_DELIMITERS.get(args.delimiter),
        decimal=_DECIMALS.get(args.decimal),
        encoding=args.encoding,
        skip=args.skip,
        comments=ANSWERS.get(args.comments),
        by_position=args.by_position,
        missing=args.missing,
    )
