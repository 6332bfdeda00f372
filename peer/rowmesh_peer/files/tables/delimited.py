"""Tables in text files: CSV and its relatives."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals, text
from rowmesh_peer.files.common.model import Contents, Source
from rowmesh_peer.files.common.names import counts, quote
from rowmesh_peer.files.tables import cells, signs
from rowmesh_peer.files.tables.cells import COMMENT_MARK, WHOLE_LINE, Line, Row, is_comment, rows_of
from rowmesh_peer.files.tables.comments import with_marked_rows
from rowmesh_peer.files.tables.conversion import contents_of
from rowmesh_peer.files.tables.layout import Grid, Layout, Sample, detect

# The layout is judged from this many lines, or from fewer if they are long.
_SAMPLE_LINES, _LEAST_SAMPLE_LINES, _SAMPLE_CHARACTERS = 300, 20, 1 << 18
# Notes below the table are looked for in its last characters.
_TAIL_CHARACTERS = 1 << 14

_ONE_COMMA = re.compile(r"\s*([-+−]?[0-9]+),([0-9]+(?:[eEdD][-+]?[0-9]+)?)\s*")


def _top(content: str, source: Source) -> tuple[list[Line], Line | None, str | None]:
    """The first lines, the last comment above them, and the delimiter named for Excel, if any."""
    top: list[Line] = []
    comment, declared, size, first = None, None, 0, source.options.skip + 1
    start = text.offset(content, first)
    for number, line in cells.filled_lines(content, start, first, source.label):
        if not top and (match := re.fullmatch(r'"?sep=([,;|\t])"?[,;\t]*', line)):
            declared = match[1]
        elif is_comment(line) and not source.records:
            comment = comment if top else (number, COMMENT_MARK.sub("", line, count=1))
        else:
            top.append((number, line))
            size += len(line)
        if len(top) >= (_LEAST_SAMPLE_LINES if size > _SAMPLE_CHARACTERS else _SAMPLE_LINES):
            break
    return top, comment, declared


def _footnotes(content: str, delimiter: str, source: Source) -> list[Row]:
    cut = content.find("\n", -_TAIL_CHARACTERS) + 1 if len(content) > _TAIL_CHARACTERS else 0
    tail = list(enumerate(content[cut:].split("\n"), 1))[0 if cut else source.options.skip :]
    # A line with an odd number of quotes may be the end of a cell that began above it.
    last = list(takewhile(lambda line: line[1].count('"') % 2 == 0, reversed(tail[-100:])))
    rows = (row for number, line in last[::-1] for row in rows_of(line, number, delimiter, source))
    notes = signs.footnotes([row for row in rows if not row.is_marked])
    above = content.count("\n", 0, cut) if notes else 0
    return [replace(row, number=above + row.number) for row in notes]


def _is_one_column(top: Sequence[Line], source: Source) -> bool | None:
    """Lines such as 12,5 are one column with decimal commas, or two columns of integers.

    None means that the lines are not of this kind.
    """
    body = [line for line in top if re.match(r"\s*[+\-−]?\d", line[1])]
    pairs = [match for _, line in body if (match := _ONE_COMMA.fullmatch(line))]
    if not pairs or any(numerals.parse(line.strip(), ",") is None for _, line in body):
        return None
    if source.options.decimal is not None:
        grouped = source.vector and all(len(match[2]) == 3 for match in pairs)
        return source.options.decimal == "," or grouped
    above = [line for number, line in top if number < body[0][0]]
    if above and "," in above[-1]:
        return False
    if any(re.fullmatch(r"[-−]0,\d+|.*,0\d+", match[0].strip()) for match in pairs):
        return True
    if source.vector and len(body) == 1 and source.length in (1, 2):
        return source.length == 1
    mixed = len(pairs) < len(body)
    counter = not mixed and counts([match[1] for match in pairs], 0, 1)
    if (source.vector and len(body) > 1 and not counter) or (mixed and above):
        return True
    if source.vector or above or mixed or any(len(match[2]) > 3 for match in pairs):
        number, line = next(line for line in body if "," in line[1])
        raise InputError(
            f"{source.label}, line {number}: {quote(line)} could be one number or two; "
            "give --decimal comma or --delimiter comma"
        )
    return False


def _delimiter(top: list[Line], source: Source) -> str:
    # Semicolons that only end lines say nothing of what divides them.
    bare = [(number, line.rstrip("; ")) for number, line in top]
    ended = bare != [(number, line.rstrip(" ")) for number, line in top]
    if ended and not any(";" in line for _, line in bare):
        found = _delimiter(bare, source)
        return ";" if found == WHOLE_LINE else found
    lines = [line for _, line in top[:60] + top[-20:]]
    if source.records:
        return cells.find_delimiter([line for line in lines if not is_comment(line)] or lines, True)
    found = cells.find_delimiter([cells.REMARK.sub("", line[:1000]) for line in lines])
    if found in (",", WHOLE_LINE) and (single := _is_one_column(top, source)) is not None:
        return WHOLE_LINE if single else ","
    return found


def _detect(content: str, source: Source) -> tuple[str, Layout]:
    top, comment, declared = _top(content, source)
    delimiter = source.options.delimiter or declared or _delimiter(top, source)
    notes = _footnotes(content, delimiter, source)
    above = (line for line in top if not notes or line[0] < notes[0].number)
    rows = [row for line in above if (row := cells.row_of(*line, delimiter, source)).cells]
    remark = cells.row_of(*comment, delimiter, source) if comment else None
    sample = Sample(rows, f"{source.label}, line", remark, delimiter == " ", footnotes=notes)
    return delimiter, detect(sample, source)


def _layout(content: str, source: Source) -> tuple[str, str, Layout]:
    """The text with the rows that only look like comments, its delimiter, and its layout."""
    if source.records:
        return content, *_detect(content, source)
    try:
        delimiter, layout = _detect(content, source)
    except InputError:
        top, _, declared = _top(content, source)
        if any(re.search(r"\d\W*$", line) for _, line in top[1:]):
            raise
        # Every row may be marked.
        lines = [
            COMMENT_MARK.sub("x", line, count=1) for _, line, _ in islice(text.lines(content), 60)
        ]
        delimiter = source.options.delimiter or declared or cells.find_delimiter(lines)
        content = with_marked_rows(content, delimiter, None, source)
        delimiter, layout = _detect(content, source)
    if (whole := with_marked_rows(content, delimiter, layout, source)) is not content:
        content, (delimiter, layout) = whole, _detect(whole, source)
    if layout.header and layout.names and source.options.comments is None:
        line = next(islice(text.lines(content), layout.header - 1, None))[1]
        # numpy.savetxt marks its header, and is known by its long numbers.
        if is_comment(line) and not re.search(r"\.\d{18}e", content[: 2 * len(line) + 1000]):
            layout.notices.append(
                f"the comment on line {layout.header} is taken for the header, without its mark; "
                "give --comments no if the mark is part of the first name"
            )
    return content, delimiter, layout


def _grid(source: Source) -> Grid:
    decoded = text.decode(source)
    content, delimiter, layout = _layout(decoded.content, source)
    if decoded.guessed:
        for name in layout.names or ():
            text.check_western(name, f"{source.label}, with the column name {quote(name)},")
        layout.notes.append("the file is not UTF-8, and is read as Windows-1252")
    if delimiter in cells.DELIMITER_NAMES:
        layout.notes.append(f"cells are separated by {cells.DELIMITER_NAMES[delimiter]}")
    end = len(content)
    for _ in range(content.count("\n") + 2 - layout.end if layout.end else 0):
        end = content.rfind("\n", 0, end)
    content, start = content[:end], text.offset(content, layout.start)
    rows = partial(rows_of, content, layout.start, delimiter, source, start)
    return Grid(layout, f"{source.label}, line", rows, delimiter, content, start, decoded.guessed)


def read(source: Source) -> Contents:
    return contents_of("text table", {"": _grid}, source)
