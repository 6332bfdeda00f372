"""Jobs on a LocalCluster with worker processes. The last test kills one of them."""

import asyncio
import contextlib
import itertools
import os
import signal
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import rowmesh
from rowmesh.backends.child.process import usable_cores
from support.clinics import assert_like_statsmodels, clinics, pooled
from support.dask_clusters import dask_client, eventually, is_peer, peers_of, slowly
from support.oracles import least_l1
from support.systems import planted

A, B, X = planted(30, 80, 4)
# Gossip alone never meets this tolerance.
ENDLESS = {"no_finish": True, "tol": 1e-300, "timeout": 120}


@pytest.fixture(scope="module")
def client():
    with dask_client(3, threads_per_worker=2) as client:
        yield client


@pytest.fixture(scope="module")
def cluster(client):
    with rowmesh.dask_cluster(client) as cluster:
        yield cluster
        peers = [*itertools.chain(*peers_of(client).values())]
    assert peers
    assert not any(map(is_peer, peers))


def placed(client, matrix, bounds, owners):
    """A Dask array whose row blocks lie on the given workers."""
    workers, blocks = sorted(client.nthreads()), []
    for (start, end), owner in zip(itertools.pairwise(bounds), owners, strict=True):
        block = matrix[start:end]
        (future,) = client.scatter([block], workers=[workers[owner]], hash=False, direct=True)
        blocks.append(da.from_delayed(future, block.shape, meta=block[:0]))
    return da.concatenate(blocks)


def assert_proved(result, a, b):
    """The dual must belong to the rows in the user's order."""
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, least_l1(a, b), atol=1e-8)
    assert np.abs(result.dual @ a).max() <= 1 + 1e-8
    assert result.dual @ b == pytest.approx(np.abs(result.x).sum(), rel=1e-8)


def test_each_peer_takes_the_rows_on_its_worker(client, cluster):
    a = placed(client, A, [0, 4, 15, 18, 30], [2, 0, 2, 0])
    result = cluster.solve(a, da.from_array(B, chunks=7))
    assert [peer.rows for peer in result.peers] == [23, 0, 7]
    assert_proved(result, A, B)
    np.testing.assert_allclose(result.x, rowmesh.solve(A, B, transport="memory").x, atol=1e-10)
    np.testing.assert_array_equal(cluster.result().dual, result.dual)


def test_sparse_chunks_split_by_columns(cluster):
    a = sparse.random_array((40, 90), density=0.2, rng=1, format="csr")
    b = a @ np.eye(90)[[3, 50, 71]].sum(axis=0)
    chunks = da.from_array(a.toarray(), chunks=((9, 0, 31), (50, 40)))
    result = cluster.solve(chunks.map_blocks(sparse.coo_array, meta=a[:0]), b)
    assert_proved(result, a, b)
    np.testing.assert_allclose(result.x, rowmesh.solve(a, b, transport="memory").x, atol=1e-10)


def test_chunks_of_unknown_length_and_a_column_b(cluster):
    kept = A[:, 0] > -1
    a, b = da.from_array(A, chunks=(8, 30)), da.from_array(B[:, None], chunks=11)
    a, b = a[a[:, 0] > -1], b[da.from_array(kept, chunks=11)]
    assert np.isnan(a.shape[0])
    assert_proved(cluster.solve(a, b), A[kept], B[kept])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"objective": "least-squares"},
        {"objective": "lasso", "penalty": 3.0, "method": "private"},
        {"objective": "least-squares", "method": "private", "nonnegative": True},
    ],
    ids=str,
)
def test_other_objectives_on_integers_with_idle_workers(client, cluster, options):
    random = np.random.default_rng(2)
    a, b = random.integers(-9, 9, (50, 6)), random.standard_normal(50)
    result = cluster.solve(placed(client, a, [0, 50], [1]), b, **options)
    assert result.status == "solved", result.message
    expected = rowmesh.solve(a, b, transport="memory", **options)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-9)


@pytest.mark.slow
def test_a_frame_keeps_its_names_and_pairs_b_by_label(cluster):
    frame = pd.DataFrame(A[:, :3], columns=["u", "v", "w"], index=np.arange(100, 130))
    b = frame @ [1.0, -2.0, 3.0]
    lazy = dd.from_pandas(frame, 3)
    result = cluster.solve(lazy, dd.from_pandas(b, 2), objective="least-squares")
    assert result.names == ["u", "v", "w"]
    np.testing.assert_allclose(result.x, [1, -2, 3])
    with pytest.raises(rowmesh.InputError, match="names differ"):
        cluster.solve(lazy, b[::-1])


@pytest.mark.parametrize(
    "form", [np.asarray, pytest.param(sparse.csr_array, marks=pytest.mark.slow)]
)
def test_a_complex_system_of_which_some_chunks_and_one_worker_are_real(client, cluster, form):
    a = A + 1j * A[::-1] * (np.arange(30) >= 18)[:, None]
    b = a @ X
    chunks = placed(client, a, [0, 4, 15, 18, 30], [2, 0, 0, 2])
    result = cluster.solve(chunks.map_blocks(form, meta=form(a)), da.from_array(b, chunks=7))
    assert result.status == "solved", result.message
    assert [peer.rows for peer in result.peers] == [14, 0, 16]
    np.testing.assert_allclose(result.x, X + 0j, atol=1e-8, strict=True)
    assert np.abs(result.dual.conj() @ a).max() <= 1 + 1e-8
    assert (result.dual.conj() @ b).real == pytest.approx(np.abs(X).sum(), rel=1e-8)


@pytest.mark.slow
def test_a_noise_bound_with_an_idle_worker(client, cluster):
    result = cluster.solve(placed(client, A, [0, 9, 20, 30], [1, 0, 1]), B, sigma=0.5)
    assert result.status == "solved", result.message
    assert np.linalg.norm(A @ result.x - B) == pytest.approx(0.5)
    assert np.abs(result.dual @ A).max() <= 1 + 1e-8
    bound = result.dual @ B - 0.5 * np.linalg.norm(result.dual)
    assert bound == pytest.approx(np.abs(result.x).sum(), rel=1e-8)


def test_rows_in_the_clients_memory_are_handed_out(cluster):
    assert_proved(cluster.solve(A, B), A, B)


def test_a_fit_of_parquet_files(cluster, tmp_path):
    tables = clinics((40, 55, 65, 30, 12))
    tables[1].loc[3, "age"] = np.nan
    tables[4]["ward"] = "C"
    for number, table in enumerate([*tables, tables[0][:0]]):
        table.to_parquet(tmp_path / f"part.{number}.parquet")
    result = cluster.fit(dd.read_parquet(tmp_path), outcome="y")
    assert_like_statsmodels(result.to_dict(), *pooled(tables, "y", ["age", "ward", "dose"]))
    assert result.dropped == 1
    expected = rowmesh.fit(tables, outcome="y", transport="memory")
    np.testing.assert_allclose(result.coef, expected.coef, rtol=1e-10)

    model = {"outcome": "y", "predictors": ["dose"], "complete_on": ["age"]}
    result = cluster.fit(dd.read_parquet(tmp_path), **model)
    complete = [table.dropna(subset="age") for table in tables]
    assert_like_statsmodels(result.to_dict(), *pooled(complete, "y", ["dose"]))


@pytest.mark.slow
def test_a_fit_on_one_worker_blames_no_idle_one(cluster):
    (table,) = clinics((40,))
    result = cluster.fit(dd.from_pandas(table, 1), outcome="y", predictors=["dose"])
    assert_like_statsmodels(result.to_dict(), *pooled([table], "y", ["dose"]))
    assert "No rows" not in result.message


@pytest.mark.slow
def test_bad_input_is_refused_and_the_cluster_serves_on(cluster):
    def failing(block):
        raise OSError("the disk is gone")

    a, b, holed = da.from_array(A, chunks=10), da.from_array(B, chunks=10), A.copy()
    holed[23, 41] = np.nan
    frame = dd.from_pandas(clinics((40,))[0], 2)
    for call, complaint in [
        (lambda: cluster.solve(da.from_array(holed, chunks=10), b), "A, row 24, column 42: .*NaN"),
        (lambda: cluster.solve(da.ma.masked_invalid(da.from_array(holed, 10)), b), "masked"),
        (lambda: cluster.solve(a, b[1:]), "b has 29 values, but A has 30 rows"),
        (lambda: cluster.solve(a, a), "b must be one column"),
        (lambda: cluster.solve(b, b), "two dimensions"),
        (lambda: cluster.solve(dask.delayed(A), b), "two dimensions"),
        (lambda: cluster.solve(a[:0], b[:0]), "empty"),
        (lambda: cluster.solve(a), "give b"),
        (lambda: cluster.solve(), "give A and b"),
        (lambda: cluster.solve(a, b, objective="lasso"), "needs penalty"),
        (lambda: cluster.solve(a.map_blocks(failing, meta=A), b), "OSError: the disk is gone"),
        (lambda: cluster.fit(frame, outcome="cost"), "no column 'cost'"),
        (lambda: cluster.fit(frame, outcome="y", predictors=["sex"]), "no column 'sex'"),
        (lambda: cluster.fit([frame, frame], outcome="y"), "one Dask DataFrame"),
        (lambda: cluster.solve(a, b, partition="graph"), "partition has no meaning"),
        (lambda: rowmesh.fit(frame, outcome="y"), "on rowmesh.dask_cluster"),
        (lambda: rowmesh.dask_cluster(3), "give a Dask client"),
    ]:
        with pytest.raises(rowmesh.InputError, match=complaint):
            call()
    assert cluster.solve(a, b).status == "solved"


def test_a_peer_has_its_workers_interface_and_threads_and_wants_a_certificate(client, cluster):
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
    anonymous.set_alpn_protocols(["h2"])
    for (peer,) in peers_of(client).values():
        (place,) = (each.laddr for each in peer.net_connections() if each.status == "LISTEN")
        assert place.ip.endswith("127.0.0.1")
        assert peer.environ()["OPENBLAS_NUM_THREADS"] == str(min(2, usable_cores()))
        with anonymous.wrap_socket(socket.create_connection(("127.0.0.1", place.port), 30)) as call:
            assert call.getpeercert(binary_form=True)
            with contextlib.suppress(ssl.SSLError, ConnectionError):
                assert call.recv(1) == b"", "the peer has begun HTTP/2"


@pytest.mark.slow
async def test_a_job_is_cancelled_while_its_rows_are_computed(client, cluster, tmp_path):
    marker = tmp_path / "computing"
    solving = asyncio.create_task(cluster.solve_async(slowly(A, marker), B))
    await asyncio.to_thread(eventually, marker.exists)
    with pytest.raises(rowmesh.InputError, match="busy"):
        cluster.solve(A, B)
    solving.cancel()
    with pytest.raises(asyncio.CancelledError):
        await solving
    marker.unlink()
    assert_proved(cluster.solve(da.from_array(A[:20], chunks=5), B[:20]), A[:20], B[:20])
    eventually(lambda: not client.who_has())


def test_a_killed_worker_is_named_and_the_others_go_on(client, cluster):
    a, b = da.from_array(A, chunks=10), da.from_array(B, chunks=10)
    nanny = client.cluster.workers[1]
    victim = nanny.worker_address
    (peer,) = peers_of(client)[victim]
    nanny.close_gracefully()  # so that it starts no other worker
    idle = sum(peer.cpu_times()[:2])
    with ThreadPoolExecutor() as pool:
        solving = pool.submit(cluster.solve, a, b, **ENDLESS)
        eventually(lambda: sum(peer.cpu_times()[:2]) > idle + 0.3)
        os.kill(nanny.pid, signal.SIGKILL)
        lost = solving.result()
    assert lost.status == "peer_lost"
    assert f"worker-1 (the Dask worker {victim})" in lost.message
    eventually(lambda: not is_peer(peer))
    result = cluster.solve(a, b)
    assert_proved(result, A, B)
    assert sorted(each.name for each in result.peers) == ["worker-0", "worker-2"]
