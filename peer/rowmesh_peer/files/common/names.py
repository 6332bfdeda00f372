"""Column names: showing them safely, and matching columns by them."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from rowmesh_peer.arrays import Indices, Matrix
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.model import System
from rowmesh_peer.operators import Operator

# What R, pandas and rowmesh itself call a column of row labels.
LABEL_NAMES = ("", "unnamed: 0", "rownames", "row.names", "name")

_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|idx|uid)|index|id[\W_].*|level_\d+|unnamed: \d+|__index_level_\d+__"
    r"|(row|patient|subject|sample|user|record|customer|case|person)[\W_]?(id|no|nr|num|number))"
    r"|.*[a-z](ID|Id)"
)
_PERHAPS_IDENTIFIER = re.compile(
    r"(.*[\W_])?(no\.?|nr\.?|number|key|code|index)|#|n°|№|row|obs|pid|mrn|seqn?|serial|record|case"
    r"|subject|patient|participant|sample|nummer|numéro|_n_|\.\.\.1|rownames|row\.names|name",
    re.IGNORECASE,
)


def is_identifier(name: str) -> bool:
    """Whether a column of whole numbers with this name most likely identifies the rows."""
    return bool(_IDENTIFIER.fullmatch(name))


def may_be_identifier(name: str) -> bool:
    return bool(_PERHAPS_IDENTIFIER.fullmatch(name))


def tidy(text: str) -> str:
    """Text as it looks: one plain space between words, nothing invisible, and accents composed."""
    if not text.isascii():
        text = normalize("NFC", re.sub("[\xad\u200b\u200e\u200f\u2060\ufeff]", "", text))
    return " ".join(text.split())


def matching(name: str, names: Collection[str]) -> str | None:
    """The one among `names` that is this name, or else differs from it only in case or spaces."""
    if (name := normalize("NFC", name)) in names:
        return name
    wanted = tidy(name).casefold()
    alike = [each for each in names if tidy(each).casefold() == wanted]
    return alike[0] if len(alike) == 1 else None


def counts(labels: Sequence[str], *firsts: int) -> bool:
    """Whether the labels only count from one of `firsts`, as programs write for no names."""
    return any(all(text == str(i) for i, text in enumerate(labels, first)) for first in firsts)


def label_of(key: object) -> str:
    """A row's label as text. That of a pandas MultiIndex has several parts."""
    return ", ".join(filter(None, map(str, key))) if isinstance(key, tuple) else str(key)


def chosen_columns(index: bool | str | None, names: Sequence[str]) -> list[str]:
    """What --index names: one column, or else several with commas between them."""
    if not isinstance(index, str):
        return []
    return [index] if index in names else index.split(",")


def place_of(wanted: str, names: Sequence[str], count: int, label: str) -> int:
    """One of so many columns by its name, or else by its number counted from 1."""
    if names.count(wanted) > 1:
        raise InputError(f"{label} has several columns named {quote(wanted)}; give its number")
    if wanted in names:
        return names.index(wanted)
    if wanted.isdecimal() and len(wanted) < 10 and 1 <= int(wanted) <= count:
        return int(wanted) - 1
    choices = f"one of {listing(names)}, or " if names else ""
    raise InputError(
        f"{label} has no column {quote(wanted)}; give {choices}a number from 1 to {count}"
    )


def printable(name: str) -> str:
    """Escape whatever a terminal would act on rather than show."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)


def quote(text: str) -> str:
    """A user's text, made safe and short enough for a message."""
    return f"'{printable(text[:60])}{'...' if len(text) > 60 else ''}'"


def listing(names: Iterable[str], most: int = 12) -> str:
    """The first few names, for a message."""
    every = list(names)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(map(quote, every[:most])) + rest


def differences(have: Counter[str], need: Counter[str], lack: str, exceed: str, most: int) -> str:
    """The names that are missing and those that are too many, each after its verb."""
    lists = (lack, need - have), (f"{exceed} the unexpected", have - need)
    return " and ".join(f"{verb} {listing(names, most)}" for verb, names in lists if names)


def folded(name: str) -> str:
    """A name without its case and its spaces, in which two spellings of it are the same."""
    return tidy(name).replace(" ", "").casefold()


def distinct_names(names: Sequence[str] | None) -> Sequence[str]:
    """The names of an owner's columns, if each has one of its own. Otherwise InputError."""
    if not names:
        raise InputError("its columns have no names to be matched by: add a header")
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise InputError(f"it has several columns named {listing(repeated)}: rename them")
    return names


def places_among(own: Sequence[str], names: Sequence[str]) -> tuple[Indices, int]:
    """Where each of one's `own` columns stands among `names`, and how many places there are.

    Those that are not among them come after, in their own order.
    """
    position = {name: column for column, name in enumerate(names)}
    places = np.array([position.get(name, -1) for name in own], np.int64)
    width = len(names) + int(np.count_nonzero(places < 0))
    places[places < 0] = np.arange(len(names), width)
    return places, width


def spread(a: Matrix, places: Indices, width: int) -> Matrix:
    """A matrix of this `width`, with A's columns at their `places` and zeros in the others."""
    if isinstance(a, np.ndarray) and 2 * places.size > width:
        wide = np.zeros((len(a), width), a.dtype)
        wide[:, places] = a
        return wide
    from scipy.sparse import csr_array

    rows = csr_array(a, copy=True)
    columns = places[rows.indices].astype(rows.indices.dtype)
    sparse = csr_array((rows.data, columns, rows.indptr), shape=(a.shape[0], width))
    sparse.sort_indices()
    return sparse


def align(system: System, names: Sequence[str]) -> System:
    """Put the columns in the order of `names`. Unnamed columns are taken to be in that order."""
    wanted = tuple(names)
    if system.names is None:
        if system.a.shape[1] != len(wanted):
            raise InputError(
                f"these rows have {system.a.shape[1]} columns, but {len(wanted)} are expected"
            )
        return replace(system, names=wanted)
    if system.names == wanted:
        return system
    ours, theirs = Counter(system.names), Counter(wanted)
    if ours.keys() != theirs.keys():
        raise InputError(
            f"the column names differ: these rows {differences(ours, theirs, 'lack', 'have', 12)}; "
            "give every file the same names"
        )
    if repeated := [name for name, count in (ours | theirs).items() if count > 1]:
        raise InputError(
            f"the columns cannot be matched by name, because of the repeated {listing(repeated)}; "
            "give each column its own name, or list them in the same order in every file"
        )
    position = {name: column for column, name in enumerate(system.names)}
    order = np.array([position[name] for name in wanted])
    if isinstance(system.a, Operator):
        return replace(system, a=system.a.reordered(order), names=wanted)
    if isinstance(system.a, np.ndarray):
        return replace(system, a=system.a.take(order, axis=1), names=wanted)
    a = system.a[:, order]
    a.sort_indices()
    return replace(system, a=a, names=wanted)
