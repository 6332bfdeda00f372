"""The register of a job's starts, and the seals on the peers' data."""

from dataclasses import replace

import pytest

from rowmesh_peer.errors import WireError
from rowmesh_peer.network.attendance import Register, attend
from rowmesh_peer.protocol.model.job import Job

JOB = Job("job", ("east", "west"), ((1,), (0,)), 0, 2000)


def test_restarts_add_up_across_peers_that_each_saw_only_one():
    known = []
    for restarts in range(6):
        register = Register(JOB)
        register.add([*known, *known, attend(JOB, 1, "same", b"key")])
        known = register.entries()
        assert (register.objection() is None) == (restarts < 5)
    assert register.objection().startswith("Peer west keeps crashing")
    with pytest.raises(WireError):
        register.add([attend(JOB, 2, "", b"")])


def test_a_seal_cannot_be_matched_across_jobs_or_without_the_key():
    cases = [
        (JOB, "a", b"key"),
        (JOB, "b", b"key"),
        (JOB, "a", b""),
        (replace(JOB, id="next"), "a", b"key"),
    ]
    assert len({attend(job, 0, digest, key).seal for job, digest, key in cases}) == 4
