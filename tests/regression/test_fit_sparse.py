"""Fits whose design is kept sparse, against statsmodels, scikit-learn and SciPy on a dense one."""

from collections import defaultdict
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse
from sklearn.linear_model import ElasticNet, Ridge
from statsmodels.regression.linear_model import OLS

import rowmesh
from rowmesh.job.study.fit_options import FitOptions
from rowmesh.job.study.tables import designs_of
from rowmesh_peer.numerics.centred import CentredMatrix, CentredRows
from rowmesh_peer.owner.table import design
from rowmesh_peer.protocol.aggregation.masks import Masks
from support.clinics import assert_like_statsmodels, fit, pooled

pytestmark = pytest.mark.usefixtures("from_records_or_summaries")

ROWS, SHOPS = 1_500, 60
PREDICTORS = ["price", "shop", "day"]


@pytest.fixture
def small_is_sparse(monkeypatch):
    monkeypatch.setattr(design, "_SPARSE_CELLS", 0)


def sales(rows=ROWS, shops=SHOPS):
    """Shops crossed with days. Shop 7 has over half the rows, and the reference, shop 0, three."""
    random = np.random.default_rng(0)
    shop = random.permutation(
        np.r_[[0] * 3, [7] * (rows // 2), 1 + np.arange(rows) % (shops - 1)][:rows]
    )
    day, price = random.integers(7, size=rows), random.gamma(9, 2, rows)
    y = 30 - price + 3 * random.normal(size=shops)[shop] + day + random.normal(size=rows)
    labels = {"shop": [f"s{each:04}" for each in shop], "day": [f"d{each}" for each in day]}
    return pd.DataFrame({"y": y, "price": price} | labels)


def owners(table):
    return [table[:400], table[400:900], table[900:]]


def fit_sparse(tables, **given):
    options = FitOptions.parse({"outcome": "y"} | given)
    blocks = designs_of(tables, options, options.reading).blocks.values()
    assert all(sparse.issparse(block.a) for block in blocks)
    return fit(tables, **given)


@pytest.mark.usefixtures("small_is_sparse")
class TestSmallTables:
    @pytest.mark.parametrize("intercept", [True, False])
    def test_crossed_categories(self, intercept):
        tables = owners(sales())
        result = fit_sparse(tables, no_intercept=not intercept)
        assert_like_statsmodels(result.to_dict(), *pooled(tables, "y", PREDICTORS, (), intercept))

    def test_owners_that_lack_most_levels_or_all_rows(self):
        table = sales()
        tables = [table[table.shop < "s0007"], table[table.shop == "s0007"]]
        tables += [table[table.shop > "s0007"], table[:5].assign(price=np.nan)]
        assert_like_statsmodels(fit_sparse(tables).to_dict(), *pooled(tables, "y", PREDICTORS))

    def test_a_number_that_is_mostly_zero_at_one_owner_and_large_at_the_others(self):
        table = sales()
        table["price"] = np.where(table.index < 380, 0.0, table.price + 1e4)
        tables = owners(table)
        assert_like_statsmodels(fit_sparse(tables).to_dict(), *pooled(tables, "y", PREDICTORS))

    def test_timestamps_beside_many_levels(self):
        table, seconds = sales(), np.random.default_rng(1).integers(3600, size=ROWS)
        table["y"] += seconds / 1000
        result = fit_sparse(owners(table.assign(time=1_700_000_000 + seconds)))
        # statsmodels needs the origin moved, which changes only the intercept.
        expected = OLS(
            *pooled([table.assign(time=seconds)], "y", [*PREDICTORS, "time"])[::-1]
        ).fit()
        np.testing.assert_allclose(result.coef[1:], expected.params[1:], rtol=1e-8)
        np.testing.assert_allclose(result.stderr[1:], expected.bse[1:], rtol=1e-8)
        intercept = expected.params["intercept"] - 1_700_000_000 * expected.params["time"]
        assert result.coef[0] == pytest.approx(intercept, rel=1e-8)

    def test_nested_categories_are_collinear(self):
        table = sales()
        table["town"] = "t" + table.shop.str[3]
        result = fit_sparse(owners(table))
        x, y = pooled([table], "y", PREDICTORS)
        expected = OLS(y, x).fit()
        # The reference town's shops are compared with the reference shop, so they are determined.
        shops = [f"shop[s{each:04}]" for each in range(10, SHOPS)]
        assert result.collinear == shops + [f"town[t{each}]" for each in range(1, 6)]
        assert result.rank == x.shape[1]
        kept = [term for term in x if term not in shops]
        places = [result.terms.index(term) for term in kept]
        np.testing.assert_allclose(result.coef[places], expected.params[kept], rtol=1e-8)
        np.testing.assert_allclose(result.stderr[places], expected.bse[kept], rtol=1e-8)
        np.testing.assert_allclose(result.predict(table), expected.fittedvalues, atol=1e-9)

    @pytest.mark.parametrize("standardize", [False, True])
    @pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
    def test_penalties(self, l1_ratio, standardize):
        table = sales()
        result = fit_sparse(owners(table), alpha=0.01, l1_ratio=l1_ratio, standardize=standardize)
        x, y = pooled([table], "y", PREDICTORS, intercept=False)
        spread = x.std(ddof=0).to_numpy() if standardize else 1.0
        rival = ElasticNet(alpha=0.01, l1_ratio=l1_ratio, tol=1e-14, max_iter=100_000)
        rival = (rival if l1_ratio else Ridge(alpha=0.01 * ROWS)).fit(x / spread, y)
        np.testing.assert_allclose(
            result.coef, [rival.intercept_, *rival.coef_ / spread], atol=1e-8
        )

    def test_nonnegative(self):
        table = sales()
        x, y = pooled([table], "y", PREDICTORS, intercept=False)
        slopes, _ = optimize.nnls(x - x.mean(), y - y.mean())
        result = fit_sparse(owners(table), nonnegative=True)
        np.testing.assert_allclose(result.coef[1:], slopes, atol=1e-8)

    def test_cross_validation_is_that_of_the_dense_design(self, monkeypatch):
        tables = owners(sales(shops=20))
        result = fit_sparse(tables, cv=3, l1_ratio=0.5)
        monkeypatch.setattr(design, "_SPARSE_CELLS", np.inf)
        dense = fit(tables, cv=3, l1_ratio=0.5)
        for name, values in dense.to_dict()["cv"].items():
            np.testing.assert_allclose(result.to_dict()["cv"][name], values, 1e-8, 1e-10)
        np.testing.assert_allclose(result.coef, dense.coef, rtol=1e-8)

    def test_owners_with_different_levels_send_answers_of_one_length(self, monkeypatch):
        lengths, hide = defaultdict(list), Masks.hide

        def watched(masks, plain, reduction):
            hidden = hide(masks, plain, reduction)
            lengths[reduction.number].append(len(hidden))
            return hidden

        monkeypatch.setattr(Masks, "hide", watched)
        fit_sparse(owners(sales().sort_values("shop")))
        assert {(len(each), len(set(each))) for each in lengths.values()} == {(3, 1)}


def test_a_large_category_reaches_real_peers_as_sparse_rows():
    table = sales(9_000, 250)
    result = fit_sparse([table], peers=2, transport="grpc")
    assert_like_statsmodels(result.to_dict(), *pooled([table], "y", PREDICTORS))


def test_over_2000_levels_give_the_differences_of_their_means():
    table = sales(12_000, 2_100)[["y", "shop"]]
    result, groups = fit_sparse([table]), table.groupby("shop").y
    means, sizes = groups.mean().to_numpy(), groups.size().to_numpy()
    sigma = np.linalg.norm(table.y - groups.transform("mean")) / np.sqrt(12_000 - 2_100)
    np.testing.assert_allclose(result.coef, [means[0], *means[1:] - means[0]], rtol=1e-8)
    variances = 1 / sizes[0] + np.r_[0, 1 / sizes[1:]]
    np.testing.assert_allclose(result.stderr, sigma * np.sqrt(variances), rtol=1e-8)


def test_a_model_over_the_limit_is_refused():
    with pytest.raises(rowmesh.InputError, match="3,002 terms, over the limit of 3,000"):
        fit(sales(12_000, 2_995))


def test_centred_rows_give_the_products_of_the_matrix_that_they_stand_for():
    random = np.random.default_rng(0)
    # Column 0 is dense, the others are sparse, and the last row is not centred.
    stored = np.vstack([np.eye(5)[random.integers(1, 5, 30)], [2.0, 0, 3.0, 0, 0]])
    dense = np.vstack([np.c_[random.normal(size=30), np.ones(30)], [0, 0]])
    placement = np.array([np.eye(5)[0], -np.r_[0, random.random(4)]])
    rows = CentredRows(CentredMatrix(sparse.csr_array(stored), dense, placement), np.zeros(31))
    exact = np.vectorize(Fraction, otypes=[object])
    whole = exact(stored) + exact(dense) @ exact(placement)
    a, x, y, mix = whole.astype(float), *(random.normal(size=size) for size in (5, 31, (3, 3)))
    old, new = np.array([3, 0]), np.array([1, 4, 2])
    for found, expected in [
        (rows.times(x), a @ x),
        (rows.transposed(y), y @ a),
        (rows.norms, np.linalg.norm(a, axis=1)),
        (rows.norms_in(x), np.linalg.norm(a * x, axis=1)),
        (rows.column_squares(), np.square(a).sum(axis=0)),
        (rows.row_terms(x), abs(a) @ abs(x)),
        (rows.column_terms(y), abs(y) @ abs(a)),
        (np.vstack(rows.gram(old, new)), a[:, [*old, *new]].T @ a[:, new]),
        (rows.mixed_gram(new, mix), mix.T @ a[:, new].T @ a[:, new] @ mix),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    pair = np.array([y, 1e-17 * y[::-1]])
    assert abs(exact(rows.precise_times(x)).sum(axis=0) - whole @ exact(x)).max() < 1e-30
    products = exact(pair).sum(axis=0) @ whole
    assert abs(exact(rows.precise_transposed(pair)).sum(axis=0) - products).max() < 1e-29
