"""The result of a solve as the user gets it, and what the other kinds of result share with it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowmesh.job.keywords import in_python
from rowmesh_peer.arrays import Indices
from rowmesh_peer.files import printable


@dataclass(frozen=True)
class PeerSummary:
    """One peer's share of a job. The counts are None if it could not be reached at the end."""

    name: str
    rows: int | None
    rounds: int | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """The fields of `rowmesh solve --json`. A figure that was not measured is None."""

    version: int = 1
    status: str
    message: str
    # It is float64, or complex128 if the system is complex. So are dual, residuals and states.
    # Under `real`, only dual and residuals are complex.
    x: NDArray[Any]
    names: list[str] | None
    objective_value: float | None
    residual: float | None
    gap: float | None
    disagreement: float
    dual: NDArray[Any] | None
    residuals: NDArray[Any] | None = None  # b − A x, in the order of the user's rows
    rank: int | None = None
    undetermined: list[int] | None = None  # the columns, from 0, on which other x fit as well
    finish: str | None = None
    polished: bool | None = None
    rounds: int
    sums: int
    hops: int
    bytes: int
    seconds: float
    flow_time: float | None
    peers: list[PeerSummary]
    states: NDArray[Any] | None = None  # by round, peer and column, if they were recorded
    state_rounds: Indices | None = None

    def __repr__(self) -> str:
        figures = {"objective": self.objective_value, "residual": self.residual, "gap": self.gap}
        lines = [f"{'status':<10} {self.status}"]
        if self.status != "solved":
            lines.append(f"{'message':<10} {in_python(printable(self.message))}")
        lines += [
            f"{name:<10} {value:{'.10g' if name == 'objective' else '.1e'}}"
            for name, value in figures.items()
            if value is not None
        ]
        unnamed = "x[{}]".format
        return "\n".join(lines + undetermined(self, unnamed) + largest_entries(self, 10, unnamed))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists and numbers, ready for `json.dump`."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        plain["peers"] = [asdict(peer) for peer in self.peers]
        if self.states is None:
            del plain["states"], plain["state_rounds"]
        arrays = "x", "dual", "residuals", "states", "state_rounds"
        with_imag = {"x", "states"} if np.iscomplexobj(self.x) else set()
        if any(np.iscomplexobj(plain[name]) for name in ("x", "dual", "residuals")):
            with_imag |= {"dual", "residuals"}
        for name in [name for name in arrays if name in plain]:
            values = plain[name]
            plain[name] = None if values is None else values.real.tolist()
            if name in with_imag:
                plain[f"{name}_imag"] = None if values is None else values.imag.tolist()
        return plain


def largest_entries(
    result: Result, most: int, unnamed: Callable[[int], str], hint: str = ""
) -> list[str]:
    """A line that counts the nonzeros of x, and one for each of the largest."""
    nonzero = np.flatnonzero(result.x)
    largest = np.sort(nonzero[np.argsort(-np.abs(result.x[nonzero]))[:most]])
    more = f"; the largest {largest.size}{hint}" if largest.size < nonzero.size else ""
    names = [printable(result.names[j]) if result.names else unnamed(j) for j in largest]
    width = max(map(len, names), default=0)
    entries = [f"  {n:<{width}} {result.x[j]: .10g}" for n, j in zip(names, largest, strict=True)]
    return [f"{'nonzeros':<10} {nonzero.size:,} of {result.x.size:,}{more}", *entries]


def undetermined(result: Result, unnamed: Callable[[int], str], most: int = 20) -> list[str]:
    """A line that names the unknowns which the rows do not determine, if there are any."""
    if not (columns := result.undetermined):
        return []
    names = [printable(result.names[j]) if result.names else unnamed(j) for j in columns[:most]]
    more = f" and {len(columns) - most:,} more" * (len(columns) > most)
    return [f"undetermined {len(columns):,} of {result.x.size:,}: {', '.join(names)}{more}"]


def unhidden(owners: int) -> str | None:
    """The warning that masked sums hide nothing among fewer than three owners, if it applies."""
    return {
        1: "With one owner the pooled statistics are its own, and so are not hidden.",
        2: "With two owners the other owner's statistics are not hidden: each can subtract its "
        "own from the pooled ones.",
    }.get(owners)


def rows_line(rows: int, dropped: int, owners: int) -> str:
    return (
        f"{rows:,} of {owners} owner{'s' * (owners != 1)}; {dropped:,} left out for missing values"
    )


def aligned(rows: Iterable[Sequence[str]]) -> list[str]:
    """The lines of a table, with its first column set to the left and the others to the right."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip()
        for first, *others in cells
    ]


def public_fields(record: Any) -> dict[str, Any]:
    """The fields of a dataclass that do not begin with an underscore, each made `plain`."""
    names = (each.name for each in fields(record) if not each.name.startswith("_"))
    return {name: plain(getattr(record, name)) for name in names}


def plain(value: Any) -> Any:
    """Convert a value for JSON: to lists and dictionaries, with None for NaN and infinity."""
    if is_dataclass(value):
        return public_fields(value)
    if isinstance(value, np.ndarray | list | tuple):
        return list(map(plain, value.tolist() if isinstance(value, np.ndarray) else value))
    if isinstance(value, Enum):
        return value.value
    return None if isinstance(value, float) and not math.isfinite(value) else value
