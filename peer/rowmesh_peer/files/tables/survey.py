"""Refuse a text table that is beyond the limits as it streams by, before any of it is held."""

import re
from collections.abc import Iterable

import numpy as np

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals, text
from rowmesh_peer.files.common.model import ReadOptions
from rowmesh_peer.files.common.names import LABEL_NAMES
from rowmesh_peer.files.tables.cells import WHOLE_LINE, Quoted, find_delimiter, is_comment, split
from rowmesh_peer.limits import MAX_COLUMNS, MAX_ROWS

_TITLE_LINES = 300
_NO_ROW = re.compile(r"\n[ \t,;]*(?=[\n#%!/])")
_QUOTED = re.compile(r'"[^"]*"')


class _Line:
    """The cells of a line that comes in pieces."""

    def __init__(self, start: str, options: ReadOptions, labelled: bool) -> None:
        unquoted = _QUOTED.sub("x", start[:1000]).partition('"')[0]
        self.delimiter = options.delimiter or find_delimiter([unquoted])
        if is_comment(start):
            self.delimiter = WHOLE_LINE
        first = split(start[:1000], self.delimiter)[0]
        self.heads_labels = first.lower() in LABEL_NAMES
        labelled = labelled or isinstance(first, Quoted) or not numerals.is_value(first)
        self.columns, self._pending, self._quoted = 1 - labelled, 0, False
        self._last = " "

    def add(self, piece: str) -> None:
        """Delimiters count once a cell follows them."""
        if self._quoted or '"' in piece:
            piece = _QUOTED.sub("x", '"' * self._quoted + piece)
            piece, opening, _ = piece.partition('"')
            self._quoted = bool(opening)
        if self.delimiter == " ":
            started = len((self._last + piece).split()) - (not self._last.isspace())
            self.columns += started - (self._pending == 0)
            self._pending, self._last = 1, piece[-1:] or self._last
            return
        filled = piece.rstrip(self.delimiter + " ")
        if filled:
            self.columns += self._pending + filled.count(self.delimiter)
            self._pending = 0
        self._pending += piece.count(self.delimiter, len(filled))


def check_limits(chunks: Iterable[bytes], label: str, options: ReadOptions) -> None:
    """Chunks must be shorter than the column limit, so that only lines which span them count."""
    rows, lines, labelled = -_TITLE_LINES - options.skip, 0, bool(options.index)
    line, start = None, ""
    for piece in text.decode_roughly(chunks, options.encoding):
        head, newline, rest = piece.partition("\n")
        if line is None and lines >= options.skip and not newline:
            line, head = _Line(start + head, options, labelled), start + head
            labelled = labelled or line.heads_labels
        if line is not None:
            line.add(head)
            if line.columns > MAX_COLUMNS:
                raise InputError(
                    f"{label}, line {lines + 1} has more than the limit of {MAX_COLUMNS:,} columns"
                )
        if newline:
            line, start, count = None, rest[rest.rfind("\n") + 1 :], piece.count("\n")
            lines, rows = lines + count, rows + count - len(_NO_ROW.findall(piece))
            if rows > MAX_ROWS:
                raise InputError(f"{label} has more than the limit of {MAX_ROWS:,} rows")


def may_pass_limits(chunks: Iterable[bytes]) -> bool:
    """A quick first look. If each chunk ends some line, no line can have too many columns."""
    ends = [np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")) for chunk in chunks]
    return not all(ends) or int(sum(ends)) >= MAX_ROWS
