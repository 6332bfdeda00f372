"""From a formula such as y ~ age + log(bmi) + sex*ward to its variables and effects.

formulaic expands the operators between variables. It would run some calls as Python, so it is given
a *skeleton* of the formula, in which a placeholder stands for each variable.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from rowmesh_peer.errors import InputError, errors_about, require
from rowmesh_peer.files.common.names import matching, quote
from rowmesh_peer.owner.table.asking.expressions import LONGEST_TEXT, column, read_expression
from rowmesh_peer.protocol.model.expressions import MAX_DEGREE, Expression

# Gives the columns that a dot stands for, which are all but those that it is given.
Others = Callable[[Sequence[str]], Sequence[str]]

# Expanding a formula may form this many products, which takes a few seconds.
_MOST_PRODUCTS = 300_000
_POWERS = ("**", "^")
_SHAPE = "write the outcome, then ~, then the predictors, as in y ~ age + sex*ward"


@dataclass(frozen=True)
class Formula:
    """Variables are known by name. One that is no plain column is among the `derived`."""

    outcome: str
    effects: tuple[tuple[str, ...], ...]
    derived: tuple[Expression, ...]
    categorical: tuple[str, ...]
    references: dict[str, str]
    intercept: bool
    idle_power: bool  # whether it has a power such as age**2, which only repeats the variable

    @property
    def predictors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for effect in self.effects for name in effect))


class _Skeleton:
    """`words` are the formula's operators, with v0, v1 and so on in place of its `variables`."""

    def __init__(self, tokens: Sequence[Any], others: Others) -> None:
        self.variables: dict[Expression, str] = {}
        self.references: dict[Expression, str] = {}
        self._dotted: Sequence[str] = ()
        self.words: list[str] = []
        for token in tokens:
            if token.token == "." and self.variables and not self._dotted:
                self._dotted = others(next(iter(self.variables)).columns)
            self.words += self._words(token.token, token.kind.value)

    def _words(self, text: str, kind: str) -> Iterator[str]:
        if text == ".":
            if not self._dotted:
                raise InputError("there is no other column for the dot to stand for")
            yield f"({' + '.join(self._placeholder(column(name)) for name in self._dotted)})"
        elif kind == "name":
            yield self._placeholder(column(text))
        elif kind == "python":
            with errors_about(quote(text)):
                expression, reference = read_expression(text)
            yield self._placeholder(expression, reference)
        elif kind == "value":
            is_power = bool(self.words) and self.words[-1] in _POWERS
            if text not in map(str, range(1, MAX_DEGREE + 1) if is_power else (0, 1)):
                raise InputError(f"{quote(text)} has no meaning here: put arithmetic inside I()")
            yield text
        elif text == "in" or set(text) <= set("~+-*/:^()"):
            yield "%in%" if text == "in" else text
        else:
            hint = "random effects are not fitted, but see --errors grouped"
            if "|" not in text:
                hint = "put arithmetic and comparisons inside I()"
            raise InputError(f"the sign {quote(text)} has no meaning here: {hint}")

    def _placeholder(self, variable: Expression, reference: str | None = None) -> str:
        variable = variable.renamed(lambda name: matching(name, self._dotted) or name)
        if reference is not None:
            self.references[variable] = reference
        return self.variables.setdefault(variable, f"v{len(self.variables)}")


def _products(node: Any) -> float:
    """A bound on how many products formulaic forms to expand this node of its tree."""
    if not hasattr(node, "operator"):
        return 1
    symbol: str = node.operator.symbol
    sizes = list(map(_products, node.args))
    if symbol in _POWERS:
        power = getattr(node.args[1], "token", "")
        return math.pow(min(sizes[0], _MOST_PRODUCTS), int(power)) if power.isdigit() else math.inf
    return math.prod(sizes) * (symbol in ("*", ":")) + sum(sizes) * (symbol != ":")


def _expanded(words: list[str], parser: Any) -> list[tuple[str, ...]]:
    """The effects on the right of a skeleton, as placeholders. The intercept is ("1",)."""
    right = " ".join(["~", *words])
    if _products(parser.get_ast(right)) > _MOST_PRODUCTS:
        raise InputError("it has a power that is no number, or expands to too many effects")
    terms = parser.get_terms(right).root
    return [tuple(factor.expr for factor in term.factors) for term in terms]


def _names(variables: Sequence[Expression]) -> dict[Expression, str]:
    """C(ward) is simply called ward, unless ward is a variable of numbers too."""

    def name(variable: Expression) -> str:
        if variable.operation == "C" and variable.operands[0] not in variables:
            return variable.operands[0].text
        return variable.text if variable.operation == "column" else variable.label

    names = {variable: name(variable) for variable in variables}
    if len(set(names.values())) < len(names):
        raise InputError("it has a column whose name is that of one of its transformations")
    return names


def read_formula(text: str, others: Others) -> Formula:
    errors = require("formulaic.errors", "formula", "A formula")
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos.tokenize import tokenize

    if len(text) > LONGEST_TEXT:
        raise InputError(f"it is longer than {LONGEST_TEXT:,} characters")
    try:
        skeleton = _Skeleton(list(tokenize(text)), others)
        # formulaic keeps signs that follow each other together, as in ~ -1.
        words = " ".join(skeleton.words).replace("~", " ~ ").split()
        if words[:2] != ["v0", "~"] or words.count("~") > 1 or len(words) == 2:
            spaces = ", with a name that has spaces in `backticks`" * (words[:2] == ["v0", "v1"])
            raise InputError(_SHAPE + spaces)
        terms = _expanded(words[2:], DefaultFormulaParser())
    except (errors.FormulaicError, RecursionError, StopIteration, TypeError):
        raise InputError(
            "it cannot be read: check its signs and parentheses, and put a name that has spaces "
            "in `backticks`"
        ) from None

    variables = {placeholder: variable for variable, placeholder in skeleton.variables.items()}
    effects = [[variables[each] for each in term if each != "1"] for term in terms]
    in_effects = [variable for effect in effects for variable in effect]
    if (outcome := variables["v0"]) in in_effects:
        raise InputError("the outcome is among the predictors")
    names = _names(list(dict.fromkeys([outcome, *in_effects])))
    is_derived = {variable: variable.columns != (name,) for variable, name in names.items()}
    return Formula(
        outcome=names[outcome],
        effects=tuple(dict.fromkeys(tuple(map(names.__getitem__, e)) for e in effects if e)),
        derived=tuple(filter(is_derived.__getitem__, names)),
        categorical=tuple(name for variable, name in names.items() if variable.operation == "C"),
        references={
            names[each]: level for each, level in skeleton.references.items() if each in names
        },
        intercept=("1",) in terms,
        idle_power=any(a in variables and b in _POWERS for a, b in pairwise(words)),
    )
