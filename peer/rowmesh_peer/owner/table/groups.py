"""The rule --min-difference: no sum or difference of fits may be about just a few records.

Two records are in one *group* if every fit and every fold has taken both or neither. A sum or a
difference of the fits' statistics then gives all records of a group the same weight. So if each
group has N records, any such sum is about N records or more, or about none.

Group 0 holds the rows that no fit has used, and may be of any size. A record that has left the
table stays in its group, as one that later fits do not take. A record whose value has changed is
set apart from those whose value has not, by the next fit that uses that column.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Indices
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import listing, matching, quote
from rowmesh_peer.files.records.table import Table
from rowmesh_peer.owner.table.recognition import Fingerprints, fingerprints, recognise
from rowmesh_peer.owner.table.tabulation import complete_rows
from rowmesh_peer.protocol.model.regression import Selection

_Mask = NDArray[np.bool_]
# Deals so many rows into folds, which are counted from 0.
Deal = Callable[[int], Indices]


@dataclass(frozen=True, eq=False)
class Memory:
    """What is kept of the records that fits have used: one row of `cells` and a group for each."""

    columns: tuple[str, ...]
    used: tuple[str, ...]  # those of the columns that some fit has needed
    cells: Fingerprints
    groups: Indices


def _divided(groups: Indices, parts: Indices | _Mask) -> Indices:
    """The groups that remain when these are divided by `parts`. Group 0 keeps part 0."""
    pairs = groups * (int(parts.max(initial=0)) + 1) + parts
    return np.unique(np.append(pairs, 0), return_inverse=True)[1][:-1]


class Groups:
    """The groups of a table's rows, followed by those of the records that have left it.

    `memory` is what `keep` was last given, perhaps for another version of the table. Refusals are
    InputErrors, which name columns but hold no value or count from the data.
    """

    def __init__(
        self, table: Table, least: int, memory: Memory | None, keep: Callable[[Memory], None]
    ) -> None:
        self._table, self._least, self._keep = table, least, keep
        self._now = {name: fingerprints(table.column(name)) for name in table.names}
        # For each column that a fit has needed, each record's cell as a fit last saw it.
        self._seen: dict[str, Fingerprints] = {}
        self._others = dict(self._now)  # the latest cells of the other columns
        self._groups = np.zeros(table.rows, np.int64)
        if memory is not None and memory.groups.size:
            self._recall(memory)

    def _recall(self, memory: Memory) -> None:
        """Find the remembered records in the table, and put those that have left it at the end."""
        names = [matching(old, self._now) or old for old in memory.columns]
        if len(set(names)) < len(names):  # two columns differed only in case
            names = list(memory.columns)
        if not (shared := [place for place, name in enumerate(names) if name in self._now]):
            raise InputError(
                "the table has none of the columns by which --state knows the records that fits "
                f"have used ({listing(memory.columns)}): give them those names again"
            )
        now = np.column_stack([self._now[names[place]] for place in shared])
        rows = recognise(memory.cells[:, shared], now)
        gone = int(np.count_nonzero(rows < 0))
        rows[rows < 0] = self._table.rows + np.arange(gone)
        self._groups = np.zeros(self._table.rows + gone, np.int64)
        self._groups[rows] = memory.groups
        self._others = {name: np.pad(cells, (0, gone)) for name, cells in self._now.items()}
        for old, name, remembered in zip(memory.columns, names, memory.cells.T, strict=True):
            cells = self._others.pop(name, np.zeros(self._groups.size, np.uint32))
            kept = (old in memory.used) | (name not in self._now) | (rows >= self._table.rows)
            cells[rows[kept]] = remembered[kept]
            (self._seen if old in memory.used else self._others)[name] = cells

    def check(self, selection: Selection, deal: Deal | None = None) -> Indices:
        """The groups that a fit and its folds would leave. It is refused if one is too small."""
        if self._small(self._groups).any():
            raise self._refusal("earlier fits, under a lower limit, have left a smaller group")
        taken = self._taken(selection)
        if (small := self._small(groups := _divided(self._groups, taken))).any():
            raise self._refusal(self._why_rows_differ(selection, small))
        for name in self._own(selection.names):
            if (changed := self._changed(name) & taken).any():
                groups = _divided(groups, changed)
                if self._small(groups).any():
                    raise self._refusal(
                        f"{quote(name)} has changed in fewer rows than that since an earlier fit; "
                        "leave it out, or ask its owner to make such changes in larger batches"
                    )
        if deal is not None:
            folds = np.zeros(taken.size, np.int64)
            folds[taken] = deal(int(np.count_nonzero(taken)))
            if self._small(groups := _divided(groups, folds)).any():
                raise self._refusal(
                    "the folds of --cv would set fewer rows than that apart; use fewer folds, or "
                    "the rows, --cv and --seed of an earlier cross-validation, or give --alpha"
                )
        return groups

    def remember(self, selection: Selection, deal: Deal | None) -> None:
        """Check a fit once more, and have its groups kept before it is answered."""
        groups, taken = self.check(selection, deal), self._taken(selection)
        if not taken.any():
            return
        seen, others = dict(self._seen), dict(self._others)
        seen |= {name: others.pop(name) for name in self._own(selection.needed) if name in others}
        for name in self._own(selection.names):
            seen[name] = np.where(taken, self._padded(self._now[name]), seen[name])
        unchanged = np.array_equal(groups, self._groups) and all(
            np.array_equal(cells, self._seen.get(name, ())) for name, cells in seen.items()
        )
        if not unchanged:
            every, used = seen | others, groups > 0
            cells = np.column_stack([each[used] for each in every.values()])
            self._keep(Memory(tuple(every), tuple(seen), cells, groups[used]))
            self._groups, self._seen, self._others = groups, seen, others

    def _own(self, names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(map(self._table.own_name, names)))

    def _padded(self, cells: Fingerprints) -> Fingerprints:
        """A column of the table, with missing values for the records that have left it."""
        return np.pad(cells, (0, self._groups.size - cells.size))

    def _taken(self, selection: Selection) -> _Mask:
        """The records that a fit uses: those that are in the table, and complete."""
        taken = np.zeros(self._groups.size, bool)
        taken[: self._table.rows] = complete_rows(self._table, selection)
        return taken

    def _changed(self, name: str) -> _Mask:
        """The records whose value in this column is not the one that earlier fits saw."""
        if (seen := self._seen.get(name)) is None:
            return np.zeros(self._groups.size, bool)
        differs: _Mask = seen != self._padded(self._now[name])
        differs &= (seen != 0) & (self._groups > 0)
        return differs

    def _small(self, groups: Indices) -> _Mask:
        """The records that some fit has used, and whose group is too small."""
        return (groups > 0) & (np.bincount(groups)[groups] < self._least)

    def _lacking(self, names: Iterable[str], records: _Mask) -> list[str]:
        """Those of the table's columns in which some of these records have no value."""
        rows = records[: self._table.rows]
        return [name for name in names if name in self._now and not self._now[name][rows].all()]

    def _why_rows_differ(self, selection: Selection, small: _Mask) -> str:
        """Why a fit's rows would leave these records in small groups, and what would help."""
        newly_used = small & (self._groups == 0)
        divided = np.isin(self._groups, self._groups[small & ~newly_used])
        if columns := self._lacking(self._own(selection.needed), divided):
            return (
                f"the rows that lack {listing(columns, 6)} would set fewer than that apart from "
                "those of an earlier fit; leave out what they lack, and in a new study give every "
                "model --complete-on with the columns of all"
            )
        if columns := self._lacking(self._seen, newly_used):
            return (
                f"this fit would add fewer rows than that to those of an earlier one, which left "
                f"them out for lack of {listing(columns, 6)}; give --complete-on with "
                f"{'that column' if len(columns) == 1 else 'those columns'} too"
            )
        if not self._groups.any():
            return "fewer of its rows are complete; leave out a column with many missing values"
        return (
            "fewer rows than that have been added to its table, removed or completed since an "
            "earlier fit; ask its owner to make such changes in larger batches"
        )

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"its rule --min-difference {self._least} is not met: {cause}")
