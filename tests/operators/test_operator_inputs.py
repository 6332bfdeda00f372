"""Operators from Python: which are taken, how they reach their peers, and which are refused."""

import json
import os
import sys
import threading

import numpy as np
import pylops
import pytest
from operator_cases import (
    SQUARES,
    THIRDS,
    A,
    B,
    C,
    D,
    W,
    assert_fits,
    failing_later,
    fitted,
    operator,
)
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import rowmesh
from rowmesh.job.owners import pool_callers
from rowmesh.job.partition import divide
from support.sites import run, strict_json
from support.solving import assert_proved, solve

pytestmark = pytest.mark.filterwarnings("error::rowmesh.InputWarning")


@pytest.mark.parametrize("wrap", [aslinearoperator, pylops.MatrixMult, operator])
def test_one_operator_gets_one_peer(wrap):
    result = solve(wrap(A), B, **SQUARES)
    assert_fits(result, A, B)
    assert [peer.rows for peer in result.peers] == [18]


@pytest.mark.parametrize("dtype", [None, float, np.float32, complex])
@pytest.mark.parametrize("b", [B, D], ids=["real b", "complex b"])
def test_complex_products_count_whatever_the_dtype(dtype, b):
    assert_fits(solve(operator(C, dtype=dtype), b, **SQUARES), C, b)


def test_a_real_operator_takes_a_complex_b():
    def matvec(x):
        assert x.dtype == np.float64
        return A @ x

    assert_fits(solve(operator(A, matvec=matvec), D, **SQUARES), A, D)


def test_a_real_filter_that_is_applied_by_ffts_stays_real():
    kernel = np.r_[3.0, 1.0, np.zeros(16)]
    gain, matrix = np.fft.fft(kernel), np.array([np.roll(kernel, k) for k in range(18)]).T
    blur = LinearOperator(
        matrix.shape,
        lambda x: np.fft.ifft(gain * np.fft.fft(x)),
        lambda y: np.fft.ifft(gain.conj() * np.fft.fft(y)),
        dtype=float,
    )
    assert_fits(solve(blur, B, **SQUARES), matrix, B)


def test_an_operator_that_takes_only_a_real_x():
    matrix = np.fft.rfft(np.eye(18), axis=0)[:, :5]
    half = operator(
        matrix,
        matvec=lambda x: np.fft.rfft(x, 18),
        rmatvec=lambda y: (matrix.conj().T @ y).real,
        dtype=complex,
    )
    assert_fits(solve(half, D[:10], real=True, **SQUARES), matrix, D[:10], real=True)


def test_rows_are_divided_as_asked_and_come_back_in_order():
    result = solve(operator(A), B, partition=np.arange(18) % 3, row_weights=W, **SQUARES)
    assert_fits(result, A, B, W)
    assert [peer.rows for peer in result.peers] == [6, 6, 6]


def test_owners_mix_operators_and_matrices_and_are_matched_by_name():
    names, order = np.array(list("pqrst")), [2, 0, 4, 1, 3]
    owners = [
        (sparse.csr_array(A[:6]), B[:6], names),
        (operator(C[6:12, order]), D[6:12], names[order]),
        (A[12:, order], B[12:], names[order]),
    ]
    result = solve(None, None, owners=owners, row_weights=[None, W[6:12], None], **SQUARES)
    a, b = np.vstack([A[:6], C[6:12], A[12:]]), np.r_[B[:6], D[6:12], B[12:]]
    assert_fits(result, a, b, np.r_[np.ones(6), W[6:12], np.ones(6)])
    assert result.names == list("pqrst")


def test_a_peer_gets_nothing_of_another_owner():
    import cloudpickle

    pooled = pool_callers([(operator(A[k].copy()), B[k]) for k in THIRDS], None, union=False)
    sent = cloudpickle.dumps(divide(pooled, 3, pooled.row_peers)[1].a)
    assert [A[k].tobytes() in sent for k in THIRDS] == [False, True, False]


def test_the_checks_take_a_few_products():
    """A wrong adjoint ends the call just after them, however many columns there are."""
    calls = []
    wide = LinearOperator(
        (3, 100_000), lambda x: calls.append(1) or x[:3], lambda y: np.ones(100_000), dtype=float
    )
    with pytest.raises(rowmesh.InputError, match="not the adjoint"):
        solve(wide, [1, 2, 3], row_weights=[1, 2, 3], **SQUARES)
    assert len(calls) <= 3


def single(a):
    a = a.astype(np.float32)
    return operator(
        a, matvec=lambda x: a @ x.astype(a.dtype), rmatvec=lambda y: a.T @ y.astype(a.dtype)
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (operator(A, rmatvec=lambda y: 2 * A.T @ y), "peer1: .* is not the adjoint"),
        (operator(1e-170 * A, rmatvec=lambda y: 2e-170 * A.T @ y), "is not the adjoint"),
        (operator(C, rmatvec=lambda y: C.T @ y), "is not the adjoint"),
        (operator(A, matvec=lambda x: A @ x + 1), "is not the adjoint"),
        (operator(C, rmatvec=lambda y: (C.conj().T @ y).real), "only for a real x: give real=True"),
        (single(A), r"only roughly the adjoint .* give tol=0\.0"),
        (LinearOperator(A.shape, lambda x: A @ x), "has no adjoint"),
        (operator(A, rmatvec=None), "A: its operator has no adjoint"),
        (operator(A, matvec=lambda x: 1 / 0), "A: .* matvec raised ZeroDivisionError"),
        (operator(A, rmatvec=lambda y: sys.exit("bye")), "rmatvec raised SystemExit: bye"),
        (operator(A, matvec=lambda x: x), r"shape \(5,\), not \(18,\)"),
        (operator(A, matvec=lambda x: None), "other than an array"),
        (operator(A, rmatvec=lambda y: np.full(5, np.nan)), "rmatvec returned NaN"),
        (operator(A, shape=(18,)), "two whole numbers"),
        (operator(A, shape=(18, 10**12)), "the limits are"),
        (operator(A[:7]), "b has 18 values, but A has 7 rows"),
    ],
)
def test_a_faulty_operator_is_refused(given, message):
    with pytest.raises(rowmesh.InputError, match=message):
        solve(given, B)


def test_single_precision_solves_to_the_tolerance_that_the_manual_names():
    result = solve(single(A), B, tol=1e-4, **SQUARES)
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, fitted(A, B), atol=1e-2)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"method": "flow"}, "method='flow'"),
        ({"objective": "least-absolute"}, "objective='least-absolute'"),
        ({"objective": "quantile", "quantile": 0.5}, "objective='quantile'"),
        ({"objective": "huber", "threshold": 1}, "objective='huber'"),
        ({"partition": "graph"}, "partition='graph'"),
    ],
)
def test_what_needs_entries_is_refused_by_name(options, named):
    with pytest.raises(rowmesh.InputError, match=f"{named} needs the entries of A"):
        rowmesh.solve(operator(A), B, **options)


def test_other_refusals():
    with pytest.raises(rowmesh.InputError, match="union=True needs the entries of A"):
        rowmesh.solve(owners=[(operator(A), B), (A, B)], union=True)
    with pytest.raises(rowmesh.InputError, match="a fit needs the entries of A"):
        rowmesh.fit(operator(A), outcome="y")
    with pytest.raises(rowmesh.InputError, match="an operator has no table"):
        rowmesh.solve(operator(A), B, row_weights="w", **SQUARES)
    with pytest.raises(rowmesh.InputError, match=r"owners\[1\]: A: its operator's matvec raised"):
        rowmesh.solve(owners=[(A, B), (operator(A, matvec=lambda x: x[9]), B)])


def test_a_warm_cluster_goes_between_operators_and_matrices(local):
    assert_fits(local.solve(operator(A), B, **SQUARES), A, B)
    assert_fits(local.solve(b=D, row_weights=W, **SQUARES), A, D, W)
    owners = [(operator(C[:6]), D[:6]), (C[6:12], D[6:12]), (operator(C[12:]), D[12:])]
    assert_fits(local.solve(owners=owners, method="private", **SQUARES), C, D)
    assert_fits(local.solve(b=B, real=True, **SQUARES), C, B, real=True)
    assert_fits(local.result(), C, B, real=True)
    assert_fits(local.solve(operator(2 * A), B, without="peer2", **SQUARES), 2 * A, B)
    assert_fits(local.solve(A, B, **SQUARES), A, B)
    assert_fits(local.solve(b=-B, **SQUARES), A, -B)


async def test_the_dual_and_the_files_are_as_for_a_matrix(local, tmp_path):
    files = {name: tmp_path / f"{name}.npy" for name in ("out", "residuals")}
    result = await local.solve_async(operator(A.T), B[:5], plot=tmp_path / "x.svg", **files)
    assert_proved(A.T, B[:5], result)
    np.testing.assert_array_equal(np.load(files["out"]), result.x)
    np.testing.assert_array_equal(np.load(files["residuals"]), result.residuals)
    assert "5 equations in 18 unknowns" in (tmp_path / "x.svg").read_text()
    assert strict_json(json.dumps(result.to_dict()))["dual"] == result.dual.tolist()


def test_a_peer_refuses_a_wrong_adjoint_and_serves_on(local):
    owners = [(operator(A[k]), B[k]) for k in THIRDS]
    wrong = operator(A[6:12], rmatvec=lambda y: -A[6:12].T @ y), B[6:12]
    with pytest.raises(rowmesh.InputError, match=r"^peer2 refused: .* is not the adjoint"):
        local.solve(owners=[owners[0], wrong, owners[2]], **SQUARES)
    assert_fits(local.solve(owners=owners, **SQUARES), A, B)


@pytest.mark.parametrize("method", ["gossip", "private"])
@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (lambda: {}["lens"], "matvec raised KeyError: 'lens'"),
        (lambda: np.zeros(2), "matvec returned an array of shape (2,)"),
        (lambda: np.full(1, np.nan), "matvec returned NaN"),
    ],
)
def test_a_failure_in_a_job_ends_it_and_the_peer_serves_on(local, failure, message, method):
    a = A.T
    owners = [(a[:2], B[:2]), (a[2:4], B[2:4]), (failing_later(a[4:], failure), B[4:5])]
    result = local.solve(owners=owners, method=method)
    assert result.status == "not_converged"
    assert f"Peer peer3 stopped the job: its operator's {message}" in result.message
    assert_fits(local.solve(A, B, **SQUARES), A, B)


def test_an_operator_that_crashes_its_process():
    with pytest.raises(rowmesh.InputError, match="the process of peer1 has died"):
        rowmesh.solve(operator(A, rmatvec=lambda y: os._exit(1)), B, grace=0.3)


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


@pytest.mark.parametrize("held", [threading.Lock(), Unloadable()], ids=["here", "there"])
def test_an_operator_that_cannot_be_pickled_gets_a_remedy(local, held):
    given = operator(A, matvec=lambda x: held and A @ x)
    with pytest.raises(rowmesh.InputError, match=r"pickled .* transport='memory'.* --operator"):
        local.solve(given, B, **SQUARES)
    assert_fits(solve(given, B, **SQUARES), A, B)
    assert_fits(local.solve(A, B, **SQUARES), A, B)


def test_a_module_from_a_path_that_is_newer_than_the_peers(local, tmp_path, monkeypatch):
    (tmp_path / "late_module.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    from late_module import double

    given = LinearOperator((18, 18), double, double)
    assert_fits(local.solve(given, B, **SQUARES), 2 * np.eye(18), B)


def test_a_class_of_the_main_script_that_prints():
    script = """
import rowmesh
from scipy.sparse.linalg import LinearOperator

class Twice(LinearOperator):
    def _matvec(self, x):
        print("called")
        return 2 * x
    _rmatvec = _matvec

print(rowmesh.solve(Twice(float, (2, 2)), [2, 6], objective="least-squares").x.round(6))
"""
    done = run(script, program=[sys.executable, "-c"])
    assert done.stdout.splitlines()[-1] == "[1. 3.]", done.stderr
