"""Lines that start with #, %, ! or //: comments, unless the mark begins a label such as "% zinc".

A line that turns out to be a row gets its first cell quoted, and the table is read again.
"""

import re
from collections.abc import Iterator

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals
from rowmesh_peer.files.common.model import Source
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.tables.cells import WHOLE_LINE, Row, is_comment, split
from rowmesh_peer.files.tables.layout import Layout

_MARKED_LINE = re.compile(r"\n([ \t]*(?:[#%!]|//).*)")
# A percentage or a count. Nobody comments a row out in these ways, except where % is the habit.
_LABEL = re.compile(r"%(?!%)|# ?of\b")


def _marked_lines(content: str, skip: int) -> Iterator[tuple[int, int, str]]:
    """The number, the offset and the text of each."""
    if not any(mark in content for mark in "#%!/"):
        return
    number, counted = 1, 0
    for match in _MARKED_LINE.finditer("\n" + content):
        number, counted = number + content.count("\n", counted, match.start()), match.start()
        if number > skip and is_comment(match[1]):
            yield number, counted, match[1]


def _first_cell(line: str, delimiter: str) -> str:
    """Between spaces, a mark that stands alone belongs to the next word."""
    match = re.match(r"\s*[#%!/]+ *\S*", line) if delimiter == " " else None
    return match[0] if match else line.partition(delimiter)[0]


def _cells(line: str, delimiter: str) -> list[str]:
    first = _first_cell(line, delimiter)
    return Row.trimmed(0, [first.strip(), *split(line[len(first) + 1 :], delimiter)]).cells


def _is_row(cells: list[str], width: int | None, ragged: bool) -> bool:
    """Whether the cells are a label and numbers. `ragged` allows for a badly damaged row."""
    rest = cells[1:20]
    values = sum(not cell or numerals.is_value(cell) for cell in rest)
    if len(cells) == width:
        return 2 * values >= len(rest) or (ragged and bool(re.search(r"\d", "".join(rest))))
    return values == len(rest) > (width is not None) and (ragged or width is None)


def _may_head(number: int, cells: list[str], layout: Layout) -> bool:
    """Whether the line was taken for the header, or the units below it were."""
    units = layout.names and all(name[:1] in "([-" for name in layout.names)
    above = number + 1 == layout.header and len(cells) == layout.width
    return number == layout.header or bool(units and above)


def _is_header(cells: list[str], delimiter: str, comments: bool | None) -> bool:
    """Whether the mark above the numbers is part of the first name."""
    if comments is not None or delimiter == WHOLE_LINE:
        return comments is False and delimiter != WHOLE_LINE
    repeated = any(cell[:1] == cells[0][0] for cell in cells[1:])
    return repeated or (delimiter != " " and bool(_LABEL.match(cells[0])))


def with_marked_rows(content: str, delimiter: str, layout: Layout | None, source: Source) -> str:
    """The text, with marked rows and names quoted. Without a `layout`, no other line is a row."""
    comments = source.options.comments
    rows, header, remarks = [], [], set()
    for number, offset, line in _marked_lines(content, source.options.skip):
        cells = _cells(line, delimiter)
        if layout is None:
            is_row = _is_row(cells, None, True)
        else:
            top = layout.header or 0
            ragged = delimiter != " " and number > (top or layout.start)
            is_row = layout.index and number > top and _is_row(cells, layout.width, ragged)
        if is_row and not comments:
            rows.append((number, offset, line))
        elif layout and _may_head(number, cells, layout) and _is_header(cells, delimiter, comments):
            header.append((number, offset, line))
        else:
            remarks.add(cells[0][0])
    for number, _, line in rows if layout and comments is None else ():
        if not _LABEL.match(line.lstrip()) or ("%" in remarks and line.lstrip()[0] == "%"):
            raise InputError(
                f"{source.label}, line {number}: {quote(line)} could be a comment or a labelled "
                "row; give --comments yes to leave it out, or --comments no to keep it"
            )
    pieces, done = [], 0
    for _, offset, line in sorted(header + rows):
        first = _first_cell(line, delimiter)
        pieces += [content[done:offset], '"', first.strip().replace('"', '""'), '"']
        done = offset + len(first)
    return "".join([*pieces, content[done:]]) if pieces else content
