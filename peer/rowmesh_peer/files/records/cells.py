"""What a column of cells holds: numbers, dates or the levels of a category.

Each distinct cell is read once. A cell is text, or a value whose type is known and kept.
"""

import numbers
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import compress
from math import inf, isnan, nan
from string import ascii_letters
from typing import Any

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.files.common import numerals
from rowmesh_peer.files.common.model import ReadOptions
from rowmesh_peer.files.common.names import quote, tidy
from rowmesh_peer.files.records import dates
from rowmesh_peer.files.records.table import Column, Fault, Kind, Note, coded, measured

# "None" and "-" are left out, since they are common levels. Stata and SAS write .a and .A.
_WORDS = r"? . NA N/A n/a #N/A <NA> NaN nan -nan NAN NaT null Null NULL (null) \N"
_MISSING = frozenset((*_WORDS.split(), *(f".{letter}" for letter in f"{ascii_letters}_")))
_NULLS = ("NoneType", "NAType", "NaTType", "MaskedConstant")
_TRUTH = {"true": 1.0, "false": 0.0}
# With more distinct numbers a column cannot be a category, so their spellings are not kept.
MOST_SPELLINGS = 5_000
# The answers to a multiple choice, in which 77, 88 and 90 to 99 may stand for "other".
_LIST = re.compile(r"(1?\d|20)(,([1-9]|1\d|20|77|88|9\d))+")
_PADDED = re.compile(f"\n{numerals.LEADING_ZERO.pattern}")
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*(\s[^\d\s]{1,8}|[a-zµ°][^\d\s]{1,7})")
# So many doses, such as 10 mg, may be a trial's arms. More are measurements.
_MOST_DOSES = 12
_WITH_SIGN = re.compile(r"[-+]?[$€£¥] ?[-+]?[\d.,]+|[-+]?[\d.,]+\s?[%$€£¥]")
_COMPLEX = re.compile(r"\(?[-+]?[\d.,]+(?:[\d.,eE]| ?[-+] ?)*[ij]\)?")
AS_CATEGORY = "name it in --categorical if it is a category"

# A cell's kind, which is None if it is missing; its value; and its name as a level.
_Reading = tuple[Kind | None, float, str]


@dataclass(frozen=True)
class Style:
    """How a table writes its cells."""

    options: ReadOptions
    decimal: str | None = "."  # the mark that the user gave, or that most numbers have
    delimiter: str = ""  # without one the source is typed, and text is text by its author's choice
    place: Callable[[int], str] = lambda row: f"record {row + 1}"

    @cached_property
    def missing_words(self) -> frozenset[str]:
        given = self.options.missing
        return (_MISSING if given is None else frozenset(map(tidy, given))) | {""}

    def is_missing(self, text: str) -> bool:
        error = self.options.missing is None and re.fullmatch(numerals.SHEET_ERROR, text)
        return text in self.missing_words or bool(error)

    def without_codes(self, values: Vector, kind: Kind = Kind.NUMBERS) -> Vector:
        """The values, with NaN for each that --missing lists, such as -99 or 1900-01-01."""
        words = self.options.missing or ()
        read = (dates.parse(w) if kind is Kind.DATES else numerals.parse(w) for w in words)
        codes = [code for code in read if code is not None]
        codes += map(numerals.single, list(codes))  # as Stata stores -99.9
        return np.where(np.isin(values, codes), nan, values) if codes else values


def is_list(text: str) -> bool:
    """Whether a cell such as 1,2 could list the answers to a multiple choice."""
    return bool(_LIST.fullmatch(text)) and len({*text.split(",")}) > text.count(",")


def _grouped(text: str) -> str:
    """With the Swiss mark in place of the spaces, which may group thousands, as in 5 000."""
    return text.replace(" ", "'")


def _read(cell: object, decimal: str, style: Style) -> _Reading:
    if isinstance(cell, str):
        return _read_text(cell, decimal, style)
    if type(cell).__name__ in _NULLS:
        return None, nan, ""
    if isinstance(cell, date | np.datetime64):
        days = dates.days_of(cell)
        return Kind.DATES, days, dates.label(days)
    if isinstance(cell, timedelta | np.timedelta64):
        days = float(np.timedelta64(cell) / dates.DAY)
        return Kind.DURATIONS, days, numerals.label(days)
    if isinstance(cell, numbers.Integral):  # it may have more digits than a float
        return Kind.NUMBERS, float(Decimal(int(cell))), str(int(cell))
    if isinstance(cell, numbers.Real | Decimal | np.bool_):
        return Kind.NUMBERS, float(cell), numerals.label(float(cell))
    return _read_text(str(cell), decimal, style)  # such as a time of day, or a pandas Period


def _read_text(text: str, decimal: str, style: Style) -> _Reading:
    if style.is_missing(text):
        return None, nan, text
    if (number := _TRUTH.get(text.lower())) is not None:
        return Kind.NUMBERS, number, numerals.label(number)
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return Kind.NUMBERS, inf, text
    if (number := numerals.parse(_grouped(text), decimal)) is None:
        days = dates.parse(text)
        return (Kind.TEXT, 0.0, text) if days is None else (Kind.DATES, days, text)
    # A level keeps its spelling, since 042 and 1E2 may be codes, but not its table's separators.
    if re.fullmatch(rf"[-+]?[0-9A-Za-z]*([{decimal}][-+0-9A-Za-z]*)?", text):
        return Kind.NUMBERS, number, text.replace(style.decimal or ".", ".")
    return Kind.NUMBERS, number, numerals.label(number)


def _keeps_spellings(values: Vector) -> bool:
    """Whether these distinct numbers are few enough for a category, or too long for a float."""
    return values.size <= MOST_SPELLINGS or bool(np.any(np.abs(values) >= 2**53))


def _plain_numbers(texts: Sequence[Any], codes: Indices, style: Style) -> Column | None:
    """What `interpret` would give, but quickly; or None unless all the numbers are plain."""
    joined, mark = "\n" + "\n".join(texts), style.decimal or "."
    foreign = {".": ",", ",": ".", None: ".,"}[style.decimal] + "_ \t"
    if not joined.isascii() or any(sign in joined for sign in foreign) or _PADDED.search(joined):
        return None
    if "," in joined and all(is_list(text) for text in texts if "," in text):
        return None
    missing = [text in style.missing_words for text in texts]
    written = [None if gap else t.replace(mark, ".") for t, gap in zip(texts, missing, strict=True)]
    try:
        values = np.array(written, float)
    except ValueError:
        return None
    if not np.array_equal(np.isnan(values), missing):
        return None
    values = style.without_codes(values)
    column = measured(np.append(values, nan)[codes])
    if not _keeps_spellings(values):
        return column
    if np.unique(values[values != 0], equal_nan=False).size < np.count_nonzero(values):
        return None  # a number has two spellings
    levels = [None if gap else t for t, gap in zip(written, np.isnan(values).tolist(), strict=True)]
    return replace(column, category=coded(levels, codes))


class _Cells:
    """Row i of a column holds `distinct[codes[i]]`, or nothing if its code is −1.

    `texts`, `kinds`, `values`, `labels` and `counts` have an entry for each distinct cell.
    """

    def __init__(self, distinct: Sequence[object], codes: Indices, style: Style) -> None:
        self.codes, self.style = codes, style
        cells = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
        self.texts = [cell if isinstance(cell, str) else "" for cell in cells]
        self.counts = np.bincount(codes + 1, minlength=len(cells) + 1)[1:]
        # The column's own numbers tell its decimal mark, and failing that the table's.
        marked = map(_grouped, self.texts)
        found, doubt = numerals.find_decimal(() if style.options.decimal else marked)
        self.doubt = None if style.decimal else doubt
        read = [_read(cell, found or style.decimal or ".", style) for cell in cells]
        self.values = np.array([value for _, value, _ in read])
        for kind in (Kind.NUMBERS, Kind.DATES):
            these = np.array([each is kind for each, _, _ in read], bool)
            self.values[these] = style.without_codes(self.values[these], kind)
        self.kinds = [None if isnan(v) else r[0] for r, v in zip(read, self.values, strict=True)]
        self.labels = [label for _, _, label in read]
        self.written = [text or label for text, label in zip(self.texts, self.labels, strict=True)]

    def count(self, flags: Sequence[object]) -> int:
        """How many rows hold one of the distinct cells that are flagged."""
        return int(self.counts[np.array(flags, bool)].sum())

    def fault(self, flags: Sequence[object], problem: str, advice: str) -> Fault:
        row = int(np.argmax(np.array([*flags, False], bool)[self.codes]))
        example = f"{self.style.place(row)} has {quote(self.written[self.codes[row]])}"
        return Fault(problem, f"{advice}, or {AS_CATEGORY}", example, categorical=True)

    def category(self, labels: Sequence[str]) -> Column:
        """The column with these names for its levels, and notes on words that were dropped."""
        given = [label if kind else None for label, kind in zip(labels, self.kinds, strict=True)]
        return replace(coded(given, self.codes), notes=tuple(self._dropped_words(given)))

    def _dropped_words(self, levels: Sequence[str | None]) -> Iterator[Note]:
        """NA is also Namibia, where the source is typed or the other levels look like it."""
        if self.style.options.missing is not None or all(k is not Kind.TEXT for k in self.kinds):
            return
        starts = {_shape(level) for level in levels if level}
        for text, level, rows in zip(self.texts, levels, self.counts.tolist(), strict=True):
            if level is None and text and (not self.style.delimiter or _shape(text) in starts):
                advice = "if it is a level, give --missing with only the words that are not"
                yield Note(f"has {quote(text)}, which is read as a missing value; {advice}", rows)

    def word_fault(self) -> Fault | None:
        """Why a column with cells of several kinds is probably not meant as a category."""
        filled = self.count(self.kinds)
        words = [kind not in (None, Kind.NUMBERS) for kind in self.kinds]
        if words == [bool(_COMPLEX.fullmatch(label)) for label in self.labels]:
            problem = "has complex numbers, and a regression's terms and t-tests are real"
            return self.fault(words, problem, "use `rowmesh solve --objective least-squares`")
        for usual in (Kind.NUMBERS, Kind.DATES, Kind.DURATIONS):
            if 2 * self.count(odd := [kind not in (None, usual) for kind in self.kinds]) <= filled:
                advice = "correct them, list those that mean a missing value in --missing"
                return self.fault(odd, f"has words among its {usual}", advice)
        measures = _WITH_UNIT if len(self.labels) > _MOST_DOSES else _WITH_SIGN
        for pattern, problem, advice in (
            (dates.UNCLEAR, "dates or times in an unclear form", "write them as 2024-12-31 23:59"),
            (_WITH_SIGN, "numbers with a currency or percent sign", "remove the signs"),
            (measures, "numbers with a unit", "remove the unit"),
        ):
            if 2 * self.count(alike := list(map(pattern.fullmatch, self.labels))) > filled:
                return self.fault(alike, f"has {problem}", advice)
        return None


def _shape(text: str) -> str:
    return re.sub("[a-z]", "a", re.sub("[A-Z]", "A", text[:2]))


def _numbers(cells: _Cells, column: Column) -> Column:
    """A column of numbers, with what their spellings add: they may be codes, or lists."""
    style, notes = cells.style, []
    texts = [text if kind else "" for text, kind in zip(cells.texts, cells.kinds, strict=True)]
    commas = ["," in text for text in texts]
    if cells.doubt:
        problem = "could have decimal marks or thousands separators"
        advice = "give --decimal point or --decimal comma"
        fault = cells.fault([_grouped(text) == cells.doubt for text in texts], problem, advice)
        return replace(column, category=cells.category(cells.written), fault=fault)
    if any(commas) and not style.options.decimal and all(map(is_list, compress(texts, commas))):
        problem, whole = "could hold lists or decimal commas", any(map(str.isdigit, texts))
        if style.decimal != "," or (whole and style.delimiter == ","):
            fault = cells.fault(commas, problem, "give --decimal comma")
            return replace(column, category=cells.category(cells.written), fault=fault)
        if whole:
            notes.append(Note(f"{problem}, and is read as numbers", cells.count(commas)))
    padded = [bool(numerals.LEADING_ZERO.match(text)) for text in texts]
    digits = [any(map(str.isdigit, text)) for text in texts]
    if rows := cells.count(padded if style.delimiter else digits):
        sign = "has leading zeros" if style.delimiter else "is stored as text"
        notes.append(Note(f"{sign}, and is read as numbers; {AS_CATEGORY}", rows))
    spellings = {(v, t.removesuffix(".0")) for v, t in zip(cells.values, texts, strict=True) if t}
    repeated = Counter(value for value, _ in spellings if value)
    if not notes and (rows := cells.count([repeated[value] > 1 for value in cells.values])):
        sign = "spells a number in two ways, as codes such as 250.1 and 250.10 do"
        notes.append(Note(f"{sign}, and is read as numbers; {AS_CATEGORY}", rows))
    spelled = any(padded) or _keeps_spellings(cells.values)
    category = cells.category(cells.labels) if spelled else None
    # Whoever stores 02139 as text means a code.
    declared = any(padded) and not style.delimiter
    return replace(column, category=category, declared=declared, notes=tuple(notes))


def interpret(
    distinct: Sequence[object], codes: Indices, style: Style, *, declared: bool = False
) -> Column:
    """The column whose row i holds `distinct[codes[i]]`. Its source may declare it a category."""
    if style.delimiter and (plain := _plain_numbers(distinct, codes, style)):
        return plain
    cells = _Cells(distinct, codes, style)
    kind, *others = set(filter(None, cells.kinds)) or {Kind.NUMBERS}
    if others or kind is Kind.TEXT:
        lists = all(t.isdigit() or is_list(t) for t in compress(cells.texts, cells.kinds))
        column = cells.category(cells.written if lists else cells.labels)
        numeric = [kind is Kind.NUMBERS for kind in cells.kinds]
        if declared or lists:
            return column
        if sum(numeric) > max(_MOST_DOSES, 4 * cells.kinds.count(Kind.TEXT)):
            advice = "list the words that mean a missing value in --missing to read the numbers"
            note = Note(f"is a category with many numbers; {advice}", cells.count(numeric))
            column = replace(column, notes=(*column.notes, note))
        return replace(column, fault=cells.word_fault())
    column = measured(np.append(cells.values, nan)[codes], kind)
    if declared:
        return replace(column, category=cells.category(cells.labels), declared=True)
    return _numbers(cells, column) if kind is Kind.NUMBERS else column
