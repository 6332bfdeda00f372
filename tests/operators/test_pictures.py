"""A picture is only compressible, so it goes to the first-order finish."""

import numpy as np
import pytest

from rowmesh_peer import limits
from support.pictures import assert_optimal_on_equations, assert_optimal_with_noise, measured
from support.products import multiply_first
from support.solving import solve

BOTH_METHODS = pytest.mark.parametrize("method", ["gossip", "private"])
BOTH_PICTURES = pytest.mark.parametrize("how", ["fourier", "blur"])
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 1024)
COARSE = np.maximum(*np.divmod(np.arange(1024), 32)) < 2  # a few of the approximation's entries


def recovered(picture, **options):
    result = solve(None, None, owners=picture.owners, **options)
    assert (result.status, result.finish, result.rounds) == ("solved", "first-order", 0), result
    return result


def distance(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


@BOTH_METHODS
@BOTH_PICTURES
def test_a_noisy_picture_is_solved_and_beats_the_plain_inverse(how, method):
    picture = measured(how)
    result = recovered(picture, sigma=picture.noise, method=method)
    assert_optimal_with_noise(picture.a, picture.b, result.x, {"sigma": picture.noise})
    assert distance(result.x, picture.x) < distance(picture.a.conj().T @ picture.b, picture.x)


@pytest.mark.parametrize("method", ["gossip", pytest.param("private", marks=pytest.mark.slow)])
@pytest.mark.parametrize("how", ["fourier", pytest.param("blur", marks=pytest.mark.slow)])
def test_a_picture_without_noise_is_solved(how, method):
    picture = measured(how, 0.0, 16)
    result = solve(None, None, owners=picture.owners, method=method)
    assert result.status == "solved", result.message
    assert_optimal_on_equations(picture.a, picture.b, result.x)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("gossip", {"objective": "lasso", "penalty": 0.02}),
        ("private", {"objective": "lasso", "penalty": 0.02, "real": True, "weights": WEIGHTS}),
        ("gossip", {"objective": "lasso", "penalty": 0.2, "real": True, "nonnegative": True}),
        ("private", {"weights": WEIGHTS}),
        ("gossip", {"weights": 1.0 * ~COARSE}),
        ("private", {"weights": 1.0 * ~COARSE, "real": True}),
        ("gossip", {"real": True}),
        ("gossip", {"real": True, "lower": -10.5, "upper": 2.0}),
    ],
    ids=lambda value: value if isinstance(value, str) else " ".join(value),
)
def test_weights_bounds_and_the_lasso_are_solved_on_a_picture(method, options):
    picture = measured("fourier")
    options = options if "penalty" in options else options | {"sigma": 3 * picture.noise}
    x = recovered(picture, method=method, **options).x
    assert np.iscomplexobj(x) != options.get("real", False)
    assert_optimal_with_noise(picture.a, picture.b, x, options)
    assert "upper" not in options or (x.min(), x.max()) == (-10.5, 2.0)


def test_a_loose_tolerance_takes_far_fewer_sums():
    picture = measured("fourier")
    loose, tight = (recovered(picture, sigma=picture.noise, tol=tol) for tol in (1e-3, 1e-9))
    assert loose.sums < tight.sums / 2
    assert np.abs(loose.x).sum() == pytest.approx(np.abs(tight.x).sum(), rel=1e-3)
    assert np.linalg.norm(picture.b - picture.a @ loose.x) <= picture.noise * (1 + 1e-3)


@BOTH_METHODS
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_job_that_is_stopped_early_beats_the_inverse_transform(noise, method):
    """The delays make virtual time run out long before the clock's does."""
    picture = measured("fourier", noise)
    options = {"sigma": picture.noise, "method": method, "real": True}
    result = solve(None, None, owners=picture.owners, delay=1000, timeout=150, **options)
    assert (result.status, "--timeout" in result.message) == ("not_converged", True)
    plain = (picture.a.conj().T @ picture.b).real
    assert distance(result.x, picture.x) < distance(plain, picture.x)


@pytest.mark.parametrize("objective", ["least-squares", "l2"])
def test_conjugate_gradients_that_are_stopped_early_give_their_estimate(objective):
    picture = measured("blur")
    result = solve(None, None, owners=picture.owners, objective=objective, delay=1000, timeout=200)
    assert (result.status, "--timeout" in result.message) == ("not_converged", True)
    assert distance(picture.a @ result.x, picture.b) < 0.05


@pytest.mark.slow
@BOTH_METHODS
def test_a_picture_as_a_matrix_goes_to_the_first_order_finish_by_itself(method):
    picture = measured("fourier", side=64)
    result = solve(picture.a, picture.b, sigma=picture.noise, method=method)
    assert (result.status, result.finish, result.rounds) == ("solved", "first-order", 0)
    assert_optimal_with_noise(picture.a, picture.b, result.x, {"sigma": picture.noise})


@pytest.mark.slow
def test_a_picture_as_a_matrix_gives_the_same_x_as_its_operators(monkeypatch):
    multiply_first(monkeypatch)
    picture = measured("fourier")
    result = solve(picture.a, picture.b, sigma=picture.noise)
    assert (result.status, result.finish) == ("solved", "first-order")
    assert distance(result.x, recovered(picture, sigma=picture.noise).x) < 1e-6


@pytest.mark.parametrize("how", ["blur", pytest.param("fourier", marks=pytest.mark.slow)])
def test_private_solves_an_x_with_more_nonzeros_than_a_working_set_holds(how, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKING_SET", 50)
    picture = measured(how)
    result = solve(picture.a, picture.b, sigma=picture.noise, method="private")
    assert (result.status, result.finish) == ("solved", "first-order"), result.message
    assert np.count_nonzero(result.x) > 100
    assert_optimal_with_noise(picture.a, picture.b, result.x, {"sigma": picture.noise})
