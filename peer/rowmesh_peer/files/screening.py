"""Find what a table holds besides its equations: identifiers, categories and summaries.

Each would change the solution without a sign. Strong evidence gives a refusal that says how to
settle it, and weak evidence a notice.

An equation may well be the sum of others, so a summary must add up in every column. That of a fit's
records need not: `records.summaries` weighs the same words and roundings in its own way.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.model import Array
from rowmesh_peer.files.common.names import (
    LABEL_NAMES,
    chosen_columns,
    is_identifier,
    may_be_identifier,
    quote,
)

# What spreadsheets, pandas and R call a margin. "ALL" is also a leukaemia.
_MARGIN = re.compile(r"All|\(all\)|(?i:grand[ _]?total|gesamtergebnis|total g[ée]n[ée]ral)")
SUMMARY = re.compile(
    rf"({_MARGIN.pattern}|(?i:all|(sub)?totals?|totale|totaal|sum|summe|somme|suma|gesamt|overall"
    r"|mean|average|avg|mittelwert|durchschnitt|moyenne|итого|всего|合计|合計|总计|σ|∑)):?"
)
SUBTOTAL = re.compile(r"(?i)\b(sub-?)?totals?\b")

# Figures that agree to this share of their parts are taken as equal.
_PRECISION = 1e-6
# Printed figures are rounded: a sum by this share of itself, a mean by this share of the spread.
_SUM_ROUNDING, _MEAN_ROUNDING = 1e-3, 1e-2


def is_rounded_sum(value: complex, parts: Vector) -> bool:
    return bool(abs(value - parts.sum()) <= _SUM_ROUNDING * abs(value))


def is_rounded_mean(value: complex, parts: Vector) -> bool:
    return bool(abs(value - parts.mean()) <= _MEAN_ROUNDING * parts.std())


def _summarises(row: Vector, others: Dense, *roundings: Callable[[complex, Vector], bool]) -> bool:
    """Whether the row is the sum or the mean of two or more others, or one of these `roundings`."""
    if len(others) < 2 or not row.any():
        return False
    # Most tables are cleared by their first column.
    return any(
        all(
            abs(value * count - column.sum()) <= _PRECISION * np.abs(column).sum()
            or (is_rounded in roundings and is_rounded(value, column))
            for value, column in zip(row, others.T, strict=True)
        )
        for count, is_rounded in ((1, is_rounded_sum), (len(others), is_rounded_mean))
    )


def _is_between(row: Vector, others: Dense) -> bool:
    """Whether the row could be a weighted mean or a median of two or more others."""
    return len(others) > 1 and bool(
        np.all((others.min(axis=0) <= row) & (row <= others.max(axis=0)))
    )


def _summary_rows(array: Array, values: Dense, frame: bool) -> Iterator[tuple[int, bool]]:
    """Rows that may summarise others, and whether the evidence is strong."""
    labels, last = array.labels or (), len(values) - 1
    worded = ((row, text) for row, text in enumerate(labels) if not text.isdecimal())
    marked = [row for row, text in worded if SUMMARY.fullmatch(text) or SUBTOTAL.search(text)]
    plain = np.delete(values, marked, axis=0) if marked else values[:-1]
    for before, row in zip([-1, *marked], marked[:100], strict=False):
        groups = plain, values[before + 1 : row]
        if any(_summarises(values[row], group) for group in groups):
            yield row, True
        elif row == last or _MARGIN.fullmatch(labels[row]):
            # A program may well call an equation "total", and has no option to say so.
            doubtful = frame and not _is_between(values[row], plain)
            named = (_MARGIN if doubtful else SUMMARY).fullmatch(labels[row])
            yield row, bool(named) and row == last
        elif any(_summarises(values[row], g, is_rounded_sum, is_rounded_mean) for g in groups):
            yield row, False
    if labels and not marked and last > 2 and _summarises(values[last], plain, is_rounded_sum):
        yield last, False


def _identifiers(array: Array, values: Dense) -> Iterator[tuple[int, str]]:
    for column, name in enumerate(array.names or ()):
        if len(values) > 1 and ((sure := is_identifier(name)) or may_be_identifier(name)):
            cells = values[:, column]
            if np.any(cells != np.abs(np.floor(cells.real))):
                continue
            counts = np.array_equal(cells, np.arange(len(cells)) + (cells[0] == 1))
            distinct = len(cells) > 2 and len(np.unique(cells)) == len(cells)
            if counts or (cells.real.max() > 1 if sure else distinct):
                yield column, name


def _left_out(array: Array, what: str, index: bool | str | None) -> Iterator[str]:
    """A first column of text names the rows; unless its values repeat, as categories do."""
    name, labels = next(iter(array.left_out), None), array.labels
    if not labels or index is True or name == "" or name in chosen_columns(index, array.left_out):
        return
    column = "the first column" + (f", {quote(name)}," if name else "")
    label, count = Counter(labels).most_common(1)[0]
    if count > 1 and index is None and not label[:1].isdigit():
        raise InputError(
            f"{what}: {column} has {quote(label)} {count} times, so it holds categories, which a "
            "linear system cannot use; give --index yes to leave it out, or model them with "
            "rowmesh fit"
        )
    if (name or "?").lower() not in LABEL_NAMES:
        yield f"{column} labels the rows and is not an unknown"


def screened(array: Array, what: str, index: bool | str | None, frame: bool = False) -> Array:
    """A, with notices added. `index` is the option; a `frame` comes from Python, which has none."""
    values, notices = array.values, list(array.notices)
    if not array.table or not isinstance(values, np.ndarray):
        return array
    for row, strong in _summary_rows(array, values, frame):
        label = quote((array.labels or ())[row])
        problem = f"row {row + 1} of the numbers, {label}, looks like a summary of the others"
        if strong and (frame or index is not True):
            remedy = (
                "drop it from A and b, or rename it" if frame else "remove it, or give --index yes"
            )
            raise InputError(f"{what}: {problem}; {remedy} to keep it")
        notices.append(f"{problem}, and is taken as an equation")
    for column, name in _identifiers(array, values):
        problem = f"the column {quote(name)} could label the rows or hold an unknown's numbers"
        if frame:
            raise InputError(
                f"{what}: {problem}; pass A.set_index({quote(name)}), or rename it to keep it"
            )
        if index is None:
            labelled = array.labels is not None
            leave = quote(name) if column or labelled else "yes"
            raise InputError(
                f"{what}: {problem}; give --index {leave} to leave it out, "
                f"or --index {'yes' if labelled else 'no'} to keep it"
            )
        if index is not False:
            notices.append(f"{problem}, and is taken as an unknown")
    last = array.names[-1] if array.names and values.shape[1] > 2 else ""
    if _MARGIN.fullmatch(last) or (
        SUMMARY.fullmatch(last) and _summarises(values[:, -1], values[:, :-1].T)
    ):
        notices.append(
            f"the column {quote(last)} looks like a summary of the others, "
            "and is taken as an unknown"
        )
    return replace(array, notices=(*notices, *_left_out(array, what, index)))
