"""--min-level-rows holds for interactions, binomial outcomes, weights, offsets and groups."""

import numpy as np
import pytest

from rowmesh_peer.errors import InputError
from support.owners import Study, patients, refusal

TABLES = patients()
RULE = "its rule --min-level-rows 3 is not met"
AGE = {"outcome": "y", "predictors": ["age"]}
RATES = {"outcome": "visits", "predictors": ["age"], "family": "poisson"}
LOGISTIC = {"outcome": "died", "predictors": ["age"], "family": "binomial"}


def changed(change, rows, owners=(1,)):
    """The tables, with `change(table, rows)` at these owners."""
    return [change(t.copy(), rows) if n in owners else t for n, t in enumerate(TABLES)]


def first(mask, rows):
    return mask & (mask.cumsum() <= rows)


def few_women_in_ward_c(table, rows):
    women = (table.ward == "C") & (table.sex == "F")
    return table[~women | first(women, rows)]


def few_deaths_in_ward_c(table, rows):
    return table.assign(
        died=table.died.where(table.ward != "C", first(table.ward == "C", rows) * 1)
    )


def few_deaths(table, rows):
    return table.assign(died=(table.index < rows) * 1)


def few_deaths_in_words(table, rows):
    return table.assign(died=np.where(table.index < rows, "yes", "no"))


def few_of_three_levels(table, rows):
    cell = (table.ward == "C") & (table.sex == "F") & (table.grade == 0)
    return table[~cell | first(cell, rows)]


LEVELS = [
    (few_women_in_ward_c, {"formula": "y ~ sex*ward"}, "sex:ward"),
    (few_deaths_in_ward_c, {"formula": "y ~ died*ward"}, "died:ward"),
    (few_of_three_levels, {"formula": "y ~ sex:ward:C(grade)"}, "sex:ward:"),
    (few_deaths, LOGISTIC, "died"),
    (few_deaths_in_words, LOGISTIC, "died"),
]


def with_rare_level(change, rows, owners):
    tables = changed(change, rows, owners)
    if change is few_deaths_in_words:
        return [t.replace({"died": {0: "no", 1: "yes"}}).astype({"died": str}) for t in tables]
    return tables


@pytest.mark.parametrize(("change", "asked", "name"), LEVELS)
def test_a_rare_level_is_refused_until_it_has_enough_rows(change, asked, name):
    reason = refusal(with_rare_level(change, 2, [1]), asked, allowed=None)
    assert RULE in reason and name in reason
    assert Study(with_rare_level(change, 3, [1]), allowed=None).fit(**asked).coef.any()


@pytest.mark.parametrize(("change", "asked", "name"), LEVELS)
def test_pooled_levels_count_all_owners_rows(change, asked, name):
    rules = {"allowed": None, "pooled_levels": True}
    assert Study(with_rare_level(change, 2, [0, 1, 2]), **rules).fit(**asked).coef.any()
    tables = [*with_rare_level(change, 1, [0, 1])[:2], with_rare_level(change, 0, [2])[2]]
    with pytest.raises(InputError, match=f"{RULE} by all owners together: a level of '{name}"):
        Study(tables, **rules).fit(**asked)


def test_levels_that_are_crossed_only_in_a_slope_count_too():
    asked = {"formula": "y ~ age:sex:ward"}
    assert "a level of 'age:sex:ward'" in refusal(
        changed(few_women_in_ward_c, 2), asked, allowed=None
    )


def test_without_the_interaction_the_same_rows_are_fitted():
    study = Study(changed(few_women_in_ward_c, 1), allowed=None)
    assert len(study.fit(formula="y ~ sex + ward").terms) == 4


def few_doses_in_ward_c(table, rows):
    return table.assign(
        dose=table.dose.where((table.ward != "C") | first(table.ward == "C", rows), 2)
    )


def few_with_both(table, rows):
    odd = table.index % 2 > 0
    return table.assign(dose=table.dose * (odd | (table.index < 2 * rows)), age=table.age * ~odd)


def few_unusual(column):
    return lambda table, rows: table.assign(**{column: np.where(table.index < rows, 1.5, 1.0)})


def few_heavy(table, rows):
    return table.assign(weight=np.where(table.index < rows, 1e4, table.weight))


def few_heavy_in_ward_c(table, rows):
    light = (table.ward == "C") & ~first(table.ward == "C", rows)
    return table.assign(weight=table.weight * np.where(light, 1e-6, 1))


def few_large_doses(table, rows):
    return table.assign(dose=np.where(table.index < rows, 100, table.dose))


def few_share_a_doctor(table, rows):
    return table.assign(doctor=np.maximum(table.index, rows - 1))


def two_doctors(table, rows):
    return table.assign(doctor=(table.index < rows) * 1)


GROUPED, WEIGHTED = {"errors": "grouped", "groups": "doctor"}, {"row_weights": "weight"}


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(
    ("change", "asked", "what"),
    [
        (few_doses_in_ward_c, {"formula": "y ~ ward*dose"}, "all the others in a level"),
        (few_with_both, {"formula": "y ~ age*dose"}, "in 'age:dose' fewer rows differ"),
        (few_large_doses, {"formula": "y ~ I(dose**3)"}, "nearly all the variation of"),
        (few_unusual("weight"), AGE | WEIGHTED, "in 'weight' fewer rows differ"),
        (few_unusual("years"), AGE | {"offset": "years"}, "in 'years' fewer rows differ"),
        (few_unusual("years"), RATES | {"exposure": "years"}, "in 'years' fewer rows differ"),
        (few_heavy, AGE | WEIGHTED, "the weights in 'weight' rest on fewer rows"),
        (few_heavy_in_ward_c, {"formula": "y ~ ward"} | WEIGHTED, "in a level of 'ward'"),
    ],
)
def test_numbers_that_single_out_a_few_rows_are_refused(change, asked, what, pooled):
    rules = {"allowed": None, "pooled_levels": pooled}
    reason = refusal(changed(change, 2), asked, **rules)
    assert RULE in reason and what in reason
    assert Study(changed(change, 3), **rules).fit(**asked).rows == 540


def test_a_product_within_one_variable_is_held_to_the_same_rule():
    reason = refusal(changed(few_with_both, 2), {"formula": "y ~ I(age*dose)"}, allowed=None)
    assert RULE in reason


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(
    ("change", "what"),
    [(two_doctors, "too few other groups"), (few_share_a_doctor, "fewer rows share their group")],
)
def test_groups_that_single_out_a_few_rows_are_refused(change, what, pooled):
    rules = {"allowed": None, "pooled_levels": pooled}
    with pytest.raises(InputError, match=f"{RULE}.*{what}"):
        Study(changed(change, 2), **rules).fit(**AGE | GROUPED)
    assert Study(changed(change, 3), **rules).fit(**AGE | GROUPED).rows == 540


@pytest.mark.parametrize("asked", [AGE, {"columns": ["age"]}], ids=["fit", "describe"])
def test_a_subgroup_must_have_min_rows_or_none(asked):
    tables = [t.assign(place=t.index + 500 * (n == 2)) for n, t in enumerate(patients([60] * 4))]
    reason = refusal(tables, asked | {"where": "place < 9"}, allowed=None)
    assert "--min-rows 10" in reason and "widen the subgroup" in reason
    assert Study(tables, allowed=None).fit(**asked, where="place < 10").rows == 30
