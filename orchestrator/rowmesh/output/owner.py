"""A job's result as one peer knows it, for that peer's `--state`."""

from typing import Any

import numpy as np

from rowmesh.job.report import as_given, assemble
from rowmesh_peer.files.common.names import places_among
from rowmesh_peer.owner.data import Data
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.outcome import Outcome


def owner_result(name: str, data: Data, job: Job, outcome: Outcome) -> dict[str, Any]:
    """The fields of `--json`, on the columns of the owner's file and in their order."""
    outcomes = [outcome if peer == name else None for peer in job.peers]
    fields = assemble(job, outcomes, outcome.seconds).answer.to_dict()
    if job.shares_dual:  # the other peers' parts of it have not gone missing
        fields["message"] = outcome.verdict.message
    if data.system is None or (names := data.system.names) is None:
        return fields
    places, width = places_among(names, job.names or (() if job.keep_local else names))
    # The columns that it keeps local come after the job's. They are null if it has no x for them.
    local, extra = outcome.local, width - job.unknowns
    x = None if local is None else as_given(job, local.x)
    for part in fields.keys() & {"x", "x_imag"}:
        kept = [None] * extra if x is None else (x.real if part == "x" else x.imag).tolist()
        whole = fields[part] + kept
        fields[part] = [whole[place] for place in places]
    if (undetermined := fields["undetermined"]) is not None:
        undetermined += [] if local is None else (job.unknowns + local.undetermined).tolist()
        fields["undetermined"] = np.flatnonzero(np.isin(places, undetermined)).tolist()
    if extra and local is None and fields["status"] == "solved":
        fields["message"] += " This peer restarted and lost its own part of x: solve again."
    return fields | {"names": list(names)}
