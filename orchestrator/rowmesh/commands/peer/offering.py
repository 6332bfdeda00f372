"""`rowmesh peer --table`: the table that an owner offers to fits, and its rules."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from rowmesh.commands.reading import read_options
from rowmesh.job.declarations import name_list
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.records.sources import as_table
from rowmesh_peer.owner.table.offer import Offer
from rowmesh_peer.owner.table.plan import Plan
from rowmesh_peer.owner.table.rules import ALLOWANCES, CAUTIOUS, NEEDING_A_LEAST_DIFFERENCE

_RULES = (
    "allow_columns",
    "min_rows",
    "min_level_rows",
    "pooled_levels",
    "min_difference",
    "plan",
    "allow",
)


def _count(given: str) -> int:
    if not given.isdecimal() or not 1 <= int(given) < 1 << 32:
        raise argparse.ArgumentTypeError("must be a number of rows, 1 or more")
    return int(given)


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a table for `rowmesh fit`, and its rules").add_argument
    add("--table", metavar="FILE", help="offer this table to fits, in place of A and b")
    add("--allow-columns", metavar="A,B", help="the only columns that may be used (default: all)")
    rows = f"the fewest of its rows that a fit may use (default: {CAUTIOUS.min_rows})"
    add("--min-rows", type=_count, metavar="N", help=rows)
    level = f"the fewest of its rows in a category's level (default: {CAUTIOUS.min_level_rows})"
    add("--min-level-rows", type=_count, metavar="N", help=level)
    pooled = "count a level's rows over all owners together, and not here alone"
    add("--pooled-levels", action="store_true", default=None, help=pooled)
    apart = "the fewest of its rows by which any fits and folds may differ; needs --state"
    add("--min-difference", type=_count, metavar="N", help=apart)
    add("--plan", type=Path, metavar="FILE", help="run only the models that this TOML file lists")
    more = f"take part in more than linear models of whole columns: {', '.join(ALLOWANCES)}"
    add("--allow", type=name_list, action="extend", metavar="A,B", help=more)


def _allowed(args: argparse.Namespace) -> frozenset[str]:
    for word in args.allow or ():
        if word not in ALLOWANCES:
            raise InputError(f"--allow takes {', '.join(ALLOWANCES)}, and not {quote(word)}")
        if word in NEEDING_A_LEAST_DIFFERENCE and (args.min_difference or 1) == 1 and not args.plan:
            raise InputError(
                f"--allow {word} needs --min-difference or --plan: without one, an analyst could "
                "subtract two results and be left with a single record"
            )
    return frozenset(args.allow or ())


def offer_reader(args: argparse.Namespace) -> Callable[[], Offer] | None:
    """What reads the table of --table, each time under the rules and plan that are given now."""
    if args.table is None:
        for rule in (rule for rule in _RULES if getattr(args, rule) is not None):
            raise InputError(f"--{rule.replace('_', '-')} is a rule for --table, and none is given")
        if args.missing is not None:
            raise InputError("--missing is for --table: the rows of A and b have no missing values")
        return None
    if args.A is not None:
        raise InputError("give either --table or the files of A and b, not both")
    if args.rhs is not None:
        raise InputError("--rhs is not for --table: each fit names its own --outcome")
    if (args.min_difference or 1) > 1 and args.state is None:
        raise InputError("--min-difference needs --state, where it remembers the earlier fits")
    plan = None if args.plan is None else Plan.load(args.plan)
    rules = replace(
        CAUTIOUS,
        columns=None if args.allow_columns is None else name_list(args.allow_columns),
        min_rows=args.min_rows or CAUTIOUS.min_rows,
        min_level_rows=args.min_level_rows or CAUTIOUS.min_level_rows,
        pooled_levels=bool(args.pooled_levels),
        min_difference=args.min_difference or 1,
        allowed=_allowed(args),
    )
    return lambda: Offer(as_table(args.table, read_options(args)), rules, plan)
