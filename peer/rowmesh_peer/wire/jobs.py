"""Jobs, verdicts and outcomes."""

from dataclasses import asdict
from typing import Any

import numpy as np
from google.protobuf.message import Message

from rowmesh_peer import limits
from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import WireError
from rowmesh_peer.protocol.model.history import Sample
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import FINISHES, Status, Verdict
from rowmesh_peer.protocol.model.outcome import Outcome
from rowmesh_peer.protocol.model.signer import ORCHESTRATOR, Signer
from rowmesh_peer.wire import regression
from rowmesh_peer.wire.arrays import (
    finite,
    pack_indices,
    pack_vector,
    parse,
    to_bytes,
    unpack_exactly,
    unpack_indices,
    unpack_vector,
)
from rowmesh_peer.wire.version import refuse_unknown
from rowmesh_protos.v1 import common_pb2, control_pb2

_SIGNED_AS = b"rowmesh job v1 "
_LONGEST_MESSAGE = 100_000
_SAME_IN_BOTH = (
    "id",
    "root",
    "columns",
    "objective",
    "method",
    "nonnegative",
    "finish",
    "step",
    "delta_bar",
    "delta",
    "tol",
    "grace",
    "own_rows",
    "sigma",
    "paired",
    "keep_local",
    "untouched",
    "keep_residuals",
    "real",
    "matrix_free",
    "base",
)


def _optional(message: Message, field: str) -> float | None:
    return finite(getattr(message, field)) if message.HasField(field) else None


def _row_peers(data: bytes) -> Indices | None:
    if len(data) % 2:
        raise WireError("the list of the rows' peers is cut short")
    return np.frombuffer(data, "<u2").astype(np.int64) if data else None


def _bounds(data: bytes) -> Vector | None:
    """Unlike any other vector, bounds may be infinite. `Job` checks their values and number."""
    if len(data) % 8:
        raise WireError("a list of bounds is cut short")
    return np.frombuffer(data, "<f8") if data else None


def pack_job(job: Job) -> common_pb2.Job:
    return common_pb2.Job(
        peers=job.peers,
        graph=[common_pb2.Neighbours(peers=each) for each in job.graph],
        penalty=job.penalty,
        weights=pack_vector(job.weights),
        quantile=job.quantile,
        threshold=job.threshold,
        lower=None if job.lower is None else to_bytes(job.lower),
        upper=None if job.upper is None else to_bytes(job.upper),
        timeout=job.timeout,
        names=job.names,
        shared=job.shared,
        receipts=job.receipts,
        row_peers=None if job.row_peers is None else job.row_peers.astype("<u2").tobytes(),
        model=regression.pack_model(job.model) if job.model else None,
        cohort=regression.pack_cohort(job.cohort) if job.cohort else None,
        **{field: getattr(job, field) for field in _SAME_IN_BOTH},
    )


def unpack_job(job: common_pb2.Job) -> Job:
    return Job(
        peers=tuple(job.peers),
        graph=tuple(tuple(each.peers) for each in job.graph),
        penalty=_optional(job, "penalty"),
        weights=unpack_vector(job.weights, limits.MAX_COLUMNS) if job.HasField("weights") else None,
        quantile=_optional(job, "quantile"),
        threshold=_optional(job, "threshold"),
        lower=_bounds(job.lower),
        upper=_bounds(job.upper),
        timeout=_optional(job, "timeout"),
        names=tuple(job.names) or None,
        shared=job.shared if job.HasField("shared") else None,
        receipts=tuple(job.receipts),
        row_peers=_row_peers(job.row_peers),
        model=regression.unpack_model(job.model) if job.HasField("model") else None,
        cohort=regression.unpack_cohort(job.cohort) if job.HasField("cohort") else None,
        **{field: getattr(job, field) for field in _SAME_IN_BOTH},
    )


def sign_job(job: Job, signer: Signer | None, analyst: str = ORCHESTRATOR) -> common_pb2.SignedJob:
    signed = common_pb2.SignedJob(job=pack_job(job).SerializeToString())
    if analyst != ORCHESTRATOR:
        signed.analyst = analyst
    if signer is not None:
        signed.certificate = signer.certificate
        signed.signature = signer.sign(_SIGNED_AS + signed.job)
    return signed


def analyst_of(signed: common_pb2.SignedJob) -> str:
    """Who says that they have signed the job. `open_job` checks it."""
    return signed.analyst[:80] or ORCHESTRATOR


def open_job(signed: common_pb2.SignedJob, signer: Signer | None) -> Job:
    if signer is not None:
        data = _SIGNED_AS + signed.job
        signer.verify(analyst_of(signed), signed.certificate, data, signed.signature)
    sent = parse(common_pb2.Job, signed.job)
    refuse_unknown(sent, "the job")
    return unpack_job(sent)


def pack_verdict(verdict: Verdict) -> common_pb2.Verdict:
    packed = common_pb2.Verdict(
        status=verdict.status.value,
        message=verdict.message,
        x=pack_vector(verdict.x),
        value=verdict.value,
        residual=verdict.residual,
        gap=verdict.gap,
        tag=verdict.tag,
        dual_scale=verdict.dual_scale,
        sums=verdict.sums,
        rank=verdict.rank,
        estimates=regression.pack_estimates(verdict.estimates) if verdict.estimates else None,
        cells=regression.pack_cells(verdict.cells) if verdict.cells else None,
        refused=verdict.refused,
        finish=verdict.finish,
        undetermined=None if verdict.undetermined is None else pack_indices(verdict.undetermined),
    )
    if verdict.polished is not None:
        packed.polished = verdict.polished
    return packed


def unpack_verdict(verdict: common_pb2.Verdict, job: Job) -> Verdict:
    if verdict.status not in set(Status) or len(verdict.message) > _LONGEST_MESSAGE:
        raise WireError("a verdict has an unknown status or an overlong message")
    if verdict.status == Status.SOLVED and not verdict.HasField("x"):
        raise WireError("a verdict of solved has no x")
    columns, estimates, cells, undetermined = job.columns, None, None, None
    if verdict.HasField("undetermined"):
        undetermined = unpack_indices(verdict.undetermined)
        if not ((undetermined >= 0) & (undetermined < columns)).all():
            raise WireError("a verdict names a column that the job does not have")
    if verdict.HasField("estimates"):
        tests = len(job.model.joint_effects()) if job.model else 0
        estimates = regression.unpack_estimates(verdict.estimates, columns, tests)
    if verdict.HasField("cells") and job.cohort:
        cells = regression.unpack_cells(verdict.cells, job.cohort)
    return Verdict(
        status=Status(verdict.status),
        message=verdict.message,
        x=unpack_exactly(verdict.x, columns) if verdict.HasField("x") else None,
        value=_optional(verdict, "value"),
        residual=_optional(verdict, "residual"),
        gap=_optional(verdict, "gap"),
        tag=verdict.tag,
        dual_scale=finite(verdict.dual_scale),
        sums=verdict.sums,
        rank=verdict.rank if verdict.HasField("rank") else None,
        estimates=estimates,
        cells=cells,
        finish=verdict.finish if verdict.finish in FINISHES else None,
        polished=verdict.polished if verdict.HasField("polished") else None,
        refused=verdict.refused,
        undetermined=undetermined,
    )


def pack_sample(sample: Sample) -> control_pb2.Sample:
    return control_pb2.Sample(**asdict(sample))


def unpack_sample(sample: control_pb2.Sample) -> Sample:
    if len(sample.stage) > 64 or not sample.stage.isprintable():
        raise WireError("a sample's stage is not a short name")
    figures = [_optional(sample, field) for field in ("objective_value", "residual", "gap")]
    counts = sample.rounds, sample.sums, sample.hops
    return Sample(finite(sample.seconds), *counts, sample.stage, *figures)


def encode_outcome(job: Job, outcome: Outcome) -> bytes:
    return control_pb2.Outcome(
        job=pack_job(job),
        verdict=pack_verdict(outcome.verdict),
        estimate=pack_vector(outcome.estimate),
        dual=pack_vector(outcome.dual),
        residuals=pack_vector(outcome.residuals),
        row_weights=pack_vector(outcome.row_weights),
        rows=outcome.rows,
        rounds=outcome.rounds,
        hops=outcome.hops,
        bytes=outcome.bytes,
        seconds=outcome.seconds,
        flow_time=outcome.flow_time,
        history=map(pack_sample, outcome.history),
        stale=outcome.stale,
    ).SerializeToString()


def decode_outcome(data: bytes) -> tuple[Job, Outcome]:
    sent = parse(control_pb2.Outcome, data)
    job, has = unpack_job(sent.job), sent.HasField

    def by_row(field: Any) -> Vector | None:
        rows = min(sent.rows, job.row_field.parts * limits.MAX_ROWS)
        return unpack_exactly(getattr(sent, field), rows) if has(field) else None

    return job, Outcome(
        verdict=unpack_verdict(sent.verdict, job),
        estimate=unpack_exactly(sent.estimate, job.columns) if has("estimate") else None,
        dual=by_row("dual"),
        residuals=by_row("residuals"),
        row_weights=by_row("row_weights"),
        rows=sent.rows,
        rounds=sent.rounds,
        hops=sent.hops,
        bytes=sent.bytes,
        seconds=finite(sent.seconds),
        flow_time=_optional(sent, "flow_time"),
        history=tuple(map(unpack_sample, sent.history)),
        stale=sent.stale,
    )
