"""What neighbours send each other."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import StrEnum

from rowmesh_peer.arrays import Vector
from rowmesh_peer.protocol.model.queries import Query, SignedKey
from rowmesh_peer.protocol.model.regression import Estimates


class Status(StrEnum):
    SOLVED = "solved"
    INCONSISTENT = "inconsistent"
    NOT_CONVERGED = "not_converged"
    PEER_LOST = "peer_lost"
    CANCELLED = "cancelled"


PROVEN = (Status.SOLVED, Status.INCONSISTENT)


# State and Packet are never changed, but a frozen class takes several times as long to make.
@dataclass(eq=False, slots=True)
class State:
    """Gossip's q_ij, or the flow's ȳ_i. The first one of a new `epoch` sets the receiver going."""

    epoch: int
    step_size: float
    incarnation: int  # the sender's; a restarted peer counts from the start again
    count: int
    vector: Vector
    anchored: bool = False  # which of gossip's updates the epoch uses
    earlier: Vector | None = None  # the flow's ȳ_i of the step before


@dataclass(frozen=True)
class ReductionId:
    number: int  # a peer takes part in ever higher numbers only, so no mask is used twice
    origin: int  # the root's incarnation


@dataclass(frozen=True, eq=False)
class Ask:
    """A reduction on its way out: along every link if `flood`, else down the last flood's tree."""

    reduction: ReductionId
    query: Query
    flood: bool
    pause: bool  # gossip rests until a later epoch
    exponents: tuple[int, ...] = ()  # in fixed point, a vector's entries are below 2^exponent
    units: Vector | None = None  # … times their column's unit, where columns differ widely


@dataclass(frozen=True, eq=False)
class PartialSum:
    """A partial sum, and who is in it."""

    members: int = 0  # one bit for each peer
    incarnations: int = 0  # the members' incarnations added up: it changes when one restarts
    void: bool = False  # a member could not answer, or is in it twice
    newest: int = 0  # the highest reduction number for which a peer turned this reduction down
    parts: tuple[Vector, ...] = ()
    masked: bytes = b""
    keys: tuple[SignedKey, ...] = ()


@dataclass(frozen=True, eq=False)
class Answer:
    reduction: ReductionId
    partial: PartialSum


@dataclass(frozen=True)
class Decline:
    """The sender answers this reduction through another neighbour, or has seen a `newest` one."""

    reduction: ReductionId
    newest: int


@dataclass(frozen=True)
class Outage:
    """The reporter's links to these neighbours have been down for the whole grace period."""

    reporter: int
    incarnation: int
    count: int
    down: tuple[int, ...]


WORKING_SET, ELIMINATION = FINISHES = "working-set", "elimination"


@dataclass(frozen=True, eq=False)
class Verdict:
    """How the job ended. It spreads to every peer."""

    status: Status
    message: str
    x: Vector | None = None
    value: float | None = None
    residual: float | None = None
    gap: float | None = None
    tag: int = 0  # names the multipliers that prove it
    dual_scale: float = 1.0
    sums: int = 0
    rank: int | None = None
    estimates: Estimates | None = None  # of a fit, whose x is in the finish's own units
    refused: bool = False  # going on would have broken an owner's rule
    finish: str | None = None  # the last of FINISHES that ran
    polished: bool | None = None  # whether a solved x has its exact zeros, if the objective has any


@dataclass(frozen=True)
class Received:
    """The sender has a verdict."""


Message = State | Ask | Answer | Decline | Outage | Verdict | Received
Send = Callable[[int, Message], None]


@dataclass(eq=False, slots=True)
class Packet:
    hop: int  # the longest chain of messages that ends with this one
    message: Message


def slot(message: Message) -> Hashable:
    """Of two queued messages with the same slot the later replaces the earlier."""
    if isinstance(message, Outage):
        return Outage, message.reporter
    return type(message).__name__
