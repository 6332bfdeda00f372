"""Everything that a peer has from its owner, and the one place where a job is admitted."""

import logging
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.operators import Operator
from rowmesh_peer.owner.data import Data
from rowmesh_peer.owner.digests import digest_rows
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.owner.source import Source, Unready
from rowmesh_peer.owner.state.folder import StateFolder
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.permissions import Safeguards

log = logging.getLogger("rowmesh")


@dataclass(frozen=True)
class Owner:
    """What an owner allows, holds and keeps."""

    policy: Policy
    data: Data = field(default_factory=Data)
    folder: StateFolder | None = None
    # A secret that outlasts a restart. Other peers see the data's digest only as a MAC under it.
    key: bytes = field(default=b"", repr=False)
    expires: datetime | None = None  # when the peer's certificate stops working
    source: Source | None = None  # the files that `data` was read from

    def admit(self, job: Job) -> "tuple[Matrix | Operator, Vector] | None":
        """Give the owner's rows for the job, or None if it has none. A refusal is an InputError."""
        self.policy.check_job(job)
        rows = self.data.rows_for(job, self.policy.name, keep_local=self.policy.keep_local)
        if job.study is not None and rows is not None and rows[1].size:
            self.policy.check_holders(job.study.holders)
        return rows

    def reload(self, *, signalled: bool) -> None:
        """Read the files again, under the same rules. After an InputError, nothing has changed."""
        assert self.source is not None

        def admit(data: Data) -> None:
            if self.folder is not None:
                self.folder.remember_fits(data.offer)
                self.folder.reloaded(data.rows, data.digest, "SIGHUP" if signalled else "--reload")

        try:
            self.source.read_again(admit, insist=signalled)
        except InputError as error:
            log.error("its files were not read again, and it keeps the earlier data: %s", error)
            cause = f"one {error.cause}" if isinstance(error, Unready) else str(error)
            # A reader's error may quote a name or a value.
            guarded = self.policy.private or self.policy.keep_local or self.data.offer
            if guarded and not isinstance(error, Unready):
                cause = "one is not valid, and the peer's log says why"
            raise InputError(f"it cannot read its changed files: {cause}") from None
        log.info("read its files again: %d rows", self.data.rows)

    def begin(
        self, job: Job, a: "Matrix | Operator", b: Vector, row_weights: Vector | None = None
    ) -> Safeguards:
        """Record that an admitted job starts on these rows, and give what its peer must enforce."""
        safeguards, offer = Safeguards(keep_local=self.policy.keep_local), self.data.offer
        if self.folder is not None:
            self.folder.started(
                job, b.size, self.data.digest or digest_rows(a, b, None, row_weights)
            )
            safeguards = replace(safeguards, count_bit=partial(self.folder.count_bit, job))
        if offer is None:
            return safeguards
        return replace(
            safeguards,
            pooled_level_rows=offer.rules.min_level_rows if offer.rules.pooled_levels else 1,
            min_rows=offer.rules.min_rows,
            min_level_rows=offer.rules.min_level_rows,
            summarise=not self.data.placed,
            before_counting=partial(offer.remember, job, self.policy.name, counts_only=True),
            before_answering=partial(offer.remember, job, self.policy.name),
        )
