"""Small operators, beside HiGHS, Clarabel and NumPy on their matrices."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from support.bounded import BOUNDS, KINDS, OTHERS, assert_optimal, make_problem
from support.oracles import conic, least_l1_norm
from support.products import as_owners, multiply_first, solve_as_operators
from support.solving import TOL, assert_close, solve
from support.systems import planted

A, B, X = planted(24, 64, 4)
NOISY = B + 0.05 * np.random.default_rng(1).standard_normal(24)
PROBLEMS = {"equations": {}, "sigma": {"sigma": 0.3}, "lasso": {"objective": "lasso", "penalty": 1}}


@pytest.fixture(params=["gossip", pytest.param("private", marks=pytest.mark.slow)])
def method(request):
    return request.param


def assert_like_clarabel(a, b, result, objective="l1", tol=1e-7, **options):
    assert result.status == "solved", result.message
    value = np.sum(options.get("weights", 1.0) * np.abs(result.x))
    misfit = np.linalg.norm(b - a @ result.x)
    if objective == "lasso":
        value = misfit**2 / 2 + options["penalty"] * value
    else:
        assert misfit <= 1.01 * TOL * np.linalg.norm(b) + options.get("sigma", 0)
    assert value == pytest.approx(conic(a, b, **options), rel=tol)


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("extra", ["plain", "complex", "free columns", "nonnegative"])
def test_the_l1_problems_reach_clarabels_value(problem, extra, method):
    a, b, options = A, B if problem == "equations" else NOISY, PROBLEMS[problem].copy()
    if extra == "complex":
        a = A + 1j * planted(seed=1)[0]
        b = a @ (X * np.exp(1j * np.arange(64))) + b - B
    elif extra == "free columns":
        options["weights"] = np.linspace(0.5, 2, 64) * (np.arange(64) % 16 > 0)
    elif extra == "nonnegative":
        b, options["nonnegative"] = A @ np.abs(X) + b - B, True
    result = solve_as_operators(a, b, method=method, **options)
    assert_like_clarabel(a, b, result, **options)
    assert result.finish == "first-order"


@pytest.mark.parametrize(
    ("objective", "kind", "bounds"),
    [
        pytest.param(objective, kind, bounds, marks=[pytest.mark.slow] * (kind != "dense"))
        for objective in OTHERS
        for k, kind in enumerate(KINDS)
        for bounds in [(*BOUNDS, None)[k % 5]]
    ],
)
def test_every_objective_is_solved_with_and_without_bounds(objective, kind, bounds):
    a, b, options = make_problem(0, objective, kind, bounds, size=10)
    method = ("gossip", "private")[(OTHERS.index(objective) + KINDS.index(kind)) % 2]
    assert_optimal(a, b, options, solve_as_operators(a, b, method=method, **options))


@pytest.mark.parametrize("share", [pytest.param(1e-5, marks=pytest.mark.slow), 1e-8, 1e-12])
def test_a_tiny_noise_bound_is_solved(share, method):
    sigma = share * np.linalg.norm(B)
    result = solve_as_operators(A, B, sigma=sigma, method=method)
    assert_like_clarabel(A, B, result, sigma=sigma)


@pytest.mark.parametrize("objective", ["l2", "any", "least-squares"])
@pytest.mark.parametrize("rank", [24, 9])
def test_a_smooth_problem_reaches_the_pseudo_inverse(objective, rank, method):
    a = planted(40, rank, seed=2)[0] @ A[:rank]
    b = a @ X + (objective == "least-squares") * np.cos(np.arange(40))
    result = solve_as_operators(a, b, objective=objective, method=method)
    assert result.status == "solved", result.message
    best = np.linalg.pinv(a, rcond=1e-12) @ b
    assert_close(a @ result.x, a @ best)
    if objective == "l2":
        assert_close(result.x, best)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_gossip_alone_serves_operators(problem):
    b, options = B if problem == "equations" else NOISY, PROBLEMS[problem]
    result = solve_as_operators(A, b, no_finish=True, **options)
    assert_like_clarabel(A, b, result, **options)
    assert result.rounds > 0


@pytest.mark.parametrize("problem", PROBLEMS)
def test_some_owners_may_have_matrices(problem, method):
    b, options = B if problem == "equations" else NOISY, PROBLEMS[problem]
    owners = [(A[:8], b[:8]), (aslinearoperator(A[8:16]), b[8:16]), (A[16:], b[16:])]
    assert_like_clarabel(
        A, b, solve(None, None, owners=owners, method=method, **options), **options
    )


@pytest.mark.parametrize("operators", [True, False], ids=["operators", "a matrix"])
@pytest.mark.parametrize("scaled", ["owners", pytest.param("columns", marks=pytest.mark.slow)])
def test_scales_a_million_apart_are_solved(scaled, operators, method, monkeypatch):
    multiply_first(monkeypatch)
    rows = np.repeat([1e-3, 1, 1e3], 8) if scaled == "owners" else np.ones(24)
    a = A * np.logspace(-3, 3, 64) if scaled == "columns" else A
    run = solve_as_operators if operators else solve
    result = run(rows[:, None] * a, rows * B, peers=3, method=method)
    assert result.status == "solved", result.message
    assert np.abs(result.x).sum() == pytest.approx(least_l1_norm(a, B), rel=1e-8)
    assert_close(a @ result.x, B, 1e-7)


@pytest.mark.parametrize("objective", ["l1", "l2", "any"])
@pytest.mark.parametrize("shift", [1.0, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_owners_that_contradict_each_other_are_inconsistent(objective, shift, method):
    owners = [*as_owners(A, B, 2), (aslinearoperator(A[:3]), B[:3] + shift)]
    result = solve(None, None, owners=owners, objective=objective, method=method)
    assert result.status == "inconsistent", result.message


@pytest.mark.parametrize(("share", "status"), [(0.99, "inconsistent"), (1.01, "solved")])
def test_a_noise_bound_is_inconsistent_only_below_the_best_fit(share, status, method):
    a = A[:, :10]
    sigma = share * np.linalg.norm(B - a @ np.linalg.lstsq(a, B)[0])
    result = solve_as_operators(a, B, sigma=sigma, method=method)
    assert result.status == status, result.message
    if status == "solved":
        assert_like_clarabel(a, B, result, sigma=sigma)


@pytest.mark.parametrize("sigma", [0.0, 0.1])
@pytest.mark.parametrize(
    "bounds", [{"nonnegative": True}, {"lower": -1e-3, "upper": 1e-3}], ids=str
)
def test_bounds_that_no_solution_meets_are_inconsistent(bounds, sigma, method):
    a, b = np.vstack([A, np.ones(64)]), np.append(B, -1.0)
    result = solve_as_operators(a, b, sigma=sigma, method=method, **bounds)
    assert result.status == "inconsistent", result.message


@pytest.mark.parametrize("objective", ["l1", "l2"])
@pytest.mark.parametrize("form", ["matrix", "matrix as operators", "fft"])
def test_a_real_signal_s_spectrum_does_not_contradict_itself(form, objective, method):
    """The rows for 0 and 32 are real but for rounding, and the last three repeat others."""
    kept, x = np.array([0, 32, 1, 2, 5, 7, 11, 12, 17, 20, 23, 29, 63, 59, 41]), X
    a, b = np.exp(-2j * np.pi * np.outer(kept, np.arange(64)) / 64), np.fft.fft(x)[kept]

    def adjoint(y):
        return 64 * np.fft.ifft(np.eye(64)[:, kept] @ y)

    fft = LinearOperator(a.shape, lambda v: np.fft.fft(v)[kept], adjoint, dtype=complex)
    run = solve_as_operators if form == "matrix as operators" else solve
    given = fft if form == "fft" else a
    result = run(given, b, peers=3, real=True, objective=objective, method=method)
    assert result.status == "solved", result.message
    independent = np.vstack([a[:12].real, a[2:12].imag])
    if objective == "l1":
        least = least_l1_norm(independent, independent @ x)
        assert np.abs(result.x).sum() == pytest.approx(least, rel=1e-8)
    else:
        assert_close(result.x, np.linalg.pinv(independent) @ independent @ x)
    assert_close(a @ result.x, b)


@pytest.mark.parametrize("objective", ["l1", "l2", "any", "least-squares"])
def test_a_bound_on_a_very_short_column_does_not_widen_the_tolerance(objective):
    a, x = np.array([[1e-6, 1e12], [2e-6, -1e12], [1e-6, 0]]), np.array([1e6, 3e-13])
    bounds = {"lower": [1e6, -np.inf], "upper": [1e6, np.inf]}
    result = solve_as_operators(a, a @ x, peers=1, objective=objective, **bounds)
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, x, rtol=1e-7)
