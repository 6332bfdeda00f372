"""Which spellings are one level of a category.

An owner reports its levels as they are written. Whether 250.1 and 250.10 are one dose or two
diagnoses can be told only from all owners' spellings, so it is decided when they are pooled.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rowmesh_peer.files.common import numerals
from rowmesh_peer.files.common.names import listing
from rowmesh_peer.files.records.table import Column, Note, coded

_WHOLE = re.compile(r"\+?(-?)0*(\d+)(\.0*)?", re.ASCII)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def _plain(level: str) -> str:
    """A number in its shortest spelling, and any other level as it is."""
    if whole := _WHOLE.fullmatch(level):  # not through a float, which has only 16 digits
        return whole[1] * (whole[2] != "0") + whole[2]
    return numerals.label(float(level)) if _NUMBER.fullmatch(level) else level


def _groups(keyed: Iterable[tuple[str, str]]) -> dict[str, set[str]]:
    groups = defaultdict(set)
    for key, level in keyed:
        groups[key].add(level)
    return groups


def pooled_levels(owned: Sequence[Collection[str]]) -> tuple[list[str], list[str]]:
    """The sorted levels that the owners' spellings make, and notes on those that look alike.

    The spellings of one number are one level, unless some owner tells two of them apart: then the
    column holds codes. Even so, one owner's 1 is another's 1.0, as programs add that fraction.
    """
    owners = [set(levels) for levels in owned]
    groups = _groups((_plain(level), level) for level in set().union(*owners))
    usual = {plain for plain, group in groups.items() if group <= {plain, f"{plain}.0"}}
    both = {plain for plain, group in groups.items() if any(len(group & o) > 1 for o in owners)}
    codes, words = bool(both - usual), not all(map(_NUMBER.fullmatch, groups))
    levels: list[str] = []
    merged: list[str] = []
    for plain, group in sorted(groups.items()):
        as_written = len(group) == 1 and (words or numerals.LEADING_ZERO.match(min(group)))
        if (codes and plain in both) or (plain not in usual and (codes or as_written)):
            levels += group
        else:
            levels.append(plain)
            merged += sorted(group) if len(group) > 1 and plain not in usual - both else []
    levels.sort(key=numerals.level_order)
    notes = [f"has spellings of one number that are taken as one level: {listing(merged, 6)}"]
    return levels, [*notes[: bool(merged)], *_lookalikes(levels), *_unshared(owners)]


def _unshared(owners: Sequence[set[str]]) -> Iterator[str]:
    """One owner's M and F may be another's Male and Female."""
    holders = Counter(level for levels in owners for level in set(map(_plain, levels)))
    for levels in owners if len(owners) > 1 else ():
        if len(levels) > 1 and all(holders[_plain(level)] == 1 for level in levels):
            yield "has no level at one owner that another has; check that they name them alike"
            return


def _lookalikes(levels: Sequence[str]) -> Iterator[str]:
    def key(level: str) -> str:
        letters = "".join(filter(str.isalnum, level.casefold()))
        return _plain(level) if _NUMBER.fullmatch(level) or not letters else letters

    groups = _groups((key(level), level) for level in levels).values()
    if alike := [level for group in groups if len(group) > 1 for level in sorted(group)]:
        yield (
            "has levels that are kept apart, but differ only in their letters' case, in "
            f"punctuation or in zeros: {listing(alike, 6)}"
        )


def places_in(levels: Sequence[str], spellings: Iterable[str]) -> list[int | None]:
    """The place among a model's `levels` of each of a table's spellings, or None if it has none."""
    places = {level: place for place, level in enumerate(levels)}
    groups = _groups((_plain(level), level) for level in levels)
    only = {plain: places[min(group)] for plain, group in groups.items() if len(group) == 1}
    return [places.get(each, only.get(_plain(each))) for each in spellings]


def is_spelling_of(level: str, spellings: Sequence[str]) -> list[bool]:
    """Which of a table's spellings mean this level: itself, or else the same number."""
    if level in spellings:
        return [each == level for each in spellings]
    return [_plain(each) == _plain(level) for each in spellings]


def with_one_spelling(column: Column) -> Column:
    """A category in which 1 and 1.0 are one level already, so that rules count them together."""
    if not {f"{label}.0" for label in column.labels} & set(column.labels):
        return column
    levels, notes = pooled_levels([column.labels])
    if len(levels) == len(column.labels):
        return column  # it holds codes
    spellings, codes = column.as_levels()
    merged = coded([each and re.sub(r"^(-?\d+)\.0$", r"\1", each) for each in spellings], codes)
    rarest = int(np.bincount(codes).min())
    return replace(merged, notes=(*column.notes, Note(notes[0], rarest)))
