"""How the members of an elimination keep in step: each `yield` of their program is one sum.

The root adds the peers' values to its own, draws a conclusion, and sends that out with the next
sum. Every branch of a program depends on such conclusions alone, so all members take the same one.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import TypeVar

from rowmesh_peer.arrays import Vector


@dataclass(frozen=True, eq=False)
class Exchange:
    """A member's term of a sum. Only the root calls `conclude`, whose result all receive."""

    values: Vector
    conclude: Callable[[Vector], Vector]


class Claim(Enum):
    OPTIMUM = auto()  # the multipliers bound the objective
    UNPOLISHED = auto()  # the same, for an x that the program will go on to polish
    BEST_FIT = auto()  # they are the residual, which no x can lower
    CONTRADICTION = auto()  # they are Farkas's proof


class Finding(IntEnum):
    """The first test that a proposed optimum has failed, as the root tells the members."""

    NONE = 0
    RESIDUAL = 1
    GAP = 2
    ROWS = 3  # the test of single rows


@dataclass(frozen=True, eq=False)
class Proposal:
    """A vector over all columns for the root, to which each member adds its own entries.

    With a claim it is an answer for the root to put to the proof. The program goes on only if that
    fails or the answer is unpolished. Without a claim it is a correction that the root asked for.
    """

    values: Vector
    claim: Claim | None = None
    multipliers: Vector | None = None  # on the member's working rows, perhaps in double-double
    independent: bool = False  # for a best fit: whether its free columns are independent


T = TypeVar("T")
Steps = Generator[Exchange | Proposal, Vector, T]


class TooCostly(Exception):
    """Raised at the root, before anything is factored. A factor would take at least this `work`."""

    def __init__(self, reason: str, work: float = math.inf) -> None:
        super().__init__(reason)
        self.work = work
