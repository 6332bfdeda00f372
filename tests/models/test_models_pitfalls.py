"""Cases in which a fit could mislead without failing."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import rowmesh
from support.admissions import admissions, attempt, solved

ROWS = pd.concat(admissions(), ignore_index=True)


@pytest.mark.parametrize("condition", ["cr >= 0.7", "cr <= 1.2", "1.1 < cr", "cr == 0.7"])
def test_a_threshold_means_the_same_in_single_precision(condition):
    rows = ROWS.assign(cr=(ROWS.index % 10 / 10 + 0.5).round(1))
    single = rows.astype({"cr": "float32"})
    assert solved(single, "stay ~ age", where=condition).rows == len(rows.query(condition))


@pytest.mark.parametrize("right", ["ward + age - 1", "sex:ward - 1", "age - 1", "ward:age - 1"])
def test_r2_is_centred_if_the_terms_span_a_constant(right):
    result, theirs = solved(ROWS, f"stay ~ {right}"), smf.ols(f"stay ~ {right}", ROWS).fit()
    assert result.r2 == pytest.approx(theirs.rsquared, rel=1e-9)
    assert ("uncentred" in result.summary()) == (not theirs.k_constant)


@pytest.mark.parametrize(("outcome", "family"), [("stay", "gaussian"), ("died", "binomial")])
def test_terms_that_fit_each_group_exactly_have_no_grouped_errors(outcome, family):
    result = solved(ROWS, f"{outcome} ~ C(doctor)", family, errors="grouped", groups="doctor")
    assert (result.stderr, result.wald) == (None, [])
    assert "no grouped errors" in result.message


def test_a_constant_column_changes_no_nonnegative_fit():
    options = {"row_weights": "weight", "nonnegative": True, "peers": 3}
    without = solved(ROWS, "died ~ age + ward", "binomial", **options)
    result = solved(ROWS.assign(k=2020.3), "died ~ age + ward + k", "binomial", **options)
    assert result.coef == pytest.approx([*without.coef, 0], abs=1e-9)


@pytest.mark.parametrize("where", ["ward != 'b'", "ward in ['A', 'b']", "not ward == 'b'"])
def test_a_misspelt_level_is_pointed_out(where):
    with pytest.warns(rowmesh.InputWarning, match="no table has rows with ward == 'b'"):
        solved(admissions(), "stay ~ age", where=where)


def test_a_level_that_one_owner_lacks_is_not():
    first, *others = admissions()
    with warnings.catch_warnings(action="error"):
        solved([first.assign(ward="A"), *others], "stay ~ age", where="ward != 'B'")


def test_a_combination_without_rows_has_no_ratio():
    result = solved(ROWS.query("sex == 'F' or ward != 'C'"), "died ~ sex*ward", "binomial")
    assert result.collinear == ["sex[M]:ward[C]"]
    assert np.isnan(result.ratio).tolist() == [term in result.collinear for term in result.terms]


def test_an_event_that_may_surprise_is_explained():
    rows = ROWS.assign(status=np.where(ROWS.died, "died", "survived"))
    result = solved(rows, "status ~ age", "binomial")
    assert "give the reference 'status=survived'" in result.message
    swapped = solved(rows, "status ~ age", "binomial", reference="status=survived")
    assert swapped.event == "died" and swapped.coef == pytest.approx(-result.coef)
    assert "reference" not in swapped.message


def test_whole_numbers_are_compared_exactly():
    rows = ROWS.assign(code=123_456_770 + ROWS.index % 40)
    assert solved(rows, "stay ~ age", where="code == 123456790").rows == 10


def test_a_penalty_can_fit_worse_than_the_mean():
    result = solved(ROWS, "stay ~ 0 + ward", alpha=100)
    assert not result.coef.any()
    assert result.r2 == pytest.approx(1 - (ROWS.stay**2).mean() / ROWS.stay.var(ddof=0))


@pytest.mark.parametrize("unit", [1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize(("outcome", "family"), [("died", "binomial"), ("visits", "poisson")])
def test_collinear_timestamps_spoil_no_other_coefficient(outcome, family, unit):
    random = np.random.default_rng(0)
    start = (1.7e9 + random.integers(0, 3e7, len(ROWS))) * unit
    length = random.integers(1e4, 1e6, len(ROWS)) * unit
    rows = ROWS.assign(start=start, end=start + length, length=length)
    without = solved(rows, f"{outcome} ~ sex + start + length", family)
    result = solved(rows, f"{outcome} ~ sex + start + end + length", family)
    assert result.coef[:2] == pytest.approx(without.coef[:2], rel=1e-7)
    assert result.predict(rows) == pytest.approx(without.predict(rows), rel=1e-7)


@pytest.mark.parametrize("far", [10, 30, 1000])
@pytest.mark.parametrize("seed", range(4))
def test_bounds_do_not_hide_separation(seed, far):
    """Three events alone have g = 1, so its coefficient has no optimum, whatever x predicts."""
    random = np.random.default_rng(seed)
    x, g = random.normal(size=200), np.arange(200) < 3
    y = g | (random.logistic(size=200) < 2 * x)
    table = {"y": 1 * y, "x": np.where(g, far, x), "g": 1 * g}
    result = attempt(table, "y ~ x + g", "binomial", nonnegative=True)
    assert (result.status, result.coef) == ("not_converged", None)


def test_a_nonnegative_fit_may_have_a_column_twice():
    without = solved(ROWS, "died ~ age", "binomial", nonnegative=True)
    result = solved(ROWS.assign(twin=ROWS.age), "died ~ age + twin", "binomial", nonnegative=True)
    assert result.deviance == pytest.approx(without.deviance, rel=1e-9)


def test_fitted_counts_need_not_add_up_without_an_intercept():
    rows = ROWS.assign(male=1 * (ROWS.sex == "M"), days=365 * ROWS.years)
    theirs = smf.poisson("visits ~ 0 + male", rows, exposure=rows.days).fit(disp=False, tol=1e-12)
    result = solved(rows, "visits ~ 0 + male", "poisson", exposure="days")
    assert result.coef == pytest.approx(theirs.params.to_numpy(), rel=1e-7)
