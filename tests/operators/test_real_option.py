"""`--real`: a real x from complex equations, on every way that rows reach the peers."""

import json

import dask.array as da
import numpy as np
import pytest
from operator_cases import SQUARES, THIRDS, A, B, C, D, W, assert_fits, fitted, operator
from scipy import optimize, sparse

import rowmesh
from rowmesh.cli import main
from support.dask_clusters import dask_client
from support.solving import solve

REAL = {"real": True, **SQUARES}


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array, operator])
@pytest.mark.parametrize(("a", "b"), [(C, D), (C, B), (A, D)], ids=["both", "A", "b"])
def test_x_is_real_and_the_residuals_are_complex(wrap, a, b):
    result = solve(wrap(a), b, row_weights=W, partition=np.arange(18) % 2, **REAL)
    assert_fits(result, a, b, W, real=True)
    assert [peer.rows for peer in result.peers] == [9, 9]


def test_with_real_data_it_changes_nothing():
    assert solve(A.T, B[:5], real=True).to_dict() == solve(A.T, B[:5]).to_dict()


def test_the_dual_proves_the_least_l1_norm():
    a, b = C.T, D[:5]
    result = solve(a, b, real=True)
    assert result.status == "solved", result.message
    np.testing.assert_allclose(a @ result.x, b, atol=1e-8)
    assert np.abs((a.conj().T @ result.dual).real).max() <= 1 + 1e-8
    assert np.vdot(b, result.dual).real == pytest.approx(np.abs(result.x).sum(), rel=1e-8)
    fields = result.to_dict()
    assert fields["dual_imag"] == result.dual.imag.tolist() and "x_imag" not in fields


@pytest.mark.parametrize(
    ("bounds", "box"),
    [({"nonnegative": True}, (0, np.inf)), ({"lower": -0.05, "upper": [0.1] * 5}, (-0.05, 0.1))],
)
def test_bounds_need_it(bounds, box):
    with pytest.raises(rowmesh.InputError, match="for a real x, give real=True"):
        solve(C, D, **bounds, **SQUARES)
    best = optimize.lsq_linear(np.vstack([C.real, C.imag]), np.r_[D.real, D.imag], box, "bvls")
    assert best.active_mask.any()
    np.testing.assert_allclose(solve(C, D, **bounds, **REAL).x, best.x, atol=1e-7)


@pytest.mark.parametrize("options", [{"method": "flow"}, {"objective": "least-absolute"}])
def test_what_needs_real_data_is_still_refused(options):
    with pytest.raises(rowmesh.InputError, match="needs real data"):
        solve(C, D, real=True, **options)


def test_from_a_file(tmp_path, capsys):
    np.savez(tmp_path / "rows.npz", A=C, b=D)
    words = ["solve", str(tmp_path / "rows.npz"), "--real", "--transport", "memory"]
    words += ["--objective", "least-squares"]
    assert main([*words, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(result["x"], fitted(C, D, real=True), atol=1e-8)
    np.testing.assert_allclose(result["residuals_imag"], (D - C @ result["x"]).imag, atol=1e-12)
    assert main(words) == 0
    assert "the largest 5 of 18" in capsys.readouterr().out


def test_owners_and_a_new_b(local):
    assert_fits(local.solve(owners=[(C[k], D[k]) for k in THIRDS], **REAL), C, D, real=True)
    assert_fits(local.solve(b=B, **SQUARES), C, B)
    assert_fits(local.solve(b=B, **REAL), C, B, real=True)


def test_dask_takes_it_but_no_operator(tmp_path):
    with dask_client(2, processes=False) as client, rowmesh.dask_cluster(client) as cluster:
        chunked = da.from_array(C, chunks=(2, -1))
        result = cluster.solve(chunked, D, residuals=tmp_path / "r.npy", **REAL)
        assert_fits(result, C, D, real=True)
        with pytest.raises(rowmesh.InputError, match="--operator module:function"):
            cluster.solve(operator(A), B)
