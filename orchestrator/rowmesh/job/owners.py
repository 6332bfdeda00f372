"""Which unknowns the owners' rows are about, and the one system that they make together."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Number
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from rowmesh_peer.arrays import Indices, Matrix
from rowmesh_peer.errors import InputError, Option, errors_about, notify
from rowmesh_peer.files import System, align, as_system, listing, printable
from rowmesh_peer.files.callers import as_row_weights
from rowmesh_peer.files.common.coerce import system_of
from rowmesh_peer.files.common.names import distinct_names, folded, places_among, quote, spread
from rowmesh_peer.files.row_weights import ROW_WEIGHTS, names_a_column, stacked_weights
from rowmesh_peer.operators import NEEDS_ENTRIES, Operator

K = TypeVar("K", bound=Hashable)

UNION = Option("union", True)
_NEAR_MISSES_SHOWN = 3


class Columns(NamedTuple):
    """The columns of one owner, or of a job."""

    size: int
    names: tuple[str, ...] | None
    shared: int | None = None  # in a union: how many of them several owners have
    # If owners keep further columns local: see `Job`.
    receipts: tuple[bytes, ...] = ()
    untouched: int = 0


@dataclass(frozen=True, kw_only=True)
class Pooled(System):
    """Several owners' rows, one owner after another, each of whom is to have a peer.

    Operators are not stacked, so that no peer gets another's. If any owner has one, `apart` holds
    each owner's A, and `a` has only the shape of the whole.
    """

    row_peers: Indices
    shared: int | None
    apart: "tuple[Matrix | Operator, ...]" = ()


def _never_applied(_: object) -> NoReturn:
    raise AssertionError("the owners' operators are kept apart")


def common_columns(
    owners: Mapping[str, Columns], *, union: bool, quiet: bool = False, matrix_free: bool = False
) -> Columns:
    """The job's columns, in the order that every owner is to use. Each owner is given by its name.

    The user is told if no owner has names, unless `quiet` or some have operators (`matrix_free`).
    """
    if union and matrix_free:
        raise InputError(UNION, NEEDS_ENTRIES, ": give every owner all the columns")
    if union:
        named = names_of(owners)
        holders = count_holders(named, folded, quote)
        return Columns(len(holders), tuple(holders), sum(n > 1 for n in holders.values()))
    named = {owner: each.names for owner, each in owners.items() if each.names}
    first = next(iter(named), "")
    difference = next(filter(None, (_difference(named, first, other) for other in named)), "")
    advice = "; if each owner has only the columns that it touches, give ", UNION
    if len({each.size for each in owners.values()}) > 1:
        counts = ", ".join(f"{owner} has {each.size}" for owner, each in owners.items())
        hint = (f"; {difference}", *advice) if difference else ()
        raise InputError(f"the owners' numbers of columns differ: {counts}", *hint)
    if difference:
        raise InputError(f"the owners' column names differ: {difference}", *advice)
    orders = list(dict.fromkeys(map(tuple, named.values())))
    bare = ", ".join(owner for owner in owners if owner not in named)
    if len(orders) > 1 and bare:
        raise InputError(
            f"the owners list their columns in different orders, and those of {bare} have no "
            "names to align them by: add a header"
        )
    if named and bare:
        notify(
            f"the columns of {bare} have no names, and are matched by position to those of "
            f"{first}: {listing(orders[0])}"
        )
    elif bare and len(owners) > 1 and not (quiet or matrix_free):
        notify(f"the columns of {bare} have no names, and are matched by position")
    return Columns(next(iter(owners.values())).size, orders[0] if orders else None)


def names_of(owners: Mapping[str, Columns]) -> dict[str, Sequence[str]]:
    """Each owner's names, which for a union must all be there and differ."""
    named = {}
    for owner, columns in owners.items():
        with errors_about(owner):
            named[owner] = distinct_names(columns.names)
    return named


def count_holders(
    owners: Mapping[str, Sequence[K]], fold: Callable[[K], Hashable], show: Callable[[K], str]
) -> Counter[K]:
    """How many owners have each name, in the order in which the names first appear.

    It warns of an owner that shares none, and of names that are the same only once they are put
    through `fold`. A name may be given by a stand-in, which `show` describes.
    """
    holders = Counter(chain.from_iterable(owners.values()))
    alone = [owner for owner, names in owners.items() if all(holders[n] == 1 for n in names)]
    if alone and len(owners) > 1:
        verb = "shares" if len(alone) == 1 else "share"
        notify(f"{', '.join(alone)} {verb} no column with any other owner: check the names")
    spellings: defaultdict[Hashable, list[K]] = defaultdict(list)
    for name in holders:
        spellings[fold(name)].append(name)
    if alike := [names for names in spellings.values() if len(names) > 1]:
        sets = {owner: set(names) for owner, names in owners.items()}
        shown = "; ".join(
            " and ".join(
                f"{show(name)} of {', '.join(owner for owner in sets if name in sets[owner])}"
                for name in names
            )
            for names in alike[:_NEAR_MISSES_SHOWN]
        )
        more = len(alike) - _NEAR_MISSES_SHOWN
        shown += f"; and {more:,} more" * (more > 0)
        notify(f"names that differ only by case or spaces are taken as different unknowns: {shown}")
    return holders


def pool(systems: Mapping[str, System], *, union: bool) -> Pooled:
    """Stack the owners' rows, with their columns matched as running peers' would be."""
    own = {owner: Columns(each.a.shape[1], each.names) for owner, each in systems.items()}
    matrix_free = any(each.matrix_free for each in systems.values())
    columns, blocks = common_columns(own, union=union, matrix_free=matrix_free), list[Any]()
    for owner, system in systems.items():
        if union:
            places = places_among(system.names or (), columns.names or ())
            blocks.append(spread(system.matrix, *places))
        else:
            with errors_about(owner):
                blocks.append((align(system, columns.names) if columns.names else system).a)
    b = np.concatenate([each.b for each in systems.values()])
    if matrix_free:
        whole = System(Operator((b.size, columns.size), _never_applied, _never_applied), b)
    else:
        whole = system_of(_stacked(blocks), b, None)
    row_peers = np.repeat(np.arange(len(systems)), [each.b.size for each in systems.values()])
    labels, weights = None, stacked_weights(list(systems.values()))
    if all(each.labels for each in systems.values()):
        labels = [label for each in systems.values() for label in each.labels or ()]
    return Pooled(
        whole.a,
        whole.b,
        columns.names,
        labels,
        weights,
        row_peers=row_peers,
        shared=columns.shared,
        apart=tuple(blocks) if matrix_free else (),
    )


def _stacked(blocks: Sequence[Any]) -> Any:
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.vstack(blocks)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")


def pool_callers(given: object, row_weights: object, *, union: bool) -> System:
    """The one system of a caller's `owners`.

    `row_weights` is a list with each owner's own, or the name of a column that each has; or else
    it is for the stacked rows.
    """
    listed = row_weights if isinstance(row_weights, list | tuple) else ()
    if names_a_column(row_weights) or (listed and not any(isinstance(w, Number) for w in listed)):
        return pool(_as_owners(given, row_weights), union=union)
    return as_row_weights(pool(_as_owners(given), union=union), row_weights, "the owners' system")


def _as_owners(given: object, row_weights: object = None) -> dict[str, System]:
    """Check a caller's list of (A, b) or (A, b, names), and name the owners as in that list."""
    form = "owners must be a list with (A, b) or (A, b, names) for each owner"
    if not isinstance(given, list | tuple) or not given:
        raise InputError(form)
    weights = row_weights if isinstance(row_weights, list | tuple) else [row_weights] * len(given)
    if len(weights) != len(given):
        raise InputError(ROW_WEIGHTS, f" lists {len(weights)} arrays for {len(given)} owners")
    systems = {}
    for number, owner in enumerate(given):
        if not isinstance(owner, list | tuple) or len(owner) not in (2, 3):
            raise InputError(f"{form}, and owners[{number}] is neither")
        with errors_about(label := f"owners[{number}]"):
            systems[label] = _named(as_system(owner[0], owner[1], weights[number]), *owner[2:])
    return systems


def _named(system: System, names: object = None) -> System:
    if names is None:
        return system
    if isinstance(names, str | set) or not isinstance(names, Iterable):
        raise InputError("names must be a list, with one name for each column")
    listed = tuple(map(str, names))
    if len(listed) != system.a.shape[1]:
        raise InputError(f"there are {len(listed)} names for {system.a.shape[1]} columns")
    return replace(system, names=listed)


def _difference(named: Mapping[str, Sequence[str]], first: str, second: str) -> str:
    found = []
    for has, lacks in ((first, second), (second, first)):
        if extra := sorted(set(named[has]) - set(named[lacks])):
            shown = ", ".join(map(printable, extra[:5])) + (", …" if len(extra) > 5 else "")
            found.append(f"{has} has {shown}, which {lacks} lacks")
    return "; ".join(found)
