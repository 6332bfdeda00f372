"""The typed tree in which a formula's transformations and a subgroup's condition reach the peers.

A tree is data, and is never run as code. Making one checks it, so every peer checks again what the
orchestrator has sent. `owner/table/asking/` makes trees from text, and `owner/table/evaluation.py`
computes their values.
"""

import keyword
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from rowmesh_peer.errors import InputError

FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
CONNECTIVES = ("and", "or", "not")
# A high power is nearly zero on all rows but the most extreme, and so would single that one out.
MAX_DEGREE = 6
_MAX_NODES, _MAX_DEPTH = 1_000, 40
# Constants with no more decimal digits than this, all told, take no ordinary value out of range.
_HARMLESS_DIGITS = 30

# The fewest and the most operands of each operation. "C" takes a column as a category.
_OPERANDS = {
    **dict.fromkeys(("column", "number", "text"), (0, 0)),
    **dict.fromkeys((*FUNCTIONS, "negative", "not", "C"), (1, 1)),
    **dict.fromkeys(("+", "-", "*", "/", "**", *COMPARISONS), (2, 2)),
    **dict.fromkeys(("and", "or"), (2, _MAX_NODES)),
}
# From the loosest to the tightest, as in Python. Anything else needs no parentheses.
_PRECEDENCE = (
    ("or",),
    ("and",),
    ("not",),
    COMPARISONS,
    ("+", "-"),
    ("*", "/"),
    ("negative",),
    ("**",),
)


def written(column: str) -> str:
    """A column's name as a formula has it: in backticks, unless it is a plain word."""
    return column if column.isidentifier() and not keyword.iskeyword(column) else f"`{column}`"


@dataclass(frozen=True)
class Expression:
    """An operation on some operands. A *condition* is true or false, and counts as 1 or 0."""

    operation: str
    operands: tuple["Expression", ...] = ()
    text: str = ""  # the name of a "column", or the value of a "text"
    number: float = 0.0  # the value of a "number"

    def __post_init__(self) -> None:
        operation, kinds = self.operation, [each.operation for each in self.operands]
        fewest, most = _OPERANDS.get(operation, (1, 0))
        if not fewest <= len(kinds) <= most or "C" in kinds or not math.isfinite(self.number):
            raise InputError("it has an operation or a number that is not allowed")
        if sum(1 for _ in self.nodes()) > _MAX_NODES or self._depth > _MAX_DEPTH:
            raise InputError("it is too long, or too deeply nested")
        if "text" in kinds and not (operation in COMPARISONS and "column" in kinds):
            raise InputError("text in quotes can only be compared with a column")
        if operation == "C" and kinds != ["column"]:
            raise InputError("C() takes the name of a column")
        if operation in CONNECTIVES and not all(each.is_condition for each in self.operands):
            raise InputError(f"{operation!r} takes comparisons, such as smoker == 1")
        if operation == "**" and (
            kinds[1] != "number" or abs(self.operands[1].number) > MAX_DEGREE
        ):
            raise InputError(f"a power must be a number from -{MAX_DEGREE} to {MAX_DEGREE}")
        if self._degree > MAX_DEGREE:
            raise InputError(f"its powers and products have a degree above {MAX_DEGREE}")

    @property
    def is_condition(self) -> bool:
        return self.operation in COMPARISONS or self.operation in CONNECTIVES

    def nodes(self) -> Iterator["Expression"]:
        """This expression, and all that it is made of."""
        yield self
        for operand in self.operands:
            yield from operand.nodes()

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n.text for n in self.nodes() if n.operation == "column"))

    def renamed(self, rename: Callable[[str], str]) -> "Expression":
        """The same expression, with each column's name passed through `rename`."""
        if self.operation == "column":
            return replace(self, text=rename(self.text))
        return replace(self, operands=tuple(each.renamed(rename) for each in self.operands))

    @property
    def can_aim(self) -> bool:
        """Whether it could have a kink, a peak or the edge of its domain at any chosen value.

        That takes a function of a difference, such as abs(age - 63) or 1 / (age - 63), or a
        function of a function. Polynomials such as (age - 50) ** 2 cannot, nor can log(dose + 1).
        The range of numbers is a domain too, whose edge exp(3 * age) or 1e98 * age would probe.
        """
        return self._digits > _HARMLESS_DIGITS or any(
            part.operation in ("-", "negative", *FUNCTIONS)
            or part.number < 0
            or (node.operation == "exp" and part.operands)
            for node in self.nodes()
            for argument in node._arguments
            for part in argument.nodes()
        )

    @property
    def shifted_columns(self) -> Iterator[str]:
        """The columns that meet a constant within a function, as dose does in log(dose + 1).

        The constant moves the edge of the function's domain, and could aim it at a negative value.
        """
        for argument in (argument for node in self.nodes() for argument in node._arguments):
            if any(part.operation == "number" for part in argument.nodes()):
                yield from argument.columns

    @property
    def _arguments(self) -> tuple["Expression", ...]:
        """Those of its operands in which it is no polynomial."""
        if self.operation == "**":
            power = float(self.operands[1].number)
            return self.operands[: not (power >= 0 and power.is_integer())]
        if self.operation == "/":
            return self.operands[1:] if self.operands[1].columns else ()
        return self.operands if self.operation in FUNCTIONS else ()

    @property
    def _digits(self) -> float:
        """By how many powers of ten its constants could change its size."""
        digits = [each._digits for each in self.operands]
        if self.operation == "**":
            return digits[0] * max(1.0, abs(self.operands[1].number))
        if self.operation in ("*", "/"):
            return sum(digits)
        # A sum of two may be twice as large as either.
        carry = math.log10(2) * (self.operation in ("+", "-"))
        return carry + max(digits, default=abs(math.log10(abs(self.number) or 1.0)))

    @property
    def _depth(self) -> int:
        return 1 + max((each._depth for each in self.operands), default=0)

    @property
    def _degree(self) -> float:
        """How many columns are multiplied together. A function counts as its argument does."""
        degrees = [each._degree for each in self.operands]
        if self.operation == "**":
            return degrees[0] * max(1.0, abs(self.operands[1].number))
        if self.operation in ("*", "/"):
            return sum(degrees)
        return max(degrees, default=float(self.operation == "column"))

    @property
    def label(self) -> str:
        """Its name as a variable of a model: log(bmi), or I(age ** 2)."""
        return str(self) if self.operation in (*FUNCTIONS, "C") else f"I({self})"

    def __str__(self) -> str:
        operation = self.operation
        if operation == "number":
            return repr(float(self.number)).removesuffix(".0")
        if not self.operands:
            return written(self.text) if operation == "column" else repr(self.text)
        if operation in (*FUNCTIONS, "C"):
            return f"{operation}({self.operands[0]})"
        # Of two equal operations, the one on the left needs no parentheses if it is done first.
        leftwards = operation in ("+", "-", "*", "/")
        parts = [
            str(each) if each._binding + (leftwards and not place) > self._binding else f"({each})"
            for place, each in enumerate(self.operands)
        ]
        if len(parts) == 1:
            return ("-" if operation == "negative" else "not ") + parts[0]
        return f" {operation} ".join(parts)

    @property
    def _binding(self) -> int:
        operation = "negative" if self.number < 0 else self.operation
        ranks = (rank for rank, alike in enumerate(_PRECEDENCE) if operation in alike)
        return next(ranks, len(_PRECEDENCE))
