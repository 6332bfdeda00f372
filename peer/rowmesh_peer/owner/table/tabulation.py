"""The counts and levels that each owner reports before a fit, and how they are pooled."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import listing, quote
from rowmesh_peer.files.records.table import Column, Kind, Table
from rowmesh_peer.owner.table.levels import pooled_levels, with_one_spelling
from rowmesh_peer.owner.table.rules import FEW_LEVELS, NEARLY_EVERY, Rules
from rowmesh_peer.protocol.model.regression import (
    MAX_TERMS,
    Role,
    Selection,
    Tabulation,
    Variable,
    holds_only_zeros_and_ones,
)

_ROLES = {Kind.NUMBERS: Role.NUMBERS, Kind.DATES: Role.DATES, Kind.DURATIONS: Role.DURATIONS}


def usable(table: Table, name: str, *, categorical: bool) -> Column:
    """The column of this name. Raises InputError if it has a fault that rules out this use."""
    column = table.column(name)
    if column.fault and not (categorical and column.fault.categorical):
        raise InputError(column.fault.describe(name))
    return with_one_spelling((column.category or column) if categorical else column)


def with_declared_categories(table: Table, selection: Selection) -> Selection:
    """What the table's source declares a category is one, unless it is the outcome."""
    declared = [name for name in selection.names[1:] if table.column(name).declared]
    return replace(selection, categorical=(*selection.categorical, *declared))


def complete_rows(table: Table, selection: Selection) -> NDArray[np.bool_]:
    """Mark the rows that have a value in every column that a fit needs."""
    complete = np.ones(table.rows, dtype=bool)
    for name in selection.needed:
        # Only the gaps count in a column of `complete_on`, so it may as well be a category.
        categorical = name in selection.categorical or name not in selection.names
        complete &= ~np.isnan(usable(table, name, categorical=categorical).values)
    return complete


class Records:
    """The rows of a table that have a value in every selected column."""

    def __init__(self, table: Table, selection: Selection) -> None:
        if len({*map(table.own_name, selection.names)}) < len({*selection.names}):
            raise InputError("it has one column for two names that differ only in case or spaces")
        self.columns = {
            name: usable(table, name, categorical=name in selection.categorical)
            for name in selection.names
        }
        self.complete = complete_rows(table, selection)
        self.rows = int(np.count_nonzero(self.complete))
        self.dropped = table.rows - self.rows

    def values(self, name: str) -> Vector:
        values = self.columns[name].values
        return values[self.complete] if self.dropped else values


def _too_many_levels(name: str) -> InputError:
    return InputError(
        f"the column {quote(name)} has a level for nearly every row, as a name or an identifier "
        "does, so it is no category; choose the others with --predictors"
    )


def _notes(table: Table, name: str, column: Column, rules: Rules) -> tuple[str, ...]:
    """How a column was read. A note that tells of only a few rows would single them out."""
    notes = [note.text for note in column.notes if note.rows >= rules.min_level_rows]
    if (own := table.own_name(name)) != normalize("NFC", name):
        notes.append(f"is called {quote(own)} in a table")
    return tuple(notes)


def _variable(
    table: Table, records: Records, name: str, selection: Selection, rules: Rules
) -> Variable:
    """How a column enters the model: as numbers, dates or durations, or as a category's levels."""
    column, values = records.columns[name], records.values(name)
    if column.kind is not Kind.TEXT and name not in selection.categorical:
        rules.check_numbers(name, values)
        binary = holds_only_zeros_and_ones(values)
        role = _ROLES[column.kind]
        return Variable(name, Role.BINARY if binary and role is Role.NUMBERS else role)
    if name == selection.names[0]:
        raise InputError(f"the outcome {quote(name)} holds text or categories; it must be numbers")
    distinct, counts = np.unique(values, return_counts=True)
    many = distinct.size > (MAX_TERMS if name in selection.categorical else FEW_LEVELS)
    if many and distinct.size > NEARLY_EVERY * values.size:
        raise _too_many_levels(name)
    if distinct.size > MAX_TERMS:
        raise InputError(f"the column {quote(name)} has more than {MAX_TERMS:,} levels")
    rules.check_levels(name, counts, of_words=table.column(name).kind is Kind.TEXT)
    # Sorted, since their order in the table would reveal its first rows.
    return Variable(name, Role.CATEGORY, tuple(sorted(set(column.levels(distinct)))))


def tabulate(table: Table, selection: Selection, rules: Rules) -> Tabulation:
    """Count the complete rows and describe each selected column, if every rule is met."""
    rules.check_columns(selection.needed)
    selection = with_declared_categories(table, selection)
    records = Records(table, selection)
    rules.check_rows(records.rows)
    variables = tuple(
        replace(
            _variable(table, records, name, selection, rules),
            notes=_notes(table, name, each, rules),
        )
        for name, each in (records.columns.items() if records.rows else ())
    )
    unused = () if records.rows else selection.needed
    empty = tuple(name for name in unused if np.isnan(table.column(name).values).all())
    return Tabulation(
        records.rows, records.dropped, variables, rules.min_rows, rules.min_level_rows, empty
    )


def _pooled(name: str, owned: Mapping[str, Variable], rows: int) -> Variable:
    """One column's role, on which the owners must agree, and the union of their levels."""
    roles = {Role.NUMBERS if v.role is Role.BINARY else v.role: who for who, v in owned.items()}
    if len(roles) > 1:
        found = " and ".join(f"{role} in {who}" for role, who in roles.items())
        raise InputError(
            f"the column {quote(name)} holds {found}; "
            "make them alike, or name it in --categorical if it is a category"
        )
    binary = all(variable.role is Role.BINARY for variable in owned.values())
    role = Role.BINARY if binary else next(iter(roles))
    levels, notes = pooled_levels([variable.levels for variable in owned.values()])
    if len(levels) > max(2, NEARLY_EVERY * rows):
        raise _too_many_levels(name)
    notes += dict.fromkeys(note for variable in owned.values() for note in variable.notes)
    return Variable(name, role, tuple(levels), tuple(notes))


def pool(selection: Selection, tabulations: Mapping[str, Tabulation]) -> Sequence[Variable]:
    """The model's variables: each selected column, pooled over the owners that have rows."""
    holding = {who: tabulation for who, tabulation in tabulations.items() if tabulation.rows}
    if not any(each.rows or each.dropped for each in tabulations.values()):
        raise InputError(f"there are no records in {', '.join(tabulations)}")
    if not holding:
        empty = (
            f"{listing(each.empty)} {'is' if len(each.empty) == 1 else 'are'} empty in {who}; "
            for who, each in tabulations.items()
            if each.empty and each.dropped
        )
        raise InputError(
            f"no row has a value in every column of the model; {''.join(empty)}"
            "choose columns with fewer missing values with --predictors"
        )
    rows = sum(tabulation.rows for tabulation in holding.values())
    return [
        _pooled(name, {who: each.variables[place] for who, each in holding.items()}, rows)
        for place, name in enumerate(selection.names)
    ]
