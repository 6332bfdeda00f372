"""What the readers take and give."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, BinaryIO

from rowmesh_peer.arrays import Indices, Matrix, Vector
from rowmesh_peer.operators import Operator

# Stored files must open in every later release, so a new layout needs a new version. Only rows
# with weights take the second, so that an earlier release refuses them and drops no weights.
ROWS_VERSION, WEIGHTED_ROWS_VERSION = 1, 2
ROWS_FORMAT = "rowmesh rows"

# How a user writes the truth values of `ReadOptions`, as in --index no.
ANSWERS = {"yes": True, "no": False}


@dataclass(frozen=True)
class System:
    """Ax = b, with A either C-contiguous, canonical CSR or an operator.

    Both are float64; or both complex128, if either has an imaginary part that is not zero. An
    operator stays real beside a complex b.
    """

    a: "Matrix | Operator"
    b: Vector
    names: tuple[str, ...] | None = None
    labels: Sequence[str] | None = None  # of the rows: A's own, or else b's or the weights'
    row_weights: Vector | None = None  # real and positive; None stands for 1 on every row
    a_has_labels: bool = False  # whether the `labels` are A's own, which a new b must then match

    @property
    def is_complex(self) -> bool:
        return self.b.dtype.kind == "c"

    @property
    def matrix_free(self) -> bool:
        return isinstance(self.a, Operator)

    @property
    def matrix(self) -> Matrix:
        """A, where it cannot be an operator: it is from a file, or operators have been refused."""
        assert not isinstance(self.a, Operator)
        return self.a

    def take(self, rows: slice | Indices) -> "System":
        """These rows alone, with their labels and weights. A slice of a dense A is a view."""
        labels, weights = self.labels, self.row_weights
        if labels is not None:
            labels = labels[rows] if isinstance(rows, slice) else [labels[k] for k in rows.tolist()]
        weights = None if weights is None else weights[rows]
        return System(self.a[rows], self.b[rows], self.names, labels, weights, self.a_has_labels)


@dataclass(frozen=True)
class ReadOptions:
    """What settles an ambiguous table. None means that it is detected."""

    header: bool | None = None
    index: bool | str | None = None  # or the names of the columns that label the rows
    delimiter: str | None = None  # " " stands for any run of spaces and tabs
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0
    comments: bool | None = None  # whether a line such as "# zinc,0,1" is a comment
    by_position: bool = False  # whether b is paired with A's rows whatever their labels
    missing: tuple[str, ...] | None = None  # what stands for a missing value among records


@dataclass(frozen=True)
class Source:
    """An open, unpacked, seekable file, and what the caller expects of it."""

    label: str
    stream: BinaryIO
    size: int
    options: ReadOptions
    vector: bool = False
    length: int | None = None
    records: bool = False  # whether columns may hold text and gaps, as they may for a fit
    column: str | None = None  # the only column of a table that is to be read as numbers

    def read(self, count: int = -1) -> bytes:
        """The first `count` bytes, or all of them."""
        self.stream.seek(0)
        return self.stream.read(count)


@dataclass(frozen=True)
class Array:
    """One checked matrix, with remarks on how it was understood.

    `notes` are for those who ask. `notices` are told to whoever uses the matrix.
    """

    values: Matrix
    names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()
    table: bool = False  # it may hold rows and columns that are no part of the system
    labels: Sequence[str] | None = None  # of the rows
    left_out: tuple[str, ...] = ()  # the names of the columns of labels, where they have a header
    # If one column was read alone: each row's other cells, while the file is open.
    beside: Callable[[], Iterable[Sequence[str]]] | None = None


@dataclass(frozen=True)
class Contents:
    """A file's arrays, each loaded on demand. A format without variables has one, called "".

    A format of tables also gives them as they are, for a fit: each as a Grid or an Arrow table.
    """

    format: str
    variables: Mapping[str, Callable[[], Array]]
    tables: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
