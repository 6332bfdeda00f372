"""Weights, bounds and residuals on Dask's workers."""

import json

import dask.array as da
import numpy as np
import pytest
from scipy import optimize

import rowmesh
from support.dask_clusters import dask_client
from support.sites import run
from support.weighing import SQUARES, TABLE, A, B, W, assert_fits


@pytest.fixture(scope="module")
def client():
    with dask_client(2, processes=False) as client:
        yield client


def test_from_python(client, tmp_path):
    chunked = da.from_array(A, chunks=(2, -1))
    with rowmesh.dask_cluster(client) as cluster:
        assert_fits(cluster.solve(A, B, row_weights=W, **SQUARES))
        result = cluster.solve(chunked, B, lower=[0, 0, 0], **SQUARES)
        np.testing.assert_allclose(result.x, optimize.nnls(A, B)[0], atol=1e-9)
        assert result.residuals is None
        result = cluster.solve(chunked, B, residuals=tmp_path / "r.npy", **SQUARES)
        np.testing.assert_allclose(result.residuals, B - A @ result.x, atol=1e-12)
        with pytest.raises(rowmesh.InputError, match="not for a Dask collection"):
            cluster.solve(chunked, B, row_weights=W, **SQUARES)


def test_each_file_has_a_column_of_weights(client, tmp_path):
    for part in range(4):
        TABLE[3 * part : 3 * part + 3].to_csv(tmp_path / f"part{part}.csv")
    flags = "--rhs", "y", "--row-weights", "w", "--objective", "least-squares", "--json"
    flags += "--residuals", tmp_path / "r.npy"
    done = run("solve", tmp_path, "--dask", client.scheduler.address, *flags)
    assert done.returncode == 0, done.stderr
    assert_fits(json.loads(done.stdout))
