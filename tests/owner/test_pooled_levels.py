"""The flag --pooled-levels: the rule for levels counts the rows of all owners together."""

import numpy as np
import pytest

from rowmesh_peer.errors import InputError
from support.clinics import assert_like_statsmodels, clinics, pooled
from support.owners import Study

RARE = {
    "a category": ("A", "rare"),
    "zeros and ones": (0, 1),
    "mostly ones": (1, 0),
    "a dose": (0, 7.5),
}


def with_rare(counts, usual, rare):
    """The clinics, with a column x that has so many rare values at each."""
    return [
        table.assign(x=[rare] * count + [usual] * (len(table) - count))
        for table, count in zip(clinics(), counts, strict=True)
    ]


@pytest.mark.parametrize("values", RARE.values(), ids=RARE)
def test_a_level_that_is_rare_at_each_owner_may_be_common_enough_in_all(values):
    tables = with_rare((1, 1, 1), *values)
    with pytest.raises(InputError, match=r"--min-level-rows 3 is not met.*--pooled-levels"):
        Study(tables).fit(predictors=["age", "x"])
    result = Study(tables, pooled_levels=True).fit(predictors=["age", "x"])
    assert_like_statsmodels(result.to_dict(), *pooled(tables, "y", ["age", "x"]))


@pytest.mark.parametrize("values", RARE.values(), ids=RARE)
def test_a_level_that_is_rare_in_all_is_refused_by_an_owner_that_has_it(values):
    study = Study(with_rare((0, 2, 0), *values), pooled_levels=True)
    with pytest.raises(
        InputError, match=r"p1 refused .* 3 is not met by all owners .*'x'"
    ) as error:
        study.fit(predictors=["age", "x"])
    assert "'rare'" not in str(error.value) and "7.5" not in str(error.value)


def test_the_outcome_falls_under_the_rule_too():
    with pytest.raises(InputError, match="all owners together: a level of 'x'"):
        Study(with_rare((0, 1, 1), 0, 1), pooled_levels=True).fit(outcome="x")


def test_each_owner_chooses_for_itself():
    tables = with_rare((0, 1, 5), "A", "rare")
    study = Study(tables)
    study.restart(1, tables[1], pooled_levels=True)
    assert "x[rare]" in study.fit().terms
    study.restart(1, tables[1], pooled_levels=True, min_level_rows=7)
    with pytest.raises(InputError, match="--min-level-rows 7 is not met by all"):
        study.fit()
    study.restart(1, tables[1], pooled_levels=True)
    study.restart(2, with_rare((0, 0, 2), "A", "rare")[2])
    with pytest.raises(InputError, match="--min-level-rows 3 is not met: a level of 'x'"):
        study.fit()


@pytest.mark.parametrize(
    "values",
    [np.arange(200) / 7, np.arange(200) % 25 + np.eye(200)[0] / 2],
    ids=["all differ", "many repeat"],
)
def test_pooling_does_not_let_an_analyst_list_an_owner_s_measurements(values):
    study = Study([table.assign(x=values) for table in clinics((200,) * 3)], pooled_levels=True)
    with pytest.raises(InputError, match="'x' has rare levels, and too many to name"):
        study.job(predictors=["x"], categorical=["x"])


def test_levels_are_counted_in_a_sparse_design_too():
    size, random = 12_000, np.random.default_rng(0)
    tables = clinics((size, size, size))
    for number, table in enumerate(tables):
        table["ward"] = [f"w{code}" for code in random.integers(0, 200, size)]
        table["x"] = np.eye(1, size, 5)[0] * 2.5 * (number > 0)
    study = Study(tables, pooled_levels=True)
    assert not isinstance(study.start(study.job())[0][0][0], np.ndarray)
    with pytest.raises(InputError, match="in 'x' fewer rows differ"):
        study.fit()
    tables[0].loc[:1, "ward"] = "w0a"
    study.restart(0, tables[0])
    with pytest.raises(InputError, match="a level of 'ward' has fewer rows"):
        study.fit(predictors=["ward"])
    tables[1].loc[0, "ward"] = "w0a"
    study.restart(1, tables[1])
    assert study.fit(predictors=["ward"]).rank == 201
