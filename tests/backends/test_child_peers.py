"""Calls from a parent to its child peer, which are the same for both back ends."""

import os
import shutil
import sys

import numpy as np
import pytest

import rowmesh
from rowmesh.backends.child.process import ChildProcess
from rowmesh.backends.dask.store import Layout, Store
from rowmesh_peer.files import System
from rowmesh_peer.owner.data import Data
from rowmesh_peer.owner.owner import Owner
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.protocol.model.job import Job

A, B = np.arange(6.0).reshape(3, 2), np.array([1.0, 2.0, 3.0])


@pytest.fixture
def child():
    child = ChildProcess("rowmesh.backends.dask.peer", os.environ)
    yield child
    child.stop()


def test_rows_that_arrive_late_for_an_earlier_job_are_refused(child):
    child.call("begin_load", 2)
    child.call("call_store", 2, "add_rows", 0, A, B)
    child.call("begin_load", 1)
    with pytest.raises(rowmesh.InputError, match="a job that has ended"):
        child.call("call_store", 1, "add_rows", 3, A, B)
    pieces, _ = child.call("call_store", 2, "contents")
    assert [(piece.place, piece.rows) for piece in pieces] == [(0, 3)]


def test_a_call_to_a_child_that_has_ended_says_so(child):
    child.process.kill()
    with pytest.raises(EOFError):
        child.call("public_key")
    child.stop()
    with pytest.raises(EOFError):
        child.call("public_key")


def test_a_child_leaves_when_its_pipe_is_closed(child):
    assert child.call("public_key")
    child.process.stdin.close()
    assert child.process.wait(60) == 0


def test_a_local_peer_that_cannot_start_is_named(monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    with pytest.raises(rowmesh.InputError, match="the process of peer1 did not start"):
        rowmesh.local_cluster(2)


def test_only_rows_that_the_orchestrator_placed_serve_a_job_that_gives_it_the_dual():
    job = Job("job", ("alone",), ((),), 0, 2)
    assert job.shares_dual
    policy, store = Policy("alone", job.peers, job.graph), Store()
    with pytest.raises(rowmesh.InputError, match="takes none from outside"):
        Owner(policy, Data(System(A, B))).admit(job)

    owner = Owner(policy, store)
    store.add_rows(2, A[2:], B[2:])
    store.add_rows(0, A[:2], B[:2])
    store.join_rows(Layout(2, None))
    np.testing.assert_equal(owner.admit(job), (A, B))
    store.clear()
    assert owner.admit(job) is None


@pytest.mark.parametrize("banner", ["Using site settings\n", "Loading, with no end of line"])
def test_local_peers_start_under_an_interpreter_that_prints_a_banner(banner, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(f"print({banner!r}, end='', flush=True)")
    monkeypatch.syspath_prepend(tmp_path)
    result = rowmesh.solve(np.eye(3), B, peers=2, timeout=60)
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, B)
