"""The bodies of Matrix Market and Octave files: lines of a known number of numbers."""

from collections.abc import Iterator

import numpy as np

from rowmesh_peer.arrays import Dense, Indices
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals, text


class Body:
    """The numbers in `content` from the offset `start`, which is on line `number`."""

    def __init__(self, label: str, content: str, start: int, number: int) -> None:
        self._label, self._content, self._start, self._number = label, content, start, number

    @staticmethod
    def _rows(content: str, start: int, number: int) -> Iterator[tuple[int, list[str]]]:
        for line, written, _ in text.lines(content, start, number):
            if cells := written.partition("%")[0].split():
                yield line, cells

    def place(self, row: int) -> str:
        """The file and line of a row, counted from 0; or of the last line if it is missing."""
        line = self._number - 1
        for number, block in text.blocks(self._content, self._start, self._number):
            for line, _ in self._rows(block, 0, number):
                if row == 0:
                    return f"{self._label}, line {line}"
                row -= 1
        return f"{self._label}, line {line}"

    def _slowly(self, block: str, number: int, width: int | None) -> Dense:
        values = []
        for line, cells in self._rows(block, 0, number):
            place = f"{self._label}, line {line}, column"
            for column, cell in enumerate(cells, 1):
                # In a program's output a comma is a locale's decimal mark, never a grouping.
                values.append(numerals.checked(cell.replace(",", "."), f"{place} {column}"))
            if width not in (None, len(cells)):
                raise InputError(
                    f"{place} {min(len(cells), width or 0) + 1}: the line has {len(cells)} "
                    f"numbers, not {width}; the file is cut off or damaged"
                )
        return np.array(values).reshape(-1, width or 1)

    def read(self, count: int, width: int | None) -> Dense:
        """`count` lines of `width` numbers; or, without a width, `count` numbers in any layout."""
        parts = [np.empty((0, width or 1))]
        for number, block in text.blocks(self._content, self._start, self._number):
            part = numerals.parse_block(numerals.respell(block).split("\n"))
            if part is None or width not in (None, part.shape[1]):
                part = self._slowly(block, number, width)
            parts.append(part.reshape(-1, width or 1))
        found = sum(map(len, parts))
        if found < count:
            raise InputError(
                f"{self.place(found)}: the file is cut off after {found:,} of {count:,} entries"
            )
        if found > count:
            raise InputError(
                f"{self.place(count)}: there are {found:,} entries, but the header says {count:,}"
            )
        return np.concatenate(parts)

    def indices(self, entries: Dense, column: int, size: int) -> Indices:
        """A column of positions from 1 to `size`, counted from 0."""
        written = entries[:, column]
        bad = (written < 1) | (written > size) | (written != np.floor(written))
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(
                f"{self.place(row)}, column {column + 1}: "
                f"the index {written[row]:.15g} is not a whole number from 1 to {size}"
            )
        return written.astype(np.int64) - 1
