"""A job's history, as the root records it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sample:
    """The job's progress when the root measured one estimate. An unmeasured figure is None."""

    seconds: float
    rounds: int
    sums: int  # network-wide sums so far
    hops: int  # the longest chain of messages so far
    stage: str  # "gossip", "flow" or "finish"
    objective_value: float | None
    residual: float | None
    gap: float | None
