"""--min-difference with subgroups, formulas and a cohort's table, and what it still allows."""

import numpy as np
import pandas as pd
import pytest

from rowmesh_peer.errors import InputError
from rowmesh_peer.owner.table.rules import ALLOWANCES
from support.owners import Study, patients, plan_of, unchecked_job

RULE = "its rule --min-difference 5 is not met"
RULES = {"allowed": frozenset(ALLOWANCES), "min_difference": 5}
DOSE = {"outcome": "y", "predictors": ["dose"]}


def aged_65(rows):
    """Tables in which so many patients, of one owner, are 65 but not yet 66."""
    tables = [t.assign(age=t.age.mask(t.age.between(65, 66), 67)) for t in patients()]
    tables[1].loc[: rows - 1, "age"] = 65.5
    return tables


def lacking(column, rows):
    tables = patients()
    tables[1][column] = tables[1][column].mask(np.isin(tables[1].index, rows))
    return tables


def from_age(age):
    return [
        DOSE | {"where": f"age >= {age}"},
        DOSE | {"where": f"not age < {age}"},
        {"formula": f"y ~ I(age >= {age})"},
        {"formula": f"y ~ I(dose * (age >= {age}))"},
        {"columns": ["y"], "where": f"age >= {age}"},
    ]


@pytest.mark.parametrize("second", from_age(66), ids=str)
@pytest.mark.parametrize("first", from_age(65), ids=str)
def test_two_thresholds_may_not_differ_by_one_patient(first, second):
    study = Study(tables := aged_65(1), **RULES)
    study.fit(**first)
    study.restart(1, tables[1][::-1])
    with pytest.raises(InputError, match=RULE):
        study.job(**second)
    with pytest.raises(InputError, match=RULE):
        study.start(unchecked_job(tables, **second))
    study.fit(**first)


def test_without_the_rule_they_give_that_patient_away():
    study = Study(tables := aged_65(1), allowed=None)
    wide, narrow = (study.describe(**from_age(age)[-1]).cells[1] for age in (65, 66))
    assert wide.count * wide.mean - narrow.count * narrow.mean == pytest.approx(tables[1].y[0])


def test_they_may_differ_by_as_many_as_the_rule_asks():
    study = Study(aged_65(5), **RULES)
    wide, narrow = (study.fit(**from_age(age)[0]).rows for age in (65, 66))
    assert wide - narrow == 5


def test_a_subgroup_that_another_owner_refuses_rules_out_no_later_one():
    tables = aged_65(1)
    tables[2]["age"] = np.where(tables[2].index < 2, 70, 50)
    study = Study(tables, **RULES)
    with pytest.raises(InputError, match="--min-rows 10 is not met"):
        study.fit(**from_age(65)[0])
    study.restart(2, aged_65(1)[2])
    assert study.fit(**from_age(66)[0]).rows == sum((t.age >= 66).sum() for t in aged_65(1))


def test_a_subgroup_may_not_leave_out_one_patient_of_the_whole():
    study = Study(aged_65(1), **RULES)
    study.fit(**DOSE)
    with pytest.raises(InputError, match=RULE):
        study.job(**DOSE, where="age != 65.5")


def test_two_subgroups_that_miss_one_patient_rule_out_the_whole():
    study = Study(aged_65(1), **RULES)
    assert sum(study.fit(**DOSE, where=where).rows for where in ("age < 65", "age >= 66")) == 539
    with pytest.raises(InputError, match=RULE):
        study.job(**DOSE)


def test_a_plan_does_not_lift_the_rule(tmp_path):
    first, second = from_age(65)[0], from_age(66)[0]
    study = Study(aged_65(1), plan_of(tmp_path / "plan.toml", first, second), min_difference=5)
    study.fit(**first)
    with pytest.raises(InputError, match=RULE):
        study.fit(**second)


def test_an_owner_learns_at_start_which_entries_of_its_plan_clash(tmp_path):
    plan = plan_of(tmp_path / "plan.toml", DOSE, from_age(65)[0], from_age(66)[0])
    study = Study(aged_65(1), plan, min_difference=5)
    clashes = [list(owner.data.offer.rehearse()) for owner in study.owners]
    assert list(map(len, clashes)) == [0, 1, 0]
    assert clashes[1][0].startswith(f"model 3 of the plan would be refused: {RULE}")
    assert not study.memories and study.fit(**from_age(66)[0]).rows


def test_a_subgroup_counts_the_rows_that_it_leaves_out():
    result = Study(lacking("dose", [0]), **RULES).fit(**DOSE, where="age > 0")
    assert (result.rows, result.dropped) == (539, 1)


def rows_in(table, cells):
    """So many rows of each pair of a sex and a ward."""
    pairs = table.sex + table.ward
    return [row for pair, count in cells.items() for row in table.index[pairs == pair][:count]]


@pytest.mark.parametrize(("lone", "refused"), [(1, True), (2, False)])
def test_two_fits_may_not_differ_by_one_patient_in_a_combination_of_levels(lone, refused):
    rows = rows_in(patients()[1], {"FA": lone, "FB": 3, "MA": 3, "MB": 3})
    study = Study(lacking("dose", rows), **RULES)
    study.fit(formula="y ~ sex*ward")
    if refused:
        with pytest.raises(InputError, match=f"{RULE}: with some values of 'sex', 'ward'"):
            study.fit(formula="y ~ sex*ward + dose")
    else:
        study.fit(formula="y ~ sex*ward + dose")


def test_two_tables_may_not_differ_by_one_patient_in_a_group():
    rows = rows_in(patients()[1], {"FA": 1, "FB": 3, "MB": 3})
    study = Study(lacking("dose", rows), **RULES)
    study.describe(columns=["y"], by="ward")
    with pytest.raises(InputError, match=f"{RULE}: with some value of 'ward'"):
        study.describe(columns=["y"], by="ward", complete_on=["dose"])


def test_a_table_whose_gaps_would_rule_out_every_later_fit_is_refused_at_once():
    rows = rows_in(patients()[1], {"FA": 1, "FB": 3, "MB": 3})
    study, asked = Study(lacking("dose", rows), **RULES), {"columns": ["y", "dose"], "by": "ward"}
    with pytest.raises(InputError, match=f"{RULE}: too few rows lack 'dose'"):
        study.describe(**asked)
    assert study.describe(**asked, complete_on=["dose"]).rows == 533
    assert study.fit(formula="y ~ ward + dose").rows == 533


def test_a_column_with_a_few_gaps_is_described_only_on_complete_rows():
    study = Study(lacking("dose", [0, 1]), **RULES)
    with pytest.raises(InputError, match=f"{RULE}: too few rows lack 'dose'.*--complete-on"):
        study.describe(columns=["y", "dose"])
    assert study.describe(columns=["y", "dose"], complete_on=["dose"]).rows == 538
    with pytest.raises(InputError, match=RULE):
        study.describe(columns=["y"])


def test_two_columns_gaps_may_not_differ_by_one_row():
    tables = lacking("dose", range(12))
    tables[1].loc[:12, "age"] = np.nan
    study = Study(tables, **RULES)
    study.describe(columns=["y", "dose"])
    with pytest.raises(InputError, match=f"{RULE}: too few rows lack 'age'"):
        study.describe(columns=["age"])
    with pytest.raises(InputError, match=RULE):
        study.fit(predictors=["age"])


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s > 1)) for s in range(20)]
)
def test_an_ordinary_study_is_not_refused(seed):
    draw = np.random.default_rng(seed)
    tables = [t.assign(dose=t.dose.mask(draw.random(len(t)) < 0.03)) for t in patients(seed=seed)]
    study, table = Study(tables, **RULES), pd.concat(tables).dropna()
    same = {"complete_on": ["dose"]}
    assert study.describe(columns=["age", "dose", "sex", "ward"], by="died", **same).cells
    for right in ("sex", "sex + age", "age + I(age**2) + log(dose) + sex*ward"):
        result = study.fit(formula=f"died ~ {right}", family="binomial", errors="robust", **same)
        assert result.rows == len(table)
    for where in ("age >= 60", "age < 60", "sex == 'F'"):
        result = study.fit(formula="died ~ age + ward", family="binomial", where=where, **same)
        assert result.rows == len(table.query(where))
    rates = {"family": "poisson", "exposure": "years", "errors": "grouped", "groups": "doctor"}
    assert study.fit(formula="visits ~ age + ward", **rates, **same).groups == 45


def test_a_study_of_the_heart_tables_is_not_refused(corpus):
    paths = sorted((corpus / "regression" / "heart").glob("*.csv"))
    used = ["age", "sex", "thalach", "exang", "oldpeak"]
    table = pd.concat(pd.read_csv(path, na_values="?") for path in paths).dropna(subset=used)
    study, same = Study(paths, **RULES, pooled_levels=True), {"complete_on": used}
    assert study.describe(columns=[*used, "num"], categorical=["num"], **same).rows == len(table)
    for count in range(1, len(used) + 1):
        model = {"formula": f"I(num > 0) ~ {' + '.join(used[:count])}", "family": "binomial"}
        assert study.fit(**model, **same).rows == len(table)
    # Just four Swiss patients of 55 or more are healthy, and the outcome would set them apart.
    with pytest.raises(InputError, match=f"{RULE}: the formula's 'num > 0'"):
        study.fit(**model, **same, where="age >= 55")
    assert study.fit(**model, **same, where="sex == 1").rows == table.sex.sum()
