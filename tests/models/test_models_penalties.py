"""Penalised logistic and Poisson models, against scikit-learn and the conditions for an optimum."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit, logit
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor

import rowmesh
from support.admissions import OUTCOMES, admissions, attempt, solved
from support.pooled_models import assert_close, design_of, places_among, stacked

TABLES = admissions()
ROWS = stacked(TABLES)
# These terms are of like size, so that scikit-learn's methods of first order converge.
RIGHT = "I((age - 62) / 12) + I((bmi - 26) / 4) + shift + sex*ward"
MEANS = {"binomial": expit, "poisson": np.exp}
both_families = pytest.mark.parametrize("family", MEANS)


def matrices(result, formula, rows=ROWS):
    y, x = design_of(formula, rows)
    return x.to_numpy()[:, places_among(result.terms, x.columns)], y.to_numpy()


def assert_optimal(result, formula, rows, options):
    """The gradient of the mean loss is balanced by a subgradient of glmnet's penalty."""
    x, y = matrices(result, formula, rows)
    weights = rows.weight.to_numpy() if "row_weights" in options else np.ones(len(y))
    weights = weights / weights.sum()
    eta = x @ result.coef + (rows["shift"] if "offset" in options else 0)
    eta += np.log(rows.years) if "exposure" in options else 0
    pull = (weights * (y - MEANS[result.family](np.asarray(eta)))) @ x
    is_slope = np.array(result.terms) != "intercept"
    deviation = np.sqrt(weights @ (x - weights @ x) ** 2)
    spread = is_slope * (deviation if options.get("standardize") else 1.0)
    alpha, ratio = options.get("alpha", 0), options.get("l1_ratio", 1)
    pull -= alpha * (1 - ratio) * spread**2 * result.coef
    limit, bounded = alpha * ratio * spread, is_slope & options.get("nonnegative", False)
    assert (result.coef[bounded] >= 0).all()
    excess = np.maximum(np.where(bounded, pull, np.abs(pull)) - limit, 0)
    unmet = np.where(result.coef == 0, excess, np.abs(pull - limit * np.sign(result.coef)))
    assert (unmet <= 1e-8 * np.sqrt(weights @ x**2 * (weights @ y**2))).all(), unmet


@pytest.mark.parametrize("row_weights", [None, "weight"])
@pytest.mark.parametrize(("alpha", "ratio"), [(0.02, 1), (0.002, 1), (0.05, 0), (0.03, 0.4)])
def test_logistic_models_are_those_of_scikit_learn(alpha, ratio, row_weights):
    formula = f"died ~ {RIGHT}"
    result = solved(
        TABLES, formula, "binomial", alpha=alpha, l1_ratio=ratio, row_weights=row_weights
    )
    x, y = matrices(result, formula)
    weights = (ROWS.weight / ROWS.weight.max()).to_numpy() if row_weights else np.ones(len(y))
    how = {"solver": "saga", "tol": 1e-13, "max_iter": 100_000, "random_state": 0}
    rival = LogisticRegression(C=1 / (alpha * weights.sum()), l1_ratio=ratio, **how)
    rival.fit(x[:, 1:], y, sample_weight=weights)
    assert_close(result.coef, [*rival.intercept_, *rival.coef_[0]], floor=1.0)
    assert list(result.coef[1:] == 0) == list(rival.coef_[0] == 0)
    chances = rival.predict_proba(x[:, 1:])[np.arange(len(y)), y.astype(int)]
    assert_close(
        result.deviance, -2 * np.sum((ROWS.weight if row_weights else 1) * np.log(chances))
    )


@pytest.mark.parametrize("alpha", [0.001, 0.3])
@pytest.mark.parametrize("row_weights", [None, "weight"])
def test_a_poisson_ridge_is_that_of_scikit_learn(alpha, row_weights):
    formula = "visits ~ age + bmi + sex*ward"
    result = solved(TABLES, formula, "poisson", alpha=alpha, l1_ratio=0, row_weights=row_weights)
    x, y = matrices(result, formula)
    rival = PoissonRegressor(alpha=alpha, solver="newton-cholesky", tol=1e-12)
    rival.fit(x[:, 1:], y, sample_weight=ROWS.weight if row_weights else None)
    assert_close(result.coef, [rival.intercept_, *rival.coef_], floor=0.01)


def test_a_weighted_linear_elastic_net_with_an_offset_is_that_of_scikit_learn():
    formula, penalty = f"stay ~ {RIGHT}", {"alpha": 0.2, "l1_ratio": 0.7}
    result = solved(TABLES, formula, row_weights="weight", offset="years", **penalty)
    x, y = matrices(result, formula)
    rival = ElasticNet(**penalty, tol=1e-14).fit(x[:, 1:], y - ROWS.years, ROWS.weight)
    assert_close(result.coef, [rival.intercept_, *rival.coef_], floor=0.01)


@both_families
@pytest.mark.parametrize("end", ["", " - 1"])
@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.02},
        {"alpha": 0.02, "standardize": True},
        {"alpha": 0.5, "l1_ratio": 0, "standardize": True},
        {"alpha": 0.04, "l1_ratio": 0.5, "standardize": True, "row_weights": "weight"},
        {"alpha": 0.01, "l1_ratio": 0.5, "offset": "shift"},
        {"alpha": 0.01, "nonnegative": True, "row_weights": "weight"},
        {"alpha": 0.1, "l1_ratio": 0, "nonnegative": True},
        {"nonnegative": True},
    ],
    ids=str,
)
def test_the_conditions_for_an_optimum_hold(family, end, options):
    formula = f"{OUTCOMES[family]} ~ age + I(age**2) + log(bmi) + sex*ward{end}"
    options = options | ({"exposure": "years"} if family == "poisson" else {})
    result = solved(TABLES, formula, family, **options)
    assert_optimal(result, formula, ROWS, options)
    assert (result.stderr, result.p, result.covariance, result.wald) == (None, None, None, [])


def test_a_nonnegative_logistic_model_is_that_of_a_bounded_search():
    formula = f"died ~ {RIGHT}"
    result = solved(TABLES, formula, "binomial", nonnegative=True)
    x, y = matrices(result, formula)
    rival = optimize.minimize(
        lambda b: (np.logaddexp(0, x @ b).sum() - y @ x @ b, (expit(x @ b) - y) @ x),
        np.zeros(x.shape[1]),
        jac=True,
        bounds=[(None, None)] + [(0, None)] * (x.shape[1] - 1),
        options={"ftol": 0, "gtol": 1e-10},
    )
    assert_close(result.deviance, 2 * rival.fun)
    assert list(result.coef == 0) == list(rival.x == 0) and (rival.x == 0).any()


@pytest.mark.parametrize(("family", "link"), [("binomial", logit), ("poisson", np.log)])
def test_the_first_slope_enters_at_the_alpha_that_glmnet_starts_from(family, link):
    formula = f"{OUTCOMES[family]} ~ age + shift + sex*ward"
    y, x = design_of(formula, ROWS)
    largest = ((y - y.mean()) @ x).abs().max() / len(y)
    above = solved(TABLES, formula, family, alpha=largest * 1.0001)
    assert not above.coef[1:].any()
    assert_close(above.coef[0], link(y.mean()))
    assert np.count_nonzero(solved(TABLES, formula, family, alpha=largest * 0.9999).coef[1:]) == 1


@pytest.mark.parametrize("ratio", [0, 0.5, 1])
@pytest.mark.parametrize("alpha", [0.1, 1e-3, 1e-6])
def test_a_penalty_gives_separated_rows_an_optimum(alpha, ratio):
    rows, options = ROWS.assign(died=(ROWS.age > 60) * 1), {"alpha": alpha, "l1_ratio": ratio}
    result = solved(rows, "died ~ age + ward", "binomial", peers=3, **options)
    assert_optimal(result, "died ~ age + ward", rows, options)


@both_families
@pytest.mark.parametrize("ratio", [0, 0.5, 1])
def test_more_terms_than_rows_of_which_two_are_equal(family, ratio):
    columns = np.random.default_rng(1).normal(size=(30, 50))
    rows = pd.DataFrame(columns).add_prefix("x").assign(x1=columns[:, 0], y=ROWS[OUTCOMES[family]])
    formula, options = "y ~ " + "+".join(rows.columns[:-1]), {"alpha": 0.03, "l1_ratio": ratio}
    assert_optimal(solved(rows, formula, family, peers=3, **options), formula, rows, options)


@both_families
def test_no_penalty_mends_an_outcome_that_is_always_zero(family):
    """The intercept is not penalised, so it has no finite optimum."""
    result = attempt(ROWS.assign(y=0), "y ~ age", family, alpha=0.1, peers=2)
    assert (result.status, result.coef) == ("not_converged", None)


@both_families
def test_cross_validation_is_refused(family):
    with pytest.raises(rowmesh.InputError, match="cv is for linear models only: give alpha"):
        attempt(TABLES, "died ~ age", family, cv=5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200))
def test_random_penalties(seed):
    random = np.random.default_rng(seed)
    family, rows = str(random.choice(list(MEANS))), admissions([random.integers(40, 400)], seed)[0]
    rows["bmi"] *= 10 ** random.uniform(-4, 4)
    options = {"alpha": 10 ** random.uniform(-6, 0), "l1_ratio": random.choice([0, 0.3, 1, 1])}
    extras = {"standardize": True, "nonnegative": True, "row_weights": "weight", "offset": "shift"}
    options |= {name: value for name, value in extras.items() if random.random() < 0.4}
    right = random.choice(["age + I(age**2) + bmi*ward", "C(doctor) + bmi - 1", "sex*ward*age"])
    formula = f"{OUTCOMES[family]} ~ {right}"
    assert_optimal(solved(rows, formula, family, peers=3, **options), formula, rows, options)
