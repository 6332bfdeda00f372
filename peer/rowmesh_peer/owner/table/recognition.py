"""Recognising the records of an earlier table in today's, which has no identifier that we may use.

Rows may have been added, removed, reordered or corrected. To take a corrected record for a new one
is the dangerous mistake: its unchanged values would cancel in the difference of two fits. To take
two records for one only gets a safe fit refused. So this errs towards pairing them.

A cell's *fingerprint* is a short hash of its value, or 0 if it is missing. Fingerprints only serve
to compare cells. They are no encryption, since a guessed value can be tested against them.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.files.records.table import Column, Kind

Fingerprints = NDArray[np.uint32]
_Keys = NDArray[np.uint64]

# Two rows may be one record if they agree in this share of their information.
_AGREEMENT = 1 / 3
# A column has not been recoded if this share of the rows that match without it match with it too.
_STILL_MATCHING = 0.9
# The search for such columns starts from each of so many, in case the likeliest has been recoded.
_STARTS = 3


def _mixed(words: _Keys) -> _Keys:
    """SplitMix64's last step, after which each bit depends on all bits of the word."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def fingerprints(column: Column) -> Fingerprints:
    """They are stored in `--state`, so a value's fingerprint must be the same in every release."""
    given = ~np.isnan(column.values)
    if column.kind is Kind.TEXT:
        texts = (label.encode(errors="surrogatepass") for label in column.labels)
        hashes = np.frombuffer(b"".join(hashlib.sha256(text).digest()[:8] for text in texts), "<u8")
        words = hashes[column.values[given].astype(np.int64)]
    else:
        # Only the digits of single precision count, since a new export may change the others.
        fractions, exponents = np.frexp(column.values[given] + 0.0)  # −0 becomes 0
        words = np.ldexp(fractions.astype(np.float32).astype(np.float64), exponents).view(np.uint64)
    cells = np.zeros(given.size, np.uint32)
    cells[given] = (_mixed(words) >> np.uint64(32)) | np.uint64(1)
    return cells


def _key(cells: Fingerprints, place: int) -> _Keys:
    """One column's part in the key of a row, which is the sum of such parts."""
    return _mixed(cells[:, place] + np.uint64(place + 1 << 32))


def _row_keys(cells: Fingerprints) -> _Keys:
    return sum((_key(cells, place) for place in range(1, cells.shape[1])), _key(cells, 0))


def _numbered(keys: _Keys) -> _Keys:
    """The keys made distinct: the second and later of equal ones are changed by their rank."""
    order = np.argsort(keys, kind="stable")
    ranks = np.empty(keys.size, np.uint64)
    ranks[order] = np.arange(keys.size) - np.searchsorted(keys[order], keys[order])
    return keys + _mixed(ranks)


def _equal(old: _Keys, new: _Keys) -> tuple[Indices, Indices]:
    """The places of pairs of equal keys. Repeated keys are paired in their order."""
    _, first, second = np.intersect1d(_numbered(old), _numbered(new), return_indices=True)
    return first, second


def _information(cells: Fingerprints) -> Vector:
    """For each column, −log of the chance that two of its rows agree."""
    shares = (np.unique(column, return_counts=True)[1] / len(cells) for column in cells.T)
    return np.array([-np.log(each @ each) for each in shares])


def _sharing_a_rare_value(
    old: Fingerprints, new: Fingerprints, place: int, information: Vector
) -> tuple[Indices, Indices]:
    """The pairs of rows that alone have some value in this column, and that agree well enough."""
    alone = []
    for cells in (old, new):
        values, rows, counts = np.unique(cells[:, place], return_index=True, return_counts=True)
        alone.append(rows[(counts == 1) & (values != 0)])
    _, *found = np.intersect1d(old[alone[0], place], new[alone[1], place], return_indices=True)
    first, second = alone[0][found[0]], alone[1][found[1]]
    compared = (old[first] != 0) & (new[second] != 0)
    agreed = compared & (old[first] == new[second])
    close = agreed @ information >= _AGREEMENT * (compared @ information)
    return first[close], second[close]


def _agreeing_columns(
    old: Fingerprints, new: Fingerprints, places: Sequence[int]
) -> tuple[list[int], Indices, Indices]:
    """The first of these columns and the others that agree with it, and the rows that they pair."""
    kept, old_keys, new_keys = [places[0]], _key(old, places[0]), _key(new, places[0])
    pairs = _equal(old_keys, new_keys)
    for place in places[1:]:
        with_it = old_keys + _key(old, place), new_keys + _key(new, place)
        if (fewer := _equal(*with_it))[0].size >= _STILL_MATCHING * pairs[0].size:
            kept, (old_keys, new_keys), pairs = [*kept, place], with_it, fewer
    return kept, *pairs


def _equal_but_for_recoding(
    old: Fingerprints, new: Fingerprints, information: Vector, enough: float
) -> tuple[Indices, Indices]:
    """The pairs, if most rows have an equal in some columns that hold `enough` information."""
    matches = [_equal(_key(old, place), _key(new, place))[0].size for place in range(old.shape[1])]
    likeliest = np.argsort(-information * matches, kind="stable").tolist()
    for start in likeliest[:_STARTS]:
        others = (place for place in likeliest if place != start)
        kept, first, second = _agreeing_columns(old, new, [start, *others])
        if 2 * first.size > min(len(old), len(new)) and information[kept].sum() >= enough:
            return first, second
    return np.zeros(0, np.int64), np.zeros(0, np.int64)


def recognise(old: Fingerprints, new: Fingerprints, present: int) -> Indices:
    """For each old row, the new row that may be the same record, or −1. Both have the same columns.

    Equal rows are paired first. Only the first `present` old rows were still in the table, so the
    others are paired in no other way. Then come rows that are equal but for some recoded columns,
    those that differ in one column, and those that share a rare value and much else.
    """
    found = np.full(len(old), -1)
    lost, fresh = np.arange(len(old)), np.arange(len(new))  # the rows that are not paired yet

    def pair(first: Indices, second: Indices) -> None:
        nonlocal lost, fresh
        found[lost[first]] = fresh[second]
        lost, fresh = np.delete(lost, first), np.delete(fresh, second)

    old_keys, new_keys = _row_keys(old), _row_keys(new)
    pair(*_equal(old_keys, new_keys))
    lost = lost[lost < present]
    if not (lost.size and fresh.size):
        return found
    information, places = _information(new), range(old.shape[1])
    # Columns that nearly tell all rows apart are enough, however many others there are.
    enough = min(_AGREEMENT * information.sum(), math.log(len(new)) - 1)
    pair(*_equal_but_for_recoding(old[lost], new[fresh], information, enough))
    for place in places if len(places) > 1 else ():
        pair(*_equal((old_keys - _key(old, place))[lost], (new_keys - _key(new, place))[fresh]))
    for place in places:
        pair(*_sharing_a_rare_value(old[lost], new[fresh], place, information))
    return found
