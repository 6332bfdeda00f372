"""Pair vectors with A's rows or columns: by name where both sides have names."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from unicodedata import normalize

import numpy as np

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError, notify
from rowmesh_peer.files.common.coerce import as_vector, system_of
from rowmesh_peer.files.common.model import Array, System
from rowmesh_peer.files.common.names import counts, differences, listing, printable, quote

# What one format adds to a label and another does not: a midnight, a zero fraction, and the
# apostrophe that keeps a spreadsheet from running a name.
_SPELLING = re.compile(r"(?<=\d)[ T]00:00:00$|(?<=\d)\.0$|^'(?=\s*[-=+@])")


@dataclass(frozen=True)
class Labelled:
    """A vector with the names of its entries, its own name, and where it comes from."""

    values: Vector
    labels: Sequence[str] | None
    name: str | None
    origin: str
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, array: Array, origin: str) -> "Labelled":
        """A column's entries are named by the rows' labels, and a row's by the header."""
        values = as_vector(array.values, origin)
        if array.values.shape[1] > 1:
            return cls(values, array.names, None, origin, array.notices)
        name = array.names[0] if array.names else None
        return cls(values, array.labels, name, origin, array.notices)


def _plain(label: str) -> str:
    return _SPELLING.sub("", printable(normalize("NFC", label)).strip())


def _columns_holding(rows: Iterable[Sequence[str]], need: Counter[str]) -> set[tuple[str, ...]]:
    """The columns of just these names. Each other column is dropped at its first stray cell."""
    found: dict[int, list[str]] = {}
    for number, row in enumerate(rows):
        if not number:
            found = {column: [] for column in range(len(row))}
        for column in list(found):
            found[column].append(name := _plain(row[column]))
            if name not in need:
                del found[column]
        if not found:
            break
    return {tuple(names) for names in found.values() if Counter(names) == need}


def keyed(array: Array, wanted: Sequence[str] | None, label: str) -> Array:
    """A file's vector, labelled by a column beside it if only that holds the `wanted` names.

    Names such as 101 pass for numbers, so they cannot be found without knowing them.
    """
    if not wanted:
        return array
    need = Counter(map(_plain, wanted))
    if array.beside and Counter(map(_plain, array.labels or ())) != need:
        if len(orders := _columns_holding(array.beside(), need)) > 1:
            raise InputError(
                f"{label} has several columns that hold the names {listing(wanted, 3)}, in "
                "different orders; keep only the one that labels its rows"
            )
        array = replace(array, labels=orders.pop() if orders else array.labels)
    own = array.names if array.values.shape[1] > 1 else array.labels
    if own or counts(wanted, 0):
        return array
    notice = f"the values are matched by position, as they lack the names {listing(wanted, 3)}"
    return replace(array, notices=(*array.notices, notice))


def paired(
    vector: Labelled, wanted: Sequence[str] | None, owner: str, remedy: str, filler: str = ""
) -> Vector:
    """The values in the order of `wanted`, the names of `owner`, such as "A's rows".

    `filler` is what to write for a name that has no value, if there is such a thing.
    """
    for notice in vector.notices:
        notify(f"{vector.origin}: {notice}")
    if vector.labels is None or (wanted is not None and list(vector.labels) == list(wanted)):
        return vector.values
    ours, theirs = (list(map(_plain, labels)) for labels in (vector.labels, wanted or ()))
    if ours == theirs or (wanted is None and counts(ours, 0, 1)):
        return vector.values
    have, need = Counter(ours), Counter(theirs)
    if have.keys() == need.keys():
        if repeated := [label for label, count in (have | need).items() if count > 1]:
            raise InputError(
                f"{vector.origin} and {owner} list their names in different orders, and cannot be "
                f"matched by them because of the repeated {listing(repeated)}; "
                f"put them in one order, or {remedy}"
            )
        position = {label: place for place, label in enumerate(ours)}
        return vector.values.take([position[label] for label in theirs])
    numbered = all(map(str.isdecimal, ours + theirs))
    counting = counts(ours, 0, 1), counts(theirs, 0, 1)
    if all(counting) or (any(counting) and not numbered):
        notify(f"{vector.origin} and {owner} are matched by position, as not both have names")
        return vector.values
    found = differences(have, need, "lacks", "has", 5)
    advice = f"give both the same names, or {remedy}"
    if filler and need - have:
        advice = f"list every name, with {filler}"
    raise InputError(f"the names differ from those of {owner}: {vector.origin} {found}; {advice}")


def labelled_system(a: Array, b: Vector, b_labels: Sequence[str] | None) -> System:
    """The system of A and a b that is in the order of its rows, with A's labels or else b's."""
    system = system_of(a.values, b, a.names)
    return replace(system, labels=a.labels or b_labels, a_has_labels=bool(a.labels))


def is_among_columns(
    a: Matrix, names: Sequence[str] | None, values: Vector, name: str | None
) -> bool:
    """Whether A has a column of this name with these very values, beside others."""
    if not (name and names and name in names and len(names) > 1):
        return False
    column = names.index(name)
    return np.array_equal(as_vector(a[:, column : column + 1], "A"), values)


def refuse_b_in_a(a: Array, b: Vector, name: str | None, what: str, remedy: str) -> None:
    """With b among its columns, A x = b is solved by that column alone."""
    if name and is_among_columns(a.values, a.names, b, name):
        raise InputError(
            f"{what} has b among its columns, as {quote(name)}; "
            + remedy.replace("NAME", quote(name))
        )
