"""The rows of a peer on Dask, which arrive in pieces and in any order."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rowmesh.backends.child.pipe import failures_reported
from rowmesh_peer import limits
from rowmesh_peer.errors import InputError, InputWarning, errors_about
from rowmesh_peer.files import ReadOptions, System, align, as_system, printable, read_system
from rowmesh_peer.files.common.coerce import NoRows
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.files.records.sources import as_table
from rowmesh_peer.files.records.table import stacked
from rowmesh_peer.files.row_weights import stacked_weights
from rowmesh_peer.owner.data import Data
from rowmesh_peer.owner.table.offer import Offer
from rowmesh_peer.owner.table.rules import Rules


@dataclass(frozen=True)
class Layout:
    """The number and names of some rows' columns, and whether the rows are sparse."""

    columns: int
    names: tuple[str, ...] | None
    sparse: bool = False


@dataclass(frozen=True)
class Piece:
    """What the orchestrator learns of one chunk or file. Sorting by `place` puts rows in order."""

    place: int
    label: str
    rows: int
    layout: Layout


class Store(Data):
    """A peer's data on Dask. Pieces are added one by one, and then joined into a system or table.

    Only one thread calls its methods.
    """

    placed = True

    def __init__(self) -> None:
        super().__init__()
        self._pieces: dict[int, tuple[Piece, Any]] = {}
        self._notices: dict[str, str] = {}

    def clear(self) -> None:
        self.system = self.offer = None
        self._pieces, self._notices = {}, {}

    def add_rows(self, first: int, a: object, b: object) -> None:
        """Add the rows from number `first` on. An error counts rows from the top of the whole A."""

        def renumber(found: re.Match[str]) -> str:
            return f"{found[1]}{first + int(found[2])}"

        with self._adding("A"), failures_reported("read A and b as numbers"):
            try:
                self._keep(first, "A", as_system(a, b))
            except InputError as error:
                raise InputError(re.sub(r"^([Ab], row )(\d+)", renumber, str(error))) from None

    def read_rows(
        self,
        place: int,
        path: str,
        rhs: str | None,
        reading: ReadOptions,
        row_weights: str | None = None,
    ) -> None:
        """Add the rows of a file that holds its own part of b, and of any weights."""
        with self._adding(label := printable(path)):
            self._keep(place, label, read_system(path, None, rhs, reading, row_weights))

    def add_table(
        self, place: int, given: object, used: Sequence[str], reading: ReadOptions
    ) -> None:
        """Add a DataFrame or a file. Only the `used` columns are kept, or all if none is named."""
        label = printable(given) if isinstance(given, str) else f"partition {place}"
        with self._adding(label):
            table = as_table(given, reading)
            for name in used or table.names:
                with errors_about(label), failures_reported(f"read the column {quote(name)}"):
                    table.column(name)
            table = table.select(used or table.names, lambda column: column)
            layout = Layout(len(table.names), table.names)
            self._pieces[place] = Piece(place, label, table.rows, layout), table

    def contents(self) -> tuple[list[Piece], dict[str, str]]:
        """The pieces in order, and one of each kind of notice that reading them gave."""
        return [self._pieces[place][0] for place in sorted(self._pieces)], self._notices

    def join_rows(self, layout: Layout) -> None:
        """Make the system. Each piece is freed once copied, so dense rows are never held twice."""
        pieces, _ = self.contents()
        if (rows := sum(piece.rows for piece in pieces)) > limits.MAX_ROWS:
            raise InputError(
                f"a worker holds {rows:,} rows, more than the limit of {limits.MAX_ROWS:,} for "
                "one peer: add workers, or spread the rows with client.rebalance()"
            )
        b = np.concatenate([np.zeros(0), *(self._pieces[each.place][1].b for each in pieces)])
        weights = stacked_weights([self._pieces[each.place][1] for each in pieces])
        blocks = (self._take(piece, layout).matrix for piece in pieces)
        if layout.sparse:
            from scipy import sparse

            empty = sparse.csr_array((0, layout.columns), dtype=b.dtype)
            whole = sparse.vstack([empty, *map(sparse.csr_array, blocks)], format="csr")
            self.system = System(whole, b, layout.names, row_weights=weights)
        else:
            a, start = np.empty((rows, layout.columns), b.dtype), 0
            for block in blocks:
                a[start : start + block.shape[0]] = block
                start += block.shape[0]
            self.system = System(a, b, layout.names, row_weights=weights)

    def join_tables(self, names: tuple[str, ...]) -> None:
        """Offer these columns of the tables, under no rules: they are the orchestrator's own."""
        tables = [self._pieces.pop(place)[1] for place in sorted(self._pieces)]
        self.offer = Offer(stacked(tables, names), Rules())

    def _keep(self, place: int, label: str, system: System) -> None:
        layout = Layout(system.a.shape[1], system.names, not isinstance(system.a, np.ndarray))
        self._pieces[place] = Piece(place, label, system.b.size, layout), system

    def _take(self, piece: Piece, layout: Layout) -> System:
        system: System = self._pieces.pop(piece.place)[1]
        with errors_about(piece.label):
            return system if layout.names is None else align(system, layout.names)

    @contextlib.contextmanager
    def _adding(self, label: str) -> Iterator[None]:
        """Collect a piece's notices. Skip one without rows: Dask writes empty partitions too."""
        with warnings.catch_warnings(record=True) as caught, contextlib.suppress(NoRows):
            warnings.simplefilter("always", InputWarning)
            with failures_reported(f"read {label}"):
                yield
        for text in (str(each.message) for each in caught if each.category is InputWarning):
            self._notices.setdefault(text.replace(label, "", 1), text)
