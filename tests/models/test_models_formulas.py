"""A formula gives the terms, and so the coefficients, that it gives in statsmodels."""

import numpy as np
import pandas as pd
import pytest

import rowmesh
from support.admissions import admissions, solved
from support.pooled_models import (
    assert_close,
    assert_like_pooled,
    by_statsmodels,
    design_of,
    stacked,
)

TABLES = admissions()
ROWS = stacked(TABLES)


@pytest.mark.parametrize(
    "right",
    [
        "sex:ward",
        "sex:ward - 1",
        "0 + sex + ward",
        "-1 + ward + sex",
        "ward + sex + 0",
        "ward - 1 + 1",
        "age:ward",
        "age:ward + age:sex",
        "ward/age",
        "sex/ward - 1",
        "(sex + ward)/age",
        "age/(sex + ward)",
        "sex*ward*C(grade)",
        "sex:ward:C(grade)",
        "sex:ward + ward:C(grade)",
        "sex*ward - sex",
        "sex*ward - ward:sex",
        "ward:sex + sex + age",
        "(age + sex + ward)**2",
        "(age + sex + ward)**3 - age:sex",
        "(age + bmi):(sex + ward)",
        "age + age + age:age",
        "grade + C(grade):sex - C(grade):sex",
        "age*bmi*years",
        "I(age > 60)*ward",
        "I(age > 60) - 1",
        "I(bmi / years**2) + I(-age) + I(1 / years)",
        "I(age**0.5) + I(years**(-2)) + I(2 - age * bmi)",
        "np.log(bmi) + log10(age) + log2(years) + log1p(visits)",
        "exp(shift) + sqrt(years) + abs(shift) + log(visits + 1)",
        "C(ward, Treatment('C'))*sex",
        "C(ward, Treatment(reference='B')):age + age",
    ],
)
def test_the_terms_and_their_figures_are_those_of_statsmodels(right):
    assert_like_pooled(solved(TABLES, f"stay ~ {right}"), TABLES, f"stay ~ {right}")


def random_right(random, depth):
    """Some operators on variables. Each variable keeps one spelling."""
    if not depth:
        variables = ["age", "log(bmi)", "I(shift**2)", "sex", "ward", "C(grade)", "I(years > 1.7)"]
        return str(random.choice(variables))
    first, second = (random_right(random, random.integers(depth)) for _ in range(2))
    shapes = ["{} + {}", "{}*{}", "{}:{}", "({})/({})", "({} + {})**2", "({}):({})", "({})*({})"]
    return str(random.choice(shapes)).format(first, second)


@pytest.mark.parametrize(
    "seed", [*range(30), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(30, 400))]
)
def test_random_formulas(seed):
    random, tables = np.random.default_rng(seed), admissions((400, 500))
    right = " + ".join(random_right(random, depth) for depth in random.integers(3, size=3))
    right += random.choice(["", "", " - 1", " - sex", " - ward:age - 1"])
    formula, rows = f"stay ~ {right}", stacked(tables)
    result, (y, x) = solved(tables, formula), design_of(formula, rows)
    assert_close(result.predict(rows), x @ np.linalg.lstsq(x, y)[0], formula, floor=1.0)
    assert_like_pooled(result, tables, formula)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("stay ~ .", "stay ~ age + sex + ward + bmi"),
        ("stay ~ . - bmi - 1", "stay ~ age + sex + ward - 1"),
        ("log(stay + 9) ~ .", "log(stay + 9) ~ age + sex + ward + bmi"),
        ("stay ~ . + I(age**2) + sex:ward", "stay ~ age + bmi + I(age**2) + sex*ward"),
        ("stay ~ .**2", "stay ~ (age + sex + ward + bmi)**2"),
        ("stay ~ (. - sex)*sex", "stay ~ (age + ward + bmi)*sex"),
        ("stay ~ . - ward + C(ward)", "stay ~ age + sex + ward + bmi"),
        ("stay~age+I(age^2)+factor(ward)", "stay ~ age + I(age**2) + ward"),
        ("stay ~ (age + ward)^2", "stay ~ age*ward"),
        ("stay ~ ward + age %in% ward", "stay ~ ward/age"),
        ("stay ~ {age * bmi}", "stay ~ I(age * bmi)"),
        ("stay ~ age\n  + sex\n", "stay ~ age + sex"),
    ],
)
def test_the_dot_and_other_spellings(written, meant):
    tables = [table[["age", "sex", "stay", "ward", "bmi"]] for table in TABLES]
    assert_like_pooled(solved(tables, written), tables, meant)


def test_the_option_for_no_intercept_is_minus_one():
    result = solved(TABLES, "stay ~ ward + age", no_intercept=True)
    assert_like_pooled(result, TABLES, "stay ~ ward + age - 1")


@pytest.mark.parametrize(
    "name",
    ["age (years)", "a+b", "a:b", "x~y", "1st", "2", "class", "log", "C", "возраст", "it's", "v1"],
)
def test_any_name_can_stand_in_backticks(name):
    tables = [table.rename(columns={"age": name, "died": "in hospital"}) for table in TABLES]
    formula = f"`in hospital` ~ `{name}` + log(`{name}`) + `{name}`:bmi"
    result = solved(tables, formula, "binomial", where=f"`{name}` > 40")
    plain = "died ~ age + log(age) + age:bmi"
    assert_close(result.coef, by_statsmodels(TABLES, plain, "binomial", where="age > 40").params)
    assert result.terms[1] == name


def test_a_name_in_q_as_patsy_has_it():
    tables = [table.rename(columns={"age": "age in years"}) for table in TABLES]
    formula = "stay ~ Q('age in years') + log(Q(\"age in years\"))"
    assert_close(solved(tables, formula).coef, by_statsmodels(tables, formula).params)


@pytest.mark.parametrize(
    "right",
    ["ward/age - 1", "(age + sex + C(grade))**2", "I(-(age - 50)**2 / (bmi * 2)) + I(ward == 'B')"],
)
def test_the_formula_and_subgroup_that_a_result_states_give_it_again(right):
    first = solved(TABLES, f"stay ~ {right}", where="not (age < 50 or grade in (3, 4)) & bmi < 35")
    again = solved(TABLES, first.formula, where=first.where)
    assert (again.terms, again.rows) == (first.terms, first.rows)
    assert_close(again.coef, first.coef)


def test_a_square_outside_i_gets_a_warning():
    with pytest.warns(rowmesh.InputWarning, match=r"I\(x\*\*2\)"):
        assert solved(TABLES, "stay ~ age**2").terms == ["intercept", "age"]


def test_a_categorical_column_of_a_frame_is_a_category_with_sorted_levels():
    """patsy would follow the frame's order of levels, but owners' orders may differ."""
    kind = pd.CategoricalDtype(["C", "A", "B"])
    tables = [table.astype({"ward": kind, "grade": "category"}) for table in TABLES]
    result = solved(tables, "died ~ ward*sex + grade", "binomial")
    assert_like_pooled(result, TABLES, "died ~ ward*sex + C(grade)", "binomial")
