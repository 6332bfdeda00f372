"""The values of an `Expression` in each row of a table.

NaN is a value that is not known. A condition is 1 or 0, or NaN if the answer depends on an unknown
value: `age > 65 or smoker == 1` holds for every smoker, whatever their age.
"""

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals
from rowmesh_peer.files.common.names import listing, quote
from rowmesh_peer.files.records import dates
from rowmesh_peer.files.records.table import Column, Kind, Table
from rowmesh_peer.limits import MAX_MAGNITUDE
from rowmesh_peer.owner.table.levels import is_spelling_of, with_one_spelling
from rowmesh_peer.protocol.model.expressions import COMPARISONS, Expression

Mask = NDArray[np.bool_]

_UFUNCS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.absolute,
    "negative": np.negative,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_DOMAINS = {
    **dict.fromkeys(("log", "log2", "log10"), "a logarithm needs values above 0"),
    "log1p": "log1p needs values above -1",
    "sqrt": "a root needs values of 0 or more",
    "/": "a divisor must not be 0",
    "**": "a fractional power needs values of 0 or more, and a negative one values other than 0",
}


def usable(table: Table, name: str, *, categorical: bool) -> Column:
    """The column of this name. Raises InputError if it has a fault that rules out this use."""
    column = table.column(name)
    if column.fault and not (categorical and column.fault.categorical):
        raise InputError(column.fault.describe(name))
    return with_one_spelling((column.category or column) if categorical else column)


def evaluate(expression: Expression, table: Table, rows: Mask) -> Vector:
    """The value in every row. Refuses a value outside a function's domain, if `rows` need it."""
    evaluation = _Evaluation(table)
    with np.errstate(all="ignore"):
        values = evaluation.values(expression)
    for node, outside in evaluation.undefined:
        if (outside & rows & np.isnan(values)).any():
            why = _DOMAINS.get(node.operation, f"no result may exceed {MAX_MAGNITUDE:g}")
            shift = "for a column with zeros, write log1p(x) or log(x + 0.5); or "
            raise InputError(
                f"{listing(node.columns)} has a value for which {quote(str(node))} is not defined: "
                f"{why}; {shift * (node.operation == 'log')}leave such rows out with --where, or "
                "list a code for missing values in --missing"
            )
    return values


def _as_written(values: Vector, number: float) -> Vector:
    """The values, with this number in place of what single precision makes of it.

    Stata stores 0.7 as 0.699999988, which must still meet the condition x >= 0.7.
    """
    single = np.float32(number)
    return (
        np.where(values == float(single), number, values)
        if float(str(single)) == number and not float(number).is_integer()
        else values
    )


class _Evaluation:
    def __init__(self, table: Table) -> None:
        self._table = table
        self.undefined: list[tuple[Expression, Mask]] = []  # the rows outside a node's domain

    def values(self, node: Expression) -> Vector:
        operation = node.operation
        if operation == "number":
            return np.full(self._table.rows, node.number)
        if operation == "column":
            return self._numbers(node.text)
        if operation in COMPARISONS and (matches := self._against_constant(node)) is not None:
            return matches
        if operation in ("and", "or"):
            return self._connected(node, decisive=float(operation == "or"))
        operands = list(map(self.values, node.operands))
        if operation in COMPARISONS:
            for place, other in enumerate(reversed(node.operands)):
                if other.operation == "number":
                    operands[place] = _as_written(operands[place], other.number)
        if operation == "not":
            return 1 - operands[0]
        values = np.asarray(_UFUNCS[operation](*operands), np.float64)
        unknown = np.isnan(operands[0]) | np.isnan(operands[-1])
        if (outside := ~unknown & ~(np.abs(values) <= MAX_MAGNITUDE)).any():
            self.undefined.append((node, outside))
        return np.where(unknown | outside, np.nan, values)

    def _numbers(self, name: str) -> Vector:
        column = usable(self._table, name, categorical=False)
        if column.kind is Kind.TEXT:
            raise InputError(
                f"the column {quote(name)} holds text, which cannot be calculated with or put in "
                "order: compare it by == or != with a level in quotes"
            )
        return column.values

    def _connected(self, node: Expression, decisive: float) -> Vector:
        """One operand with the `decisive` value settles a row, even if others are unknown."""
        settled, unknown = np.zeros((2, self._table.rows), bool)
        for values in map(self.values, node.operands):
            settled |= values == decisive
            unknown |= np.isnan(values)
        return np.where(settled, decisive, np.where(unknown, np.nan, 1 - decisive))

    def _against_constant(self, node: Expression) -> Vector | None:
        """Compare a column with a level or a date. None if this is a comparison of numbers."""
        subject, constant = sorted(node.operands, key=lambda each: each.operation != "column")
        if subject.operation != "column" or constant.operation not in ("text", "number"):
            return None
        name, column = subject.text, self._table.column(subject.text)
        if column.kind is Kind.TEXT or (
            constant.operation == "text" and column.kind is Kind.NUMBERS
        ):
            return self._is_level(node, name, constant)
        if column.kind is not Kind.DATES and constant.operation == "number":
            return None
        if column.kind is not Kind.DATES or (days := dates.parse(constant.text)) is None:
            example = "a date in quotes, such as '2024-12-31'"
            raise InputError(
                f"the column {quote(name)} holds {column.kind}: compare it with "
                f"{example if column.kind is Kind.DATES else 'a number of days'}"
            )
        values = self._numbers(name)
        operands = (values, days) if subject is node.operands[0] else (days, values)
        return np.where(np.isnan(values), np.nan, _UFUNCS[node.operation](*operands))

    def _is_level(self, node: Expression, name: str, constant: Expression) -> Vector:
        column = usable(self._table, name, categorical=True)
        if np.isnan(column.values).all():
            return column.values
        level = constant.text if constant.operation == "text" else numerals.label(constant.number)
        levels, codes = column.as_levels()
        is_words = any(numerals.parse(each) is None for each in column.labels)
        if node.operation not in ("==", "!=") or not (
            is_words or numerals.parse(level) is not None
        ):
            self._numbers(name)  # which refuses text
            raise InputError(f"the column {quote(name)} holds numbers, and is compared with text")
        equal = np.append(is_spelling_of(level, list(filter(None, levels))), False)[codes]
        return np.where(np.isnan(column.values), np.nan, equal == (node.operation == "=="))
