"""What the *members* of an elimination, which are the peers and the root, send each other.

All run the same generator, in which each `yield` is one sum over all members. The root computes a
reply from the total, and sends it out with the next sum. Every branch depends on those replies
alone, so all members take the same one.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import TypeVar

from rowmesh_peer.arrays import Vector


@dataclass(frozen=True, eq=False)
class Exchange:
    """A member's term of a sum. The root calls `conclude` on the total, and all get the result."""

    values: Vector
    conclude: Callable[[Vector], Vector]


class Claim(Enum):
    """What a proposed x and its multipliers are said to prove."""

    OPTIMUM = auto()  # x is optimal, and the multipliers give a matching dual bound
    UNPOLISHED = auto()  # the same, for an x whose tiny entries are not yet exact zeros
    BEST_FIT = auto()  # x is a least-squares solution, and the multipliers are its residual
    CONTRADICTION = auto()  # the multipliers are a Farkas certificate that no solution exists


class FailedTest(IntEnum):
    """Why the root has rejected a proposed optimum, as it tells the members."""

    NONE = 0
    RESIDUAL = 1  # ‖b − A x‖ is too large, and is a larger error than the gap
    GAP = 2  # the relative duality gap is too large
    ROWS = 3  # both of those pass, but some row fails |r_k| ≤ tol (|a_k|·|x| + |b_k|)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A member's entries of a vector over all columns, which the root assembles by a sum.

    With a `claim`, the vector is an answer for the root to verify, and the members go on only if it
    fails or is claimed as UNPOLISHED. Without one, it is the solution of a linear system that the
    root has asked for.
    """

    values: Vector
    claim: Claim | None = None
    multipliers: Vector | None = None  # on the member's scaled rows, perhaps in double-double
    independent: bool = False  # for a best fit: whether its columns off a bound are independent


T = TypeVar("T")
# A part of the members' program, which receives the root's replies and returns a T.
Steps = Generator[Exchange | Proposal, Vector, T]


class TooCostly(Exception):
    """The root's refusal to begin a factorisation, which would take at least this `work`.

    If a limit of size is passed, `reason` is advice for the user and `work` is infinite. If only
    the budget is, `reason` is empty.
    """

    def __init__(self, reason: str, work: float = math.inf) -> None:
        super().__init__(reason)
        self.work = work
