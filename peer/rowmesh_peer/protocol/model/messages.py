"""The messages that neighbours send each other.

A *reduction* is a sum over all peers, which the root asks for. An *incarnation* is a random number
that a peer draws when it joins a job, so it changes when the peer restarts.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import StrEnum

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.protocol.model.cohort import Cells
from rowmesh_peer.protocol.model.queries import Query, Statement
from rowmesh_peer.protocol.model.regression import Estimates


class Status(StrEnum):
    """How a job ended."""

    SOLVED = "solved"
    INCONSISTENT = "inconsistent"
    NOT_CONVERGED = "not_converged"
    PEER_LOST = "peer_lost"
    CANCELLED = "cancelled"


# The statuses that come with a certificate.
PROVEN = (Status.SOLVED, Status.INCONSISTENT)


# State and Packet are never changed, but a frozen class takes several times as long to make.
@dataclass(eq=False, slots=True)
class State:
    """One round's message of the iteration: gossip's q_ij, or the flow's ȳ_i, as `vector`.

    An `epoch` is a run between restarts. The first state of a new one starts it at the receiver
    too.
    """

    epoch: int
    step_size: float
    incarnation: int  # the sender's; a restarted peer counts from the start again
    count: int  # the sender's round
    vector: Vector
    anchored: bool = False  # whether gossip uses Halpern's update in this epoch
    earlier: Vector | None = None  # the flow's ȳ_i of the step before


@dataclass(frozen=True)
class ReductionId:
    """Identifies a reduction, even across a restart of the root."""

    number: int  # a peer takes part in ever higher numbers only, so no mask is used twice
    origin: int  # the root's incarnation


@dataclass(frozen=True, eq=False)
class Ask:
    """The request for a reduction, sent on every link if `flood`, or else down the last tree."""

    reduction: ReductionId
    query: Query
    flood: bool
    pause: bool  # whether gossip is to pause until a later epoch
    exponents: tuple[int, ...] = ()  # in fixed point, a vector's entries are below 2^exponent
    units: Vector | None = None  # … times their column's unit, where columns differ widely


@dataclass(frozen=True, eq=False)
class PartialSum:
    """The sum of some peers' answers to a query, with a record of which peers those are."""

    members: int = 0  # one bit for each peer whose answer is included
    incarnations: int = 0  # the members' incarnations added up: it changes when one restarts
    void: bool = False  # some peer could not answer, or was counted twice
    newest: int = 0  # the highest reduction number for which a peer turned this reduction down
    parts: tuple[Vector, ...] = ()  # the sum in floating point
    masked: bytes = b""  # or in fixed point, which is masked under the method `private`
    statements: tuple[Statement, ...] = ()  # one from each member, if those were asked for


@dataclass(frozen=True, eq=False)
class Answer:
    """A peer's reply to its parent in a reduction: the sum over its subtree."""

    reduction: ReductionId
    partial: PartialSum


@dataclass(frozen=True)
class Decline:
    """A refusal to be a child: the sender has another parent, or has joined a later reduction."""

    reduction: ReductionId
    newest: int  # the number of the sender's latest reduction


@dataclass(frozen=True)
class Outage:
    """The reporter's links to these neighbours have been down for the whole grace period."""

    reporter: int
    incarnation: int
    count: int  # numbers the reporter's reports
    down: tuple[int, ...]


# A finish is a method by which the root gets from a rough estimate to the exact answer.
WORKING_SET, ELIMINATION, FIRST_ORDER = FINISHES = "working-set", "elimination", "first-order"


@dataclass(frozen=True, eq=False)
class Verdict:
    """How the job ended, with the solution or the best estimate. It is sent to every peer."""

    status: Status
    message: str
    x: Vector | None = None
    value: float | None = None
    residual: float | None = None
    gap: float | None = None
    tag: int = 0  # the key under which each peer keeps the multipliers that prove it
    dual_scale: float = 1.0  # the factor that turns those into the dual solution
    sums: int = 0  # how many reductions the job took
    rank: int | None = None
    estimates: Estimates | None = None  # of a regression, whose x is for the rescaled columns
    cells: Cells | None = None  # of a cohort's table, whose x means nothing
    refused: bool = False  # going on would have broken the protocol or an owner's rule
    finish: str | None = None  # the last of FINISHES that ran
    polished: bool | None = None  # whether a solved x has its exact zeros, if the objective has any
    undetermined: Indices | None = None  # the columns on which other x fit as well, if measured


@dataclass(frozen=True)
class Received:
    """Acknowledges a verdict."""


Message = State | Ask | Answer | Decline | Outage | Verdict | Received
Send = Callable[[int, Message], None]


@dataclass(eq=False, slots=True)
class Packet:
    """A message with its Lamport timestamp."""

    hop: int  # the longest chain of messages that ends with this one
    message: Message


def slot(message: Message) -> Hashable:
    """Return a message's key in a queue, where it replaces an earlier one with the same key."""
    if isinstance(message, Outage):
        return Outage, message.reporter
    return type(message).__name__
