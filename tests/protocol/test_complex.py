"""Complex systems, against Clarabel and NumPy."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import rowmesh
from support.oracles import conic
from support.solving import TOL, assert_close, solve

METHODS = ["gossip", "private"]


def gaussian(random, *shape):
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)


def fourier(rows, columns, nonzeros, seed=0):
    random, x = np.random.default_rng(seed), np.zeros(columns, complex)
    a = np.fft.fft(np.eye(columns), norm="ortho")[random.choice(columns, rows, replace=False)]
    x[random.choice(columns, nonzeros, replace=False)] = gaussian(random, nonzeros)
    return a, a @ x, x


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("nonzeros", [12, 30])
def test_a_sparse_signal_is_recovered_from_fourier_rows_with_exact_zeros(method, nonzeros):
    a, b, x = fourier(110, 400, nonzeros)
    result = solve(a, b, method=method)
    assert result.status == "solved", result.message
    assert_close(result.x, x)
    assert np.array_equal(result.x != 0, x != 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": np.linspace(0, 3, 90)},
        {"sigma": 0.3},
        {"sigma": 1e-4},
        {"objective": "lasso", "penalty": 0.1},
        {"objective": "lasso", "penalty": 1e-4},
    ],
    ids=["l1", "weights", "sigma", "small sigma", "lasso", "small lasso"],
)
def test_values_are_clarabels_where_recovery_fails(method, seed, options):
    a, b, x = fourier(30, 90, 25, seed)
    result = solve(a, b, method=method, **options)
    assert result.status == "solved", result.message
    assert np.linalg.norm(result.x - x) > 0.01 and np.count_nonzero(result.x) <= 2 * b.size
    expected = conic(a, b, **{k: v for k, v in options.items() if k != "objective"})
    assert result.objective_value == pytest.approx(expected, rel=1e-7)


def test_the_dual_proves_it_in_the_order_of_the_rows():
    a, b, _ = fourier(30, 90, 25)
    result = solve(scipy.sparse.csr_array(a), b, partition=np.arange(30) % 3)
    assert np.linalg.norm(a @ result.x - b) <= TOL * np.linalg.norm(b)
    assert np.abs(a.conj().T @ result.dual).max() <= 1 + TOL
    assert np.vdot(b, result.dual).real == pytest.approx(np.abs(result.x).sum(), rel=TOL)
    assert [peer.rows for peer in result.peers] == [10, 10, 10]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("objective", ["l2", "any", "least-squares"])
def test_the_other_objectives_match_the_pseudoinverse(method, objective):
    random = np.random.default_rng(0)
    a = gaussian(random, 14, 5) @ gaussian(random, 5, 9)
    b = gaussian(random, 14) if objective == "least-squares" else a @ gaussian(random, 9)
    result = solve(a, b, objective=objective, method=method)
    assert result.status == "solved", result.message
    assert_close(result.x, np.linalg.pinv(a, 1e-10) @ b)
    assert result.rank == (5 if objective == "least-squares" else None)


@pytest.mark.parametrize("method", METHODS)
def test_a_row_is_judged_by_its_modulus(method):
    a = [[1, 0], [1, 0], [0, 1j]]
    assert solve(a, [1 + 1e-17j, 1 - 3e-17j, 2], method=method).status == "solved"
    assert solve(a, [1 + 1e-5j, 1, 2], method=method).status == "inconsistent"


@pytest.mark.parametrize(
    "options", [{}, {"objective": "lasso", "penalty": 0.1}, {"sigma": 0.3}], ids=str
)
def test_gossip_alone_finds_it(options):
    a, b, _ = fourier(30, 60, 5)
    result = solve(a, b, no_finish=True, tol=1e-6, **options)
    assert (result.status, result.finish) == ("solved", None)
    expected = conic(a, b, **{k: v for k, v in options.items() if k != "objective"})
    assert result.objective_value == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["w156", pytest.param("young1c", marks=pytest.mark.slow)])
@pytest.mark.parametrize("objective", ["l1", "l2", "any", "least-squares"])
def test_public_matrices_with_a_planted_x(corpus, name, method, objective):
    a = scipy.io.mmread(corpus / "complex" / f"{name}.mtx")
    x = gaussian(np.random.default_rng(0), a.shape[1])
    result = solve(a, a @ x, method=method, objective=objective)
    assert result.status == "solved", result.message
    assert_close(result.x, x, 1e-7)


def test_json_holds_the_parts_and_a_real_result_has_no_new_fields():
    result = solve([[1j, 0], [0, 2]], [2, 2 + 4j], record=True, start=[1j, 0])
    fields = json.loads(json.dumps(result.to_dict()))
    assert (fields["x"], fields["x_imag"]) == (pytest.approx([0, 1]), pytest.approx([-2, 2]))
    assert np.array_equal(fields["dual"] + 1j * np.array(fields["dual_imag"]), result.dual)
    assert fields["states_imag"][0] == [[1, 0], [1, 0]]
    assert "1+2j" in repr(result)
    assert not [name for name in solve(np.eye(2), [1, 2]).to_dict() if "imag" in name]


@pytest.mark.parametrize("options", [{"nonnegative": True}, {"method": "flow"}])
def test_what_needs_signs_refuses_it(options):
    with pytest.raises(rowmesh.InputError, match="complex numbers have no"):
        solve([[1j, 1]], [1], **options)


@pytest.mark.parametrize(("rows", "width"), [(100, 3), (60, 6)])
def test_a_wide_blur_is_proved(rows, width):
    """The multipliers are 1e5 to 1e7 times the weights, so they must be refined on the rows."""
    random, x = np.random.default_rng(rows + 10), np.zeros(200, complex)
    a = np.exp(-0.5 * ((np.linspace(0, 199, rows)[:, None] - np.arange(200)) / width) ** 2)
    x[random.choice(200, 10, replace=False)] = random.standard_normal(20).view(complex)
    b = a @ x
    result = solve(a, b)
    assert result.status == "solved", result.message
    assert np.linalg.norm(a @ result.x - b) <= 1e-12 * np.linalg.norm(b)
    assert result.objective_value <= np.abs(x).sum()
