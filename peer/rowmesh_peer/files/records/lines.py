"""Records in rows of written cells, from text or from a sheet.

Any cell may be a word, so a table is told from its titles by its width, not by its numbers.
"""

import contextlib
import csv
import inspect
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import InputError, errors_about
from rowmesh_peer.files.common import numerals, text
from rowmesh_peer.files.common.coerce import check_size
from rowmesh_peer.files.common.model import ReadOptions, Source
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.records.cells import MISSING, Written, interpret, marks_of
from rowmesh_peer.files.records.table import Column, Table
from rowmesh_peer.files.tables import cells

_SAMPLE_ROWS = 200
_CHUNK_CELLS = 1 << 18
_COMMENT = re.compile(r"\s*(#|%|!|//|```)")
_TOTALS = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?|all", re.IGNORECASE)
# What R and pandas call a column of row labels.
_LABEL_NAMES = re.compile(r"|Unnamed: \d+|rownames|row\.names")

Line = tuple[int, list[str]]


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _split(content: str, delimiter: str, skip: int, label: str) -> Iterator[Line]:
    """A quoted cell, such as a note, may run over several lines."""
    lines = islice((line for _, line, _ in text.lines(content)), min(skip, len(content)), None)
    if delimiter == " ":
        yield from ((n, cells.split(line.strip(), " ")) for n, line in enumerate(lines, skip + 1))
        return
    # The reader gives a row after its lines have run out only if a quote is still open.
    ended = (f"{line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    number = skip + 1
    try:
        for row in reader:
            if inspect.getgeneratorstate(ended) == inspect.GEN_CLOSED:
                raise csv.Error("the file ends inside it")
            yield number, row
            number = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{label}, line {number}: a cell does not end ({error}); look for a stray quote"
        ) from error


def _width(rows: Iterable[Sequence[str]]) -> tuple[int, int]:
    """The most common length of the rows with several cells, and how many have it."""
    lengths = Counter(len(row) for row in rows if len(row) > 1 and not _COMMENT.match(row[0]))
    return max(lengths.items(), key=lambda each: each[::-1], default=(1, 0))


def _delimiter(content: str, skip: int, label: str) -> str:
    """The mark that cuts the most lines into equally many cells. Ties go to the less common."""

    def evenness(mark: str) -> tuple[int, bool]:
        rows = []
        with contextlib.suppress(InputError):  # it is reported if this mark is chosen
            for _, row in islice(_split(content, mark, skip, label), _SAMPLE_ROWS):
                rows.append(row)
        width, count = _width(rows)
        # A mark that only ends lines divides nothing. R leaves one name out of its header.
        several = any(_filled(row) > 1 for row in rows)
        short = any(len(row) == width - 1 > 1 for row in rows[:1])
        return (count + short) * several, mark != " "

    return max(cells.DELIMITER_NAMES, key=evenness)


def _header(top: Sequence[Line], width: int, options: ReadOptions) -> tuple[list[str], int]:
    """The names, and how many rows of `top` come before the records."""
    most = max(_filled(row) for _, row in top)
    for place, (_, row) in enumerate(top):
        named = len(row) >= width - 1 and (2 * _filled(row) > most or most == 1)
        following = top[place + 1][1] if place + 1 < len(top) else []
        words = _filled(following) and not any(map(numerals.is_value, following))
        if not named or (_COMMENT.match(row[0]) and (len(row) != width or words)):
            continue
        if len(row) < width and words and len(following) == width:
            continue
        names = [" ".join(cell.split()) if "\n" in cell else cell.strip() for cell in row]
        bare = all(name in MISSING or numerals.is_number(name) for name in names)
        counted = names == [str(number) for number in range(len(names))]  # as pandas writes
        if options.header is False or (options.header is None and bare and not counted):
            return [f"x{number}" for number in range(1, width + 1)], place
        names[0] = names[0].removeprefix("# ")  # numpy.savetxt writes its header as a comment
        if len(names) < width:
            padded = all(not row[-1].strip() for _, row in top[place + 1 :])
            names.insert(len(names) if padded else 0, "")
        return names, place + 1
    return [], len(top)


def _usual_decimal(records: Sequence[Line], trust_points: bool) -> str | None:
    """The mark of the numbers that read one way only, if there are any."""
    marked = [cell.strip() for _, row in records for cell in row if "." in cell or "," in cell]
    votes = Counter(map(marks_of, marked))
    if votes["."] or votes[","]:
        return "." if votes["."] >= votes[","] else ","
    grouped = any("," in cell and marks_of(cell) for cell in marked)
    return "." if trust_points and not grouped else None


class _Collector:
    """One column's cells as they arrive. Plain numbers are parsed at once, and kept as such."""

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        self._places: dict[str, int] = {}
        self._parts: list[Vector | Indices] = [np.zeros(0)]

    def add(self, chunk: Sequence[str]) -> None:
        joined = "".join(chunk)
        if joined.isascii() and "_" not in joined and (self._decimal == "." or "." not in joined):
            plain = ["nan" if cell in MISSING else cell for cell in chunk]
            if self._decimal == ",":
                plain = [cell.replace(",", ".") for cell in plain]
            try:
                self._parts.append(np.array(plain, float))
                return
            except ValueError:
                pass
        places = self._places
        self._parts.append(np.array([places.setdefault(c, len(places)) for c in chunk], np.int64))

    def column(self, numbers: Indices, where: str, given: str | None, usual: str | None) -> Column:
        parts = [(part, part.dtype.kind == "f") for part in self._parts]
        written = Written(
            list(self._places),
            np.concatenate([np.full(p.size, -1) if plain else p for p, plain in parts]),
            np.concatenate([p if plain else np.full(p.size, np.nan) for p, plain in parts]),
            lambda row: f"{where} {numbers[row]}",
        )
        return interpret(written, given=given, usual=usual)


def _records(lines: Iterable[Line], names: Sequence[str], where: str) -> Iterator[Line]:
    width = len(names)
    least = max((place + 1 for place, name in enumerate(names) if name), default=width)
    for number, row in lines:
        if len(row) != width:
            if _COMMENT.match(row[0]):
                continue
            if len(row) < least or _filled(row[width:]):
                raise InputError(
                    f"{where} {number}: the row has {len(row)} cells, but the table has {width}; "
                    "it is ragged or cut off, or see --delimiter and --skip"
                )
            row = (row + [""] * width)[:width]
        elif row[0].startswith("# ") and _filled(row) == 1:
            continue
        yield number, row


def tabulate(lines: Iterable[Line], where: str, options: ReadOptions, trust_points: bool) -> Table:
    """`where`, such as "a.csv, line", is to be followed by a row's number."""
    label = where.rpartition(",")[0]
    rest = (line for line in lines if any(map(str.strip, line[1])))
    top = list(islice(rest, _SAMPLE_ROWS))
    names, start = _header(top, _width(row for _, row in top)[0], options) if top else ([], 0)
    if not names:
        raise InputError(f"{label} has no row of column names; see --delimiter and --skip")
    usual = options.decimal or _usual_decimal(top[start:], trust_points)
    collectors = [_Collector(usual) for _ in names]
    body: Iterator[Line] = chain(top[start:], rest)
    if options.comments:
        body = (line for line in body if not _COMMENT.match(line[1][0]))
    records, numbers = _records(body, names, where), [np.zeros(0, np.int64)]
    firsts: Counter[str] = Counter()
    count, last = 0, ""
    while chunk := list(islice(records, max(1, _CHUNK_CELLS // len(names)))):
        numbers.append(np.array([number for number, _ in chunk]))
        check_size(label, count := count + len(chunk), len(names))
        columns = zip(*(row for _, row in chunk), strict=True)
        for collector, column in zip(collectors, columns, strict=True):
            collector.add(column)
        firsts.update(row[0] for _, row in chunk if _TOTALS.fullmatch(row[0]))
        last = chunk[-1][1][0]
    every = np.concatenate(numbers)
    if firsts[last] == 1 and count > 2 and options.index is None:
        raise InputError(
            f"{where} {every[-1]}: the row {quote(last)} looks like a summary of the others; "
            "remove it, or give --index no to keep it"
        )
    makers = [partial(c.column, every, where, options.decimal, usual) for c in collectors]
    named = list(zip(names, makers, strict=True))[options.index is True :]
    labels = (options.index, *options.index.split(",")) if isinstance(options.index, str) else ()
    kept = (each for each in named if each[0] not in labels and not _LABEL_NAMES.fullmatch(each[0]))
    return Table(count, kept)


def read(source: Source) -> Table:
    decoded, options, label = text.decode(source), source.options, source.label
    content, skip, declared = decoded.content, options.skip, None
    if match := re.match(r'"?sep=([,;|\t])"?[,;\t]*\n', content):  # a line that Excel reads
        skip, declared = max(skip, 1), match[1]
    delimiter = options.delimiter or declared or _delimiter(content, skip, label)
    lines = _split(content, delimiter, skip, label)
    table = tabulate(lines, f"{label}, line", options, trust_points=delimiter != ";")
    return _checked_encoding(table, label) if decoded.guessed else table


def _checked_encoding(table: Table, label: str) -> Table:
    """Text that was read as Windows-1252 for want of better must look as if it were meant so."""

    def check(words: Iterable[str]) -> None:
        if not all(map(text.looks_western, words)):
            raise InputError(
                "the text is neither UTF-8 nor Windows-1252; "
                "give its code page, as in --encoding cp1251"
            )

    def column(name: str) -> Column:
        made = table.column(name)
        check(made.labels)
        return made

    with errors_about(label):
        check(table.names)
    return Table(table.rows, ((name, partial(column, name)) for name in table.names))
