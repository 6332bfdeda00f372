"""A job's result as one peer knows it, for that peer's `--state`."""

from dataclasses import replace
from typing import Any

import numpy as np

from rowmesh.job.report import as_given, assemble, rows_as_given
from rowmesh.job.result import Result
from rowmesh_peer.files.common.names import places_among
from rowmesh_peer.owner.data import Data
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.outcome import Outcome


def owner_result(name: str, data: Data, job: Job, outcome: Outcome) -> dict[str, Any]:
    """The fields of `--json`, on the rows and columns of the owner's file and in their order."""
    outcomes = [outcome if peer == name else None for peer in job.peers]
    answer = assemble(job, outcomes, outcome.seconds).answer
    if isinstance(answer, Result) and outcome.own_residuals is not None:
        answer = replace(answer, residuals=rows_as_given(job, outcome.own_residuals))
    fields = answer.to_dict()
    if data.system is not None:
        fields["row_labels"] = data.system.labels and list(data.system.labels)
    if job.shares_dual:  # the other peers' parts of it have not gone missing
        fields["message"] = outcome.verdict.message
    if data.system is None or (names := data.system.names) is None:
        return fields
    # Its local columns come after the job's. Last come those of zeros that the job lacks.
    common = job.names or (() if job.keep_local else names)
    local_names, local = data.local_names(job) if job.keep_local else [], outcome.local
    places, width = places_among(names, (*common, *local_names))
    x = None if local is None else as_given(job, local.x)
    for part in fields.keys() & {"x", "x_imag"}:
        known = fields[part] + ([] if x is None else (x.real if part == "x" else x.imag).tolist())
        fields[part] = [known[place] if place < len(known) else None for place in places]
    if (undetermined := fields["undetermined"]) is not None:
        undetermined += [] if local is None else (len(common) + local.undetermined).tolist()
        undetermined += range(len(common) + len(local_names), width)
        fields["undetermined"] = np.flatnonzero(np.isin(places, undetermined)).tolist()
    if zeros := width - len(common) - len(local_names):
        fields["message"] += f" Its own rows do not touch {zeros:,} of its columns, which are null."
    if local_names and local is None and fields["status"] == "solved":
        fields["message"] += " This peer restarted and lost its own part of x: solve again."
    return fields | {"names": list(names)}
