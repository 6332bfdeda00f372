"""What the root's programs are made of: their requests, their endings and their failures.

A program is a generator. It yields a request, and is resumed with the result.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, TypeVar

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.protocol.model.messages import Status
from rowmesh_peer.protocol.model.queries import Query
from rowmesh_peer.protocol.model.regression import Estimates


@dataclass(frozen=True)
class Reduction:
    """Put a question to every peer. The result is the whole PartialSum, with its masks off."""

    query: Query
    pause: bool  # whether gossip rests from now on
    exponents: tuple[int, ...]  # for a sum in fixed point, a power of two above each vector
    units: Vector | None = None  # and a unit for each column's entries, if they differ widely


@dataclass(frozen=True)
class Start:
    """Set gossip or the flow going, in a new epoch."""

    step_size: float
    anchored: bool = False


@dataclass(frozen=True)
class Wait:
    """Let the root take this many steps. The result is how many it took before it fell idle."""

    rounds: int


Request = Reduction | Start | Wait
T = TypeVar("T")
Program = Generator[Request, Any, T]


@dataclass(frozen=True)
class Ending:
    """How a program has ended the job."""

    status: Status
    message: str
    evaluation: Evaluation | None = None  # by default, the best one so far
    rank: int | None = None
    estimates: Estimates | None = None
    refused: bool = False
    polished: bool = True  # whether the entries of x that should vanish were made exact zeros
    finish: str | None = None  # that found x, if not the last one to run


def solved(evaluation: Evaluation, *, polished: bool = True) -> Ending:
    """The ending for an evaluation that `Sums.certifies` has passed."""
    return Ending(Status.SOLVED, "Solved, with a proof.", evaluation, polished=polished)


class AttemptFailed(Exception):
    """An attempt at the finish has failed, perhaps for a known reason.

    Unless it is `final`, another attempt may work.
    """

    def __init__(self, reason: str = "", *, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final
