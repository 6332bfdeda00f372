"""Tell a table's titles, header, row labels and notes from its data. All commands use this.

Dropping a row or a column of numbers, or taking labels for numbers, changes the system without
a sign. So each is done only on evidence, and a table that could be read both ways is refused.
A fit's records may hold text and gaps. Its columns are asked for by name, so a wrong guess at the
header cannot go unnoticed, and is made without a refusal.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.coerce import advice
from rowmesh_peer.files.common.model import Source
from rowmesh_peer.files.common.names import (
    LABEL_NAMES,
    chosen_columns,
    counts,
    is_identifier,
    may_be_identifier,
    quote,
)
from rowmesh_peer.files.common.numerals import is_missing, is_number, is_value
from rowmesh_peer.files.tables import signs
from rowmesh_peer.files.tables.cells import Quoted, Row, is_word


@dataclass(frozen=True)
class Sample:
    """The top of a table."""

    rows: Sequence[Row]
    where: str  # such as "a.csv, line", to be followed by a row's number
    comment: Row | None = None  # the last comment above the rows
    spaced: bool = False  # cells are separated by spaces, so a title has several
    sheet: bool = False
    footnotes: Sequence[Row] = ()  # below the table, which may be far below `rows`


@dataclass
class Layout:
    """Rows numbered `start` and up hold `margin` empty cells, a label if `index`, and data."""

    start: int
    margin: int
    width: int
    index: bool = False
    names: tuple[str, ...] | None = None
    header: int | None = None  # the number of its row
    end: int | None = None  # the number of the first note below the data
    labels: list[int] = field(default_factory=list)  # columns left out; the first names the rows
    left_out: tuple[str, ...] = ()  # their names
    notes: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def numbers(self, cells: Sequence[str]) -> Iterator[tuple[int, str]]:
        """The cells that should be numbers, each with its column counted from 1."""
        for column, cell in enumerate(cells[self.margin :]):
            if column not in self.labels:
                yield self.margin + column + 1, cell


@dataclass(frozen=True)
class Grid:
    """A table's layout, and the rows of cells that hold its data."""

    layout: Layout
    where: str  # as in Sample
    rows: Callable[[], Iterable[Row]]
    delimiter: str = ""  # a sheet has none
    text: str = ""  # which holds those rows from `offset` on, for parsers that take many at once
    offset: int = 0
    guessed: bool = False  # whether the text's code page is not known


class _Detector:
    def __init__(self, sample: Sample, source: Source) -> None:
        self.sample, self.source, self.options = sample, source, source.options
        self.margin = signs.empty_margin(sample.rows)
        rows = [row for row in sample.rows if row.cells[self.margin :]]
        if source.records:  # a record whose last values are missing is as wide as any other
            rows = [replace(row, cells=(row.cells + [""] * row.span)[: row.span]) for row in rows]
        self.rows = [Row(r.number, r.cells[self.margin :], r.span - self.margin) for r in rows]
        self.width = signs.usual_width(self.rows)
        if source.records:
            spans = Counter(row.span for row in self.rows if row.span > 1 and not row.is_marked)
            self.width = max(spans, key=lambda span: (spans[span], span), default=self.width or 1)
            self.rows = [row for row in self.rows if row.span == self.width or not row.is_marked]

    def refusal(self, row: Row, problem: str) -> InputError:
        return InputError(f"{self.sample.where} {row.number}: {problem}")

    def fits(self, row: Row, data: Sequence[Row]) -> bool:
        """Whether the row has a name for each column; R gives none to the column of labels."""
        if len(row.cells) == self.width:
            return True
        firsts = [row.cells[0] for row in data]
        if len(row.cells) != self.width - 1 or not firsts:
            return False
        if row.span >= self.width and self.width > 2:
            return len(row.cells) > 1
        if self.width == 2:
            return signs.quoted_numbers([row.cells[0], *firsts]) or (
                self.sample.spaced and counts(firsts, 1) and row.cells[0] in ("x", "V1")
            )
        labelled = counts(firsts, 0, 1) or all(isinstance(c, Quoted) or is_word(c) for c in firsts)
        return labelled or self.options.index is True

    def text_header(self, preamble: Sequence[Row], data: Sequence[Row]) -> Row | None:
        fitting = [row for row in preamble if signs.is_text(row) and self.fits(row, data)]
        if not fitting:
            last = preamble[-1] if preamble else None
            if last and not self.sample.spaced and len(last.filled) > 1 and signs.is_text(last):
                if len(last.cells) > self.width and data[0].span >= len(last.cells):
                    self.width = len(last.cells)  # a named column without values
                    return last
                raise self.refusal(
                    last,
                    f"there are {len(last.cells)} names, but the rows have {self.width} cells; "
                    f"correct it, or give --skip {last.number} if it is a title"
                    + ", or --index yes if the first cell labels its row"
                    * (len(last.cells) == self.width - 1),
                )
            return None
        return fitting[-1] if self.width == 1 else self.best_header(fitting)

    def best_header(self, rows: Sequence[Row]) -> Row:
        """The row of names. Groups above it, and units below it, tend to repeat or leave gaps."""

        def rank(row: Row) -> tuple[int, ...]:
            units = all(cell[:1] in "([-" for cell in row.cells)
            # Among records the first name counts too, unless the top row leaves it out for labels.
            corner = self.source.records and bool(rows[0].cells[0] and row.cells[0])
            names = len({*row.cells[1:]} - {""}) + corner
            return not units, not row.is_marked, signs.is_text(row), names

        if self.options.header:
            skips_comments = self.source.records and self.options.comments is not False
            return min(rows, key=lambda row: skips_comments and row.is_marked)
        best = max(map(rank, rows))
        first, *others = (row for row in rows if rank(row) == best)
        # Plain names may stand above questions or units, which are more than single words.
        plain = [all(re.fullmatch(r"[\w.]*", cell) for cell in r.cells) for r in (first, *others)]
        if others and not self.source.records and (not plain[0] or plain[1]):
            whole = [row for row in (first, *others) if len(row.cells) - 1 == best[-1]]
            if len(whole) == 1:  # it is shorter, as R's header is, but has no repeat or gap
                return whole[0]
            raise self.refusal(
                first,
                f"this row and the one numbered {others[0].number} could each hold the column "
                f"names{advice()}; give --header yes to take the first, "
                f"or --skip {first.number} to drop it",
            )
        return first

    def records_header(self) -> tuple[Row | None, Sequence[Row]]:
        """Records start at the first full row that neither names nor describes their columns."""
        most = max((len(row.filled) for row in self.rows[1:]), default=0)
        full = [r for r in self.rows if r.span >= self.width - 1 and 2 * len(r.filled) > most]
        if not full:
            raise InputError(f"{self.source.label} has no header; see --delimiter and --skip")
        top, *rest = self.rows[self.rows.index(full[0]) :]
        bare = all(not cell or is_value(cell) for cell in top.cells)
        quoted = not self.sample.sheet and signs.quoted_apart(top.cells[not top.cells[0] :], rest)
        unnamed = bare and not (quoted or counts(top.filled, 0) or all(map(is_missing, top.filled)))
        if self.options.header is False or (self.options.header is None and unnamed):
            return None, [top, *rest]
        while rest and (signs.describes(rest[0], rest[1:]) or rest[0].cells == top.cells):
            rest.pop(0)
        above = [row for row in full if not rest or row.number < rest[0].number]
        header = self.best_header([r for r in above if not any(r.cells[self.width :])] or above)
        # A question with several boxes to tick has one name, and those of its boxes below.
        for row in self.rows[self.rows.index(header) + 1 : len(self.rows) - len(rest)]:
            if row.span == header.span:
                pairs = list(zip(header.cells, row.cells, strict=True))[1:]
                header = replace(header, cells=[header.cells[0], *(a or b for a, b in pairs)])
        return header, rest

    def is_numeric_header(self, top: Row, data: Sequence[Row]) -> bool:
        """Whether a first row with numbers in it holds names, as pandas and R can write them."""
        cells, firsts = top.cells, [row.cells[0] for row in data]
        if not data or not self.fits(top, data):
            return False
        if not cells[0] or cells[0].lower() == "unnamed: 0":
            labelled = counts(firsts, 0, 1) or all(map(is_word, firsts))
            return len(cells) > 1 and (
                counts(cells[1:], 0) or signs.quoted_numbers(cells) or labelled
            )
        if len(cells) < self.width:
            return signs.quoted_numbers(cells) or (self.sample.spaced and counts(cells, 0))
        numbers = [cell for cell in cells if not is_word(cell)]
        marked = signs.quoted_apart(cells, data)
        if (marked and not self.sample.sheet) or (
            2 < len(numbers) < len(cells) and counts(numbers, 0) and not is_word(firsts[0])
        ):
            return True
        labelled = len(cells) > 2 and is_word(cells[0]) and all(map(is_word, firsts))
        cells = cells[labelled:]
        numbered, stands_out = counts(cells, 0), signs.all_fractional(data, labelled)
        if numbered and self.width == 1:
            return stands_out and self.source.length == len(data) == len(self.rows) - 1
        if self.source.vector and self.width == 2:
            return False
        if numbered and stands_out and self.width > 2:
            return True
        if (
            marked
            or (numbered and (stands_out or self.width > 2))
            or (signs.is_rising(cells) and stands_out and (labelled or self.width > 3))
            or (labelled and self.width > 3 and counts(cells, 1))
        ):
            raise self.refusal(
                top,
                f"the row that starts {quote(' '.join(cells[:4]))} could hold column names or "
                "numbers; give --header yes or --header no",
            )
        return False

    def heads_labels(self, rows: Sequence[Row]) -> bool:
        """Whether the first row lacks its first cell, and would be the header of a matrix."""
        return bool(rows) and not rows[0].cells[0] and self.is_numeric_header(rows[0], rows[1:])

    def comment_header(self) -> Row | None:
        """numpy.savetxt writes its header as a comment."""
        row = self.sample.comment
        fits = row and 1 < len(row.cells) == self.width and len(set(row.cells)) == self.width
        return row if row and fits and signs.is_text(row) else None

    def start_of_column(self, length: int) -> int:
        """Where the values of a column that is read alone start, if within `length` rows of text.

        A row such as "north,inf,new" looks like text, but has a value below that column's name.
        """
        place = None
        for count, row in enumerate(self.rows[:length]):
            if place is not None and is_number("".join(row.cells[place : place + 1])):
                return count
            if self.source.column in row.cells and len(row.cells) == self.width:
                place = row.cells.index(self.source.column)
        return length

    def header(self) -> tuple[Row | None, Sequence[Row]]:
        """The row of names, and the rows of data."""
        if self.source.records:
            return self.records_header()
        length = signs.preamble_length(self.rows, self.width)
        length = self.start_of_column(length)
        preamble, data = self.rows[:length], self.rows[length:]
        if self.options.header is False:
            return None, [row for row in preamble if len(row.cells) == self.width] + data
        if header := self.text_header(preamble, data):
            # Only units may stand between the header and the numbers.
            lost = [
                row
                for row in preamble
                if row.number > header.number and (len(row.cells) == 1 or not signs.is_text(row))
            ]
            return header, lost + data
        if self.options.header or self.is_numeric_header(data[0], data[1:]):
            return data[0], data[1:]
        return self.comment_header(), data

    def rises(self, data: Sequence[Row]) -> bool:
        """Whether the first column is whole numbers that rise for longer than chance would."""
        firsts = [row.cells[0] for row in data]
        enough = self.width > 1 and len(data) > 3 and not self.source.vector
        return enough and signs.could_number_rows(firsts) and signs.is_rising(firsts)

    def looks_numbered(self, data: Sequence[Row]) -> bool:
        """Whether the first column of a table without a header stands apart from the others."""
        firsts = [row.cells[0] for row in data]
        if len(data) < 2 or not signs.could_number_rows(firsts):
            return False
        above = [row for row in self.rows if row.number < data[0].number]
        if above and len(above[-1].cells) == self.width - 1 > 1:
            return True  # a printed DataFrame has names for all but its index
        if len(data) > (2 if signs.is_rising(firsts) else 3) and signs.all_fractional(data, 1):
            return True
        return len(data) > 3 and counts(firsts, 0)

    def has_index(self, header: Row | None, data: Sequence[Row]) -> bool:
        if self.source.records:  # only a column without a name is no predictor
            unnamed = header and header.span < self.width and any(row.cells[-1] for row in data)
            return bool(unnamed) or self.options.index is True
        if isinstance(chosen := self.options.index, bool):
            return chosen
        if header and header.cells[0] in chosen_columns(chosen, header.cells):
            return True
        if self.width == 1:
            return False
        firsts = [row.cells[0] for row in data]
        corner = header.cells[0].lower() if header else None
        if header and header.span < self.width:
            return True
        if all(map(is_word, firsts)) or signs.quoted_apart(firsts, data):
            if not self.sample.sheet or not any(map(is_value, firsts)):
                return True
            doubtful = corner not in LABEL_NAMES
        elif corner in LABEL_NAMES:
            doubtful = any(is_value(c) and "." in c and not isinstance(c, Quoted) for c in firsts)
        elif self.source.vector and self.width == 2:
            named = is_identifier(corner or "") or may_be_identifier(corner or "")
            numbered = (
                signs.could_number_rows(firsts) and not header and signs.all_fractional(data, 1)
            )
            return len(data) > 1 and (named or numbered or counts(firsts, 0, 1))
        elif header or not self.looks_numbered(data):
            return False  # a named column is judged by its name, once the table has been read
        else:
            doubtful = True
        if doubtful:
            raise self.refusal(
                data[0],
                f"the first column, which starts {quote(' '.join(firsts[:3]))}, could label the "
                "rows or hold numbers; give --index yes or --index no",
            )
        return True

    def names(self, header: Row, index: bool) -> tuple[str, ...] | None:
        names = [str(cell) for cell in header.cells]
        if index and header.span >= self.width:
            names = names[1:]
        if self.source.records and not any(names[self.width - index :]):
            # numpy.savetxt writes its header as a comment.
            names[0] = names[0].removeprefix("# ")
            return tuple(names + [""] * self.width)[: self.width - index]
        if len(names) < self.width - index <= header.span:
            names += [""] * (self.width - index - len(names))
        if len(names) != self.width - index:
            raise self.refusal(
                header, f"there are {len(names)} names for {self.width - index} columns"
            )
        if index and self.options.index is None and re.fullmatch(r"|Unnamed: \d+", names[0]):
            raise self.refusal(
                header,
                "the second column has no name, so it may label the rows as the first does; "
                "remove it, or give --index yes to leave out only the first",
            )
        return None if counts(names, 0) else tuple(names)


def _leave_out(layout: Layout, header: Row, index: bool | str | None) -> None:
    """The columns that --index names may stand anywhere, and hold anything."""
    names = [str(cell) for cell in header.cells]
    names = [""] * (layout.index and header.span < layout.width) + names
    chosen = [names.index(name) for name in chosen_columns(index, names) if name in names]
    layout.labels = list(dict.fromkeys(chosen + layout.labels))
    layout.left_out = tuple(names[column] for column in sorted(layout.labels))
    if layout.names:
        numbered = enumerate(layout.names, layout.index)
        layout.names = tuple(name for column, name in numbered if column not in layout.labels)
    layout.notes += [
        f"the column {quote(names[column])} labels the rows and is left out"
        for column in chosen
        if column
    ]


def detect(sample: Sample, source: Source) -> Layout:
    detector = _Detector(sample, source)
    header, data = detector.header() if detector.width else (None, [])
    if not data and not source.records:
        if len(sample.rows) > 1 and (row := sample.rows[1]).cells:
            cell = next((c for c in row.cells if c and not is_value(c)), row.cells[0])
            raise InputError(
                f"{sample.where} {row.number}, column {row.cells.index(cell) + 1}: {quote(cell)} "
                "is not a number, and no row of numbers was found; see --delimiter and --skip"
            )
        raise InputError(f"{source.label} has no rows of numbers")
    index = detector.has_index(header, data)
    if index and detector.width == 1:
        raise InputError(f"{source.label} has one column, so --index yes leaves no numbers")
    start = data[0].number if data else sample.rows[-1].number + 1
    layout = Layout(start, detector.margin, detector.width, index, labels=[0] * index)
    layout.end = sample.footnotes[0].number if sample.footnotes else None
    unit = sample.where.rpartition(" ")[2]
    if header:
        layout.header, layout.names = header.number, detector.names(header, index)
        layout.notes.append(f"{unit} {header.number} is the header")
        _leave_out(layout, header, source.options.index)
        if len(layout.labels) == layout.width:
            raise InputError(f"{source.label} has no column left besides those of --index")
    elif source.options.index is None and not (index or source.records) and detector.rises(data):
        layout.notices.append(
            "the first column rises like an index, and is taken as an unknown; "
            "give --index yes to leave it out, or --index no to keep it"
        )
    elif source.records and source.options.header is None and detector.heads_labels(data):
        layout.notices.append(
            f"{unit} {start} may hold names, and is taken as a record; "
            "give --header yes or --header no"
        )
    first = data[0].filled if header and data and source.records else []
    if len(first) > 3 and (counts(first, 1) or counts(first[1:], 1)):
        layout.notices.append(f"{unit} {start} may number the columns, and is taken as a record")
    above = [row for row in sample.rows if row.number < start and row.number != layout.header]
    if skipped := [row.number for row in (*above, *sample.footnotes)]:
        # Below the header, a line of text may be a labelled row that lacks its numbers.
        doubtful = header and skipped[-1] > header.number and (index or source.records)
        remarks = layout.notices if doubtful or sample.footnotes else layout.notes
        remarks.append(f"the text on {unit} {', '.join(map(str, skipped))} is skipped")
    if index:
        layout.notes.append("the first column labels the rows and is left out")
    return layout
