"""Dependences among columns of very different scale, against fits without the redundant column."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.regression.linear_model import OLS

import rowmesh
from rowmesh_peer.protocol.finish.sums import Sums
from support.clinics import fit

pytestmark = pytest.mark.usefixtures("from_records_or_summaries")

ROWS, YEAR, DAY = 300, 365 * 86_400, 86_400
TIMES = ["start", "end", "seconds"]


def trips(seed, within=YEAR):
    random = np.random.default_rng(seed)
    start, seconds = 1_700_000_000 + random.integers(0, within, ROWS), random.integers(1, 900, ROWS)
    load = random.normal(size=ROWS)
    y = 2.5 + 0.01 * seconds + load + random.normal(size=ROWS)
    columns = {"y": y, "start": start, "end": start + seconds, "seconds": seconds, "load": load}
    return pd.DataFrame(columns)


def dated(table):
    return table.assign(**{name: pd.to_datetime(table[name], unit="s") for name in TIMES[:2]})


def owners(table):
    return [table[:80], table[80:200], table[200:]]


def assert_fits_like(result, table, columns):
    """The columns span the same space as the fit's terms, and are well conditioned."""
    x = table[columns].astype(float)
    expected = OLS(table.y, ((x - x.mean()) / x.std()).assign(intercept=1.0)).fit()
    place, spread = result.terms.index("load"), table.load.std()
    assert result.rank == len(columns) + 1
    found = result.sigma, result.coef[place] * spread, result.stderr[place] * spread
    wanted = np.sqrt(expected.scale), expected.params["load"], expected.bse["load"]
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_two_dates_and_the_seconds_between_them_are_collinear(seed):
    table = trips(seed)
    result = fit(owners(dated(table)))
    assert result.collinear == TIMES
    assert_fits_like(result, table, ["start", "seconds", "load"])


@pytest.mark.parametrize("seed", range(10))
def test_a_sum_of_a_large_and_a_small_column_is_collinear_in_any_unit(seed):
    table, random = trips(seed), np.random.default_rng([1, seed])
    spread, origin, unit = 10 ** random.uniform([3, 0, -6], [11, 11, 6])
    table["start"] = origin + spread * random.random(ROWS)
    result = fit(
        owners(table.assign(start=unit * table.start, end=unit * (table.start + table.seconds)))
    )
    assert result.collinear == TIMES
    assert_fits_like(result, table, ["start", "seconds", "load"])


@pytest.mark.parametrize("within", [DAY, YEAR])
def test_a_count_that_includes_both_ends_involves_the_intercept(within):
    table = trips(0, within)
    result = fit(owners(dated(table.assign(seconds=table.seconds + 1))))
    assert result.collinear == ["intercept", *TIMES]


@pytest.mark.parametrize("seed", range(3))
def test_a_near_dependence_beside_an_exact_one_is_not_named(seed):
    table, random = trips(seed), np.random.default_rng([1, seed])
    table["gross"], table["error"] = random.normal(size=(2, ROWS))
    twins = table.assign(net=table.gross + 1e-7 * table.error).drop(columns="error")
    result = fit(owners(twins))
    assert result.collinear == TIMES
    assert_fits_like(result, table, ["start", "seconds", "load", "gross", "error"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("rows", "by"), [(ROWS, 1.0), (1, 1.0), (ROWS, 1e-3)])
def test_a_timer_that_differs_from_the_clock_is_not_collinear(rows, by, seed):
    table = trips(seed)
    table["error"] = np.random.default_rng([1, seed]).choice([-1, 1], ROWS) * (table.index < rows)
    timed = table.assign(seconds=table.seconds + by * table.error).drop(columns="error")
    result = fit(owners(dated(timed)))
    assert (result.collinear, result.rank) == ([], 5)
    assert np.isfinite(result.stderr).all()


def test_terms_that_are_too_near_to_resolve_are_named_but_not_called_collinear():
    table = trips(0)[["y", "load", "seconds"]]
    table["twin"] = table.load + 1e-13 * np.random.default_rng(1).normal(size=ROWS)
    result = rowmesh.fit(owners(table), outcome="y", transport="memory")
    assert (result.status, result.collinear) == ("not_converged", [])
    assert "'load', 'twin' are not collinear" in result.message


def test_measuring_a_dependence_tells_nothing_that_the_pooled_gram_matrix_does_not(monkeypatch):
    asked, mixed_gram = [], Sums.mixed_gram

    def spy(self, columns, mix):
        total = yield from mixed_gram(self, columns, mix)
        asked.append((columns, mix, total))
        return total

    monkeypatch.setattr(Sums, "mixed_gram", spy)
    table = trips(0)[["y", "load", "seconds"]]
    table["sum"] = table.load + table.seconds / 100
    assert fit(owners(table)).collinear == ["load", "seconds", "sum"]
    centred = (table - table.mean()).assign(y=0.0).to_numpy()  # the intercept's column is first
    columns, mix, total = asked[-1]
    root = np.linalg.qr(centred[:, columns], mode="r")
    assert len(columns) == 3
    np.testing.assert_allclose(total, (root @ mix).T @ (root @ mix), atol=1e-8)
