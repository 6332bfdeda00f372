"""From text such as log(bmi), or age >= 65 and sex == 'F', to an `Expression`.

Every name, number and quotation is first replaced by a placeholder, so Python's parser sees nothing
but those and operators. Its tree is translated, and is never compiled. R's spellings are read too.
"""

import ast
import operator
import re

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.names import quote, tidy
from rowmesh_peer.protocol.model.expressions import FUNCTIONS, Expression

LONGEST_TEXT = 20_000

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<text>'[^']*'|"[^"]*"|‘[^’]*’|“[^”]*”)
      | `(?P<quoted>[^`]+)`
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?![\w.])
      | (?P<word>[\w.\u0300-\u036f]+)
      | (?P<sign>%in%|\*\*|&&|\|\||[=!<>]=|\S)
    )""",
    re.VERBOSE,
)
_SPELLINGS = {
    **{sign: sign for sign in ("**", "==", "!=", "<=", ">=", *"+-*/()[],<>=")},
    **dict.fromkeys(("and", "AND", "&", "&&"), "and"),
    **dict.fromkeys(("or", "OR", "|", "||"), "or"),
    **dict.fromkeys(("not", "NOT", "!", "~"), "not"),
    **dict.fromkeys(("in", "IN", "%in%"), "in"),
    "^": "**",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "−": "-",
}
_TRUTH = {"True": 1.0, "TRUE": 1.0, "true": 1.0, "False": 0.0, "FALSE": 0.0, "false": 0.0}
_OPERATIONS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.And: "and",
    ast.Or: "or",
}
_INSTEAD = {
    "offset": "give --offset or --exposure",
    "relevel": "give --reference",
    "poly": "write each power, as in age + I(age**2)",
    "cut": "write each threshold, as in I(age >= 65)",
}
_ON_NUMBERS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def column(name: str) -> Expression:
    return Expression("column", text=name)


def _number(value: float) -> Expression:
    return Expression("number", number=value + 0.0)


def _joined(connective: str, parts: list[Expression]) -> Expression:
    return parts[0] if len(parts) == 1 else Expression(connective, tuple(parts))


class _Reader:
    """One text. `reference` is the level that it names, as in C(ward, Treatment('B'))."""

    def __init__(self, text: str) -> None:
        if len(text) > LONGEST_TEXT:
            raise InputError(f"it is longer than {LONGEST_TEXT:,} characters")
        self._leaves: dict[str, Expression] = {}
        self._source = " ".join(map(self._harmless, _TOKEN.finditer(text.rstrip())))
        self.reference: str | None = None

    def _harmless(self, token: re.Match[str]) -> str:
        """An operator in Python's spelling, or else a placeholder."""
        kind = token.lastgroup or ""
        found = token[kind]
        if kind in ("word", "sign") and found in _SPELLINGS:
            return _SPELLINGS[found]
        if kind == "sign":
            why = "is never closed" if found in "'\"`" else "has no meaning here"
            raise InputError(f"the sign {quote(found)} {why}")
        if kind == "text":
            leaf = Expression("text", text=found[1:-1])
        elif kind == "number" or (kind == "word" and found in _TRUTH):
            leaf = _number(_TRUTH[found] if found in _TRUTH else float(found))
        else:
            leaf = column(found)
        self._leaves[placeholder := f"_{len(self._leaves)}"] = leaf
        return placeholder

    def read(self) -> Expression:
        try:
            return self._translated(ast.parse(self._source, mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError):
            hint = "check its parentheses, and put a name that has spaces in `backticks`"
            if "=" in self._source.split():
                hint = "write == to compare"
            raise InputError(f"it cannot be read: {hint}") from None

    def _translated(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name(placeholder):
                leaf = self._leaves[placeholder]
                return (
                    Expression("text", text=tidy(leaf.text)) if leaf.operation == "text" else leaf
                )
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._translated(operand)
            case ast.UnaryOp(ast.USub(), operand):
                inner = self._translated(operand)
                is_number = inner.operation == "number"
                return _number(-inner.number) if is_number else Expression("negative", (inner,))
            case ast.UnaryOp(ast.Not(), operand):
                return Expression("not", (self._translated(operand),))
            case ast.BinOp(left, sign, right):
                return self._arithmetic(_OPERATIONS[type(sign)], left, right)
            case ast.BoolOp(sign, values):
                return _joined(_OPERATIONS[type(sign)], list(map(self._translated, values)))
            case ast.Compare(first, signs, others):
                return _joined("and", list(map(self._comparison, [first, *others], signs, others)))
            case ast.Call(ast.Name(placeholder)):
                return self._call(self._leaves[placeholder].text, node)
        raise InputError("it may have only columns, numbers, arithmetic, comparisons and functions")

    def _arithmetic(self, sign: str, left: ast.expr, right: ast.expr) -> Expression:
        """Two numbers become one, so that x ** (1 / 3) has a number as its power."""
        a, b = self._translated(left), self._translated(right)
        if sign == "/" and b == _number(0):
            raise InputError("it divides by 0")
        if a.operation == b.operation == "number" and sign in _ON_NUMBERS:
            return _number(_ON_NUMBERS[sign](a.number, b.number))
        return Expression(sign, (a, b))

    def _comparison(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> Expression:
        subject = self._translated(left)
        if not isinstance(sign, ast.In | ast.NotIn):
            return Expression(_OPERATIONS[type(sign)], (subject, self._translated(right)))
        members = right.elts if isinstance(right, ast.List | ast.Tuple) else [right]
        if isinstance(right, ast.Call) and self._name_of(right.func) == "c":
            members = right.args
        among = _joined("or", [Expression("==", (subject, self._translated(m))) for m in members])
        return among if isinstance(sign, ast.In) else Expression("not", (among,))

    def _name_of(self, node: ast.expr) -> str | None:
        return self._leaves[node.id].text if isinstance(node, ast.Name) else None

    def _call(self, name: str, call: ast.Call) -> Expression:
        function = re.sub(r"^(np|numpy)\.", "", name)
        function = "C" if function in ("factor", "as.factor") else function
        if function not in (*FUNCTIONS, "I", "C", "Q"):
            hint = _INSTEAD.get(function, f"the functions are {', '.join(FUNCTIONS)}, I and C")
            raise InputError(f"there is no function {quote(name)}: {hint}")
        arguments = call.args
        if function == "C" and len(arguments) == 2:
            arguments, self.reference = arguments[:1], self._treatment(arguments[1])
        if len(arguments) != 1 or call.keywords:
            raise InputError(f"{function}() takes one argument")
        if function == "Q" and (quoted := self._name_of(arguments[0])):
            return column(quoted)
        argument = self._translated(arguments[0])
        return argument if function == "I" else Expression(function, (argument,))

    def _treatment(self, node: ast.expr) -> str | None:
        """The reference level in Treatment('B') or in Treatment(reference='B')."""
        if isinstance(node, ast.Call) and self._name_of(node.func) == "Treatment":
            match list(map(self._translated, [*node.args, *(k.value for k in node.keywords)])):
                case []:
                    return None
                case [level] if level.operation in ("text", "number"):
                    return level.text or str(level)
        raise InputError("C() takes a column, and perhaps its reference, as in Treatment('B')")


def read_expression(text: str) -> tuple[Expression, str | None]:
    """The expression, and any reference level that its C() names."""
    reader = _Reader(text)
    return reader.read(), reader.reference
