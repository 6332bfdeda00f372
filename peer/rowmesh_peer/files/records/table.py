"""A table of records, column by column."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cache, partial
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals
from rowmesh_peer.files.common.names import listing, matching, quote
from rowmesh_peer.files.records import dates
from rowmesh_peer.limits import MAX_MAGNITUDE


class Kind(StrEnum):
    NUMBERS = "numbers"
    DATES = "dates"  # in days since 1970
    DURATIONS = "durations"  # in days
    TEXT = "text"


@dataclass(frozen=True)
class Fault:
    """Why a column cannot be used. Only `example` holds anything of its values."""

    problem: str
    advice: str
    example: str = ""
    categorical: bool = False  # naming the column as a category settles it

    def describe(self, name: str) -> str:
        example = f" ({self.example})" if self.example else ""
        return f"the column {quote(name)} {self.problem}{example}; {self.advice}"


class Note(NamedTuple):
    """The end of a sentence on how a column was read, and how many rows it tells of."""

    text: str
    rows: int


@dataclass(frozen=True, eq=False)
class Column:
    """NaN is a missing value. The values of text are places in `labels`."""

    kind: Kind
    values: Vector
    labels: tuple[str, ...] = ()
    fault: Fault | None = None
    category: "Column | None" = None  # the same cells as levels, where 042 is not 42
    declared: bool = False  # whether its source says that it is that category
    notes: tuple[Note, ...] = ()

    def levels(self, values: Vector) -> list[str]:
        """The names of these values as a category's levels."""
        if self.kind is Kind.TEXT:
            return [self.labels[int(place)] for place in values.tolist()]
        return list(
            map(dates.label if self.kind is Kind.DATES else numerals.label, values.tolist())
        )

    def remarks(self, name: str) -> list[str]:
        """Its fault and its notes, in words. They may quote its cells."""
        notes = (self.category if self.category and self.declared else self).notes
        faults = [self.fault.describe(name)] if self.fault else []
        return faults + [f"the column {quote(name)} {note.text}" for note in notes]

    def as_levels(self) -> tuple[list[str | None], Indices]:
        """The column as a category, in the form that `coded` takes."""
        column = self.category or self
        distinct, codes = np.unique(column.values, return_inverse=True)  # NaN comes last
        return [*column.levels(distinct[~np.isnan(distinct)]), None], codes


def coded(levels: Sequence[str | None], codes: Indices) -> Column:
    """The category whose row i is `levels[codes[i]]`. None and the code −1 are missing values."""
    places: dict[str, int] = {}
    values = [np.nan if each is None else places.setdefault(each, len(places)) for each in levels]
    return Column(Kind.TEXT, np.array([*values, np.nan])[codes], tuple(places))


def measured(values: Vector, kind: Kind = Kind.NUMBERS) -> Column:
    """A column of quantities, which must be within range."""
    beyond = np.flatnonzero(np.abs(values) > MAX_MAGNITUDE)
    if not beyond.size:
        return Column(kind, values)
    problem = f"has a value that is infinite or beyond {MAX_MAGNITUDE:g}"
    return Column(kind, values, (), Fault(problem, "correct it", f"record {beyond[0] + 1}"))


def unusable(rows: int, problem: str, advice: str = "leave it out") -> Column:
    return Column(Kind.NUMBERS, np.full(rows, np.nan), (), Fault(problem, advice))


class Table:
    """Columns are made when they are first used, so the others may hold anything.

    Those in `index` label the rows: they are not among `names`, but can be asked for. If it was
    stacked from several tables, `heights` has the number of rows of each.
    """

    def __init__(
        self,
        rows: int,
        columns: Iterable[tuple[str, Callable[[], Column]]],
        index: Collection[str] = (),
        heights: Sequence[int] = (),
    ) -> None:
        self.rows, self.heights = rows, heights or (rows,)
        self._makers: dict[str, Callable[[], Column]] = {}
        twice = partial(unusable, rows, "stands twice in the table", "rename one of them")
        for name, make in columns:
            name = normalize("NFC", name)  # macOS stores accents apart
            self._makers[name] = twice if name in self._makers else cache(make)
        self.names = tuple(name for name in self._makers if name not in index)

    def own_name(self, name: str) -> str:
        """How this table writes a column's name, which may differ in case or in its spaces."""
        if (found := matching(name, self._makers)) is None:
            raise InputError(f"there is no column {quote(name)}; there are {listing(self.names)}")
        return found

    def column(self, name: str) -> Column:
        return self._makers[self.own_name(name)]()

    def select(self, names: Sequence[str], change: Callable[[Column], Column]) -> "Table":
        """A table of changed columns, which no longer holds on to what this one was read from."""
        made = {self.own_name(name): change(self.column(name)) for name in names}
        columns = ((name, partial(made.__getitem__, name)) for name in made)
        return Table(self.rows, columns, heights=self.heights)


def _stacked_column(tables: Sequence[Table], name: str) -> Column:
    """Parts that hold different kinds of value can only be a category."""
    parts = [table.column(name) for table in tables]
    kinds = sorted({part.kind for part in parts if not np.isnan(part.values).all()})
    faults = [part.fault for part in parts if part.fault]
    declared = any(part.declared for part in parts)
    if len(kinds) > 1 and not declared:
        advice = "make them alike, or name it in --categorical if it is a category"
        problem = f"holds {' in some parts and '.join(kinds)} in others"
        faults.append(Fault(problem, advice, categorical=True))
    values = np.concatenate([np.zeros(0), *(part.values for part in parts)])
    column = Column(next(iter(kinds), Kind.NUMBERS), values, declared=declared)
    if (text := len(kinds) > 1 or Kind.TEXT in kinds) or any(part.category for part in parts):
        levels, codes = zip(*(part.as_levels() for part in parts), strict=True)
        starts = np.cumsum([0, *map(len, levels[:-1])])
        shifted = np.concatenate([each + start for each, start in zip(codes, starts, strict=True)])
        category = coded([level for each in levels for level in each], shifted)
        column = category if text else replace(column, category=category)
    fault = min(faults, key=lambda each: each.categorical, default=None)
    return replace(column, fault=fault, notes=tuple(n for part in parts for n in part.notes))


def stacked(tables: Sequence[Table], names: Sequence[str]) -> Table:
    """These columns of the tables, one table below another."""
    columns = ((name, partial(_stacked_column, tables, name)) for name in names)
    heights = [table.rows for table in tables]
    return Table(sum(heights), columns, heights=heights)
