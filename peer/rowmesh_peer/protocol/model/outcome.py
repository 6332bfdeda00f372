"""How a job ended on one peer, and the messages that both peers and orchestrator may give."""

from dataclasses import dataclass

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.protocol.model.history import Sample
from rowmesh_peer.protocol.model.job import LONGEST_JOB, Job
from rowmesh_peer.protocol.model.messages import Verdict

SOLVED_MESSAGE = "Solved, with a proof."
CANCELLED_MESSAGE = "The job was cancelled before a proof was found."


@dataclass(frozen=True, eq=False)
class LocalPart:
    """The answer on the columns that an owner keeps local. It has no form on the wire."""

    x: Vector
    undetermined: Indices  # counted among those columns


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one peer reports to the orchestrator at the end of a job."""

    verdict: Verdict
    estimate: Vector | None  # this peer's x
    dual: Vector | None  # the multipliers of this peer's rows, if it may share them
    rows: int  # how many this peer holds
    rounds: int
    hops: int  # the longest chain of messages that reached it
    seconds: float
    flow_time: float | None  # the time t that the method `flow` reached
    history: tuple[Sample, ...]  # empty except at the root
    bytes: int = 0  # of this peer's traffic during the job
    stale: bool = False  # whether the owner's file has changed since the job's data was read
    local: LocalPart | None = None
    # b − A x on rows that were handed out, for the verdict's x; and their weights, if they counted.
    residuals: Vector | None = None
    row_weights: Vector | None = None
    # b − A x on an owner's own rows. Like `local`, it has no form on the wire.
    own_residuals: Vector | None = None


def timeout_message(job: Job) -> str:
    limit = job.timeout or LONGEST_JOB
    return f"The time limit of {limit:g} s passed before a proof was found: raise --timeout."


def lost_message(lost: str, grace: float) -> str:
    """The message for `peer_lost`. `lost` names the peers out of reach for `grace` seconds."""
    return (
        f"Lost contact with {lost} for more than {grace:g} s: "
        "bring the cluster back and solve again, or allow longer with --grace."
    )
