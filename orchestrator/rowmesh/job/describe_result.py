"""A cohort's table, as the user gets it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields
from typing import Any

import numpy as np

from rowmesh.job.result import PeerSummary, Result, aligned, plain, public_fields, rows_line
from rowmesh.job.study.reporting import study_notes
from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import InputError, require
from rowmesh_peer.files import listing, printable
from rowmesh_peer.files.records import dates
from rowmesh_peer.protocol.model.coding import Role, Variable
from rowmesh_peer.protocol.model.cohort import Cells, Cohort

# The name of all the levels together that are too rare for any owner to name.
UNNAMED = "(rare levels)"
_WITHHELD = "*"


@dataclass(frozen=True)
class Cell:
    """The figures for one column, or one of its levels, in all rows or in one group.

    Without a column, it counts the rows. A figure is None if it is withheld, or does not apply.
    """

    column: str | None
    level: str | None
    group: str | None
    count: int | None
    missing: int | None = None
    mean: float | None = None
    sd: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DescribeResult:
    """The fields of `rowmesh describe --json`."""

    version: int = 1
    status: str
    message: str
    notes: list[str]
    where: str | None
    by: str | None
    rows: int
    dropped: int
    min_level_rows: int
    cells: list[Cell]
    sums: int
    bytes: int
    seconds: float
    peers: list[PeerSummary]
    _roles: dict[str, Role]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists and numbers, ready for `json.dump`."""
        return public_fields(self)

    def to_frame(self) -> Any:
        """The cells as a pandas DataFrame, with a row for each."""
        pandas = require("pandas", "formula", "to_frame()")
        if not self.cells:
            raise InputError(f"this table has no cells: {self.message}")
        frame = pandas.DataFrame(map(astuple, self.cells), columns=[f.name for f in fields(Cell)])
        return frame.astype({"count": "Int64", "missing": "Int64", "mean": float, "sd": float})

    def summary(self) -> str:
        """The table, as the command prints it."""
        facts = {"status": self.status, "where": self.where, "by": self.by}
        facts["rows"] = rows_line(self.rows, self.dropped, len(self.peers))
        head = [f"{label:<10} {printable(text)}" for label, text in facts.items() if text]
        parts = head, aligned(self._lines()), self.notes
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def __repr__(self) -> str:
        return self.summary()

    def _lines(self) -> Iterator[Sequence[str]]:
        totals: list[Cell] = []
        for (column, level), alike in itertools.groupby(self.cells, lambda c: (c.column, c.level)):
            cells = list(alike)
            if column is None:
                yield "", *(cell.group or "all" for cell in cells)
                yield "rows", *(_count(cell.count) for cell in cells)
            elif level is not None:
                yield f"  {level}", *map(_share, cells, totals)
            else:
                totals, role = cells, self._roles[column]
                if role in (Role.BINARY, Role.CATEGORY, Role.LABELS):
                    yield f"{column}, count", *(_count(cell.count) for cell in cells)
                else:
                    yield f"{column}, mean (sd)", *(_mean(cell, role) for cell in cells)
                if cells[0].missing:
                    yield "  (missing)", *(_count(cell.missing) for cell in cells)


def _count(count: int | None) -> str:
    return _WITHHELD if count is None else f"{count:,}"


def _share(cell: Cell, total: Cell) -> str:
    if cell.count is None or not total.count:
        return _count(cell.count)
    return f"{cell.count:,} ({cell.count / total.count:.1%})"


def _mean(cell: Cell, role: Role) -> str:
    if cell.mean is None:
        return "" if cell.count == 0 else _WITHHELD
    # Down to the third digit of the standard deviation.
    decimals = 2 - math.floor(math.log10(cell.sd or abs(cell.mean) or 1.0))
    form = f",.{max(decimals, 0)}f" if -12 < decimals < 9 else ".4g"
    mean = dates.label(round(cell.mean)) if role is Role.DATES else f"{cell.mean:{form}}"
    return mean if cell.sd is None else f"{mean} ({cell.sd:{form}})"


def _cells(cohort: Cohort, figures: Cells) -> Iterator[Cell]:
    """The cells in the order of the printed table, with all rows before the groups."""
    counts, groups = figures.counts, {cohort.strata: ""}
    if cohort.by:
        groups |= {i: name for i, name in enumerate((*cohort.by.levels, UNNAMED)) if counts[0, i]}

    def line(column: str | None, level: str | None, *values: Vector) -> Iterator[Cell]:
        for place, group in groups.items():
            known = plain([each[place].item() for each in values])
            whole = [None if each is None else round(each) for each in known[:2]]
            yield Cell(column, level, group or None, *whole, *known[2:])

    yield from line(None, None, counts[0])
    averages = dict(
        zip(cohort.averaged, zip(figures.means, figures.deviations, strict=True), strict=True)
    )
    for place, (variable, (first, *others)) in enumerate(
        zip(cohort.variables, cohort.lines, strict=True)
    ):
        given, moments = counts[first], averages.get(place, ())
        if variable.role is Role.BINARY:
            with np.errstate(all="ignore"):
                share = counts[others[1]] / given
                moments = share, np.sqrt(share * (1 - share) * given / (given - 1))
        yield from line(variable.name, None, given, counts[0] - given, *moments)
        for level, row in zip(_level_names(variable), counts[others], strict=False):
            if given[-1] and (level != UNNAMED or row[-1]):
                yield from line(variable.name, level, row)


def _level_names(variable: Variable) -> Sequence[str]:
    return ("0", "1") if variable.role is Role.BINARY else (*variable.levels, UNNAMED)


def describe_result(
    result: Result, cohort: Cohort, figures: Cells | None, labels: Sequence[str]
) -> DescribeResult:
    """Restate the result of a job as a cohort's table. `labels` names each peer's table."""
    notes = list(study_notes(cohort, cohort.all_variables, result, labels))
    cells = [] if figures is None else list(_cells(cohort, figures))
    roles = {each.name: each.role for each in cohort.variables}
    if cells and (names := [name for name, role in roles.items() if role is Role.LABELS]):
        notes.append(f"Nearly every row has its own level of {listing(names)}, so none is listed.")
    averaged = {cohort.variables[place].name for place in cohort.averaged}
    if any(c.count is None or (c.count and c.column in averaged and c.mean is None) for c in cells):
        notes.append(
            f"A figure is withheld ({_WITHHELD}) if it rests on fewer than {cohort.min_level_rows} "
            "values, or on too few of one owner's. So are others, which would give it back."
        )
    notes = list(map(printable, notes))
    return DescribeResult(
        status=result.status,
        message=" ".join([result.message, *notes]),
        notes=notes,
        where=str(cohort.where) if cohort.where else None,
        by=cohort.by.name if cohort.by else None,
        rows=cohort.rows,
        dropped=cohort.dropped,
        min_level_rows=cohort.min_level_rows,
        cells=cells,
        sums=result.sums,
        bytes=result.bytes,
        seconds=result.seconds,
        peers=result.peers,
        _roles=roles,
    )
