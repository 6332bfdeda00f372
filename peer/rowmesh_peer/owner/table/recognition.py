"""Recognising the records of an earlier table in today's, which has no identifier that we may use.

Rows may have been added, removed, reordered or corrected. To take a corrected record for a new one
is the dangerous mistake: its unchanged values would cancel in the difference of two fits. To take
two records for one only makes the rules stricter. So a doubtful pair counts as one record.

A cell's *fingerprint* is a short hash of its value, or 0 if it is missing. Fingerprints only serve
to compare cells. They are no encryption, since a guessed value can be tested against them.
"""

import hashlib

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.files.records.table import Column, Kind

Fingerprints = NDArray[np.uint32]
_Keys = NDArray[np.uint64]

# Two rows that share a rare value are one record if they agree in this share of their information.
_AGREEMENT = 1 / 3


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
        words = (column.values[given] + 0.0).view(np.uint64)  # −0 becomes 0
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


def recognise(old: Fingerprints, new: Fingerprints) -> Indices:
    """For each old row, the new row that is the same record, or −1. Both have the same columns.

    Equal rows are paired first. Of the rest, it pairs those that differ in one column only, as
    after a column is recoded; and then those that share a rare value and much else.
    """
    found = np.full(len(old), -1)
    lost, fresh = np.arange(len(old)), np.arange(len(new))  # the rows that are not paired yet

    def pair(first: Indices, second: Indices) -> None:
        nonlocal lost, fresh
        found[lost[first]] = fresh[second]
        lost, fresh = np.delete(lost, first), np.delete(fresh, second)

    old_keys, new_keys = _row_keys(old), _row_keys(new)
    pair(*_equal(old_keys, new_keys))
    if not (lost.size and fresh.size):
        return found
    places = range(old.shape[1])
    for place in places if len(places) > 1 else ():
        pair(*_equal((old_keys - _key(old, place))[lost], (new_keys - _key(new, place))[fresh]))
    information = _information(new)
    for place in places:
        pair(*_sharing_a_rare_value(old[lost], new[fresh], place, information))
    return found
