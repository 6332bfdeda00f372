"""The report of a job, put together from the outcome that each peer sends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rowmesh.job.describe_result import DescribeResult, describe_result
from rowmesh.job.fit_result import FitResult
from rowmesh.job.partition import rows_by_peer
from rowmesh.job.result import PeerSummary, Result, unhidden
from rowmesh.job.study.reporting import fit_result
from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.numerics.fields import join
from rowmesh_peer.protocol.model.history import Sample
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import PROVEN, Status, Verdict
from rowmesh_peer.protocol.model.outcome import Outcome


@dataclass(frozen=True)
class Report:
    """A result, with what pictures and traces need besides."""

    job: Job
    result: Result
    history: tuple[Sample, ...]
    verdict: Verdict
    labels: tuple[str, ...] = ()  # of a fit's tables
    row_labels: Sequence[str] | None = None  # known only to whoever handed the rows out
    row_weights: Vector | None = None  # of the rows in the result's `residuals`, if they counted

    @property
    def answer(self) -> Result | FitResult | DescribeResult:
        """What the user is given, which depends on the kind of job."""
        labels = self.labels or self.job.peers
        if self.job.cohort is not None:
            return describe_result(self.result, self.job.cohort, self.verdict.cells, labels)
        if self.job.model is None:
            return self.result
        return fit_result(self.result, self.job.model, self.verdict.estimates, labels)

    def of_fit(self, labels: tuple[str, ...]) -> Self:
        """Add the labels of a fit's tables. A refusal during the job raises, like one before it."""
        if self.verdict.refused:
            raise InputError(self.verdict.message)
        return replace(self, labels=labels)


def assemble(
    job: Job, outcomes: Sequence[Outcome | None], seconds: float, overrule: Verdict | None = None
) -> Report:
    """Make one report of the peers' outcomes, in which None stands for a peer that sent none.

    `overrule` is the orchestrator's own reason for ending the job. Only a proof outranks it.
    """
    heard = [outcome for outcome in outcomes if outcome is not None]
    verdict = (
        _deciding_verdict([outcome.verdict for outcome in heard], outcomes[job.root]) or overrule
    )
    assert verdict is not None
    proven = verdict.status in PROVEN
    ending = verdict if proven or overrule is None else overrule
    estimates = [outcome.estimate for outcome in heard if outcome.estimate is not None]
    x = np.array(
        next(iter(([] if verdict.x is None else [verdict.x]) + estimates), np.zeros(job.columns))
    )
    of_proof = [each for each in heard if each.verdict.tag == verdict.tag]
    dual, message = _by_row(job, [each.dual for each in of_proof]), ending.message
    of_x = [each for each in heard if each.verdict.x is not None and (each.verdict.x == x).all()]
    weights = _gathered_weights(job, of_x)
    if verdict.status is Status.SOLVED and job.shares_dual and dual is None:
        lost = "a peer went away with its part of the dual"
        long = "the dual needs more digits than double precision has"
        message = f"Solved, with a proof, but {lost if verdict.dual_scale else long}."
    if job.private and job.study is None and (warning := unhidden(len(job.peers))):
        message = f"{message} {warning}"
    if warning := stale_files(job, outcomes):
        message = f"{message} {warning}"
    times = [outcome.flow_time for outcome in heard if outcome.flow_time is not None]
    result = Result(
        status=ending.status.value,
        message=message,
        x=as_given(job, x),
        names=None if job.names is None else list(job.names),
        objective_value=verdict.value,
        residual=verdict.residual,
        gap=verdict.gap,
        disagreement=_disagreement(estimates),
        dual=dual,
        residuals=_by_row(job, [each.residuals for each in of_x]),
        rank=verdict.rank and verdict.rank // job.field.parts,
        undetermined=None if verdict.undetermined is None else verdict.undetermined.tolist(),
        finish=verdict.finish,
        polished=verdict.polished,
        rounds=max((outcome.rounds for outcome in heard), default=0),
        sums=verdict.sums,
        hops=max((outcome.hops for outcome in heard), default=0),
        bytes=sum(outcome.bytes for outcome in heard),
        seconds=seconds,
        flow_time=max(times, default=None),
        peers=[
            PeerSummary(name, each.rows // job.row_field.parts, each.rounds)
            if each
            else PeerSummary(name, None, None)
            for name, each in zip(job.peers, outcomes, strict=True)
        ],
    )
    history = max((outcome.history for outcome in heard), key=len, default=())
    return Report(job, result, history, verdict, row_weights=weights)


def stale_files(job: Job, outcomes: Sequence[Outcome | None]) -> str | None:
    """The warning that some owners' files are newer than the data that the job used."""
    stale = [name for name, each in zip(job.peers, outcomes, strict=True) if each and each.stale]
    if not stale:
        return None
    return (
        f"A file of {', '.join(stale)} has changed since it was read, and the earlier data was "
        "used: SIGHUP or --reload has a peer read it again, and its log says if that fails."
    )


def as_given(job: Job, values: Vector) -> NDArray[Any]:
    """Turn pairs of real and imaginary parts back into complex numbers, if x is complex."""
    return join(values) if job.paired else values


def rows_as_given(job: Job, values: Vector) -> NDArray[Any]:
    """The same for values by row, which are complex if the equations are, even with a real x."""
    return join(values) if job.complex_rows else values


def _deciding_verdict(verdicts: list[Verdict], root: Outcome | None) -> Verdict | None:
    """Choose a proof if any peer has one, and else the root's verdict, which has the best x."""
    for status in PROVEN:
        for verdict in verdicts:
            if verdict.status is status:
                return verdict
    if root is not None:
        return root.verdict
    # Across a partition each side misses the other; the larger side names fewer peers.
    return min(verdicts, key=lambda each: (each.x is None, len(each.message)), default=None)


def _by_row(job: Job, parts: Sequence[Vector | None]) -> NDArray[Any] | None:
    """Join each peer's values for its rows, in the order of the user's. None if any are missing."""
    present = [part for part in parts if part is not None]
    if len(present) != len(job.peers):
        return None
    values = rows_as_given(job, np.concatenate(present))
    if job.row_peers is not None:
        values[rows_by_peer(job.row_peers)] = values.copy()
    return values


def _gathered_weights(job: Job, outcomes: Sequence[Outcome]) -> Vector | None:
    """The weights that the rows had in the job, if any had one. The others count as 1."""
    if all(each.row_weights is None for each in outcomes):
        return None
    parts = [
        np.ones(each.rows) if each.row_weights is None else each.row_weights for each in outcomes
    ]
    weights = _by_row(job, parts)
    return None if weights is None else weights.real


def _disagreement(estimates: list[Vector]) -> float:
    """The widest difference between two peers in any entry, relative to the largest entry."""
    if not estimates or not estimates[0].size:
        return 0.0
    low, high = estimates[0].copy(), estimates[0].copy()
    for estimate in estimates[1:]:
        np.minimum(low, estimate, out=low)
        np.maximum(high, estimate, out=high)
    size = float(max(high.max(), -low.min()))
    return float((high / size - low / size).max()) if size else 0.0
