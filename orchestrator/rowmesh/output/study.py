"""The files of a fit or of a cohort's table."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from pathlib import Path

from rowmesh.job.describe_result import Cell, DescribeResult
from rowmesh.job.fit_result import FitResult, columns_of
from rowmesh.job.options import Options
from rowmesh.output.fit import draw_fit
from rowmesh_peer.errors import InputError, Option
from rowmesh_peer.files import atomic_write, check_writable, printable
from rowmesh_peer.files.output import text_cell


def check_table(path: str) -> None:
    if Path(path).suffix.lower() not in (".csv", ".json"):
        raise InputError(f"cannot write {printable(path)}: the name must end in .csv or .json")
    check_writable(path)


def write_study(options: Options, result: FitResult | DescribeResult) -> None:
    """A job that did not solve has no figures, and leaves the files as they are."""
    has_figures = result.coef is not None if isinstance(result, FitResult) else bool(result.cells)
    if has_figures and options.out is not None:
        _write_table(options.out, result)
    # Only `rowmesh result` learns the kind of its job this late.
    if isinstance(result, DescribeResult) and options.plot is not None:
        raise InputError(Option("plot"), " has nothing to draw for a cohort's table")
    if isinstance(result, FitResult) and has_figures and options.plot is not None:
        draw_fit(options.plot, result)
    if options.residuals is not None:
        kind = "a fit" if isinstance(result, FitResult) else "a cohort's table"
        raise InputError(Option("residuals"), f" is for a solve, and this job was {kind}")


def _csv(heading: Iterable[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    def cell(value: str | float | None) -> str:
        if isinstance(value, str):
            return text_cell(value)
        return "" if value is None or math.isnan(value) else repr(value)

    return "".join(",".join(row) + "\n" for row in (heading, *(map(cell, row) for row in rows)))


def _write_table(path: str, result: FitResult | DescribeResult) -> None:
    check_table(path)
    if Path(path).suffix.lower() == ".json":
        text = json.dumps(result.to_dict(), allow_nan=False) + "\n"
    elif isinstance(result, DescribeResult):
        text = _csv((each.name for each in fields(Cell)), map(astuple, result.cells))
    else:
        columns = {name: values.tolist() for name, values in columns_of(result).items()}
        text = _csv(("term", *columns), zip(result.terms, *columns.values(), strict=True))
    with atomic_write(path) as file:
        # Without a byte-order mark, Excel reads UTF-8 in the local code page.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
