"""The counts and levels that each owner reports before a job, and how they are pooled."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import listing, printable, quote
from rowmesh_peer.files.records.table import Kind
from rowmesh_peer.owner.table.evaluation import evaluate
from rowmesh_peer.owner.table.levels import pooled_levels
from rowmesh_peer.owner.table.rarity import check_rarity
from rowmesh_peer.owner.table.records import Records
from rowmesh_peer.owner.table.rules import FEW_LEVELS, NEARLY_EVERY, Rules
from rowmesh_peer.protocol.model.coding import Role, Variable
from rowmesh_peer.protocol.model.regression import MAX_TERMS, Tabulation, holds_only_zeros_and_ones
from rowmesh_peer.protocol.model.specification import Family, Selection

_ROLES = {Kind.NUMBERS: Role.NUMBERS, Kind.DATES: Role.DATES, Kind.DURATIONS: Role.DURATIONS}


def _too_many_levels(name: str) -> InputError:
    return InputError(
        f"the column {quote(name)} has a level for nearly every row, as a name or an identifier "
        "does, so it is no category; choose the others with --predictors"
    )


def _notes(records: Records, name: str, rules: Rules) -> tuple[str, ...]:
    """How a column was read. A note that tells of only a few rows would single them out."""
    notes = [note.text for note in records.columns[name].notes if note.rows >= rules.min_level_rows]
    is_column = name not in records.selection.specification.expressions
    if is_column and (own := records.table.own_name(name)) != normalize("NFC", name):
        notes.append(f"is called {quote(own)} in a table")
    return tuple(notes)


def _measured(records: Records, name: str, values: Vector) -> Variable:
    role = _ROLES[records.columns[name].kind]
    is_binary = role is Role.NUMBERS and holds_only_zeros_and_ones(values)
    return Variable(name, Role.BINARY if is_binary else role)


def _category(records: Records, name: str, distinct: Vector) -> Variable:
    # Sorted, since their order in the table would reveal its first rows.
    levels = sorted(set(records.columns[name].levels(distinct)))
    return Variable(name, Role.CATEGORY, tuple(levels))


def _only_labels_rows(counts: Indices, *, is_trusted: bool) -> bool:
    """Whether levels with these counts are like names. A category `is_trusted` if so declared."""
    many = counts.size > (MAX_TERMS if is_trusted else FEW_LEVELS)
    return bool(many and counts.size > NEARLY_EVERY * counts.sum())


def _modelled(records: Records, name: str, rules: Rules) -> Variable:
    """How a variable enters a model: as numbers, dates or durations, or as a category's levels."""
    values, asked = records.values(name), records.selection.specification
    family = asked.family if name == records.selection.names[0] else None
    if not records.is_category(name):
        variable = _measured(records, name, values)
        if family is Family.BINOMIAL and variable.role is Role.BINARY:
            rules.check_levels(name, np.unique(values, return_counts=True)[1], of_words=True)
        rules.check_numbers(name, values)
        if family is Family.POISSON and values.min() < 0:
            raise InputError(f"the outcome {quote(name)} has a negative value, and so is no count")
        return variable
    if family not in (None, Family.BINOMIAL):
        raise InputError(
            f"the outcome {quote(name)} holds text or categories; it must be numbers, unless it "
            "has two levels and the model is --family binomial"
        )
    distinct, counts = np.unique(values, return_counts=True)
    if _only_labels_rows(counts, is_trusted=name in records.selection.categorical):
        raise _too_many_levels(name)
    if distinct.size > MAX_TERMS:
        raise InputError(f"the column {quote(name)} has more than {MAX_TERMS:,} levels")
    of_words = records.table.column(asked.columns_of(name)[0]).kind is Kind.TEXT
    rules.check_levels(name, counts, of_words=of_words)
    return _category(records, name, distinct)


def _described(records: Records, name: str, rules: Rules) -> Variable:
    """How a column enters a cohort's table. A rare level is not refused, but is not named."""
    values = records.values(name)
    values = values[~np.isnan(values)]
    if not records.is_category(name):
        return _measured(records, name, values)
    distinct, counts = np.unique(values, return_counts=True)
    is_trusted = name in records.selection.categorical and rules.min_level_rows == 1
    if _only_labels_rows(counts, is_trusted=is_trusted) or distinct.size > MAX_TERMS:
        return Variable(name, Role.LABELS)
    return _category(records, name, distinct[counts >= rules.min_level_rows])


def _unseen_levels(records: Records, rules: Rules) -> Iterator[str]:
    """Under ward != 'surgery', a level that is spelt Surgery would go unnoticed."""
    for expression in records.selection.specification.trees:
        for node in (node for node in expression.nodes() if node.operation in ("==", "!=")):
            if any(operand.operation == "text" for operand in node.operands):
                equal = replace(node, operation="==")
                rows = np.count_nonzero(evaluate(equal, records.table, records.complete) == 1)
                if rows < rules.min_level_rows:
                    yield str(equal)


def tabulate(records: Records, rules: Rules) -> Tabulation:
    """Count the rows that are taken and describe each variable, if every rule is met."""
    table, selection = records.table, records.selection
    rules.check_rows(records.rows, in_subgroup=selection.specification.where is not None)
    variable = _described if selection.describes else _modelled
    variables = tuple(
        replace(variable(records, name, rules), notes=_notes(records, name, rules))
        for name in (records.columns if records.rows else ())
    )
    check_rarity(records, rules)
    unused = selection.needed if selection.describes or not records.rows else ()
    empty = tuple(name for name in unused if np.isnan(table.column(name).values).all())
    counts, limits = (records.rows, records.dropped), (rules.min_rows, rules.min_level_rows)
    return Tabulation(*counts, variables, *limits, empty, tuple(_unseen_levels(records, rules)))


def _pooled(name: str, owned: Mapping[str, Variable], rows: int) -> Variable:
    """One variable's role, on which the owners must agree, and the union of their levels."""
    if any(variable.role is Role.LABELS for variable in owned.values()):
        return Variable(name, Role.LABELS)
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
        return Variable(name, Role.LABELS)
    notes += dict.fromkeys(note for variable in owned.values() for note in variable.notes)
    return Variable(name, role, tuple(levels), tuple(notes))


def _no_rows(selection: Selection, tabulations: Mapping[str, Tabulation]) -> InputError:
    empty = "".join(
        f"{listing(each.empty)} {'is' if len(each.empty) == 1 else 'are'} empty in {who}; "
        for who, each in tabulations.items()
        if each.empty and each.dropped
    )
    if (where := selection.specification.where) is not None:
        return InputError(
            f"no row that has all the values needed is in the subgroup ({printable(str(where))}); "
            f"{empty}check how the tables spell its levels"
        )
    if not any(each.dropped for each in tabulations.values()):
        return InputError(f"there are no records in {', '.join(tabulations)}")
    if selection.describes:
        return InputError(f"no row has a value in all of {listing(selection.required)}")
    return InputError(
        f"no row has a value in every column of the model; {empty}"
        "choose columns with fewer missing values with --predictors"
    )


def pool(selection: Selection, tabulations: Mapping[str, Tabulation]) -> Sequence[Variable]:
    """Each variable, pooled over the owners that have values of it."""
    holding = {who: tabulation for who, tabulation in tabulations.items() if tabulation.rows}
    if not holding:
        raise _no_rows(selection, tabulations)
    rows, variables = sum(tabulation.rows for tabulation in holding.values()), []
    for place, name in enumerate(selection.names):
        owned = {
            who: each.variables[place] for who, each in holding.items() if name not in each.empty
        }
        variables.append(variable := _pooled(name, owned, rows))
        if variable.role is Role.LABELS and not selection.describes:
            raise _too_many_levels(name)
    return variables
