"""What the root's programs are made of: their requests, their endings and their failures.

The root is the peer that leads a job. A program is a generator that it runs: it yields a request,
such as a sum over all peers, and is resumed with the result.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, TypeVar

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.protocol.model.cohort import Cells
from rowmesh_peer.protocol.model.messages import Status
from rowmesh_peer.protocol.model.outcome import SOLVED_MESSAGE
from rowmesh_peer.protocol.model.queries import Query
from rowmesh_peer.protocol.model.regression import Estimates


@dataclass(frozen=True)
class Reduction:
    """Ask all peers for a sum. The result is the PartialSum of them all, in floating point.

    Each peer's answer to the `query` is an array of scalars, and then any vectors. Masked and
    double-double answers travel in fixed point, and only those need `exponents` and `units`.
    """

    query: Query
    pause: bool  # whether gossip, the iteration between neighbours, pauses until the next `Start`
    exponents: tuple[int, ...]  # in fixed point, each vector's entries are below 2^exponent
    units: Vector | None = None  # … times their column's unit, where columns differ widely


@dataclass(frozen=True)
class Start:
    """Start or restart the peers' iteration, gossip or the flow, with these settings."""

    step_size: float
    anchored: bool = False  # whether gossip uses Halpern's update


@dataclass(frozen=True)
class Wait:
    """Let the peers iterate until the root has taken this many steps, or has fallen idle.

    The result is how many it took.
    """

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
    rank: int | None = None  # of A, if a least-squares fit has measured it
    estimates: Estimates | None = None  # of a regression
    cells: Cells | None = None  # of a cohort's table
    x: Vector | None = None  # if a program of its own has found it, so that there is no evaluation
    polished: bool = True  # whether the entries of x that should vanish were made exact zeros
    finish: str | None = None  # the name of the solver that found x, if not the last one to run
    undetermined: Indices | None = None  # the columns on which other x fit as well, if measured


def solved(evaluation: Evaluation, *, polished: bool = True) -> Ending:
    """The ending for an evaluation that `Sums.certifies` has passed."""
    return Ending(Status.SOLVED, SOLVED_MESSAGE, evaluation, polished=polished)


class AttemptFailed(Exception):
    """An attempt at the finish has failed, perhaps for a known reason.

    Unless it is `final`, another attempt may work.
    """

    def __init__(self, reason: str = "", *, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final
