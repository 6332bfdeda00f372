"""From the names that a user gives to a checked system, whatever the formats."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError, notify
from rowmesh_peer.files.common.coerce import advising, as_vector, narrowed
from rowmesh_peer.files.common.model import ROWS_FORMAT, Array, ReadOptions, System
from rowmesh_peer.files.common.names import chosen_columns, listing, place_of, printable, quote
from rowmesh_peer.files.opening import File, opened, split_spec
from rowmesh_peer.files.pairing import Labelled, keyed, labelled_system, paired, refuse_b_in_a
from rowmesh_peer.files.row_weights import IF_NO_WEIGHT, ROW_WEIGHTS, names_a_column, with_weights
from rowmesh_peer.files.screening import screened

_DETECT = ReadOptions()
_MATRIX_NAMES = ("A", "a")
_RHS_NAMES = ("b", "y", "B", "Y")
_WEIGHT_NAMES = ("weights", "w", "x")
_ROW_WEIGHT_NAMES = ("row_weights", "weights", "w")
# The end of a reader's complaint that recommends an option for tables.
_OPTION_ADVICE = re.compile(r"; [^;]*\b(give|see) --(header|index|delimiter|decimal|skip)\b.*")


@dataclass(frozen=True)
class Description:
    """How a file was understood."""

    format: str
    variable: str | None
    variables: tuple[str, ...]
    rows: int
    columns: int
    nonzeros: int
    sum: float
    sum_imag: float | None  # None for real data
    sparse: bool
    names: tuple[str, ...] | None
    notes: tuple[str, ...]


def choose(file: File, usual: Sequence[str] = _MATRIX_NAMES) -> str:
    """The variable asked for; or else the one with a usual name, or the only one."""
    known, label, variable = list(file.contents.variables), file.label, file.variable
    if not known:
        raise InputError(f"{label} holds no numeric array")
    if known == [""]:
        return ""
    if variable is not None:
        if variable not in known:
            raise InputError(f"{label} has no array {quote(variable)}; it has {listing(known)}")
        return variable
    for name in usual:
        matches = [name] if name in known else [k for k in known if k.endswith("." + name)]
        if len(matches) == 1:
            return matches[0]
    others = [name for name in known if name not in _RHS_NAMES]
    if len(known) == 1 or (usual == _MATRIX_NAMES and len(others) == 1):
        return (others or known)[0]
    raise InputError(
        f"{label} holds several arrays ({listing(known)}); choose one as {label}:VARIABLE"
    )


def _column(array: Array, wanted: str, label: str) -> int:
    return place_of(wanted, array.names or (), array.values.shape[1], label)


def _columns(array: Array, columns: Sequence[int]) -> Array:
    values = array.values
    kept = values.take(columns, axis=1) if isinstance(values, np.ndarray) else values[:, columns]
    names = array.names and tuple(array.names[column] for column in columns)
    return replace(array, values=kept, names=names)


def _take_out(array: Array, wanted: str, label: str, if_alone: str) -> tuple[Array, Vector]:
    """The array without a column, and that column. `if_alone` is the problem if it has no other."""
    column = _column(array, wanted, label)
    if not (rest := [other for other in range(array.values.shape[1]) if other != column]):
        raise InputError(f"{label} {if_alone}")
    return _columns(array, rest), as_vector(_columns(array, [column]).values, label)


def _labelled_by(array: Array, index: bool | str | None, label: str) -> Array:
    """Leave out the columns that --index names, unless the reader has done so."""
    known = (*array.left_out, *(array.names or ()))
    for name in reversed(chosen_columns(index, known)):
        if name in array.left_out:
            continue
        array, cells = _take_out(array, name, label, "has no column left besides those of --index")
        array = replace(
            array,
            labels=[repr(cell).removesuffix(".0") for cell in cells.real.tolist()],
            left_out=(*array.left_out, name),
            notes=(*array.notes, f"the column {quote(name)} labels the rows and is left out"),
        )
    return array


def _load(file: File, name: str) -> Array:
    """In a file without variables, FILE:NAME picks a column."""
    array = file.contents.variables[name]()
    if array.table:
        array = _labelled_by(array, file.options.index, file.label)
    if name or file.variable is None or array.beside:
        return array
    if array.names is None:
        raise InputError(f"{file.label} holds one unnamed array; leave out {quote(file.variable)}")
    return _columns(array, [_column(array, file.variable, file.label)])


def _take_rhs(array: Array, rhs: str, label: str) -> tuple[Array, Vector]:
    return _take_out(array, rhs, label, "has one column, so --rhs leaves none for A")


def weights_column(array: Array, wanted: str, label: str) -> tuple[Array, Labelled]:
    """The table without the column that holds its rows' weights, and that column."""
    if wanted not in (array.names or ()) and not wanted.isdecimal():
        has = f", which has {listing(array.names)}" if array.names else ""
        raise InputError(
            ROW_WEIGHTS, f": {quote(wanted)} is no file, and no column of {label}{has}"
        )
    name = array.names[_column(array, wanted, label)] if array.names else None
    array, values = _take_out(array, wanted, label, "has no column left besides the weights")
    return array, Labelled(values, None, name, f"{label}, column {quote(wanted)}")


def _own_rhs(file: File, matrix: str) -> Labelled:
    """The b that is stored beside A."""
    contents, label, parent = file.contents, file.label, matrix[: matrix.rfind(".") + 1]
    for name in (parent + usual for usual in _RHS_NAMES):
        if name in contents.variables and name != matrix:
            return Labelled.of(contents.variables[name](), f"{label}:{printable(name)}")
    others = [name for name in contents.variables if name != matrix]
    hint = f", as {label}:VARIABLE (it has {listing(others)})" if others else ""
    raise InputError(f"{label} holds no b; give b as a second file{hint}, or with --rhs COLUMN")


def _vector(
    spec: str,
    attempts: Sequence[ReadOptions],
    length: int | None,
    usual: Sequence[str],
    wanted: Sequence[str] | None = None,
) -> Labelled:
    """The vector by the first options that give it this length, or else by the very first.

    A caller may give the names that are `wanted` of it, if only as an empty sequence.
    The other columns of its table may then hold anything, and are searched for those names.
    """
    path, _ = split_spec(spec)
    outcomes: list[Labelled | InputError] = []
    for options in dict.fromkeys(attempts) if os.path.isfile(path) else attempts[:1]:
        try:
            with opened(
                spec, options, vector=True, length=length, alone=wanted is not None
            ) as file:
                array = keyed(_load(file, choose(file, usual)), wanted, file.label)
            if (
                wanted is not None
                and array.names
                and min(array.values.shape) > 1
                and "" in file.contents.variables
            ):
                raise InputError(
                    f"{file.label} has the columns {listing(array.names)}; "
                    f"choose one as {file.label}:COLUMN"
                )
            vector = Labelled.of(array, printable(spec))
        except InputError as error:
            outcomes.append(error)
            continue
        if length in (None, len(vector.values)):
            return vector
        outcomes.append(vector)
    if isinstance(outcomes[0], InputError):
        raise outcomes[0]
    return outcomes[0]


def _attempts(options: ReadOptions) -> list[ReadOptions]:
    """The options may be meant for A's file alone, so a vector they do not fit is detected."""
    spelling = replace(options, header=None, index=None, delimiter=None, skip=0)
    return [options, spelling, ReadOptions(by_position=options.by_position)]


def read_vector(spec: str, options: ReadOptions = _DETECT, length: int | None = None) -> Vector:
    """Read one row or column. The expected `length` only helps to settle an ambiguous table."""
    return _vector(spec, _attempts(options), length, _WEIGHT_NAMES).values


def read_array(spec: str) -> Matrix:
    """Read one array of numbers, of any shape."""
    with opened(spec, _DETECT) as file:
        return screened(_load(file, choose(file, ())), file.spec, None).values


def read_weights(
    spec: str, length: int, wanted: Sequence[str] | None, *, of_rows: bool = False
) -> Labelled:
    """No option applies to this file, so its length tells marked names from comments."""
    attempts = [_DETECT, ReadOptions(comments=False), ReadOptions(comments=True)]
    usual = _ROW_WEIGHT_NAMES if of_rows else _WEIGHT_NAMES
    try:
        return _vector(spec, attempts, length, usual, wanted or ())
    except InputError as error:
        if not (advice := _OPTION_ADVICE.search(str(error))):
            raise
        raise InputError(
            f"{str(error)[: advice.start()]}; the options for tables do not apply to this file, "
            "so give it one header and plain numbers such as 1200 or 1.2, and pick its column as "
            "FILE:COLUMN"
        ) from error


def _own_column(file: File, array: Array, spec: str) -> str | None:
    """The column that FILE:NAME picks, if that file is A's and A has other columns."""
    path, column = split_spec(spec)
    if column is None or column in file.contents.variables or len(array.names or ()) < 2:
        return None
    return column if os.path.samefile(file.path, path) else None


def _by_row(vector: Labelled, noun: str, a: Array, what: str, options: ReadOptions) -> Vector:
    """The values of b or of the weights, in the order of the rows of `what`."""
    rows, columns = a.values.shape
    if len(vector.values) != rows:
        raise InputError(
            f"{noun} ({vector.origin}) has {len(vector.values)} values, but A ({what}) has {rows} "
            f"rows and {columns} columns; rowmesh inspect FILE shows how each was read"
        )
    if options.by_position:
        vector = replace(vector, labels=None)
    return paired(vector, a.labels, f"the rows of {what}", "give --by-position")


def _weighed(system: System, what: str, weights: Labelled, options: ReadOptions) -> System:
    a = Array(system.b[:, None] if system.matrix_free else system.matrix, labels=system.labels)
    return with_weights(system, weights, _by_row(weights, ROW_WEIGHTS.flag, a, what, options))


def read_row_weights(system: System, what: str, spec: str, options: ReadOptions) -> System:
    """The system, which is called `what`, with the weights in a file that is read as b's is."""
    if spec in (system.names or ()):
        raise InputError(
            ROW_WEIGHTS, f": {quote(spec)} is both a file and a column of {what}; rename the file"
        )
    wanted = () if options.by_position else system.labels or ()
    with advising(IF_NO_WEIGHT):
        weights = _vector(spec, _attempts(options), system.b.size, _ROW_WEIGHT_NAMES, wanted)
    return _weighed(system, what, weights, options)


def _own_weights(
    file: File, array: Array, rhs: str | None, spec: str | None
) -> tuple[Array, str | None, Labelled | None]:
    """Find the rows' weights in A's own file, if they are there.

    Gives the array without their column, what `rhs` is called among the rest, and the weights.
    """
    if spec is None and file.contents.format == ROWS_FORMAT:
        spec = "row_weights" if "row_weights" in file.contents.variables else None
    elif spec is not None and not names_a_column(spec):
        spec = _own_column(file, array, spec)
    if spec is None:
        return array, rhs, None
    if spec and spec in file.contents.variables and spec not in (array.names or ()):
        stored = file.contents.variables[spec]()
        return array, rhs, Labelled.of(stored, f"{file.label}:{printable(spec)}")
    rest, weights = weights_column(array, spec, file.spec)
    if rhs is not None:
        of_b, of_weights = (_column(array, each, file.spec) for each in (rhs, spec))
        if of_b == of_weights:
            raise InputError(f"{weights.origin} cannot hold both b and the rows' weights")
        rhs = rhs if rhs in (array.names or ()) else str(of_b + (of_b < of_weights))
    return rest, rhs, weights


def read_system(
    a: str,
    b: str | None = None,
    rhs: str | None = None,
    options: ReadOptions = _DETECT,
    row_weights: str | None = None,
) -> System:
    """Read A, and take b from its own file, from A's column `rhs`, or from beside A.

    `row_weights` names a file, or a column or array in A's. A file of `split` may have its own.
    """
    if b is not None and rhs is not None:
        raise InputError("give b either as a file or with --rhs, not both")
    with opened(a, options) as file:
        name, what = choose(file), file.spec
        array = _load(file, name)
        if b is not None:
            rhs = _own_column(file, array, b)
        array, rhs, weights = _own_weights(file, array, rhs, row_weights)
        if rhs is not None:
            array, values = _take_rhs(array, rhs, what)
        array, b_labels = screened(array, what, options.index), None
        if rhs is None:
            # The other columns of b's table may hold the labels of A's rows, even as numbers.
            has_others = b is not None and split_spec(b)[1] is not None and not options.by_position
            rows, wanted = array.values.shape[0], array.labels if has_others else None
            vector = (
                _own_rhs(file, name)
                if b is None
                else _vector(b, _attempts(options), rows, _RHS_NAMES, wanted)
            )
            values, b_labels = _by_row(vector, "b", array, what, options), vector.labels
            refuse_b_in_a(array, values, vector.name, what, "give --rhs NAME in place of b's file")
    for notice in array.notices:
        notify(f"{what}: {notice}")
    system = labelled_system(array, values, b_labels)
    if weights is not None:
        return _weighed(system, what, weights, options)
    return system if row_weights is None else read_row_weights(system, what, row_weights, options)


def description_of(file: File, rhs: str | None = None) -> Description:
    """Read an open file as A would be read, and sum it up."""
    array = _load(file, name := choose(file))
    if rhs is not None:
        array, _ = _take_rhs(array, rhs, file.spec)
        array = replace(array, notes=(*array.notes, f"column {quote(rhs)} is b"))
    array = screened(array, file.spec, file.options.index)
    stored = narrowed(array.values if isinstance(array.values, np.ndarray) else array.values.data)
    return Description(
        format=file.contents.format,
        variable=name or None,
        variables=tuple(filter(None, file.contents.variables)),
        rows=int(array.values.shape[0]),
        columns=int(array.values.shape[1]),
        nonzeros=int(np.count_nonzero(stored)),
        sum=float(stored.real.sum()),
        sum_imag=float(stored.imag.sum()) if np.iscomplexobj(stored) else None,
        sparse=not isinstance(array.values, np.ndarray),
        names=array.names,
        notes=array.notes + array.notices,
    )


def describe(spec: str, options: ReadOptions = _DETECT, rhs: str | None = None) -> Description:
    """Read a file as A would be read, and sum it up."""
    with opened(spec, options) as file:
        return description_of(file, rhs)
