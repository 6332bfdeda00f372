"""Fortran's formats, such as (1P,4D20.12) and (2(1X,E11.4)): where a line's numbers stand."""

import re
from dataclasses import dataclass

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import numerals
from rowmesh_peer.files.common.names import quote

_MAX_ITEMS = 20_000
_INNERMOST_GROUP = re.compile(r"([1-9]\d{0,3})?\(([^()]*)\)")
_ITEM = re.compile(
    r"(?P<scale>[-+]?\d{1,2})P|(?P<gap>\d{0,3})X|BN|S[PS]?|,"
    r"|(?P<repeat>[1-9]\d{0,3})?(?P<kind>E[SN]|[IEDFG])(?P<width>[1-9]\d{0,2})"
    r"(?:\.(?P<decimals>\d{1,2}))?(?:E\d)?"
)


@dataclass(frozen=True)
class Field:
    """The characters from `start` to `end` of a line."""

    start: int
    end: int
    decimals: int  # how many digits are a fraction, if no point is written
    scale: int  # the power of ten to divide by, if no exponent is written

    def value(self, written: str, place: str, implied: bool) -> float:
        """Fortran allows a blank for an exponent's sign, and the exponent's letter left out."""
        written = re.sub(r"(?<=[\d.])(?=[+-]\d+$)", "E", re.sub(r"(?<=[EeDd]) ", "+", written))
        value = numerals.checked(written, place)
        match = re.fullmatch(r"([-+]?[0-9.]+)(?:[EeDdQq]([-+]?[0-9]{1,9}))?", written)
        if match is None:
            return value
        power = int(match[2] or -self.scale) - self.decimals * (implied and "." not in written)
        return numerals.checked(f"{match[1]}E{power}", place)


def formats_in(line: str) -> list[str]:
    """The line's outermost brackets, each with what it holds."""
    found, depth, start = [], 0, 0
    for position, character in enumerate(line):
        if character == "(":
            start, depth = start if depth else position, depth + 1
        elif character == ")" and depth:
            depth -= 1
            if not depth:
                found.append(line[start : position + 1])
    return found


def _fields(items: str, scale: int) -> list[Field]:
    """No fields, if the items are not understood."""
    while group := _INNERMOST_GROUP.search(items):
        if (repeat := int(group[1] or 1)) * len(group[2]) + len(items) > 10 * _MAX_ITEMS:
            return []
        items = items[: group.start()] + f",{group[2]}," * repeat + items[group.end() :]
    fields, column, offset = list[Field](), 0, 0
    while offset < len(items):
        if (item := _ITEM.match(items, offset)) is None or len(fields) > _MAX_ITEMS:
            return []
        offset, scale = item.end(), int(item["scale"] or scale)
        if item["gap"] is not None:
            column += int(item["gap"] or 1)
        elif item["kind"]:
            shift = (0, 0) if item["kind"] == "I" else (int(item["decimals"] or 0), scale)
            for _ in range(int(item["repeat"] or 1)):
                fields.append(Field(column, column := column + int(item["width"]), *shift))
    return fields


def parse_format(written: str, place: str) -> tuple[list[Field], list[Field]]:
    """The fields of the first line; and of later ones, for which Fortran resumes the last group."""
    items = written.upper().replace(" ", "")[1:-1]
    first = later = _fields(items, 0)
    if first and (groups := formats_in(items)):
        before = items[: items.rindex(groups[-1])].rstrip("0123456789")
        later = _fields(items[len(before) :], first[-1].scale)
    if not later:
        raise InputError(f"{place}: the Fortran format {quote(written)} is not understood")
    return first, later
