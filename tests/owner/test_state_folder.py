"""The folder of --state under kills and full disks, and the digest of an owner's data."""

import asyncio
import json
import os
import resource
import shutil
import stat
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from rowmesh_peer.errors import InputError
from rowmesh_peer.owner.digests import digest_rows
from rowmesh_peer.owner.state.audit import AuditLog
from rowmesh_peer.owner.state.folder import Request, StateFolder
from rowmesh_peer.owner.state.refusals import Refusals
from rowmesh_peer.owner.state.results import Results
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import Status, Verdict
from rowmesh_peer.protocol.model.outcome import Outcome

X = np.arange(2000) / 7
JOB = Job("job", ("east", "west"), ((1,), (0,)), 0, X.size)
OUTCOME = Outcome(Verdict(Status.SOLVED, "", X), None, None, 1, 1, 1, 1.0, None, ())


def opened(path):
    return StateFolder(path, lambda job, outcome: {"x": outcome.verdict.x.tolist()})


def audit(path):
    return [json.loads(line) for line in (path / "audit.jsonl").read_text().splitlines()]


def record(folder, name):
    job = replace(JOB, id=name)
    folder.accepted(Request(job=job), job)
    folder.started(job, 1, "")
    folder.ended(job, OUTCOME)


def die_at_step(path, step):
    """Record a job, and be killed before that call of a built-in function. True if it was."""
    if (child := os.fork()) == 0:
        folder, steps = opened(path), iter(range(10**9))

        def watch(_frame, event, function):
            touches = ("open", "write", "flush", "fsync", "replace", "unlink", "close")
            if event == "c_call" and function.__name__ in touches and next(steps) == step:
                os.kill(os.getpid(), 9)

        sys.setprofile(watch)
        record(folder, f"job{step}")
        os._exit(0)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -9)
    return code == -9


def kill_at_every_step(path):
    for step in range(1000):
        killed, events = die_at_step(path, step), audit(path)
        for result in (path / "results").glob("*.json"):
            assert json.loads(result.read_text()) == {"x": X.tolist()}
        results = Results(path)
        assert list(results.entries) == sorted(results.entries, key=lambda name: int(name[3:]))
        assert {each.name for each in (path / "outcomes").iterdir()} == set(results.entries)
        assert all(np.array_equal(results.load(job)[1].verdict.x, X) for job in results.entries)
        assert {e["job"] for e in events if e["event"] == "ended"} <= set(results.entries)
        assert not list(path.rglob("*.tmp"))
        if not killed:
            return step


def test_a_kill_before_any_write_leaves_the_folder_readable(tmp_path):
    """In a process of its own, since this one may have used gRPC, and so must not fork."""
    done = subprocess.run(
        [sys.executable, __file__, tmp_path], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 15


@pytest.mark.parametrize("whole", [0, 2])
@pytest.mark.parametrize("torn", [1, 200_000])
def test_a_line_that_was_cut_off_is_dropped_at_the_next_start(tmp_path, whole, torn):
    (tmp_path / "audit.jsonl").write_text('{"event": "old"}\n' * whole + "{" * torn)
    AuditLog(tmp_path / "audit.jsonl").append("new", {})
    assert [entry["event"] for entry in audit(tmp_path)] == ["old"] * whole + ["new"]


def test_writes_that_fail_halfway_leave_nothing_and_are_reported(tmp_path):
    folder, before = opened(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    wide = replace(JOB, names=tuple(map(str, X)))
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, before[1]))
    try:
        with pytest.raises(InputError, match=r"cannot record the job .* File too large"):
            folder.accepted(Request(job=wide), wide)
        folder.ended(JOB, OUTCOME)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [(entry["event"], entry["kept"]) for entry in audit(tmp_path)] == [("ended", False)]
    assert (list((tmp_path / "results").iterdir()), folder.error) == ([], "File too large")


def test_a_job_whose_result_would_not_fit_is_refused(tmp_path, monkeypatch):
    folder, usage = opened(tmp_path), shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10_000_000))
    folder.accepted(Request(), JOB)
    with pytest.raises(InputError, match="the disk is full"):
        folder.accepted(Request(), replace(JOB, columns=1_000_000))


def test_the_last_100_results_are_kept_and_a_damaged_one_is_left_out(tmp_path):
    results, names = Results(tmp_path), [f"job{n}" for n in range(102, 0, -1)]
    for name in names:
        results.save(replace(JOB, id=name), OUTCOME, {})
    assert {path.stem for path in (tmp_path / "results").iterdir()} == set(names[2:])
    (tmp_path / "outcomes/job1").write_bytes(b"\xff")
    (tmp_path / "outcomes/job2").write_bytes((tmp_path / "outcomes/job2").read_bytes()[:500])
    again = Results(tmp_path)
    assert again.load("job2") is again.load("../audit.jsonl") is None
    assert list(again.entries) == names[2:-2]


def test_a_folder_that_cannot_serve_is_refused_at_start(tmp_path):
    opened(tmp_path)
    with pytest.raises(InputError, match="in use by another peer"):
        opened(tmp_path)
    with pytest.raises(InputError, match="it is not a folder"):
        opened(tmp_path / "audit.jsonl")


def test_a_link_that_is_refused_again_and_again_is_counted(tmp_path):
    async def refuse():
        refusals = Refusals(opened(tmp_path))
        for _ in range(50):
            refusals.add(Request(caller="west"), "no neighbour", link=True)
        refusals.close()

    asyncio.run(refuse())
    assert [entry["times"] for entry in audit(tmp_path)] == [1, 49]


def test_a_digest_follows_the_values_and_not_their_layout():
    a, b = np.arange(6.0).reshape(2, 3), np.ones(2)
    assert digest_rows(a, b) == digest_rows(np.asfortranarray(a), b)
    others = [
        (a, b),
        (a + 1e-15, b),
        (a, 2 * b),
        (a, b, "xyz"),
        (csr_array(a), b),
        (csr_array(-a), b),
    ]
    assert len({digest_rows(*each) for each in others}) == 6


if __name__ == "__main__":
    from pathlib import Path

    print(kill_at_every_step(Path(sys.argv[1])))


def test_each_new_name_is_synced_in_its_folder(tmp_path, monkeypatch):
    """A power cut undoes a rename or a new file until the folder that holds it has been synced."""
    synced, fsync = {}, os.fsync

    def spy(descriptor):
        if stat.S_ISDIR((about := os.fstat(descriptor)).st_mode):
            synced[about.st_ino] = set(os.listdir(descriptor))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", spy)
    folder = opened(state := tmp_path / "state")
    (state / "audit.jsonl").rename(tmp_path / "rotated")
    synced[state.stat().st_ino].remove("audit.jsonl")
    record(folder, "kept")
    for path in (
        state,
        state / "audit.jsonl",
        state / "results/kept.json",
        state / "outcomes/kept",
    ):
        assert path.name in synced[path.parent.stat().st_ino]
