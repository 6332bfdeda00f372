"""The kernels, each against its definition."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from rowmesh_peer.numerics import block, compensated
from rowmesh_peer.numerics.gram import Gram
from rowmesh_peer.numerics.problem.bounds import FREE, NONNEGATIVE
from rowmesh_peer.numerics.problem.penalties import L1, NoPenalty
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.restricted.multipliers import shortest
from rowmesh_peer.numerics.restricted.nnls import nnls
from rowmesh_peer.numerics.rows import Rows
from rowmesh_peer.numerics.step import Stepper
from support.exact import exact
from support.oracles import least_l1_norm
from support.systems import planted


@pytest.mark.parametrize("kind", ["dense", "in slabs", "dependent", "sparse"])
@pytest.mark.parametrize("softness", [0.0, 0.3])
@pytest.mark.parametrize("t", [0.0, 0.05, 3.0])
def test_the_local_step_meets_its_optimality_conditions(kind, softness, t, monkeypatch):
    monkeypatch.setattr(block, "_SMALL_CELLS", 0)
    if kind == "in slabs":
        monkeypatch.setattr(block, "_GATHERED_CELLS", 0)
        monkeypatch.setattr(block, "_GATHERED_SHARE", 0.1)
        monkeypatch.setattr(block, "_SOLVED_COLUMNS", 7)
    random = np.random.default_rng(0)
    a = random.standard_normal((12, 50)) * (random.random((12, 50)) < 0.4)
    if kind == "dependent":
        a[5] = a[0] - 2 * a[1]
    b, weights = a @ random.standard_normal(50), random.uniform(0.5, 2, 50)
    rows = Rows(scipy.sparse.csr_array(a) if kind == "sparse" else a, b, balanced=not softness)
    stepper = Stepper(rows, Regulariser(L1(weights)), enforced=not softness)
    for v in random.standard_normal((3, 50)):
        x = stepper.step(v, t, softness)
        if kind != "dense":
            stepper.block.release()
        lam = stepper.multipliers()
        pushed = v + a.T @ lam
        expected = np.sign(pushed) * np.maximum(np.abs(pushed) - t * weights, 0)
        np.testing.assert_allclose(x, expected, atol=1e-11)
        np.testing.assert_allclose(a @ x + softness * lam, b, atol=1e-11)


def test_with_no_penalty_the_step_is_the_projection():
    a, b, _ = planted()
    v = np.arange(64.0)
    x = Stepper(Rows(a, b, balanced=True), Regulariser(NoPenalty(0 * v))).step(v, 1.0)
    np.testing.assert_allclose(x, v + np.linalg.pinv(a) @ (b - a @ v), atol=1e-12)


def test_the_second_pass_recovers_what_the_gram_matrix_lost():
    u, _, vt = np.linalg.svd(planted(30, 20)[0], full_matrices=False)
    a = (u * np.append(np.logspace(0, -9, 18), [0, 0])) @ vt
    rows, gram, columns = Rows(a, np.zeros(30), balanced=False), Gram(), np.arange(20)
    gram.extend(columns, *rows.gram(columns[:0], columns))
    assert gram.factor().rank < 18
    gram.refine(rows.mixed_gram(columns, gram.preconditioner()))
    found = np.linalg.svd(gram.factor().matrix(), compute_uv=False)
    np.testing.assert_allclose(found, np.logspace(0, -9, 18), rtol=1e-5)


def test_the_second_pass_is_as_accurate_as_qr_where_singular_values_fade():
    a = np.exp(-((np.arange(40)[:, None] - np.arange(40)) ** 2) / 12.5)
    rows, gram, columns = Rows(a, np.zeros(40), balanced=False), Gram(), np.arange(40)
    gram.extend(columns, *rows.gram(columns[:0], columns))
    gram.refine(rows.mixed_gram(columns, gram.preconditioner()))
    orthogonal = a[:, gram.factor().basis] @ gram.factor().inverse_root()
    assert np.linalg.cond(orthogonal) - 1 < 10 * np.finfo(float).eps * np.linalg.cond(a)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_compensated_products_have_twice_the_digits(convert):
    random = np.random.default_rng(0)
    a = random.standard_normal((900, 7)) * 10 ** random.uniform(-9, 9, (900, 7))
    x, y = random.standard_normal(7), random.standard_normal((2, 900)) * [[1], [1e-17]]
    for found, true, terms in [
        (compensated.times(convert(a), x), exact(a) @ exact(x), np.abs(a) @ np.abs(x)),
        (
            compensated.transposed(convert(a), y),
            exact(y).sum(0) @ exact(a),
            np.abs(y[0]) @ np.abs(a),
        ),
    ]:
        assert (np.abs(exact(found).sum(0) - true) <= compensated.RELATIVE_ERROR * terms).all()


@pytest.mark.parametrize("seed", range(60))
def test_the_non_negative_fit_is_as_good_as_scipys(seed):
    random = np.random.default_rng(seed)
    rows, columns, rank = random.integers(1, 40, 3)
    a = random.standard_normal((rows, rank)) @ random.standard_normal((rank, columns))
    a *= 10.0 ** random.uniform(-6, 6, columns) * (random.random(columns) < 0.9)
    norms = np.linalg.norm(a, axis=0) + ~a.any(axis=0)
    b = a @ (random.standard_normal(columns) / norms)
    x = nnls(a, b, lambda: None)
    theirs = scipy.optimize.nnls(a / norms, b)[0] / norms
    assert x.min() >= 0
    assert np.linalg.norm(a @ x - b) <= np.linalg.norm(a @ theirs - b) + 1e-12 * np.linalg.norm(b)


def test_the_non_negative_fit_can_be_interrupted():
    a, b, _ = planted()
    polls = iter(range(3))
    with pytest.raises(StopIteration):
        nnls(a, b, lambda: next(polls))


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_shortest_multipliers_match_a_general_solver(nonnegative):
    a, _, x = planted(30, 120, 6, seed=2)
    x, weights = np.abs(x) if nonnegative else x, np.random.default_rng(0).uniform(0.9, 1.1, 120)
    rows, gram, columns = Rows(a, np.zeros(30), balanced=False), Gram(), np.arange(120)
    gram.extend(columns, *rows.gram(columns[:0], columns))
    penalty = Regulariser(L1(weights), NONNEGATIVE if nonnegative else FREE)
    nu = a @ shortest(gram, x, penalty, lambda: None)

    low = np.where(x != 0, np.sign(x), -np.inf if nonnegative else -1)
    high = np.where(x != 0, np.sign(x), 1)
    g = a.T @ nu / weights
    assert ((low - 1e-12 <= g) & (g <= high + 1e-12)).all()
    assert np.count_nonzero(np.abs(np.abs(g) - 1) < 1e-3) > np.count_nonzero(x)
    bounds = [
        scipy.optimize.LinearConstraint((a / weights).T[part], low[part], high[part])
        for part in (x != 0, x == 0)
    ]
    best = scipy.optimize.minimize(lambda v: v @ v, np.zeros(30), constraints=bounds, tol=1e-12)
    assert nu @ nu == pytest.approx(best.fun, rel=1e-3)
    crowded = (columns < 29).astype(float)
    assert least_l1_norm(a, a @ crowded, weights, nonnegative) < weights @ crowded
    assert shortest(gram, crowded, penalty, lambda: None) is None
