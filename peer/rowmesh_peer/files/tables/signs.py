"""The signs from which `layout` judges a table: what its rows and columns of cells look like."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, takewhile

from rowmesh_peer.files.common.numerals import is_missing, is_number, is_value
from rowmesh_peer.files.tables.cells import Quoted, Row, is_word

# A number, perhaps with a unit or a sign such as <; a date; or a truth value.
_MEASUREMENT = re.compile(r"\W*\d[\d.,]*\s*\S{0,4}|\d+[-/.:]\d.*|(?i:true|false)")
# Three words, a colon, or the mark of a footnote.
_PROSE = re.compile(r"\s\S+\s|:(\s|$)|^[*†(©]")


def is_text(row: Row) -> bool:
    """No numbers, and more than missing values. A column may still be called Na or None."""
    if any(is_value(cell) and not is_missing(cell) for cell in row.cells):
        return False
    if len(filled := row.filled) == 1:
        if len(row.cells) == 1 and re.fullmatch(r"[a-z.]+ [-+]?\d+[.,]\d+", filled[0]):
            return False  # a number with a remark, such as "about 1.5"
        prose = is_word(filled[0]) or re.search(r"^\D*$|[^\W\d]{2}", filled[0])
        return bool(prose) and not is_missing(filled[0])
    return not all(map(is_missing, filled[1:]))


def could_number_rows(cells: Sequence[str]) -> bool:
    """Distinct whole numbers, as the index of a filtered or shuffled DataFrame has."""
    return len(set(cells)) == len(cells) and all(re.fullmatch(r"[0-9]{1,7}", c) for c in cells)


def is_rising(cells: Sequence[str]) -> bool:
    whole = all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in cells)
    return whole and all(int(left) < int(right) for left, right in pairwise(cells))


def all_fractional(rows: Sequence[Row], skip: int = 0) -> bool:
    """Whether the numbers are all spelled as floats, so that a bare integer stands out."""
    cells = [cell for row in rows for cell in row.cells[skip : skip + 20]]
    return bool(cells) and all(re.search(r"[.,eE]", cell) for cell in cells)


def quoted_numbers(cells: Sequence[str]) -> bool:
    """Quotes that are there by choice, not because the cell holds a comma."""
    return all(isinstance(cell, Quoted) and "," not in cell for cell in cells)


def quoted_apart(cells: Sequence[str], rows: Sequence[Row]) -> bool:
    """Whether quotes set these cells apart from the numbers of the rows, as names or labels."""
    bare = (c for row in rows for c in row.cells[1:20] if c and not isinstance(c, Quoted))
    return quoted_numbers(cells) and not all(map(is_missing, bare))  # R never quotes NA


def empty_margin(rows: Sequence[Row]) -> int:
    """The empty columns to the left of the table. A title may stand in them."""
    table = (row for row in rows if len(row.filled) > 1 or not is_text(row))
    starts = (next((i for i, cell in enumerate(row.cells) if cell), 0) for row in table)
    return min(starts, default=0)


def usual_width(rows: Sequence[Row]) -> int:
    """The length of the rows that hold most of the numbers."""
    cells: Counter[int] = Counter()
    for row in rows:
        if not is_text(row):
            cells[len(row.cells)] += len(row.cells)
    return max(cells, key=lambda width: (cells[width], width), default=0)


def preamble_length(rows: Sequence[Row], width: int) -> int:
    """How many rows come before the numbers: titles, details such as "Run,4", and the header."""
    worded = next(
        (i for i, row in enumerate(rows) if not (is_text(row) or is_word(row.cells[0]))), len(rows)
    )
    if 0 < worded < len(rows) and is_text(last := rows[worded - 1]) and len(last.cells) == width:
        return worded
    length = next(
        (i for i in range(worded) if len(rows[i].cells) == width and not is_text(rows[i])), worded
    )
    if length < worded:
        # The rows have labels, so a label and too few numbers is a damaged row, not a detail.
        while length and not is_text(rows[length - 1]):
            length -= 1
    return length


def describes(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row holds names, questions or units: words above the numbers of the rows below.

    Each cell that looks like those in its column counts against that, and a number rules it out.
    """
    votes = 0
    for column, cell in enumerate(row.cells[:50]):
        cells = (each for other in below[:30] for each in other.cells[column : column + 1])
        given = [each for each in cells if each and not is_missing(each)]
        numbers = sum(is_value(each) or bool(_MEASUREMENT.fullmatch(each)) for each in given)
        if numbers and is_number(cell):
            return False
        if cell in ("-", "–", "—"):  # the unit of what has none
            votes += numbers > 0
        elif not cell or is_missing(cell):
            continue
        elif cell in given[1:] or is_value(cell) or _MEASUREMENT.fullmatch(cell):
            votes -= 1
        elif numbers and 2 * numbers >= len(given):
            votes += 1
    return votes > 0


def footnotes(tail: Sequence[Row]) -> list[Row]:
    """The notes below a table, among its last rows: text at its left edge, and not in its shape."""
    spans = Counter(row.span for row in tail if not is_text(row))
    span = max(spans, key=spans.__getitem__, default=1)
    labels = {row.cells[0] for row in tail if row.span == span and not is_text(row)}
    margin = empty_margin([row for row in tail if len(row.filled) > 1])

    def may_be_note(row: Row) -> bool:
        first, *others = row.filled or [""]
        if span == 1 or first in labels or is_value(first) or not any(row.cells[: margin + 1]):
            return False
        # The commas of a note cut it into cells, as in "Source: the registry, 2024".
        headed = ": " in f"{first} " and not any(":" in label for label in labels)
        if any(map(is_value, others)):
            return headed and row.span != span
        return headed or not others or row.span != span

    start = len(tail) - len(list(takewhile(may_be_note, reversed(tail))))
    # The first note must also stand out from a row that lacks its values, or was cut off.
    for place in range(max(start, 1), len(tail)):
        above, row = tail[place - 1], tail[place]
        first = "".join(row.filled[:1])
        prose = _PROSE.search(first) or (is_word(first) and all(map(is_value, labels)))
        if row.number > above.number + 1 or (prose and is_text(row)) or ": " in f"{first} ":
            return list(tail[place:])
    return []
