"""What a peer knows of the records that its fits have used, lined up with today's table.

When many patients come and go, some who come look like corrected versions of some who went. As
corrections, so few would get every fit refused. So in such a *turnover* the two count as different
records, but as *doubtful* ones, which add nothing to the size of a group: they may yet cancel.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Indices
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import listing, matching
from rowmesh_peer.owner.table.recognition import Fingerprints, recognise


@dataclass(frozen=True, eq=False)
class Memory:
    """A `History` as it is stored. Each array has a row for each record that some fit has used."""

    columns: tuple[str, ...]
    used: tuple[str, ...]  # those of the columns that some fit has needed
    cells: Fingerprints  # with a column for each of `columns`
    groups: Indices
    level_groups: Indices  # with a column for each of `used`
    doubtful: NDArray[np.bool_]
    dealt: tuple[str, ...]
    present: int  # so many of the records, the first ones, were still in the table
    censuses: int


@dataclass(frozen=True, eq=False)
class History:
    """Each array has an entry for each row of the table, then for each record that has left it."""

    rows: int  # of the table
    groups: Indices
    doubtful: NDArray[np.bool_]
    others: dict[str, Fingerprints]  # the latest cells of the columns that no fit has needed
    # For each column that a fit has needed, each record's cell as a fit last saw it.
    seen: dict[str, Fingerprints] = field(default_factory=dict)
    # And the groups into which only the fits with that column, and its levels, divide the records.
    level_groups: dict[str, Indices] = field(default_factory=dict)
    dealt: frozenset[str] = frozenset()  # the columns that a fit has summed by folds
    censuses: int = 0  # how many fits have had the counts of their folds, and were then given up

    @classmethod
    def of(cls, now: dict[str, Fingerprints], memory: Memory | None, turnover: int) -> Self:
        """Find the remembered records among the cells of today's table.

        It is a turnover if at least so many rows have gone, and so many are new.
        """
        count = len(next(iter(now.values()), ()))
        if memory is None or not memory.groups.size:
            return cls(count, np.zeros(count, np.int64), np.zeros(count, bool), dict(now))
        names = [matching(old, now) or old for old in memory.columns]
        if len(set(names)) < len(names):  # two columns differed only in case
            names = list(memory.columns)
        if not (shared := [place for place, name in enumerate(names) if name in now]):
            raise InputError(
                "the table has none of the columns by which --state knows the records that fits "
                f"have used ({listing(memory.columns)}): give them those names again"
            )
        today = np.column_stack([now[names[place]] for place in shared])
        rows = recognise(before := memory.cells[:, shared], today, memory.present)
        is_used, unsure = np.isin(memory.columns, memory.used)[shared], rows >= 0
        unsure[rows >= 0] = (before[unsure] != today[rows[unsure]])[:, is_used].any(axis=1)
        went, came = np.count_nonzero(rows[: memory.present] < 0), count - np.sum(rows >= 0)
        # If most records differ, a column has been recoded, and they must stay in their groups.
        unsure &= min(went, came) >= turnover and 2 * np.count_nonzero(unsure) <= memory.present
        doubtful_newcomers, rows[unsure] = rows[unsure], -1
        gone = int(np.count_nonzero(rows < 0))
        rows[rows < 0] = count + np.arange(gone)

        def lined_up(remembered: Indices) -> Indices:
            groups = np.zeros(count + gone, np.int64)
            groups[rows] = remembered
            return groups

        others = {name: np.pad(cells, (0, gone)) for name, cells in now.items()}
        doubtful = np.zeros(count + gone, bool)
        doubtful[rows], doubtful[doubtful_newcomers] = memory.doubtful | unsure, True
        dealt = frozenset(names[memory.columns.index(old)] for old in memory.dealt)
        groups = lined_up(memory.groups)
        history = cls(count, groups, doubtful, others, dealt=dealt, censuses=memory.censuses)
        for old, name, remembered in zip(memory.columns, names, memory.cells.T, strict=True):
            cells = others.pop(name, np.zeros(count + gone, np.uint32))
            kept = (old in memory.used) | (name not in now) | (rows >= count)
            cells[rows[kept]] = remembered[kept]
            (history.seen if old in memory.used else others)[name] = cells
            if old in memory.used:
                place = memory.used.index(old)
                history.level_groups[name] = lined_up(memory.level_groups[:, place])
        return history

    def equals(self, other: Self) -> bool:
        """Whether two histories of one table are the same, as after a fit that is repeated."""
        pairs = (self.seen, other.seen), (self.level_groups, other.level_groups)
        return (
            (self.censuses, self.dealt) == (other.censuses, other.dealt)
            and np.array_equal(self.groups, other.groups)
            and all(a.keys() == b.keys() for a, b in pairs)
            and all(np.array_equal(a[name], b[name]) for a, b in pairs for name in a)
        )

    def memory(self) -> Memory:
        every, used = self.seen | self.others, self.groups > 0
        level_groups = np.zeros((np.count_nonzero(used), len(self.seen)), np.int64)
        for column, name in zip(level_groups.T, self.seen, strict=True):
            column[:] = self.level_groups[name][used] if name in self.level_groups else 0
        return Memory(
            columns=tuple(every),
            used=tuple(self.seen),
            cells=np.column_stack([each[used] for each in every.values()]),
            groups=self.groups[used],
            level_groups=level_groups,
            doubtful=self.doubtful[used],
            dealt=tuple(sorted(self.dealt)),
            present=int(np.count_nonzero(used[: self.rows])),
            censuses=self.censuses,
        )
