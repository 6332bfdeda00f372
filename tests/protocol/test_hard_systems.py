"""Kinds of system that have broken other solvers."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse

import rowmesh
from rowmesh.cli import main
from rowmesh_peer import limits
from support.oracles import least_l1_norm
from support.solving import assert_close, assert_proved, solve
from support.systems import planted

A, B, X = planted()


@pytest.fixture(params=["gossip", "private"])
def method(request):
    return request.param


def assert_gives(expected, a, b, **options):
    result = solve(a, b, **options)
    assert result.status == "solved", result.message
    assert_close(result.x, expected, 1e-12)
    assert np.array_equal(result.x != 0, expected != 0)
    assert result.disagreement == 0
    return result


def with_row(place, shift=0.0):
    """Row 0 once more. With four peers, place 1 is at the same peer and the last at another."""
    return np.insert(A, place, A[0], axis=0), np.insert(B, place, B[0] + shift)


def scaled_rows(orders=6):
    scale = 10 ** np.random.default_rng(1).uniform(-orders, orders, B.size)
    return A * scale[:, None], B * scale


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 1e8, 1e12, 1e-60, 1e60])
def test_scaling_b_scales_x(method, scale):
    assert_gives(X * scale, A, B * scale, method=method)


@pytest.mark.parametrize("scale", [1e-40, 1e-9, 1e9, 1e40])
def test_scaling_a_scales_x(method, scale):
    assert_gives(X / scale, A * scale, B, method=method)


def test_scaling_rows_changes_nothing(method):
    """`private` cannot balance the rows, so it is given six orders of magnitude and not twelve."""
    assert_gives(X, *scaled_rows(3 if method == "private" else 6), method=method)


def test_private_says_when_rows_are_too_short_for_it():
    """Rows under 1e-16 of the others leave no trace in AᵀA, and x depends on them."""
    result = solve(*scaled_rows(20), method="private")
    assert result.status == "not_converged"
    assert "scale their rows" in result.message


@pytest.mark.parametrize("objective", ["l1", "l2", "any", "least-squares", "lasso"])
def test_zero_b_gives_zero_x(method, objective):
    penalty = 1.0 if objective == "lasso" else None
    result = assert_gives(0 * X, A, 0 * B, method=method, objective=objective, penalty=penalty)
    assert (result.objective_value, result.residual, result.gap) == (0, 0, 0)


@pytest.mark.parametrize(("on_a", "on_b"), [(1, 1e-170), (1, 1e-320), (1e-170, 1)])
@pytest.mark.parametrize("objective", ["l1", "l2", "least-squares", "lasso"])
def test_data_whose_squares_underflow_is_not_taken_for_zero(method, objective, on_a, on_b):
    penalty = on_a * on_b / 100 if objective == "lasso" else None
    result = solve(A * on_a, B * on_b, method=method, objective=objective, penalty=penalty)
    assert result.status == "not_converged"
    assert "rescale" in result.message


def test_the_identity_gives_b(method):
    assert_gives(B, np.eye(B.size), B, method=method)


@pytest.mark.parametrize("place", [1, B.size])
def test_a_repeated_row_changes_nothing(method, place):
    assert_gives(X, *with_row(place), method=method)


def test_dependent_rows_change_nothing(method):
    mix = np.random.default_rng(2).standard_normal((16, B.size))
    mix[0, 2:] = 0
    a = np.vstack([A[:2], mix[:1] @ A, A[2:], mix[1:] @ A, np.zeros((10, X.size))])
    assert_gives(X, a, a @ X, method=method)


@pytest.mark.parametrize("shift", [1.0, 1e-6])
@pytest.mark.parametrize("place", [1, B.size])
def test_a_repeated_row_with_another_b_is_inconsistent(method, place, shift, tmp_path, capsys):
    a, b = with_row(place, shift)
    np.savez(tmp_path / "system.npz", A=a, b=b)
    words = ["solve", str(tmp_path / "system.npz"), "--transport", "memory", "--method", method]
    assert main(words) == 1
    assert "inconsistent" in capsys.readouterr().out


@pytest.mark.parametrize("place", [1, B.size])
@pytest.mark.parametrize("options", [{"no_finish": True}, {"method": "flow"}], ids=str)
def test_inconsistency_is_found_without_the_finish(place, options):
    assert solve(*with_row(place, 1.0), **options).status == "inconsistent"


def test_an_empty_row_with_a_right_hand_side_is_inconsistent(method):
    a, b = np.vstack([A, 0 * X]), np.append(B, 1.0)
    assert solve(a, b, method=method).status == "inconsistent"
    assert solve(0 * A, B, method=method).status == "inconsistent"


@pytest.mark.parametrize("options", [{}, {"no_finish": True}, {"method": "private"}], ids=str)
def test_no_nonnegative_solution_is_inconsistent(options):
    a, b = np.vstack([A, np.ones(X.size)]), np.append(B, -1.0)
    assert solve(a, b, nonnegative=True, **options).status == "inconsistent"


def test_a_tiny_row_is_not_taken_for_a_contradiction(method):
    a = np.array([[1.0, 1.0], [1.0, 1.0], [1e-20, -1e-20]])
    result = solve(a, [0.0, 0.0, 1.0], method=method)
    if method == "private":  # the last row leaves no trace in the pooled sums
        assert result.status == "not_converged"
        assert "scale their rows" in result.message
    else:
        assert result.status == "solved"
        np.testing.assert_allclose(result.x, [5e19, -5e19], rtol=1e-12)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("nonzeros", [4, 30])
def test_a_weight_of_zero_leaves_a_column_unpenalised(method, nonzeros, nonnegative):
    a, _, x = planted(nonzeros=nonzeros)
    b, weights = a @ np.abs(x), 1.0 * (np.arange(64) >= 5)
    options = {"weights": weights, "nonnegative": nonnegative, "method": method}
    result = solve(a, b, **options)
    assert result.status == "solved", result.message
    least = least_l1_norm(a, b, weights, nonnegative)
    assert result.objective_value == pytest.approx(least, rel=1e-9)
    if method == "gossip":
        assert np.abs(result.dual @ a[:, :5])[result.x[:5] != 0].max(initial=0) < 1e-12
        assert b @ result.dual == pytest.approx(least, rel=1e-9)

    result = solve(a, b, objective="lasso", penalty=2.0, **options)
    assert result.status == "solved", result.message
    g = a.T @ (b - a @ result.x)
    assert np.abs(g - 2 * weights * np.sign(result.x))[result.x != 0].max() < 1e-10
    assert ((g if nonnegative else np.abs(g)) <= 2 * weights + 1e-10).all()


@pytest.mark.parametrize("options", [{}, {"no_finish": True}, {"method": "private"}], ids=str)
def test_nonnegative_least_squares_matches_scipy(options):
    random = np.random.default_rng(0)
    for a, b in [
        ([[1, 0], [1, 1], [0, 1]], [2, 1, -1]),
        ([[1, 0], [1, 1], [0, 1]], [-2, -1, -1]),
        (random.standard_normal((60, 40)), random.standard_normal(60)),
    ]:
        result = solve(a, b, objective="least-squares", nonnegative=True, **options)
        assert result.status == "solved", result.message
        np.testing.assert_allclose(result.x, scipy.optimize.nnls(a, b)[0], atol=1e-8)


def test_repeated_columns_give_the_least_norm(method):
    a = np.hstack([A, A, -A])
    result = solve(a, B, method=method)
    assert (result.status, result.disagreement) == ("solved", 0)
    assert np.abs(result.x).sum() == pytest.approx(np.abs(X).sum(), rel=1e-12)
    assert_close(a @ result.x, B, 1e-12)


def test_entries_ten_orders_apart_are_all_found(method):
    a, _, x = planted(80, 200, 11)
    x[x != 0] = np.logspace(0, -10, 11)
    result = solve(a, a @ x, method=method)
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, x, rtol=1e-4, atol=0)


WHOLE = np.round(4 * A)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.int16),
        np.ndarray.tolist,
        np.asfortranarray,
        pd.DataFrame,
        scipy.sparse.coo_matrix,
        scipy.sparse.csr_array,
    ],
)
def test_any_kind_of_array_is_computed_in_double_and_left_alone(method, convert):
    x = np.round(8 * X)
    a, b = convert(WHOLE.copy()), (WHOLE @ x).astype(np.float32)
    result = assert_gives(x, a, b, method=method)
    assert result.x.dtype == np.float64
    assert np.array_equal(a.toarray() if scipy.sparse.issparse(a) else a, WHOLE)
    assert np.array_equal(b, WHOLE @ x)


@pytest.mark.parametrize(
    ("b", "words", "named"),
    [(B, ["--peers", "25"], "rows"), (B[:-1], [], "23"), (B, ["--tol=-1"], "--tol")],
)
def test_nonsense_is_refused_by_name(method, b, words, named, tmp_path, capsys):
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "b.npy", b)
    files = [str(tmp_path / name) for name in ("A.npy", "b.npy")]
    assert main(["solve", *files, "--method", method, *words]) == 2
    assert named in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"objective": "lasso"}, "penalty"),
        ({"penalty": 1.0}, "penalty"),
        ({"upper": -1, "nonnegative": True}, "nonnegative"),
        ({"objective": "any", "weights": np.ones(64)}, "weights"),
        ({"weights": -np.ones(64)}, "weights"),
        ({"weights": np.ones(3)}, "weights"),
        ({"method": "flow", "objective": "l2"}, "flow"),
        ({"method": "private", "no_finish": True}, "no_finish"),
        ({"delta": 0.1}, "delta"),
    ],
)
def test_a_senseless_combination_is_refused_by_name(options, named):
    with pytest.raises(rowmesh.InputError, match=named):
        solve(A, B, **options)


SMALL_A, SMALL_B, SMALL_X = planted(4, 6, 1)
ROW_SCALES = np.array([1e-6, 1, 1e6, 1])


@pytest.mark.parametrize(
    ("a", "b", "x"),
    [
        (SMALL_A, SMALL_B, SMALL_X),
        (SMALL_A, 0 * SMALL_B, 0 * SMALL_X),
        (SMALL_A * ROW_SCALES[:, None], SMALL_B * ROW_SCALES, SMALL_X),
        (np.eye(4), SMALL_B, SMALL_B),
        (np.vstack([SMALL_A, SMALL_A[0]]), np.append(SMALL_B, SMALL_B[0]), SMALL_X),
    ],
    ids=["plain", "zero", "scaled rows", "identity", "repeated row"],
)
def test_the_flow_proves_the_right_x(a, b, x):
    result = solve(a, b, method="flow", step=0.2, delta=0.05)
    assert_proved(a, b, result, tol=1e-6)
    np.testing.assert_allclose(result.x, x, atol=1e-5)


def test_a_flow_that_is_far_from_rest_is_not_called_solved():
    """Its speed is fixed, so in 300 steps it cannot cross a distance of 1e12."""
    result = solve(A, B * 1e12, method="flow", step=0.2, delta=0.05, timeout=0.3)
    assert result.status == "not_converged"
    assert np.abs(result.x - X * 1e12).max() > 1e10


def test_beyond_the_working_set_the_first_order_finish_carries_on(method, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKING_SET", 3)
    result = solve(A, B, method=method)
    assert (result.status, result.finish) == ("solved", "first-order")
    assert_close(result.x, X)
    if method == "gossip":  # `private` gives no dual
        assert_proved(A, B, result)


@pytest.mark.parametrize("objective", ["l2", "any", "least-squares"])
def test_many_columns_take_conjugate_gradients_to_the_same_answer(method, objective, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKING_SET", 3)
    a, b = with_row(B.size, float(objective == "least-squares"))
    result = solve(a, b, method=method, objective=objective)
    assert result.status == "solved"
    assert_close(result.x, np.linalg.pinv(a, rcond=1e-12) @ b, 1e-11)
    if objective != "least-squares":
        assert solve(*with_row(1, 1.0), method=method, objective=objective).status == "inconsistent"


def test_a_large_sparse_system_is_never_made_dense(monkeypatch):
    random = np.random.default_rng(0)
    a = scipy.sparse.random_array((1600, 6000), density=0.005, rng=random, format="csr")
    a.data -= 0.5
    x = np.zeros(6000)
    x[random.choice(6000, 40, replace=False)] = random.standard_normal(40)
    to_array = scipy.sparse.csr_array.toarray

    def guarded(self, *args, **kwargs):
        assert self.shape[1] < a.shape[1]
        return to_array(self, *args, **kwargs)

    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", guarded)
    result = solve(a, a @ x)
    monkeypatch.undo()
    assert_proved(a, a @ x, result)
