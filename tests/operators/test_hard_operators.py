"""Operators whose columns, noise or tolerance lie at an extreme."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import rowmesh
from support.solving import solve

METHODS = pytest.mark.parametrize("method", ["gossip", "private"])


@METHODS
@pytest.mark.parametrize("scale", [1e-14, 1e-22])
def test_a_very_short_column_that_costs_nothing_is_used(method, scale):
    a = np.random.default_rng(1).standard_normal((20, 40))
    b, weights = 5 * a[:, 0] + a[:, 3], np.append(0.0, np.ones(39))
    a[:, 0] *= scale
    result = solve(aslinearoperator(a), b, weights=weights, method=method)
    assert (result.status, result.objective_value) == ("solved", pytest.approx(1.0, rel=1e-8))


def test_a_column_below_the_resolution_of_the_masks_is_not_taken_for_empty():
    a = np.random.default_rng(2).standard_normal((20, 5))
    b = a.sum(axis=1)
    a[:, 0] *= 1e-30
    result = solve(aslinearoperator(a), b, objective="least-squares", method="private")
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, [1e30, 1, 1, 1, 1], rtol=1e-8)


@METHODS
def test_columns_that_hold_only_the_rounding_of_an_fft_are_not_fitted(method):
    """Two cameras see the first 40 of 96 blurred pixels, so most columns should be 0."""
    kernel = np.zeros(96)
    kernel[[0, 1, -1]] = 0.6, 0.2, 0.2

    def blur(v):
        return np.fft.irfft(np.fft.rfft(v) * np.fft.rfft(kernel))

    camera = LinearOperator((40, 96), lambda x: blur(x)[:40], lambda y: blur(np.pad(y, (0, 56))))
    first, second = np.random.default_rng(3).standard_normal((2, 40))
    owners = [(camera, first), (camera, second)]
    result = solve(None, None, owners=owners, objective="least-squares", method=method)
    assert result.status == "solved"
    np.testing.assert_allclose(camera @ result.x, (first + second) / 2, atol=1e-8)
    assert np.abs(result.x[42:-2]).max() < 1e-9


@pytest.fixture
def tall():
    """A, b with 0.2% of noise, and the least possible residual."""
    random = np.random.default_rng(0)
    a = random.standard_normal((120, 40))
    b = a[:, :5].sum(axis=1) + 0.005 * random.standard_normal(120)
    return a, b, np.linalg.norm(b - a @ np.linalg.lstsq(a, b)[0])


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_tolerance_above_the_noise_does_not_excuse_the_noise_bound(tall, form):
    a, b, least = tall
    result = solve(form(a), b, sigma=1.2 * least, tol=1e-2)
    assert result.status == "solved"
    assert np.linalg.norm(b - a @ result.x) <= 1.01 * 1.2 * least
    assert solve(form(a), b, sigma=0.1 * least, tol=1e-2).status == "inconsistent"


def test_a_noise_bound_just_above_the_least_residual_needs_no_working_set(tall):
    a, b, least = tall
    result = solve(aslinearoperator(a), b, sigma=1.01 * least)
    assert (result.status, result.finish) == ("solved", "first-order")
    assert result.objective_value == pytest.approx(
        solve(a, b, sigma=1.01 * least).objective_value, rel=1e-8
    )


@pytest.mark.parametrize("given", [np.negative, (np.negative, np.negative)])
def test_bare_functions_are_refused_with_the_way_to_wrap_them(given):
    with pytest.raises(rowmesh.InputError, match="LinearOperator"):
        solve(given, np.ones(3))
