"""Numbers as people and programs write them: one cell at a time, or a block at once."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from rowmesh_peer.arrays import Dense
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.coerce import (
    INFINITY_ALLOWED,
    advice,
    in_range,
    is_too_large,
    value_problem,
)
from rowmesh_peer.files.common.names import quote

# Such as #DIV/0! and #N/A, in the spreadsheet's own language.
SHEET_ERROR = r"#[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/0.]+[!?]|#N/?[ABDV]|#Н/Д"
# How a code such as 042 starts, and a quantity does not.
LEADING_ZERO = re.compile(r"0\d")

_TRUTH = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}
_MISSING = re.compile(
    r"[+-]?(nan(\(\w*\))?|inf|infinity|∞|1\.#\w+)|n/?a|n\.a\.|<na>|null|none|missing|[-?.–—]|\*+"
    rf"|{SHEET_ERROR}|#{{3,}}|\\N|\.[a-z_]",
    re.IGNORECASE,
)
_INFINITY = re.compile(r"([+-]?)(inf|infinity|∞|1\.#inf0*)", re.IGNORECASE)
_REAL = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:[ed][+-]?\d+)?"
# As Python, MATLAB, Julia and spreadsheets write them. A bare i or j is a name.
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_REAL}) *(?=[+-]))?(?P<sign>\+?-|\+|(?=\.?\d)) *"
    rf"(?:(?P<imaginary>{_REAL})[ *]?)?(?-i:im|i|j)",
    re.IGNORECASE | re.ASCII,
)
# As Fortran, C++ and Octave do.
_PAIR = re.compile(rf"\( *([+-]?{_REAL}) *, *([+-]?{_REAL}) *\)", re.IGNORECASE)


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{group}'’_])\d{{3}}(?:(?P=group)\d{{3}})*"
    fraction = r"\.\d*" if point == "." else r",\d+"
    # Fortran drops the letter from an exponent of three digits.
    return re.compile(
        rf"(?P<sign>[+-]?)(?=\.?\d)(?P<whole>{whole})?(?P<fraction>{fraction})?"
        r"(?:[eEdDqQ](?P<power>[+-]?\d+)|(?<=[.,\d]\d{3})(?P<bare>[+-]\d{3}))?",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TYPOGRAPHY = str.maketrans(dict.fromkeys("−–‐‑", "-") | dict.fromkeys("\xa0\u202f\u2009", "'"))


def _plain(cell: str) -> str:
    cell = cell.translate(_TYPOGRAPHY)
    # Only full-width forms are folded: folding everything would make 10² into 102.
    return re.sub("[！-～]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)


def parse(cell: str, decimal: str = ".") -> float | None:
    """The cell's value, or None if it is not a number with this decimal mark."""
    match = _PATTERNS[decimal].fullmatch(cell if cell.isascii() else _plain(cell))
    if match is None:
        if INFINITY_ALLOWED.get() and (infinity := _INFINITY.fullmatch(_plain(cell))):
            return float(f"{infinity[1]}inf")
        return _TRUTH.get(cell)
    if match["bare"] and not match["fraction"]:
        return None
    whole = match["whole"] or "0"
    if match["group"]:
        whole = whole.replace(match["group"], "")
    power = match["power"] or match["bare"] or "0"
    return float(f"{match['sign']}{whole}.{(match['fraction'] or '')[1:]}e{power}")


def parse_complex(cell: str, decimal: str = ".") -> complex | None:
    """The value of a cell such as 1+2j, (1-2i) or (1.0,2.0), or None."""
    cell = cell if cell.isascii() else _plain(cell)
    # Without points, (1,234) may be an accountant's negative number.
    if (match := _PAIR.fullmatch(cell)) and "." in match[1] and "." in match[2]:
        parts = (parse(match[1]), parse(match[2])) if decimal == "." else (None, None)
    elif match := _COMPLEX.fullmatch(cell[1:-1] if cell[:1] + cell[-1:] == "()" else cell):
        imaginary = match["sign"][-1:] + (match["imaginary"] or "1")
        parts = parse(match["real"] or "0", decimal), parse(imaginary, decimal)
    else:
        return None
    return None if parts[0] is None or parts[1] is None else complex(parts[0], parts[1])


def decimal_marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a real or a complex number."""
    real = [mark for mark in ".," if parse(cell, mark) is not None]
    return real or [mark for mark in ".," if parse_complex(cell, mark) is not None]


def find_decimal(
    cells: Iterable[str], votes: int = 1, points_group: bool = True
) -> tuple[str | None, str | None]:
    """The usual mark of the first `votes` numbers that read one way only; or else a doubtful cell.

    1,234 reads both ways. So does 1.234, if points may group thousands in this table.
    """
    found, doubt = list[str](), None
    for cell in cells:
        marks = decimal_marks(cell) if "," in cell or "." in cell else []
        if len(marks) == 1:
            found += marks
            if len(found) == votes:
                break
        elif marks and doubt is None and (points_group or "," in cell):
            doubt = cell
    return (max(".,", key=found.count), None) if found else (None, doubt)


def single(value: float) -> float:
    """The nearest number in single precision."""
    with np.errstate(over="ignore"):
        return float(np.float32(value))


def label(value: float) -> str:
    """One name for 1, 1.0 and 1e0; and for 0.1 in single and in double precision."""
    if value.is_integer() and abs(value) < 1e21:
        return str(int(value))
    return repr(float(str(np.float32(value))) if single(value) == value else value)


def level_order(level: str) -> tuple[float, str]:
    """A sort key that puts numbers first, by value, and then words by code point."""
    value = parse(level) if re.fullmatch(r"[-+\d.eE]+", level) else None
    return math.inf if value is None else value, level


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether the cell stands where a number would: a real or complex one, or a missing one."""
    if is_number(cell) or is_missing(cell):
        return True
    return cell.endswith(("i", "j", "m", ")")) and bool(
        _PAIR.fullmatch(cell) or decimal_marks(cell)
    )


def refusal(cell: str, decimal: str, place: str, hint: str = "") -> InputError:
    """Why the cell at this `place` is not a number."""
    if not cell:
        usual = f"write 0 if it is zero, or leave out its row if it is unknown{hint}"
        return InputError(f"{place}: the cell is empty{advice(usual)}")
    if cell in ("i", "j") or _PAIR.fullmatch(cell):
        hint += "; write a complex number as in 0+1j"
    if re.fullmatch(r"[+-]?(nan|inf|infinity)", cell, re.IGNORECASE | re.ASCII):
        return InputError(f"{place}: {value_problem(float(cell))}")
    if decimal_marks(cell):
        hint = f" with a decimal {'point' if decimal == '.' else 'comma'}{hint}"
    else:
        hint = advice() + hint
    return InputError(f"{place}: {quote(cell)} is not a number{hint}")


def checked(cell: str, place: str) -> float:
    """The value of a cell with a decimal point, or an error that starts with its `place`."""
    if (value := parse(cell)) is None:
        raise refusal(cell, ".", place)
    if is_too_large(value):
        raise InputError(f"{place}: {value_problem(value)}")
    return value


def parse_block(lines: list[str], **layout: Any) -> Dense | None:
    """Lines of equally many numbers by NumPy's parser, or None if any cell needs a closer look."""
    try:
        with warnings.catch_warnings(action="ignore"):
            values: Dense = np.loadtxt(lines, comments=None, ndmin=2, **layout)
    except ValueError:
        return None
    return values if in_range(values) else None


def respell(block: str) -> str:
    """Rewrite the common spellings that NumPy's parser does not know."""
    return block.replace("D", "e").replace("d", "e").replace("−", "-")
