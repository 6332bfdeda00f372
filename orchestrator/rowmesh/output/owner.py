"""A job's result as one peer knows it, for that peer's `--state`."""

from typing import Any

from rowmesh.job.report import assemble
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.outcome import Outcome


def owner_result(
    name: str, own_names: tuple[str, ...] | None, job: Job, outcome: Outcome
) -> dict[str, Any]:
    """The fields of `--json`, with the columns in the order of the owner's file."""
    outcomes = [outcome if peer == name else None for peer in job.peers]
    fields = assemble(job, outcomes, outcome.seconds).answer.to_dict()
    if job.shares_dual:  # the other peers' parts of it have not gone missing
        fields["message"] = outcome.verdict.message
    if own_names is not None:
        fields["names"] = list(own_names)
        for part in fields.keys() & {"x", "x_imag"}:
            x = dict(zip(job.names or own_names, fields[part], strict=True))
            fields[part] = [x[column] for column in own_names]
    return fields
