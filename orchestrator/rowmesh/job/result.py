"""The result of a job, put together from what each peer reports."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from rowmesh.job.keywords import in_python
from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import printable
from rowmesh_peer.numerics.fields import join
from rowmesh_peer.protocol.model.history import Sample
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import PROVEN, Status, Verdict
from rowmesh_peer.protocol.model.outcome import Outcome

if TYPE_CHECKING:
    from rowmesh.job.fit_result import FitResult


@dataclass(frozen=True)
class PeerSummary:
    """`rows` and `rounds` are None for a peer that could not be reached at the end."""

    name: str
    rows: int | None
    rounds: int | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """The fields of `rowmesh solve --json`. A figure that was not measured is None."""

    version: int = 1
    status: str
    message: str
    x: NDArray[Any]  # float64, or complex128 if the system is complex; and so are dual and states
    names: list[str] | None
    objective_value: float | None
    residual: float | None
    gap: float | None
    disagreement: float
    dual: NDArray[Any] | None
    rank: int | None = None
    finish: str | None = None
    polished: bool | None = None
    rounds: int
    sums: int
    hops: int
    bytes: int
    seconds: float
    flow_time: float | None
    peers: list[PeerSummary]
    states: NDArray[Any] | None = None  # by round, peer and column, if they were recorded
    state_rounds: Indices | None = None

    def __repr__(self) -> str:
        figures = {"objective": self.objective_value, "residual": self.residual, "gap": self.gap}
        lines = [f"{'status':<10} {self.status}"]
        if self.status != "solved":
            lines.append(f"{'message':<10} {in_python(printable(self.message))}")
        lines += [
            f"{name:<10} {value:{'.10g' if name == 'objective' else '.1e'}}"
            for name, value in figures.items()
            if value is not None
        ]
        return "\n".join(lines + largest_entries(self, 10, lambda j: f"x[{j}]"))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists and numbers, ready for `json.dump`."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        plain["peers"] = [asdict(peer) for peer in self.peers]
        if self.states is None:
            del plain["states"], plain["state_rounds"]
        for name in [name for name in ("x", "dual", "states", "state_rounds") if name in plain]:
            values = plain[name]
            plain[name] = None if values is None else values.real.tolist()
            if np.iscomplexobj(self.x) and name != "state_rounds":
                plain[f"{name}_imag"] = None if values is None else values.imag.tolist()
        return plain


def largest_entries(
    result: Result, most: int, unnamed: Callable[[int], str], hint: str = ""
) -> list[str]:
    """A line that counts the nonzeros of x, and one for each of the largest."""
    nonzero = np.flatnonzero(result.x)
    largest = np.sort(nonzero[np.argsort(-np.abs(result.x[nonzero]))[:most]])
    more = f"; the largest {largest.size}{hint}" if largest.size < nonzero.size else ""
    names = [printable(result.names[j]) if result.names else unnamed(j) for j in largest]
    width = max(map(len, names), default=0)
    entries = [f"  {n:<{width}} {result.x[j]: .10g}" for n, j in zip(names, largest, strict=True)]
    return [f"{'nonzeros':<10} {nonzero.size:,} of {result.x.size:,}{more}", *entries]


@dataclass(frozen=True)
class Report:
    """A result, with what pictures and traces need besides."""

    job: Job
    result: Result
    history: tuple[Sample, ...]
    verdict: Verdict
    labels: tuple[str, ...] = ()  # of a fit's tables

    @property
    def answer(self) -> "Result | FitResult":
        """What the user is given."""
        if self.job.model is None:
            return self.result
        from rowmesh.job.fit_result import fit_result

        return fit_result(self, self.job.model)

    def of_fit(self, labels: tuple[str, ...]) -> Self:
        """Whoever asked for a fit hears of a refusal alike, before the job or within it."""
        if self.verdict.refused:
            raise InputError(self.verdict.message)
        return replace(self, labels=labels)


def unhidden(owners: int) -> str | None:
    """What masked sums cannot do for fewer than three."""
    return {
        1: "With one owner the pooled statistics are its own, and so are not hidden.",
        2: "With two owners the other owner's statistics are not hidden: each can subtract its "
        "own from the pooled ones.",
    }.get(owners)


def assemble(
    job: Job, outcomes: Sequence[Outcome | None], seconds: float, overrule: Verdict | None = None
) -> Report:
    """`overrule` is the orchestrator's own reason for ending the job; only a proof outranks it."""
    heard = [outcome for outcome in outcomes if outcome is not None]
    verdict = _leading([outcome.verdict for outcome in heard], outcomes[job.root]) or overrule
    assert verdict is not None
    proven = verdict.status in PROVEN
    ending = verdict if proven or overrule is None else overrule
    estimates = [outcome.estimate for outcome in heard if outcome.estimate is not None]
    x = np.array(
        next(iter(([] if verdict.x is None else [verdict.x]) + estimates), np.zeros(job.columns))
    )
    dual, message = _dual(job, verdict, outcomes), ending.message
    if verdict.status is Status.SOLVED and job.shares_dual and dual is None:
        lost = "a peer went away with its part of the dual"
        long = "the dual needs more digits than double precision has"
        message = f"Solved, with a proof, but {lost if verdict.dual_scale else long}."
    if job.private and job.model is None and (warning := unhidden(len(job.peers))):
        message = f"{message} {warning}"
    times = [outcome.flow_time for outcome in heard if outcome.flow_time is not None]
    parts = job.field.parts
    result = Result(
        status=ending.status.value,
        message=message,
        x=as_given(job, x),
        names=None if job.names is None else list(job.names),
        objective_value=verdict.value,
        residual=verdict.residual,
        gap=verdict.gap,
        disagreement=_spread(estimates),
        dual=dual,
        rank=verdict.rank and verdict.rank // parts,
        finish=verdict.finish,
        polished=verdict.polished,
        rounds=max((outcome.rounds for outcome in heard), default=0),
        sums=verdict.sums,
        hops=max((outcome.hops for outcome in heard), default=0),
        bytes=sum(outcome.bytes for outcome in heard),
        seconds=seconds,
        flow_time=max(times, default=None),
        peers=[
            PeerSummary(name, each.rows // parts, each.rounds)
            if each
            else PeerSummary(name, None, None)
            for name, each in zip(job.peers, outcomes, strict=True)
        ],
    )
    history = max((outcome.history for outcome in heard), key=len, default=())
    return Report(job, result, history, verdict)


def as_given(job: Job, values: Vector) -> NDArray[Any]:
    """Complex again, if the job held them as pairs."""
    return join(values) if job.paired else values


def _leading(verdicts: list[Verdict], root: Outcome | None) -> Verdict | None:
    """A proof if any peer has one; else the root's word, which comes with the best estimate."""
    for status in PROVEN:
        for verdict in verdicts:
            if verdict.status is status:
                return verdict
    if root is not None:
        return root.verdict
    # Across a partition each side misses the other; the larger side names fewer peers.
    return min(verdicts, key=lambda each: (each.x is None, len(each.message)), default=None)


def _dual(job: Job, verdict: Verdict, outcomes: Sequence[Outcome | None]) -> Vector | None:
    parts = [
        outcome.dual
        for outcome in outcomes
        if outcome is not None and outcome.dual is not None and outcome.verdict.tag == verdict.tag
    ]
    if len(parts) != len(job.peers):
        return None
    dual = as_given(job, np.concatenate(parts))
    if job.row_peers is not None:
        dual[np.argsort(job.row_peers, kind="stable")] = dual.copy()
    return dual


def _spread(estimates: list[Vector]) -> float:
    """The widest difference between two peers in any entry, relative to the largest entry."""
    if not estimates:
        return 0.0
    low, high = estimates[0].copy(), estimates[0].copy()
    for estimate in estimates[1:]:
        np.minimum(low, estimate, out=low)
        np.maximum(high, estimate, out=high)
    size = float(max(high.max(), -low.min()))
    return float((high / size - low / size).max()) if size else 0.0
