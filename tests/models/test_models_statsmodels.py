"""Each family and each kind of standard error, against statsmodels on the pooled rows."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

import rowmesh
from rowmesh.job.study.fit_options import FitOptions
from rowmesh.job.study.tables import designs_of
from support.admissions import OUTCOMES, admissions, solved
from support.pooled_models import assert_close, assert_like_pooled, by_statsmodels, stacked

TABLES = admissions()
every_family = pytest.mark.parametrize("family", OUTCOMES)
every_error = pytest.mark.parametrize("errors", ["classical", "robust", "grouped"])


def errors_by(errors, groups="doctor"):
    return {"errors": errors} | ({"groups": groups} if errors == "grouped" else {})


def check(tables, right, family, **options):
    formula = f"{OUTCOMES[family]} ~ {right}"
    result = solved(tables, formula, family, **options)
    assert_like_pooled(result, tables, formula, family, **options)
    return result


@every_error
@pytest.mark.parametrize(
    ("folder", "family", "formula", "where"),
    [
        ("heart", "gaussian", "thalach ~ age + I(age**2) + sex*C(cp)", None),
        ("heart", "gaussian", "log(chol) ~ age + sex + C(restecg) - 1", "chol > 0"),
        ("heart", "binomial", "I(num > 0) ~ age + sex + C(cp) + thalach*exang + oldpeak", None),
        ("heart", "binomial", "exang ~ log(chol) + I(age**2) + C(cp)", "chol > 0 and age >= 50"),
        ("heart", "poisson", "num ~ age*sex + C(cp) + sqrt(thalach)", None),
        ("heart", "poisson", "ca ~ age + C(cp) + oldpeak", "sex == 1 or age > 55"),
        ("penguins", "gaussian", "body_mass_g ~ species*sex + log(flipper_length_mm)", None),
        ("penguins", "gaussian", "bill_depth_mm ~ species/bill_length_mm", "sex == 'female'"),
        ("penguins", "binomial", "sex ~ species + bill_depth_mm + body_mass_g + C(year)", None),
        ("penguins", "binomial", "sex ~ bill_length_mm*species", "species != 'Gentoo'"),
        ("penguins", "poisson", "body_mass_g ~ species*sex + bill_length_mm", None),
        ("penguins", "poisson", "flipper_length_mm ~ island + log(body_mass_g)", "year > 2007"),
    ],
)
def test_public_tables(corpus, folder, family, formula, where, errors):
    paths = sorted((corpus / "regression" / folder).glob("*.csv"))
    groups = "age" if folder == "heart" else "flipper_length_mm"
    options = {"where": where, **errors_by(errors, groups)}
    tables = [pd.read_csv(path, na_values="?") for path in paths]
    assert_like_pooled(
        solved(paths, formula, family, **options), tables, formula, family, **options
    )


@every_family
@every_error
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("age + I(age**2) + log(bmi) + sex*ward", {}),
        ("age + C(grade)", {"where": "age >= 55 and sex == 'F'"}),
        ("age + ward", {"offset": "shift"}),
        ("age*sex + ward", {"row_weights": "weight"}),
        ("age + ward - 1", {}),
        ("age + bmi - 1", {"offset": "shift", "row_weights": "weight", "where": "ward != 'C'"}),
        ("1", {"offset": "shift"}),
    ],
)
def test_generated_tables(family, errors, right, options):
    check(TABLES, right, family, **options, **errors_by(errors))


@every_error
@pytest.mark.parametrize("beside", [{}, {"offset": "shift", "row_weights": "weight"}])
def test_an_exposure(errors, beside):
    check(TABLES, "age + ward", "poisson", exposure="years", **beside, **errors_by(errors))


@every_family
@every_error
@pytest.mark.usefixtures("from_summaries")
def test_peers_that_answer_from_summaries_as_owners_do(family, errors):
    options = {"offset": "shift", "row_weights": "weight", **errors_by(errors)}
    check(TABLES, "age + I(age**2) + sex*ward", family, **options)


def test_peers_in_processes_of_their_own():
    formula, options = "visits ~ log(bmi) + sex*ward", {"exposure": "years", "where": "age > 50"}
    options |= {"row_weights": "weight", **errors_by("grouped")}
    result = rowmesh.fit(TABLES, formula=formula, family="poisson", **options)
    assert_like_pooled(result, TABLES, formula, "poisson", **options)


@every_family
def test_an_outcome_and_predictors_in_place_of_a_formula(family):
    columns = {"outcome": OUTCOMES[family], "predictors": ["age", "ward", "grade"]}
    result = solved(TABLES, None, family, **columns, categorical=["grade"], errors="robust")
    formula = f"{OUTCOMES[family]} ~ age + ward + C(grade)"
    assert_like_pooled(result, TABLES, formula, family, errors="robust")


@pytest.mark.parametrize("model", [{"outcome": "visits"}, {"formula": "visits ~ ."}])
def test_all_other_columns_are_not_those_that_have_another_use(model):
    options = {"offset": "shift", "exposure": "years", "row_weights": "weight"}
    options |= errors_by("grouped")
    tables = [t[["visits", "age", "shift", "years", "weight", "doctor", "sex"]] for t in TABLES]
    result = solved(tables, family="poisson", **model, **options)
    assert_like_pooled(result, tables, "visits ~ age + sex", "poisson", **options)


@every_family
def test_a_row_that_lacks_its_offset_weight_or_group_is_left_out(family):
    tables = admissions()
    for row, name in enumerate(["shift", "weight", "doctor", "age", "ward", OUTCOMES[family]]):
        tables[row % 3][name] = tables[row % 3][name].mask(lambda c, row=row: c.index == row)
    options = {"offset": "shift", "row_weights": "weight", **errors_by("grouped")}
    assert check(tables, "age + ward", family, **options).dropped == 6


@every_family
@every_error
def test_wald_tests_are_for_the_effects_with_several_terms(family, errors):
    formula, options = f"{OUTCOMES[family]} ~ age + sex*ward + C(grade)", errors_by(errors)
    result = solved(TABLES, formula, family, **options)
    expected = by_statsmodels(TABLES, formula, family, **options)
    effects = [re.sub(r"\[.*?\]|C\(|\)", "", term) for term in expected.params.index]
    assert {test.effect for test in result.wald} == {"ward", "grade", "sex:ward"}
    for test in result.wald:
        row = expected.wald_test(np.eye(len(effects))[np.equal(effects, test.effect)], scalar=True)
        assert (test.df, test.distribution) == (2, "F" if expected.use_t else "chi2")
        assert_close([test.statistic, test.p], [row.statistic, row.pvalue], test.effect)


def test_a_wald_test_of_more_terms_than_the_groups_can_bear_has_no_statistic():
    """The scores of two groups span one direction, and the wards have two terms."""
    result = solved(stacked(TABLES), "died ~ ward", "binomial", errors="grouped", groups="sex")
    (test,) = result.wald
    assert np.isnan([test.statistic, test.p]).all()
    assert "only 2 groups" in result.message


@every_family
@pytest.mark.parametrize("peers", [1, 2, 5, 14])
def test_a_table_that_is_split_keeps_its_groups_together(family, peers):
    """The rows of each of the 12 doctors are scattered over the table."""
    table, formula = stacked(TABLES), f"{OUTCOMES[family]} ~ age + ward"
    result = solved(table, formula, family, peers=peers, **errors_by("grouped"))
    assert_like_pooled(result, [table], formula, family, **errors_by("grouped"))
    assert (result.groups, len(result.peers)) == (12, peers)


def test_equal_names_of_groups_in_two_tables_are_two_groups():
    tables = [table.assign(doctor="Dr " + table.doctor.astype(str)) for table in TABLES]
    assert check(tables, "age", "binomial", **errors_by("grouped")).groups == 36


@every_family
def test_an_owner_with_no_row_in_the_subgroup(family):
    tables = [TABLES[0].assign(sex="M"), *TABLES[1:]]
    result = check(tables, "age + ward", family, where="sex == 'F'", **errors_by("grouped"))
    assert (result.peers[0].rows, result.groups) == (0, 24)
    assert "No rows of table 1 are used" in result.message


@pytest.mark.parametrize(
    ("family", "errors", "options"),
    [
        ("binomial", "grouped", {"row_weights": "weight"}),
        pytest.param("poisson", "robust", {"exposure": "years"}, marks=pytest.mark.slow),
        pytest.param("poisson", "classical", {"offset": "shift"}, marks=pytest.mark.slow),
        pytest.param("gaussian", "grouped", {"row_weights": "weight"}, marks=pytest.mark.slow),
    ],
)
def test_a_design_with_many_levels_which_one_owner_holds_sparse(family, errors, options):
    tables = admissions((22_000, 900))
    for table in tables:
        table["town"] = [f"t{row % 97:02}" for row in table.index]
    options = options | errors_by(errors, "bmi")
    parsed = FitOptions.parse({"formula": f"{OUTCOMES[family]} ~ age + town"})
    blocks = designs_of(tables, parsed, parsed.reading).blocks.values()
    assert [sparse.issparse(block.matrix) for block in blocks] == [True, False]
    check(tables, "age + town", family, **options)


def test_a_table_of_two_by_two_worked_out_by_hand():
    """30 of 40 treated and 20 of 60 others recover: odds of 3 and 1/2, risks of 3/4 and 1/3."""
    counts = [30, 10, 20, 40]
    table = {"treated": np.repeat([1, 1, 0, 0], counts), "well": np.repeat([1, 0, 1, 0], counts)}
    odds = solved(table, "well ~ treated", "binomial", peers=3)
    assert_close(odds.ratio, [1 / 2, 6])
    assert_close(odds.stderr**2, [1 / 20 + 1 / 40, 1 / 30 + 1 / 10 + 1 / 20 + 1 / 40])
    risks = solved(table, "well ~ treated", "poisson", errors="robust", peers=3)
    assert_close(risks.ratio, [1 / 3, 9 / 4])
    assert_close(risks.stderr[1] ** 2, 1 / 30 - 1 / 40 + 1 / 20 - 1 / 60)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_weighted_row_has_the_robust_error_of_a_group_of_its_copies(family):
    """statsmodels warns about robust errors with weights, so this judges them without weights."""
    rows, formula = stacked(TABLES).reset_index(), f"{OUTCOMES[family]} ~ ward + age"
    copies = rows.loc[rows.index.repeat(rows.grade)]
    expected = by_statsmodels([copies], formula, family, errors="grouped", groups="index")
    correction = len(rows) / (len(rows) - 1) * (len(copies) - 1) / (len(copies) - 4)
    result = solved(TABLES, formula, family, row_weights="grade", errors="robust")
    assert_close(result.coef, expected.params)
    assert_close(result.stderr, expected.bse / np.sqrt(correction))


@pytest.mark.parametrize("errors", ["classical", "robust"])
def test_a_saturated_poisson_model_of_a_contingency_table(errors):
    table = {"n": [30, 10, 20, 40], "a": list("yynn"), "b": list("ynyn")}
    result = solved(table, "n ~ a*b", "poisson", errors=errors, peers=2)
    assert_close(result.ratio, [40, 1 / 4, 1 / 2, 6])
    assert result.deviance == pytest.approx(0, abs=1e-12)
    if errors == "robust":
        assert result.stderr is None and "too few rows" in result.message
    else:
        assert_close(result.stderr[-1] ** 2, sum(1 / n for n in table["n"]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(300))
def test_random_models_with_skewed_columns_and_rare_or_huge_outcomes(seed):
    random = np.random.default_rng(seed)
    family = str(random.choice(list(OUTCOMES)))
    tables = admissions(random.integers(500, 900, random.integers(1, 5)), seed)
    unit, tail, level = 10 ** random.uniform(-3, 3), random.uniform(0.3, 2), random.uniform(-2, 2)
    size, spread = 10 ** random.uniform(0, 5), random.choice([0.1, 1, 2])
    for table in tables:
        table["dose"] = unit * random.lognormal(0, tail, len(table))
        table["weight"] = random.lognormal(0, spread, len(table))
        eta = level + 0.8 * np.log(table.dose / unit) + table["shift"]
        table["died"] = (random.random(len(table)) < expit(eta)).astype(int)
        table["visits"] = random.poisson(size * table.years * np.exp(eta))
    options = errors_by(str(random.choice(["classical", "robust", "grouped"])))
    beside = {"offset": "shift", "row_weights": "weight", "where": "age > 45 or sex == 'F'"}
    beside |= {"exposure": "years"} if family == "poisson" else {}
    options |= {name: value for name, value in beside.items() if random.random() < 0.5}
    right = random.choice(["log(dose) + sex*ward", "sqrt(dose) + ward - 1", "log(dose)*sex + age"])
    check(tables, right, family, **options)
