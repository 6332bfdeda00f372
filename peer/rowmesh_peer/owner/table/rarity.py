"""Whether a job's transformations, interactions, weights or groups make a few rows stand out.

Each check holds the rows to --min-level-rows, as `tabulation` does for whole columns.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Indices, Matrix, Vector
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.owner.table.evaluation import Mask, usable
from rowmesh_peer.owner.table.records import Records
from rowmesh_peer.owner.table.rules import Rules
from rowmesh_peer.protocol.model.expressions import COMPARISONS, Expression
from rowmesh_peer.protocol.model.regression import Model, holds_only_zeros_and_ones
from rowmesh_peer.protocol.regression.concentration import (
    greatest_leverage,
    is_dominated,
    rests_on_fewer,
    unusual_rows,
)

# At a greater leverage, the sums give a row's values to about two digits.
_ALONE = 1 - 1e-4


def has_levels(records: Records, name: str) -> bool:
    return records.is_category(name) or holds_only_zeros_and_ones(records.values(name))


def _crossed(rows: int, columns: Iterable[NDArray[Any]]) -> Indices:
    """Each row's combination of the values in these columns, counted from 0."""
    cells = np.zeros(rows, np.int64)
    for values in columns:
        levels = np.unique(values, return_inverse=True)[1]
        cells = np.unique(cells * rows + levels, return_inverse=True)[1]
    return cells


def _cells(records: Records, names: Iterable[str]) -> Indices:
    return _crossed(records.rows, map(records.values, names))


def _by_cell(values: Vector, cells: Indices) -> list[Vector]:
    return np.split(values[np.argsort(cells, kind="stable")], np.cumsum(np.bincount(cells))[:-1])


def subgroups(records: Records, rules: Rules) -> Iterator[Expression]:
    """The formula's comparisons that set rows apart as freely as --where does.

    One that is a whole variable, and compares a column with a constant, may only merge levels:
    I(grade > 0) shows less than C(grade) does. It is left out if each of those has enough rows.
    """
    asked = records.selection.specification
    for variable in asked.derived:
        kinds = sorted(operand.operation for operand in variable.operands)
        if variable.operation in COMPARISONS and kinds in (
            ["column", "number"],
            ["column", "text"],
        ):
            values = usable(records.table, variable.columns[0], categorical=True).values
            counts = np.unique(values[records.complete], return_counts=True)[1]
            if (counts >= max(rules.min_level_rows, rules.min_difference)).all():
                continue
        yield from (node for node in variable.nodes() if node.operation in COMPARISONS)


def check_rarity(records: Records, rules: Rules) -> None:
    asked, least = records.selection.specification, rules.min_level_rows
    if not records.rows or max(least, rules.min_rows) == 1:
        return
    for name in asked.expressions:
        if not has_levels(records, name):
            _check_extremes(name, records.values(name), rules)
    # A rare value of one column could hide in its sum with another, and be taken out again.
    mixed = [each.columns for each in asked.derived if not each.is_condition]
    mixed += [(*asked.columns_of(records.selection.names[0]), asked.offset)] * asked.shifts_outcome
    for name in {name for columns in mixed if len(columns) > 1 for name in columns}:
        _check_beside(name, records.table.column(name).values[records.complete], rules)
    for effect in asked.interactions:
        _check_interaction(records, effect, rules)
    if asked.offset or asked.exposure:
        _check_beside(asked.offset or asked.exposure, records.offset(), rules)
    if asked.row_weights:
        _check_weights(records, rules)


def _check_extremes(name: str, values: Vector, rules: Rules) -> None:
    deviations = values - np.median(values)
    is_rare = np.count_nonzero(deviations) < rules.min_level_rows  # which is judged elsewhere
    if not is_rare and is_dominated(deviations, rules.min_level_rows):
        raise rules.unmet(f"nearly all the variation of {quote(name)} lies in fewer rows")


def _check_beside(name: str, values: Vector, rules: Rules) -> None:
    """No census counts these columns, so --pooled-levels does not apply to them."""
    if 0 < unusual_rows(values) < rules.min_level_rows:
        raise rules.unmet(f"in {quote(name)} fewer rows differ from all the others")


def _check_interaction(records: Records, effect: Sequence[str], rules: Rules) -> None:
    """Each combination of levels is a level, in which the product of the numbers is a column."""
    name = ":".join(effect)
    levelled = [each for each in effect if has_levels(records, each)]
    cells = _cells(records, levelled)
    if len(levelled) > 1 and not rules.pooled_levels:
        rules.check_levels(name, np.bincount(cells), of_words=True)
    if not (numbers := [records.values(each) for each in effect if each not in levelled]):
        return
    product = np.asarray(math.prod(each / np.abs(each).max() for each in numbers))
    if len(numbers) > 1:
        _check_extremes(name, product, rules)
    for values in _by_cell(product, cells):
        _check_within_level(name, levelled, values, rules)


def _check_within_level(name: str, levelled: Sequence[str], values: Vector, rules: Rules) -> None:
    """Refuse values that are all equal but for a few. A level that is small is judged elsewhere."""
    unusual, least = unusual_rows(values), rules.min_level_rows
    usual = values.size - unusual
    if 0 < unusual < least and usual >= (least if rules.pooled_levels else unusual + 1):
        within = f" in a level of {quote(':'.join(levelled))}" * bool(levelled)
        raise rules.unmet(
            f"in {quote(name)} fewer rows differ from all the others{within}; leave one of "
            "those columns out"
        )


def _check_weights(records: Records, rules: Rules) -> None:
    selection, weights = records.selection, records.weights()
    name = selection.specification.row_weights
    _check_beside(name, weights, rules)
    if rests_on_fewer(weights, rules.min_level_rows):
        raise rules.unmet(f"the weights in {quote(name)} rest on fewer rows")
    for effect in [*zip(selection.names), *selection.specification.interactions]:
        levelled = [each for each in effect if has_levels(records, each)]
        for within in _by_cell(weights, _cells(records, levelled)) if levelled else ():
            if rules.min_difference > 1:  # those rows are the difference from an unweighted fit
                _check_within_level(name, levelled, within, rules)
            if within.size >= rules.min_level_rows and is_dominated(
                np.sqrt(within), rules.min_level_rows
            ):
                raise rules.unmet(
                    f"in a level of {quote(':'.join(levelled))}, the weights rest on fewer rows"
                )


def check_span(model: Model, a: Matrix, b: Vector, rules: Rules) -> None:
    """Refuse terms that pass one by one, if together they pick out a row, as x, x² and x³ may.

    Some row stands alone in any table that has few rows for its terms, or that pools its levels.
    """
    asked, terms = model.specification, len(model.terms)
    is_judged = rules.min_level_rows > 1 and not rules.pooled_levels and b.size > 2 * (terms + 1)
    has_new_columns = asked.derived or asked.interactions or asked.shifts_outcome
    if is_judged and has_new_columns and greatest_leverage(a[:, :terms], b) > _ALONE:
        raise rules.unmet(
            "the formula's terms together single out one row, as the powers or products of "
            "columns with few values can; use fewer of those"
        )


def check_groups(records: Records, terms: int, rules: Rules) -> None:
    """Grouped errors add up one product for each group, so a small group must hide among many.

    They differ from robust errors only in the rows that share a group, so those may not be few.
    """
    sizes, least = np.bincount(records.groups()), rules.min_level_rows
    name = quote(records.selection.specification.groups)
    if (sizes < least).any() and sizes.size < max(rules.min_rows, terms + 2):
        raise rules.unmet(f"a group of {name} has fewer rows, and too few other groups to hide it")
    if 0 < sizes[sizes > 1].sum() < least:
        raise rules.unmet(f"fewer rows share their group of {name} with another row")


def check_beside_plan(records: Records, planned: Iterable[Mask], rules: Rules) -> None:
    """Refuse a table of all rows if, less the `planned` jobs' sums, it is about a few values."""
    strata = _cells(records, filter(None, [records.selection.by]))
    cells = _crossed(records.rows, [strata, *planned])
    for name in records.selection.names:
        given = ~np.isnan(records.values(name))
        sizes, totals = (np.bincount(each[given])[each[given]] for each in (cells, strata))
        if (sizes < np.minimum(totals, rules.min_level_rows)).any():
            raise rules.unmet(
                f"in {quote(name)}, a table that its --plan does not list would differ by fewer "
                "rows from the jobs that it does; have it approved, with their --complete-on"
            )
