"""What the *members* of an elimination, which are the peers and the root, send each other.

All run the same generator, in which each `yield` is one sum over all members. The root computes a
reply from the total, and sends it out with the next sum. Every branch depends on those replies
alone, so all members take the same one.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import Protocol, TypeVar

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.protocol.finish.program import Ending


@dataclass(frozen=True, eq=False)
class Exchange:
    """A member's term of a sum. The root calls `conclude` on the total, and all get the result.

    `doubled` values are added up in double-double. Their second half holds the rounding errors of
    the first, and the total is rounded to the length of one half.
    """

    values: Vector
    conclude: Callable[[Vector], Vector]
    doubled: bool = False


T = TypeVar("T")
# A part of the members' program, which receives the root's replies and returns a T.
Steps = Generator[Exchange, Vector, T]
# For a v, it gives the z with AᵀA z = v, where A's rows may be weighted and some columns left out.
Solver = Callable[[Vector], Steps[Vector]]


class Claim(Enum):
    """What a least-squares fit is said to prove."""

    BEST_FIT = auto()  # that it is the answer
    CONTRADICTION = auto()  # that no solution exists: its residual is Farkas's certificate


class FailedTest(IntEnum):
    """Why an x that was offered as the optimum is not proved to be one."""

    NONE = 0
    RESIDUAL = 1  # ‖b − A x‖ is too large, and is a larger error than the gap
    GAP = 2  # the relative duality gap is too large
    ROWS = 3  # both of those pass, but some row fails |r_k| ≤ tol (|a_k|·|x| + |b_k|)


@dataclass(frozen=True, eq=False)
class Fit:
    """A member's part of a least-squares fit, with what its proof needs."""

    x: Vector
    residual: Vector
    claim: Claim
    solve: Solver
    independent: bool = False  # whether the columns off a bound were found to be independent


class Judge(Protocol):
    """Puts the members' answers to the proof. One that is final raises `Concluded`."""

    def optimum(
        self, x: Vector, y: Vector | None, *, polished: bool
    ) -> Steps[tuple[Vector, FailedTest]]:
        """Test x with the multipliers y, and give Aᵀy and the test that failed."""

    def fit(self, fit: Fit) -> Steps[None]:
        """Test a fit as what it claims to be."""

    def balanced(self, x: Vector, y: Dense) -> Steps[None]:
        """Test x under a loss on single rows, after balancing the double-double multipliers y."""


class Concluded(Exception):
    """The members have proved this ending, so their program is over."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class TooCostly(Exception):
    """The root's refusal to begin a factorisation, which would take at least this `work`.

    If a limit of size is passed, `reason` is advice for the user and `work` is infinite. If only
    the budget is, `reason` is empty.
    """

    def __init__(self, reason: str, work: float = math.inf) -> None:
        super().__init__(reason)
        self.work = work
