"""Separation ends `not_converged`, since no finite optimum exists. Data close to it is solved."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit

from support.admissions import admissions, attempt, solved
from support.pooled_models import (
    assert_close,
    assert_like_pooled,
    design_of,
    places_among,
    stacked,
)

ROWS = stacked(admissions())


def is_separated(formula, rows, family):
    """A linear program seeks a direction that fits no row worse, and some row better."""
    y, x = (each.to_numpy() for each in design_of(formula, rows))
    x = x / np.maximum(np.abs(x).max(axis=0), 1e-300)
    gains = x * (2 * y - 1)[:, None] if family == "binomial" else -x[y == 0]
    fixed = x[:0] if family == "binomial" else x[y > 0]
    zeros = np.zeros(len(gains)), np.zeros(len(fixed))
    best = optimize.linprog(-gains.sum(axis=0), -gains, zeros[0], fixed, zeros[1], bounds=(-1, 1))
    assert best.status == 0
    return -best.fun > 1e-7


def assert_no_answer(result):
    assert result.status == "not_converged", result.coef
    assert "separation" in result.message.lower()
    assert (result.coef, result.stderr, result.ratio, result.deviance) == (None,) * 4


def assert_at_the_optimum(result, formula, rows):
    """Newton's step from the answer, on the pooled rows, moves no linear predictor."""
    assert result.status == "solved", result.message
    y, x = design_of(formula, rows)
    x, y = x.to_numpy()[:, places_among(result.terms, x.columns)], y.to_numpy()
    eta = x @ result.coef
    if result.family == "binomial":
        residual, variance = np.where(y, expit(-eta), -expit(eta)), expit(eta) * expit(-eta)
    else:
        residual, variance = y - np.exp(eta), np.exp(eta)
    step = np.linalg.lstsq(x.T * variance @ x, residual @ x, rcond=1e-15)[0]
    assert np.abs(x @ step).max() <= 1e-7 * max(1, np.abs(eta).max())


CASES = {
    "complete": ("binomial", ROWS.age > 60, "age + bmi", ["age"], []),
    "by a sum": ("binomial", ROWS.age + 3 * ROWS.bmi > 140, "age + bmi", ["age", "bmi"], []),
    "quasi-complete": (
        "binomial",
        ROWS.died.where(ROWS.grade == 2, (ROWS.grade > 2) * 1),
        "age + grade",
        ["grade"],
        ["age"],
    ),
    "a level without events": (
        "binomial",
        ROWS.died * (ROWS.ward != "C"),
        "age + sex + ward",
        ["ward[C]"],
        ["age", "sex[M]", "ward[B]"],
    ),
    "a level of events alone": (
        "binomial",
        ROWS.died | (ROWS.ward == "B"),
        "age + ward - 1",
        ["ward[B]"],
        ["age", "ward[A]", "ward[C]"],
    ),
    "a reference without events": (
        "binomial",
        ROWS.died * (ROWS.ward != "A"),
        "age + ward",
        ["ward[B]", "ward[C]"],
        ["age"],
    ),
    "a cell without events": (
        "binomial",
        ROWS.died * (ROWS.sex + ROWS.ward != "MC"),
        "sex*ward",
        ["sex[M]:ward[C]"],
        ["sex[M]", "ward[C]"],
    ),
    "one row": ("binomial", ROWS.died, "bmi + I(age > 97)", ["I(age > 97)[True]"], ["bmi"]),
    "a level of zero counts": (
        "poisson",
        ROWS.visits * (ROWS.ward != "C"),
        "age + ward",
        ["ward[C]"],
        ["age", "ward[B]"],
    ),
    "counts at one end": ("poisson", ROWS.visits * (ROWS.grade == 1), "grade", ["grade"], []),
    "never": ("binomial", 0, "age + ward", ["intercept"], ["age"]),
    "always": ("binomial", 1, "age + ward", ["intercept"], ["age"]),
    "no counts": ("poisson", 0, "age + ward", ["intercept"], ["age"]),
}


@pytest.mark.parametrize(
    "options", [{}, {"row_weights": "weight", "offset": "shift"}, {"tol": 1e-2}]
)
@pytest.mark.parametrize("case", CASES)
def test_separation_names_its_terms_and_gives_no_coefficients(case, options):
    family, outcome, right, guilty, innocent = CASES[case]
    rows, formula = ROWS.assign(y=outcome * 1), f"y ~ {right}"
    if case == "one row":
        rows["age"] = np.where(rows.index == 7, 99, rows.age.clip(upper=90))
    assert is_separated(formula, rows, family)
    result = attempt(rows, formula, family, peers=3, **options)
    assert_no_answer(result)
    assert [term for term in (*guilty, *innocent) if repr(term) in result.message] == guilty


def test_a_stray_code_in_the_heart_tables_is_a_level_without_counts(corpus):
    paths = sorted((corpus / "regression" / "heart").glob("*.csv"))
    rows = stacked([pd.read_csv(path, na_values="?") for path in paths])
    assert is_separated("ca ~ age + C(thal)", rows, "poisson")
    result = attempt(paths, "ca ~ age + C(thal)", "poisson", reference="thal=3")
    assert_no_answer(result)
    assert "the terms 'thal[0]' predict" in result.message


def test_owners_who_are_each_separated_have_an_optimum_together():
    tables = [t.assign(died=(t.age > 55 + 7 * n) * 1) for n, t in enumerate(admissions())]
    assert all(is_separated("died ~ age", table, "binomial") for table in tables)
    assert_like_pooled(solved(tables, "died ~ age", "binomial"), tables, "died ~ age", "binomial")


@pytest.mark.parametrize("count", [10, 100, 3000])
def test_one_swapped_pair_of_rows_gives_an_optimum(count):
    rows = pd.DataFrame({"x": np.arange(count) - count // 2}).assign(y=lambda t: (t.x >= 0) * 1)
    rows.loc[rows.x.isin([-1, 0]), "y"] = [1, 0]
    assert_at_the_optimum(attempt(rows, "y ~ x", "binomial", peers=3), "y ~ x", rows)


@pytest.mark.parametrize("overlap", [1e-2, 1e-4, 1e-6])
def test_the_narrowest_overlap_gives_an_optimum(overlap):
    rows = pd.DataFrame({"x": [-3, -2, -1, overlap, -overlap, 1, 2, 3], "y": [0] * 4 + [1] * 4})
    assert_at_the_optimum(attempt(rows, "y ~ x", "binomial", peers=2), "y ~ x", rows)


@pytest.mark.parametrize(("family", "ratio"), [("binomial", 1 / 19_999), ("poisson", 1 / 10_000)])
def test_one_event_in_a_large_level_is_enough(family, ratio):
    y = np.concatenate([np.arange(100) % 2, np.arange(20_000) == 0])
    result = solved(
        {"y": y, "arm": np.repeat(["a", "b"], [100, 20_000])}, "y ~ arm", family, peers=3
    )
    assert_close(result.ratio[1], ratio)


@pytest.mark.parametrize("far", [1e3, 1e6, 1e8])
def test_a_far_row_that_is_predicted_perfectly_changes_nothing(far):
    rows = pd.concat([ROWS, ROWS[:1].assign(age=far, died=1)])
    without = solved(ROWS, "died ~ age + ward", "binomial")
    result = solved(rows, "died ~ age + ward", "binomial", peers=3)
    assert_close([result.coef, result.stderr], [without.coef, without.stderr])


def test_a_constant_count_above_zero_has_an_optimum():
    result = solved(ROWS.assign(y=3), "y ~ age + ward", "poisson", peers=3)
    assert_close(result.coef, [np.log(3), 0, 0, 0], floor=1e-3)


def test_a_bound_on_the_coefficients_can_end_separation():
    rows = ROWS.assign(y=(ROWS.age < 60) * 1)
    result = solved(rows, "y ~ age", "binomial", nonnegative=True, peers=2)
    assert_close(result.ratio, [rows.y.sum() / (1 - rows.y).sum(), 1])
    assert_no_answer(attempt(rows, "I(1 - y) ~ age", "binomial", nonnegative=True, peers=2))


@pytest.mark.parametrize(
    "seed", [*range(30), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(30, 500))]
)
def test_small_tables_are_solved_unless_a_linear_program_finds_separation(seed):
    random = np.random.default_rng(seed)
    family, count = ("binomial", "poisson")[seed % 2], random.integers(10, 45)
    rows = pd.DataFrame(
        {
            "x": random.normal(size=count).round(random.choice([0, 3])),
            "z": random.integers(4, size=count),
            "g": random.permutation(np.resize(list("abc"), count)),
        }
    )
    eta = random.choice([0.5, 2]) * rows.x + 0.3 * rows.z - 1
    rows["y"] = random.poisson(np.exp(eta)) if seed % 2 else (random.random(count) < expit(eta)) * 1
    formula = "y ~ " + random.choice(["x + z", "x + g", "x*g", "z + x - 1", "x + I(x**2) + g"])
    result = attempt(rows, formula, family, peers=int(random.integers(1, 4)))
    if is_separated(formula, rows, family):
        assert_no_answer(result)
    else:
        assert_at_the_optimum(result, formula, rows)
