"""rowmesh inspect: show how a file is read, as a matrix for solve and as records for fit."""

import argparse
import dataclasses
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rowmesh.commands.reading import add_read_arguments, read_options
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import Description, listing, printable
from rowmesh_peer.files.opening import File, opened
from rowmesh_peer.files.reading import description_of
from rowmesh_peer.files.records.sources import records_of
from rowmesh_peer.files.records.table import Column, Kind
from rowmesh_peer.owner.table.levels import places_in, pooled_levels

# The most columns of a matrix that are also shown as a fit would see them.
_MOST_COLUMNS = 100
_MOST_LEVELS = 12

_Facts = dict[str, Any]
_Found = TypeVar("_Found")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a file, or FILE:VARIABLE")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_read_arguments(parser, has_gaps=True)


def _column_facts(name: str, column: Column) -> _Facts:
    facts: _Facts = {"name": name, "kind": column.kind.value, "levels": None}
    notes = column.remarks(name)
    if column.kind is Kind.TEXT or column.declared:
        spellings, codes = column.as_levels()
        given = [each for each in spellings if each is not None]
        levels, alike = pooled_levels([given])
        counts = dict.fromkeys(levels, 0)
        for place, rows in zip(places_in(levels, given), np.bincount(codes), strict=False):
            counts[levels[place or 0]] += int(rows)
        facts |= {"kind": "category", "levels": counts}
        notes += [f"the column {listing([name])} {note}" for note in alike]
    missing = int(np.count_nonzero(np.isnan(column.values)))
    return facts | {"missing": missing, "usable": not column.fault, "notes": notes}


def _table_facts(file: File) -> _Facts:
    """What a fit would see."""
    records = records_of(file)
    table = records.table()
    labels = [f"the column {listing([name])} labels the rows" for name in records.index]
    return {
        "format": file.contents.format,
        "rows": table.rows,
        "columns": len(table.names),
        "names": table.names,
        "table": [_column_facts(name, table.column(name)) for name in table.names],
        "notes": [*records.notes, *labels, *records.notices],
    }


def _has_header(facts: _Facts) -> bool:
    return any(name != f"x{number}" for number, name in enumerate(facts["names"], 1))


def _is_for_fits(facts: _Facts) -> bool:
    """Whether a table that is no matrix holds records, rather than a matrix with a mistake."""
    sound = (column for column in facts["table"] if column["usable"] or column["missing"])
    return _has_header(facts) and any(c["kind"] != "numbers" or c["missing"] for c in sound)


def _matrix_lines(found: Description) -> Iterator[tuple[str, str]]:
    kind = ("sparse" if found.sparse else "dense") + ", complex" * (found.sum_imag is not None)
    yield "format", f"{found.format}, {kind}"
    if found.variable is not None:
        yield "variable", f"{printable(found.variable)}, of {listing(found.variables)}"
    yield from ((key, str(getattr(found, key))) for key in ("rows", "columns", "nonzeros"))
    yield "sum", repr(found.sum) + ("" if found.sum_imag is None else f"{found.sum_imag:+}j")
    yield "names", listing(found.names, 50) if found.names else "none"
    yield from (("note", note) for note in found.notes)


def _table_lines(facts: _Facts, told: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    yield "for fit", f"{facts['rows']} records in {facts['columns']} columns ({facts['format']})"
    for column in facts["table"]:
        line = f"{listing([column['name']])}: {column['kind']}, {column['missing']} missing"
        if levels := column["levels"]:
            shown = [f"{listing([level])} ({rows})" for level, rows in levels.items()]
            more = f" and {len(shown) - _MOST_LEVELS} more" * (len(shown) > _MOST_LEVELS)
            line += f"; levels {', '.join(shown[:_MOST_LEVELS])}{more}"
        yield "column", line
    notes = [*facts["notes"], *(note for column in facts["table"] for note in column["notes"])]
    yield from (("note", note) for note in notes if note not in told)


def _print(lines: Iterable[tuple[str, str]]) -> None:
    encoding, report = sys.stdout.encoding or "utf-8", "\n".join(f"{k:<10}{v}" for k, v in lines)
    print(report.encode(encoding, "backslashreplace").decode(encoding))


def _print_json(facts: _Facts) -> None:
    # The notes go with the messages, so that equal tables print equal objects.
    for note in facts.pop("notes"):
        print(f"rowmesh: {note}", file=sys.stderr)
    print(json.dumps(facts, allow_nan=False))


def _attempt(read: Callable[[], _Found]) -> _Found | InputError:
    try:
        return read()
    except InputError as refusal:
        return refusal


def _show_matrix(found: Description, table: _Facts | InputError | None, as_json: bool) -> None:
    if as_json:
        facts = dataclasses.asdict(found)
        if found.sum_imag is None:
            del facts["sum_imag"]
        _print_json(facts)
        return
    _print(_matrix_lines(found))
    if isinstance(table, dict):
        _print(_table_lines(table, found.notes))


def _show_table(facts: _Facts | InputError, refusal: InputError | None, as_json: bool) -> None:
    """Show what a fit would see of a table. `refusal` is why solve does not read it."""
    if isinstance(facts, InputError):
        if refusal is None or str(facts) == str(refusal):
            raise facts
        raise InputError(f"{refusal}\n  and for a fit: {facts}")
    if refusal and not _is_for_fits(facts):
        if _has_header(facts) and not as_json:
            _print(_table_lines(facts, ()))
        raise refusal
    if as_json:
        _print_json(facts)
    else:
        _print(_table_lines(facts, ()))
        if refusal:
            _print([("for solve", f"refused: {refusal}")])


def run(args: argparse.Namespace) -> int:
    # The file is opened once for both readings, since it may be a pipe.
    with opened(args.file, options := read_options(args)) as file:
        matrix, table = None, None
        if options.missing is None:
            matrix = _attempt(lambda: description_of(file, args.rhs))
        if isinstance(matrix, Description):
            narrow = file.contents.tables and 0 < len(matrix.names or ()) <= _MOST_COLUMNS
            if narrow and args.rhs is None and not args.json:
                table = _attempt(lambda: _table_facts(file))
            show = partial(_show_matrix, matrix, table)
        elif matrix and args.rhs is not None:
            raise matrix
        else:
            show = partial(_show_table, _attempt(lambda: _table_facts(file)), matrix)
    show(args.json)  # outside the block, in which an OSError is blamed on the file
    return 0
