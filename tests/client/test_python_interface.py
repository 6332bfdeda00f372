"""The Python interface, on real peers."""

import asyncio
import os
import signal
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse

import rowmesh
from support.sites import ENDLESS, assert_solved, finish, gone, run, spawned, until, wait
from support.systems import planted

A, B, X = planted(30, 60)


def latest_states(cluster):
    return {job.state for about in wait(cluster._mesh.survey()) for job in about.jobs[-1:]}


def await_job(cluster):
    until(lambda: latest_states(cluster) == {"running"}, "the job")


def children():
    return set(psutil.Process().children())


def test_a_local_cluster_takes_every_kind_of_array(local):
    assert_solved(local.solve(A.tolist(), B.tolist()), X)
    assert_solved(local.solve(scipy.sparse.coo_matrix(A), B, method="private"), X)
    frame = pd.DataFrame(A).add_prefix("c")
    result = local.solve(frame, B, no_finish=True)
    assert_solved(result, X)
    assert result.names == list(frame.columns)
    assert [(peer.name, peer.rows) for peer in result.peers] == [(f"peer{i}", 10) for i in "123"]


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((A, B[1:]), {}, "29"),
        ((A[:2], B[:2]), {}, "more peers"),
        ((A, B), {"tol": -1}, "^tol "),
        ((A, B), {"tol": "tight"}, "^tol "),
        ((A, B), {"tolerance": 1}, "no option 'tolerance'"),
        ((A, B), {"peers": 2}, "set by the cluster"),
        ((), {}, "without rows"),
    ],
)
def test_bad_input_is_a_value_error_of_our_own(local, arguments, options, words):
    with pytest.raises(rowmesh.InputError, match=words) as caught:
        local.solve(*arguments, **options)
    assert isinstance(caught.value, ValueError)


async def test_solve_works_inside_a_running_loop_and_leaves_no_process():
    before = children()
    assert_solved(rowmesh.solve(A, B, peers=1), X)
    assert children() <= before


async def test_cancelling_solve_async_cancels_the_job(local):
    task = asyncio.create_task(local.solve_async(A, B, **ENDLESS))
    await asyncio.to_thread(await_job, local)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    until(lambda: latest_states(local) == {"cancelled"}, "the peers to stop")
    assert_solved(await local.solve_async(A, B), X)


async def test_cancelling_solve_async_while_its_peers_start_leaves_none():
    before = children()
    task = asyncio.create_task(rowmesh.solve_async(A, B, peers=2, **ENDLESS))
    await asyncio.to_thread(until, lambda: children() - before, "a peer's process")
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert children() <= before


def test_closing_a_cluster_ends_its_job_and_its_peers():
    before = children()
    with rowmesh.local_cluster(3) as cluster, ThreadPoolExecutor(1) as pool:
        answer = pool.submit(cluster.solve, A, B, **ENDLESS)
        await_job(cluster)
        cluster.close()
        assert answer.result().status == "cancelled"
    assert children() <= before
    with pytest.raises(rowmesh.InputError, match="has been closed"):
        cluster.solve(A, B)


def script(folder, text):
    path = folder / "script.py"
    path.write_text("import rowmesh\n" + textwrap.dedent(text))
    return [sys.executable, path]


def test_a_script_needs_no_main_guard_and_need_not_close_its_cluster(tmp_path):
    text = """
        import psutil
        cluster = rowmesh.local_cluster(2)
        print(cluster.solve([[1, 0], [0, 2]], [3, 4]).x.round(6).tolist())
        print(*(child.pid for child in psutil.Process().children()))
    """
    done = run(program=script(tmp_path, text))
    x, pids = done.stdout.splitlines()
    assert (done.returncode, done.stderr, x, len(pids.split())) == (0, "", "[3.0, 2.0]", 2)
    left = [each for each in psutil.process_iter() if str(each.pid) in pids.split()]
    until(lambda: all(map(gone, left)), "the peers to leave")


def test_ctrl_c_cancels_the_job_and_keeps_the_cluster(tmp_path):
    np.savez(tmp_path / "s.npz", a=A, b=B)
    text = f"""
        import numpy, signal, threading, time
        from rowmesh.client.background import submit

        def announce():
            while not submit(cluster._mesh.survey()).result()[0].jobs:
                time.sleep(0.05)
            print("running", flush=True)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        a, b = numpy.load("s.npz").values()
        with rowmesh.local_cluster(1) as cluster:
            threading.Thread(target=announce).start()
            try:
                cluster.solve(a, b, **{ENDLESS})
            except KeyboardInterrupt:
                print(cluster.solve(a, b).status)
    """
    with spawned(program=script(tmp_path, text), cwd=tmp_path) as process:
        assert process.stdout.readline() == "running\n"
        os.kill(process.pid, signal.SIGINT)
        assert finish(process).stdout == "solved\n"


def test_a_fork_is_refused_rather_than_left_to_hang(tmp_path):
    text = """
        import os
        rowmesh.solve([[1]], [1])
        if os.fork() == 0:
            try:
                rowmesh.solve([[1]], [1])
            except rowmesh.InputError as error:
                print(error, flush=True)
            os._exit(0)
        os.wait()
    """
    assert "'spawn'" in run(program=script(tmp_path, text)).stdout
