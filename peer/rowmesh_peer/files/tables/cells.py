"""Rows of cells, and how text divides into them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals, text
from rowmesh_peer.files.common.model import Source

# The "delimiter" of a table with one column, since no line holds it.
WHOLE_LINE = "\n"

DELIMITER_NAMES = {";": "semicolons", "|": "pipes", "\t": "tabs", ",": "commas", " ": "spaces"}

# Enough of a line to tell which delimiter makes numbers of it.
_PROBE_CHARACTERS = 400

COMMENT_MARK = re.compile(r"\s*(?:[#%!]+|//|```)")
_SHEET_ERROR = re.compile(
    rf"\s*(({numerals.SHEET_ERROR})(\s*([,;\t]|$)|\s+[-+.\d])|#{{3,}}[,;\t]-?\d)"
)
REMARK = re.compile(r"(?<=\d)\s+[#%!] [^\"]*$")
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t]) *"(?:[^"]|"")*$')

Line = tuple[int, str]  # its number and its text


class Quoted(str):
    """A cell that the file marks as text."""


class Stored(str):
    """A spreadsheet's number, date or time: its `value`, and how Python spells that."""

    value: object


@dataclass(frozen=True)
class Row:
    """A row without its trailing empty cells. `span` counts those too."""

    number: int
    cells: list[str]
    span: int

    @classmethod
    def trimmed(cls, number: int, cells: list[str]) -> "Row":
        end = len(cells)
        while end and not cells[end - 1]:
            end -= 1
        # A lone "" is how pandas writes a missing value in a single column.
        if len(cells) == 1 and isinstance(cells[0], Quoted):
            end = 1
        return cls(number, cells[:end], len(cells))

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def is_marked(self) -> bool:
        """Whether the row starts as a comment does."""
        return is_comment(self.cells[0])


def is_comment(line: str) -> bool:
    return bool(COMMENT_MARK.match(line)) and not _SHEET_ERROR.match(line)


def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    mark = r"[ \t]" if delimiter == " " else re.escape(delimiter)
    padding = " *" if delimiter == "\t" else r"[ \t]*"
    after = "" if delimiter == " " else padding
    return re.compile(rf'(?:{padding}"((?:[^"]|"")*)"{after}|(.*?))({mark}+?|\Z)', re.DOTALL)


def split(line: str, delimiter: str) -> list[str]:
    """The line's cells, without padding. The csv module would not say which were quoted."""
    if '"' not in line:
        parts = re.split(r"[ \t]+", line.strip()) if delimiter == " " else line.split(delimiter)
        return [part.strip() for part in parts]
    cells: list[str] = []
    for match in _cell_pattern(delimiter).finditer(line):
        if match[1] is not None:
            cells.append(Quoted(match[1].replace('""', '"').replace("\n", " ").strip()))
        elif match[2].strip() or delimiter != " ":
            cells.append(match[2].strip())
        if not match[3]:
            break
    return cells


def filled_lines(content: str, start: int, number: int, label: str) -> Iterator[Line]:
    """The lines that are not blank. A quoted cell, such as a note, may join several into one."""
    lines = text.lines(content, start, number)
    for number, line, _ in lines:
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not is_comment(line):
            parts = [line]
            for _, following, _ in lines:
                parts.append(following)
                if following.count('"') % 2:
                    break
            else:
                raise InputError(
                    f"{label}, line {number}: a cell does not end; look for a stray quote"
                )
            line = "\n".join(parts)
        if line.strip(" \t,;"):
            yield number, line


def row_of(number: int, line: str, delimiter: str, source: Source) -> Row:
    if not source.records and line.lstrip()[:1] in "+-.0123456789":
        line = REMARK.sub("", line)
    return Row.trimmed(number, split(line, delimiter))


def rows_of(
    content: str, number: int, delimiter: str, source: Source, start: int = 0
) -> Iterator[Row]:
    """The rows of the lines from `number` on. Among records, comments are told by their width."""
    for line in filled_lines(content, start, number, source.label):
        kept = (source.records and not source.options.comments) or not is_comment(line[1])
        if kept and (row := row_of(*line, delimiter, source)).cells:
            yield row


def is_word(cell: str) -> bool:
    """Whether the cell could be a title or a row's label, rather than a mistyped number."""
    if numerals.is_value(cell):
        return False
    return cell[:1].isalpha() or bool(
        re.match(r"[#%!/]|\d{1,4}([-/.:])\d\d?\1\d|\d{4}-\d\d$|\d{4}Q", cell)
    )


def _fit(line: str, delimiter: str) -> int:
    """2 if the delimiter makes the line numbers, 1 if a label and numbers, and otherwise 0."""
    cells = split(line[:_PROBE_CHARACTERS], delimiter)
    if delimiter != WHOLE_LINE and len(cells) < 2:
        return 0
    first, *rest = cells[:-1] if len(line) > _PROBE_CHARACTERS and len(cells) > 1 else cells
    if not all(not cell or numerals.is_value(cell) for cell in rest[:8]):
        return 0
    if not first or numerals.is_value(first):
        return 2
    return int(any(rest) and (isinstance(first, Quoted) or is_word(first)))


def _evenness(lines: Sequence[str], delimiter: str) -> int:
    """How many of the lines the delimiter cuts into the most common number of cells."""
    rows = [Row.trimmed(0, split(line, delimiter)) for line in lines]
    if not any(len(row.filled) > 1 for row in rows):
        return 0  # a mark that only ends lines divides nothing
    ((span, count),) = Counter(row.span for row in rows if row.span > 1).most_common(1)
    return count + (rows[0].span == span - 1 > 1)  # R leaves one name out of its header


def find_delimiter(lines: Sequence[str], records: bool = False) -> str:
    """The delimiter that makes numbers of the most lines, or else that cuts the most lines evenly.

    Among `records`, whose words may hold any mark, evenness comes first. Ties go to the least
    common mark.
    """
    present = [mark for mark in DELIMITER_NAMES if any(mark in line.strip() for line in lines)]
    if "\t" in present and " " not in present:
        present.append(" ")
    fits = {mark: sum(_fit(line, mark) for line in lines) for mark in (*present, WHOLE_LINE)}
    if any(fits.values()) and not records:
        return max(fits, key=fits.__getitem__)
    even = {mark: count for mark in present if (count := _evenness(lines, mark))}
    return max(even, key=lambda mark: (even[mark], mark != " ", fits[mark]), default=WHOLE_LINE)
