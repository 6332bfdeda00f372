"""The rule --min-difference: no sum or difference of fits may be about just a few records.

Two records are in one *group* if every fit and every fold has taken both or neither. A sum or a
difference of the fits' totals then gives all records of a group the same weight. So if each group
has N records, any such sum is about N records or more, or about none.

Group 0 holds the rows that no fit has used, and may be of any size. A record that has left the
table stays in its group, as one that later fits do not take. A record whose value has changed is
set apart from those whose value has not, by the next fit that uses that column.

A fit also gives totals for each level of a category. So two fits that share one may not differ by a
*lone* record in any of its levels, however many others they differ by. In a column of numbers, a
record is lone if all the others by which the fits differ have one and the same value.

A comparison in a formula divides the groups as a subgroup does. So do the gaps of each column in a
cohort's table, which sums every column over the rows that have it. Such a table has totals for each
level only of the column that it is divided by. Of the other categories it has nothing but counts.
"""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Self

import numpy as np

from rowmesh_peer.arrays import Indices
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import listing, quote
from rowmesh_peer.files.records.table import Table
from rowmesh_peer.owner.table.evaluation import Mask
from rowmesh_peer.owner.table.history import History, Memory
from rowmesh_peer.owner.table.rarity import has_levels, subgroups
from rowmesh_peer.owner.table.recognition import Fingerprints, fingerprints
from rowmesh_peer.owner.table.records import Records
from rowmesh_peer.owner.table.rules import Rules
from rowmesh_peer.protocol.model.regression import holds_only_zeros_and_ones
from rowmesh_peer.protocol.model.specification import Selection

_Folds = Indices | None  # each record's fold, if the fit has any
# For each column that is summed: the level of each record that is taken, from 1; None for numbers.
_Levels = dict[str, Indices | None]
# Deals so many rows into folds, which are counted from 0.
Deal = Callable[[int], Indices]

# So many fits may be refused for their pooled counts without their folds being kept, so that an
# analyst can try fewer. The counts of many more would tell each row's level.
_SPARE_CENSUSES = 3
_FOR_A_SUBGROUP = (
    "each subgroup is crossed with all earlier ones, so a small table allows few: choose other "
    "limits, or ask the question by an interaction in a fit of all rows"
)


def _divided(groups: Indices, parts: Indices | Mask) -> Indices:
    """The groups that remain when these are divided by `parts`. Group 0 keeps part 0."""
    pairs = groups * (int(parts.max(initial=0)) + 1) + parts
    if pairs.max(initial=0) > 4 * pairs.size:  # too many kinds to count them without sorting
        return np.unique(np.append(pairs, 0), return_inverse=True)[1][:-1]
    return np.cumsum(np.append(False, np.bincount(pairs)[1:] > 0))[pairs]


def _sizes(groups: Indices) -> Indices:
    """The size of each record's group."""
    return np.bincount(groups)[groups]


def _has_lone_record(groups: Indices, cells: Fingerprints) -> bool:
    """Whether a group has one record only, or several that share a value and one that does not."""
    sizes = _sizes(groups)
    alike = _sizes(_divided(groups, np.unique(cells, return_inverse=True)[1]))
    return bool(((sizes == 1) | ((alike > 1) & (alike == sizes - 1))).any())


class Groups:
    """The groups of a table's rows, followed by those of the records that have left it.

    `memory` is what `keep` was last given, perhaps for another version of the table. Refusals are
    InputErrors, which name columns but hold no value or count from the data.
    """

    def __init__(
        self, table: Table, rules: Rules, memory: Memory | None, keep: Callable[[Memory], None]
    ) -> None:
        self._table, self._rules, self._keep = table, rules, keep
        self._now = {name: fingerprints(table.column(name)) for name in table.names}
        self._past = History.of(self._now, memory, rules.min_difference)
        self._is_kept = False  # whether `_past` has been kept as it is lined up with this table
        self._counted: Indices | None = None  # the groups of the fit that had the last spare census

    def for_rehearsal(self) -> Self:
        """A copy that remembers fits without keeping them."""
        rehearsal = copy.copy(self)
        rehearsal._keep = lambda memory: None
        return rehearsal

    def check(self, records: Records, deal: Deal | None = None) -> History:
        """The history that a fit and its folds would leave. Refuses one with too small a group."""
        past, selection, taken = self._past, records.selection, self._taken(records)
        if self._small(past.groups).any():
            raise self._refusal("earlier fits, under a lower limit, have left a smaller group")
        if (small := self._small(groups := _divided(past.groups, taken))).any():
            raise self._refusal(self._why_rows_differ(selection, small))
        levels_of = self._levels(records, taken)
        groups = self._divided_by_comparisons(groups, records, taken)
        if selection.describes:
            groups = self._divided_by_gaps(groups, records, taken, levels_of)
        seen, others = dict(past.seen), dict(past.others)
        seen |= {name: others.pop(name) for name in self._own(selection.needed) if name in others}
        for name in self._own(selection.summed):
            cells = self._padded(self._now[name])
            changed = taken & (past.groups > 0) & (seen[name] != 0) & (seen[name] != cells)
            if self._small(groups := _divided(groups, changed)).any():
                raise self._refusal(
                    f"{quote(name)} has changed in fewer rows than that since an earlier fit"
                    f"{self._within_groups()}; leave it out, or ask its owner to make such changes "
                    "in larger batches"
                )
            seen[name] = np.where(taken, cells, seen[name])
        folds = None
        if deal is not None:
            folds = np.zeros(taken.size, np.int64)
            folds[taken] = deal(int(np.count_nonzero(taken)))
            if self._small(groups := _divided(groups, folds)).any():
                raise self._refusal(
                    "the folds of --cv would set fewer rows than that apart; give --alpha, or use "
                    "fewer folds, or repeat an earlier --cv and --seed on the same rows, in the "
                    "same order"
                )
        levels = dict(past.level_groups)
        for own, parts in levels_of.items():
            levels[own] = self._level_groups(own, seen[own], taken, parts, folds, selection)
        for effect in selection.specification.interactions:
            self._check_cells(records, effect, seen, taken)
        dealt = past.dealt.union(self._own(selection.summed) if deal else ())
        return replace(
            past, groups=groups, seen=seen, others=others, level_groups=levels, dealt=dealt
        )

    def remember(self, records: Records, deal: Deal | None, *, counts_only: bool) -> None:
        """Check a fit once more, and have its groups kept before it is answered.

        It may yet be refused for its pooled counts. So for `counts_only` its folds are not kept. It
        takes a spare census instead, while there is one, and gives that back if it goes on.
        """
        past, after = self._past, self.check(records, deal)
        if not records.rows:
            return
        if counts_only and deal and past.censuses < _SPARE_CENSUSES:
            groups, after = after.groups, self.check(records)
            if not np.array_equal(groups, after.groups):
                self._counted, after = groups, replace(after, censuses=past.censuses + 1)
        elif self._counted is not None and np.array_equal(self._counted, after.groups):
            self._counted, after = None, replace(after, censuses=past.censuses - 1)
        if not (self._is_kept and after.equals(past)):
            self._keep(after.memory())
            self._past, self._is_kept = after, True

    def _divided_by_comparisons(self, groups: Indices, records: Records, taken: Mask) -> Indices:
        marked = taken.copy()
        for comparison in subgroups(records, self._rules):
            marked[taken] = records.truth(comparison)
            if self._small(groups := _divided(groups, marked)).any():
                raise self._refusal(
                    f"the formula's {quote(str(comparison))} would set fewer rows than that apart"
                )
        return groups

    def _divided_by_gaps(
        self, groups: Indices, records: Records, taken: Mask, levels_of: _Levels
    ) -> Indices:
        """Divide the groups by the gaps of each column in a cohort's table.

        A later fit leaves those rows out. If that made a record lone, no fit of the column could
        ever be answered, so the table is refused instead, while --complete-on can still help.
        """

        def has_lone_record(gaps: Mask) -> bool:
            return self._rules.min_level_rows > 1 and any(
                _has_lone_record(
                    (1 * gaps if levels is None else levels)[gaps],
                    self._padded(self._now[name])[gaps],
                )
                for name, levels in levels_of.items()
            )

        gaps, refused = taken.copy(), []
        for name in records.selection.names:
            gaps[taken] = np.isnan(records.values(name))
            if self._small(divided := _divided(groups, gaps)).any() or has_lone_record(gaps):
                refused.append(name)
            else:
                groups = divided
        if refused:
            raise self._refusal(
                f"too few rows lack {listing(refused)}, in all, or with some value or gap of "
                "another column, and so would be set apart; describe fewer columns, or give these "
                "to --complete-on, as in every fit"
            )
        return groups

    def _levels(self, records: Records, taken: Mask) -> _Levels:
        """A cohort's table has one level for all those that it does not name."""
        selection, asked = records.selection, records.selection.specification
        found: _Levels = dict.fromkeys(self._own(selection.summed))
        for name in selection.names:
            is_condition = name in asked.expressions and asked.expressions[name].is_condition
            if selection.describes and name != selection.by:
                values = np.nan_to_num(records.values(name))
                if records.is_category(name) or holds_only_zeros_and_ones(values):
                    del found[self._table.own_name(name)]
            elif is_condition or records.is_category(name):
                levels = np.zeros(taken.size, np.int64)
                levels[taken] = 2 + np.unique(records.values(name), return_inverse=True)[1]
                if selection.describes:
                    levels[taken & (_sizes(levels) < self._rules.min_level_rows)] = 1
                for own in self._own(asked.columns_of(name)):
                    found[own] = (
                        levels if (other := found[own]) is None else _divided(other, levels)
                    )
        return found

    def _check_cells(
        self, records: Records, effect: Iterable[str], seen: dict[str, Fingerprints], taken: Mask
    ) -> None:
        """Refuse a lone record in a combination of levels, if an earlier fit may have had it too.

        Such a fit had every one of these columns, so the record is lone in each one's groups.
        """
        asked = records.selection.specification
        levelled = (name for name in effect if has_levels(records, name))
        columns = self._own(column for name in levelled for column in asked.columns_of(name))
        before = [self._past.level_groups.get(name, 0 * taken) for name in columns]
        if self._rules.min_level_rows == 1 or len(columns) < 2 or not all(map(np.any, before)):
            return
        cells = np.zeros(taken.size, np.int64)
        for name in columns:
            cells = _divided(cells, np.unique(seen[name], return_inverse=True)[1])
        lone = np.ones(taken.size, bool)
        for groups in (_divided(each, taken) for each in before):
            shares_its_cell = _sizes(_divided(cells, groups > 0)) > 1
            lone &= (groups > 0) & shares_its_cell & (_sizes(_divided(groups, cells)) == 1)
        if lone.any():
            raise self._refusal(
                f"with some values of {listing(columns)} together, too few rows differ from those "
                "of an earlier fit; leave the interaction out, or take that fit's rows"
            )

    def _level_groups(
        self,
        name: str,
        cells: Fingerprints,
        taken: Mask,
        levels: Indices | None,
        folds: _Folds,
        selection: Selection,
    ) -> Indices:
        """Divide a column's groups by a fit's rows, levels and folds. Refuses a lone record.

        What is rare within one fit, or within the first folds, is for --min-level-rows to judge.
        """
        before = self._past.level_groups.get(name, np.zeros(taken.size, np.int64))
        by_rows = _divided(before, taken if levels is None else levels)
        after = by_rows if folds is None else _divided(by_rows, folds)
        if self._rules.min_level_rows == 1 or not before.any():
            return after
        judged = after if name in self._past.dealt else by_rows
        as_before = _sizes(before) == _sizes(judged)
        if levels is not None:  # the only record of its level is no difference between fits
            as_before |= (_sizes(levels) == 1) & (cells == self._past.seen[name])
        differing = np.flatnonzero((judged > 0) & ~(as_before & taken & (before > 0)))
        certain = differing[~self._past.doubtful[differing]]
        if any(_has_lone_record(judged[rows], cells[rows]) for rows in (differing, certain)):
            advice = (
                "leave it out, or take that fit's rows and folds with --complete-on and --seed, or "
                "if the table has changed, wait for a larger batch"
            )
            raise self._refusal(
                f"with some value of {quote(name)}, too few rows differ from those of an earlier "
                f"fit or fold; {_FOR_A_SUBGROUP if selection.specification.where else advice}"
            )
        return after

    def _own(self, names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(map(self._table.own_name, names)))

    def _padded(self, cells: Fingerprints) -> Fingerprints:
        """A column of the table, with missing values for the records that have left it."""
        return np.pad(cells, (0, self._past.groups.size - cells.size))

    def _taken(self, records: Records) -> Mask:
        """The records that a fit takes. Those that have left the table are not among them."""
        taken = np.zeros(self._past.groups.size, bool)
        taken[: self._table.rows] = records.complete
        return taken

    def _certain_sizes(self, groups: Indices) -> Indices:
        """The size of each record's group, without its doubtful records."""
        return np.bincount(groups[~self._past.doubtful], minlength=groups.size + 1)[groups]

    def _small(self, groups: Indices) -> Mask:
        """The records that some fit has used, and whose group is too small."""
        return (groups > 0) & (self._certain_sizes(groups) < self._rules.min_difference)

    def _lacking(self, names: Iterable[str], records: Mask) -> list[str]:
        """Those of the table's columns in which some of these records have no value."""
        rows = records[: self._table.rows]
        return [name for name in names if name in self._now and not self._now[name][rows].all()]

    def _why_rows_differ(self, selection: Selection, small: Mask) -> str:
        """Why a fit's rows would leave these records in small groups, and what would help."""
        groups = self._past.groups
        if selection.specification.where is not None:
            return (
                "the subgroup has fewer rows than that, or would set fewer apart from those of the "
                f"earlier fits; {_FOR_A_SUBGROUP}"
            )
        newly_used = small & (groups == 0)
        divided = np.isin(groups, groups[small & ~newly_used])
        if columns := self._lacking(self._own(selection.needed), divided):
            return (
                f"the rows that lack {listing(columns, 6)} would set fewer than that apart from "
                "those of an earlier fit; leave out what they lack, or ask its owner to fill those "
                "gaps: --complete-on helps only if every fit has had it, from the first on"
            )
        if columns := self._lacking(self._past.seen, newly_used):
            return (
                f"this fit would add fewer rows than that to those of an earlier one, which left "
                f"them out for lack of {listing(columns, 6)}; give --complete-on with "
                f"{'that column' if len(columns) == 1 else 'those columns'} too"
            )
        if not groups.any():
            return "fewer of its rows are complete; leave out a column with many missing values"
        what = "have been added to its table or completed"
        if not newly_used.any():
            what = f"have been removed from its table, or have stayed{self._within_groups()},"
        return (
            f"fewer usable rows than that {what} since an earlier fit; ask its owner to make such "
            "changes in larger batches"
        )

    def _within_groups(self) -> str:
        several = int(self._past.groups.max()) > 1
        return ", in one of the folds or batches that fits have set apart" * several

    def _refusal(self, cause: str) -> InputError:
        least = self._rules.min_difference
        return InputError(f"its rule --min-difference {least} is not met: {cause}")
