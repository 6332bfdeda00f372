"""Everything that a peer has from its owner, and the one place where a job is admitted."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.owner.data import Data
from rowmesh_peer.owner.digests import digest_rows
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.owner.state.folder import StateFolder
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.permissions import Safeguards


@dataclass(frozen=True)
class Owner:
    """What an owner allows, holds and keeps."""

    policy: Policy
    data: Data = field(default_factory=Data)
    folder: StateFolder | None = None
    # A secret that outlasts a restart. Other peers see the data's digest only as a MAC under it.
    key: bytes = field(default=b"", repr=False)
    expires: datetime | None = None  # when the peer's certificate stops working

    def admit(self, job: Job) -> tuple[Matrix, Vector] | None:
        """Give the owner's rows for the job, or None if it has none. A refusal is an InputError."""
        self.policy.check_job(job)
        rows = self.data.rows_for(job, self.policy.name)
        if job.model is not None and rows is not None and rows[1].size:
            self.policy.check_holders(job.model)
        return rows

    def begin(self, job: Job, a: Matrix, b: Vector) -> Safeguards:
        """Record that an admitted job starts on these rows, and give what its peer must enforce."""
        safeguards, offer = Safeguards(), self.data.offer
        if self.folder is not None:
            self.folder.started(job, b.size, self.data.digest or digest_rows(a, b))
            safeguards = replace(safeguards, count_bit=partial(self.folder.count_bit, job))
        if offer is None:
            return safeguards
        return replace(
            safeguards,
            pooled_level_rows=offer.rules.min_level_rows if offer.rules.pooled_levels else 1,
            summarise=not self.data.placed,
            before_counting=partial(offer.remember, job, self.policy.name, counts_only=True),
            before_answering=partial(offer.remember, job, self.policy.name),
        )
