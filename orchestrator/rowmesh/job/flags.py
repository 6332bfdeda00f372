"""The options as a command's flags."""

import argparse
from collections.abc import Iterable
from itertools import groupby
from typing import Any, get_args

from rowmesh.job.declarations import Declaration, Group, SolveKeywords, declarations, name_list
from rowmesh_peer.errors import Option


def add_flag(parser: argparse._ActionsContainer, option: Declaration, **overrides: Any) -> None:
    """Add an option's flag. Unless given, it parses as None, which stands for the default."""
    spec, types = option.spec, get_args(option.annotation)
    settings: dict[str, Any] = {"help": spec.description.replace("%", "%%")}
    if types == (bool, type(None)):
        settings |= {"action": "store_true"}
    else:
        number = types[0] if types in ((int, type(None)), (float, type(None))) else None
        settings |= {"type": number, "metavar": spec.metavar, "choices": spec.choices}
    if spec.repeats:
        settings |= {"action": "extend", "type": name_list}
    parser.add_argument(Option(option.name).flag, **settings | overrides)


def add_solve_flags(parser: argparse.ArgumentParser, *names: str) -> None:
    """Add the flags of these options of a solve to another command."""
    for option in declarations(SolveKeywords):
        if option.name in names:
            add_flag(parser, option)


def add_flags(parser: argparse.ArgumentParser, options: Iterable[Declaration]) -> None:
    """Add each option's flag under its heading. The flags for output begin with `--json`."""
    for group, members in groupby(options, lambda option: option.spec.group):
        section = parser.add_argument_group(group.value)
        if group is Group.OUTPUT:
            section.add_argument(
                "--json", action="store_true", help="print the result as one JSON object"
            )
        for option in members:
            add_flag(section, option)
