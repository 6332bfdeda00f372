"""Jobs that users often bring, and that rounding makes hard to prove."""

import numpy as np
import pytest

from support.oracles import conic
from support.solving import TOL, eliminate_first, solve
from support.systems import lattice

METHODS = ["gossip", "private"]
STEPS = np.arange(24.0)


def noisy(a):
    noise = 1e-3 * np.random.default_rng(0).standard_normal(len(a))
    return (a / np.linalg.norm(a, axis=0))[:, 1:4] @ [1, 2, 1.5] + noise, np.linalg.norm(noise)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("objective", ["any", "l2", "least-squares"])
def test_a_blur_with_a_condition_number_of_1e12_is_undone(method, objective):
    a = np.exp(-((np.arange(40)[:, None] - np.arange(40)) ** 2) / 12.5)
    b = a[:, [7, 20, 31]].sum(axis=1)
    result = solve(a, b, objective=objective, method=method)
    assert result.status == "solved", result.message
    assert np.linalg.norm(a @ result.x - b) <= TOL * np.linalg.norm(b)


@pytest.mark.parametrize("method", METHODS)
def test_a_noise_bound_is_reached_though_least_squares_has_huge_terms(method):
    a = np.vander(1990 + STEPS, 4)
    b, sigma = noisy(a)
    result = solve(a, b, sigma=1.1 * sigma, method=method)
    assert result.status == "solved", result.message
    assert np.linalg.norm(a @ result.x - b) == pytest.approx(1.1 * sigma, rel=TOL)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lasso", [False, True])
def test_a_complex_fit_may_leave_its_intercept_unpenalised(method, lasso):
    a = np.vander(STEPS / 23, 9, increasing=True)
    b, sigma = noisy(a)
    b = b + 1j * b[::-1]
    options = {"weights": np.sign(np.arange(9.0))}
    options |= {"penalty": 1e-3} if lasso else {"sigma": 2 * sigma}
    result = solve(a, b, objective="lasso" if lasso else "l1", method=method, **options)
    assert result.status == "solved", result.message
    assert result.objective_value == pytest.approx(conic(a + 0j, b, **options), rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_cubic_in_years_is_found_with_its_signs_bounded(method, seed):
    """With seed 2, rounding b leaves no exact x ≥ 0, and the gap stays at 3e-9."""
    a = np.vander(1990 + STEPS, 4)
    lengths = np.linalg.norm(a, axis=0)
    x = np.random.default_rng(seed).uniform(10, 20, 4) * (np.arange(4) != seed) / lengths
    result = solve(a, a @ x, nonnegative=True, method=method)
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x * lengths, x * lengths, atol=1e-5)


@pytest.mark.parametrize("seed", [*range(8), 19, 26, 93, 140])
def test_a_measure_is_recovered_from_its_moments_without_specks(seed):
    """The later seeds put the three points close together, where rounding matters most."""
    a, x = np.vander(np.linspace(0, 1, 30), 7).T, np.zeros(30)
    x[np.random.default_rng(seed).choice(30, 3, replace=False)] = 1, 2, 1.5
    result = solve(a, a @ x, method="private")
    assert result.status == "solved", result.message
    assert np.array_equal(result.x != 0, x != 0)


def test_a_singular_matrix_in_one_attempt_leaves_the_next_to_be_made(monkeypatch):
    def singular(*_):
        monkeypatch.undo()
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr("rowmesh_peer.numerics.restricted.l1.minimise", singular)
    result = solve(np.array([[1.0, 2, 0], [0, 2, 1]]), np.array([2.0, 2]))
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, [0, 1, 0])


@pytest.mark.parametrize("method", METHODS)
def test_a_flow_may_have_lines_that_cost_nothing(method):
    line, random = np.diff(np.eye(8)), np.random.default_rng(0)
    a = np.hstack([np.kron(line, np.eye(8)), np.kron(np.eye(8), line)])
    b, weights = (
        a @ random.standard_normal(112),
        random.uniform(1, 2, 112) * (np.arange(112) % 7 > 0),
    )
    result = solve(a, b, weights=weights, method=method)
    assert result.status == "solved", result.message
    assert result.objective_value == pytest.approx(conic(a, b, weights=weights), rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_dear_column_puts_no_price_on_one_without_a_weight(method):
    a, options = [[1e-30, 1], [0, 1]], {"weights": [1, 0], "method": method}
    result = solve(a, [1, 3], objective="lasso", penalty=1, **options)
    assert (result.status, result.x) == ("solved", pytest.approx([0, 2], abs=1e-12))
    result = solve(a, [3, 3], **options)
    assert (result.status, result.objective_value, list(result.x)) == ("solved", 0, [0, 3])
    assert result.dual is None if method == "private" else not result.dual.any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("start", "step"), [(1.7e9, 60), (1.7e12, 6e4), (1.7e18, 864e11)])
def test_a_lasso_has_a_free_intercept_beside_a_timestamp(method, start, step):
    a, b = np.column_stack([np.ones(24), start + step * STEPS]), 20 + STEPS / 4 + np.cos(STEPS)
    result = solve(a, b, objective="lasso", penalty=1e-3, weights=[0, 1], method=method)
    assert result.status == "solved", result.message
    assert step * result.x[1] == pytest.approx(np.polyfit(STEPS, b, 1)[0], rel=1e-6)


def test_a_long_column_that_costs_nothing_leaves_a_dual_to_be_checked():
    random = np.random.default_rng(0)
    a, b, weights = random.standard_normal((6, 18)), random.standard_normal(6), np.ones(18)
    a[:, :2], weights[:2] = 1e8 * a[:, :2], 0.0
    result = solve(a, b, peers=2, weights=weights)
    assert result.status == "solved", result.message
    assert b @ result.dual == pytest.approx(np.abs(result.x[2:]).sum(), rel=1e-9)
    assert np.abs(result.dual @ a[:, 2:]).max() <= 1 + 1e-9


@pytest.mark.parametrize("case", ["subnormal", "tiny", "tiny or none"])
def test_weights_near_underflow_end_in_a_status_and_not_a_traceback(case, monkeypatch):
    """`not_converged` is right: these costs, for a unit of A x, are too small for a double."""
    (a, b), random = lattice(5), np.random.default_rng(0)
    weights, options = 1.0 * (random.random(a.shape[1]) < 0.2), {}
    if case == "subnormal":
        weights[np.random.default_rng(9).choice(weights.size, 4)] = 5e-324
    else:
        a, options = 1e90 * a, {"sigma": 0.1 * np.linalg.norm(b)}
        weights = 1e-233 * (np.maximum(weights, case == "tiny"))
    eliminate_first(monkeypatch)
    result = solve(a, b, peers=3, timeout=3, weights=weights, **options)
    assert result.status in ("solved", "not_converged")
