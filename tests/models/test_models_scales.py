"""Columns in wild units give the fit that statsmodels gives in tame ones."""

import numpy as np
import pytest

from support.admissions import OUTCOMES, admissions, solved
from support.pooled_models import assert_close, assert_like_pooled, by_statsmodels, stacked

ROWS = stacked(admissions())
every_family = pytest.mark.parametrize("family", OUTCOMES)
two_errors = pytest.mark.parametrize("errors", ["classical", "robust"])


def assert_same_term(result, expected, term, coef_unit=1.0, stderr_unit=1.0):
    found = result.to_frame().loc[term]
    assert_close(found.coef * coef_unit, expected.params[term], "coef")
    assert_close(found.stderr * stderr_unit, expected.bse[term], "stderr")


@every_family
@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_a_predictor(family, unit):
    formula, rows = f"{OUTCOMES[family]} ~ age*ward", ROWS.assign(age=ROWS.age * unit)
    result = solved(rows, formula, family, errors="robust", peers=3)
    expected = by_statsmodels([ROWS], formula, family, errors="robust")
    assert_same_term(result, expected, "age", unit, unit)


@every_family
@two_errors
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_weights(family, errors, unit):
    """They change no robust error, nor that of a linear model, which estimates its own scale."""
    formula, options = (
        f"{OUTCOMES[family]} ~ age + ward",
        {"row_weights": "weight", "errors": errors},
    )
    result = solved(ROWS.assign(weight=ROWS.weight * unit), formula, family, peers=3, **options)
    shrinkage = unit**0.5 if errors == "classical" and family != "gaussian" else 1.0
    expected = by_statsmodels([ROWS], formula, family, **options)
    assert_same_term(result, expected, "age", stderr_unit=shrinkage)


@every_family
@two_errors
@pytest.mark.parametrize("decades", [4, 8, 12])
def test_weights_that_differ_by_many_powers_of_ten(family, errors, decades):
    rows = ROWS.assign(weight=np.logspace(-decades, 0, len(ROWS)))
    formula, options = (
        f"{OUTCOMES[family]} ~ age + sex",
        {"row_weights": "weight", "errors": errors},
    )
    result = solved(rows, formula, family, peers=3, **options)
    assert_like_pooled(result, [rows], formula, family, **options)


@pytest.mark.parametrize("unit", [1e-20, 3.15e7, 1e20])
def test_an_exposure(unit):
    formula, rows = "visits ~ age + ward", ROWS.assign(years=ROWS.years * unit)
    expected = by_statsmodels([ROWS], formula, "poisson", exposure="years")
    result = solved(rows, formula, "poisson", exposure="years", peers=3)
    assert_same_term(result, expected, "age")
    assert_close(result.coef[0] + np.log(unit), expected.params["Intercept"])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_counts(unit):
    formula, rows = "visits ~ age + ward", ROWS.assign(visits=ROWS.visits * unit)
    expected = by_statsmodels([ROWS], formula, "poisson", errors="robust")
    assert_same_term(solved(rows, formula, "poisson", errors="robust", peers=3), expected, "age")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("slope", [0.1, 0.5, 2])
@pytest.mark.parametrize("right", ["age + ward", "age + ward - 1"])
def test_an_offset_that_a_term_must_undo(family, slope, right):
    formula, rows = f"{OUTCOMES[family]} ~ {right}", ROWS.assign(known=slope * ROWS.age)
    expected = by_statsmodels([ROWS], formula, family)
    result = solved(rows, formula, family, offset="known", peers=3)
    assert_close(result.to_frame().coef["age"] + slope, expected.params["age"])
    assert_close(result.aic, expected.aic)


@every_family
@two_errors
@pytest.mark.parametrize("degree", [2, 3])
def test_powers_of_the_calendar_year(family, errors, degree):
    """The highest power's coefficient does not depend on where the years are counted from."""
    years = (ROWS.age - 62) // 2
    formula = f"{OUTCOMES[family]} ~ " + " + ".join(f"I(t ** {n + 1})" for n in range(degree))
    result = solved(ROWS.assign(t=2005 + years), formula, family, errors=errors, peers=3)
    expected = by_statsmodels([ROWS.assign(t=years)], formula, family, errors=errors)
    assert_same_term(result, expected, f"I(t ** {degree})")
    assert_close(result.aic, expected.aic)


@every_family
def test_timestamps_beside_a_category_that_stands_for_the_intercept(family):
    formula, seconds = f"{OUTCOMES[family]} ~ ward + t - 1", (ROWS.age * 1000).round()
    result = solved(ROWS.assign(t=1.7e9 + seconds), formula, family, errors="robust", peers=3)
    expected = by_statsmodels([ROWS.assign(t=seconds)], formula, family, errors="robust")
    assert_same_term(result, expected, "t")


@pytest.mark.parametrize("first", [10**9, 10**15, 10**18])
def test_groups_with_long_numbers_are_told_apart(first):
    options = {"errors": "grouped", "groups": "doctor"}
    result = solved(ROWS.assign(doctor=ROWS.doctor + first), "died ~ age", "binomial", **options)
    assert_like_pooled(result, [ROWS], "died ~ age", "binomial", **options)
