"""Penalised and constrained fits, against scikit-learn and SciPy on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import lsq_linear
from sklearn.linear_model import ElasticNet, ElasticNetCV, LassoCV, Ridge
from sklearn.model_selection import PredefinedSplit

import rowmesh
from support.clinics import fit

pytestmark = pytest.mark.usefixtures("from_records_or_summaries")

TIGHT = {"tol": 1e-13, "max_iter": 1_000_000}


def data(rows=150, columns=12, seed=0):
    """Correlated columns of different sizes and origins, of which a few matter."""
    random = np.random.default_rng(seed)
    z = random.normal(size=(rows, columns)) + 0.7 * random.normal(size=(rows, 1))
    y = 50 + z[:, :4] @ [3, -2, 1, 0.5] + random.normal(size=rows)
    x = z * random.uniform(0.3, 4, columns) + random.normal(size=columns)
    table = pd.DataFrame(x).add_prefix("x").assign(y=y)
    return [table[: rows // 5], table[rows // 5 : rows // 2], table[rows // 2 :]], x, y


def assert_same(result, oracle, scale=1.0):
    slopes = result.coef[-oracle.coef_.size :]
    np.testing.assert_allclose(slopes, oracle.coef_ / scale, atol=1e-8)
    assert ((slopes == 0) == (oracle.coef_ == 0)).all()
    if oracle.fit_intercept:
        assert result.coef[0] == pytest.approx(oracle.intercept_, abs=1e-7)
    assert result.stderr is result.t is result.p is None


@pytest.mark.parametrize("ratio", [1.0, 0.4])
@pytest.mark.parametrize("alpha", [1e-4, 0.3, 1e3])
@pytest.mark.parametrize("variant", ["plain", "standardize", "no_intercept", "nonnegative"])
def test_lasso_and_elastic_net(alpha, ratio, variant):
    tables, x, y = data()
    flags = {} if variant == "plain" else {variant: True}
    scale = x.std(axis=0) if variant == "standardize" else 1.0
    settings = {"fit_intercept": variant != "no_intercept", "positive": variant == "nonnegative"}
    oracle = ElasticNet(alpha, l1_ratio=ratio, **settings, **TIGHT).fit(x / scale, y)
    result = fit(tables, alpha=alpha, l1_ratio=ratio, **flags)
    assert_same(result, oracle, scale)
    assert result.alpha == alpha
    if oracle.fit_intercept:
        assert result.r2 == pytest.approx(oracle.score(x / scale, y), abs=1e-9)


@pytest.mark.parametrize("shape", [(150, 12), (30, 50)])
def test_ridge_and_its_effective_degrees_of_freedom(shape):
    tables, x, y = data(*shape)
    oracle, result = Ridge(0.2 * len(y)).fit(x, y), fit(tables, alpha=0.2, l1_ratio=0)
    assert_same(result, oracle)
    z = x - x.mean(axis=0)
    hat = z @ np.linalg.solve(z.T @ z + oracle.alpha * np.eye(shape[1]), z.T)
    squares = np.square(y - oracle.predict(x)).sum()
    assert result.sigma == pytest.approx(np.sqrt(squares / (len(y) - 1 - hat.trace())))


def test_nonnegative_least_squares_leaves_the_intercept_free():
    tables, x, y = data()
    ones, low = np.ones((len(y), 1)), [-np.inf] + [0] * x.shape[1]
    expected = lsq_linear(np.hstack([ones, x]), y - 99, (low, np.inf), "bvls").x
    result = fit([table.assign(y=table.y - 99) for table in tables], nonnegative=True)
    np.testing.assert_allclose(result.coef, expected, atol=1e-9)
    assert result.coef[0] < 0 and result.stderr is None


@pytest.mark.parametrize(
    ("shape", "ours", "oracle"),
    [
        ((150, 12), {}, LassoCV()),
        ((150, 12), {"standardize": True}, LassoCV()),
        ((150, 12), {"no_intercept": True}, LassoCV(fit_intercept=False)),
        ((150, 12), {"l1_ratio": 0.5}, ElasticNetCV(l1_ratio=0.5)),
        ((150, 12), {"nonnegative": True}, LassoCV(positive=True)),
        pytest.param((40, 50), {}, LassoCV(), marks=pytest.mark.slow),
    ],
)
def test_cross_validation_matches_scikit_learn_on_the_same_folds(shape, ours, oracle):
    tables, x, y = data(*shape)
    result = fit(tables, cv=5, seed=3, **ours)
    scale = x.std(axis=0) if "standardize" in ours else 1.0
    oracle.set_params(cv=PredefinedSplit(result.folds()), **TIGHT).fit(x / scale, y)
    np.testing.assert_allclose(result.cv.alphas, oracle.alphas_, rtol=1e-10)
    np.testing.assert_allclose(result.cv.errors, oracle.mse_path_.mean(axis=1), rtol=1e-7)
    assert result.alpha == pytest.approx(oracle.alpha_, rel=1e-10)
    assert_same(result, oracle, scale)
    np.testing.assert_allclose(result.cv.coef[result.cv.errors.argmin()], result.coef, atol=1e-8)


def test_cross_validation_of_ridge():
    tables, x, y = data(100, 30)
    result = fit(tables, cv=4, l1_ratio=0)
    best, folds = result.cv.errors.argmin(), PredefinedSplit(result.folds())
    errors = [
        np.square(Ridge(result.alpha * seen.size).fit(x[seen], y[seen]).predict(x) - y)[held].mean()
        for seen, held in folds.split()
    ]
    assert 0 < best < 99 and result.cv.errors[best] == pytest.approx(np.mean(errors))


def test_the_seed_fixes_the_folds_and_the_path_takes_no_sums():
    tables, _, _ = data()
    first, again, other = (fit(tables, cv=5, seed=seed) for seed in (1, 1, 2))
    assert (first.cv.errors == again.cv.errors).all()
    assert (first.folds() != other.folds()).any()
    assert first.sums <= fit(tables, alpha=first.alpha).sums + 5  # the counts, and four more folds


def test_a_level_that_only_one_fold_has_does_no_harm():
    tables, x, y = data()
    rare = np.arange(len(y)) == 7
    result = fit([table.assign(rare=rare[table.index]) for table in tables], cv=5)
    oracle = LassoCV(cv=PredefinedSplit(result.folds()), **TIGHT).fit(np.c_[x, rare], y)
    np.testing.assert_allclose(result.cv.errors, oracle.mse_path_.mean(axis=1), rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"cv": 75}, "a fold of 2 rows, whose statistics could expose a record"),
        ({"cv": 30}, "could expose a record"),
        ({"cv": 150}, "could expose a record"),
        ({"cv": 1}, "takes 2 to"),
        ({"cv": 5, "alpha": 1}, "either alpha or cv"),
        ({"alpha": -1}, "alpha must be 0 or more"),
        ({"alpha": 1, "l1_ratio": 2}, "l1_ratio must be from 0 to 1"),
        ({"standardize": True}, "standardize=True is for a penalised model"),
        ({"method": "gossip"}, "no option 'method'"),
    ],
)
def test_refusals(options, complaint):
    tables, _, _ = data()
    with pytest.raises(rowmesh.InputError, match=complaint):
        fit([tables[0][:29], tables[1], tables[2], tables[0][29:]], **options)
