"""The rule --min-difference: which fits and folds may follow which."""

import contextlib
import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest

import rowmesh
from rowmesh_peer.errors import InputError
from rowmesh_peer.owner.state import memory
from support.clinics import assert_like_statsmodels, clinics, fit, pooled
from support.differences import NEW, RULE, answer, clinics_with_bmi, patients, refused
from support.owners import Study


@pytest.fixture
def tables():
    return clinics_with_bmi()


def test_the_refusal_names_the_column_and_its_remedy_works(tables):
    tables[1].loc[:1, "bmi"] = np.nan
    study = Study(tables, min_difference=5)
    study.fit(predictors=["age", "bmi"])
    refused(study, "for lack of 'bmi'; give --complete-on", predictors=["age"])
    result = study.fit(predictors=["age"], complete_on=["bmi"])
    complete = [table.dropna() for table in tables]
    assert_like_statsmodels(result.to_dict(), *pooled(complete, "y", ["age"]))
    assert result.dropped == 2


@pytest.mark.parametrize(("lacking", "allowed"), [(4, False), (5, True), (50, True), (51, False)])
def test_both_sides_of_a_division_need_enough_rows(tables, lacking, allowed):
    tables[1].loc[: lacking - 1, "bmi"] = np.nan
    study = Study(tables, min_difference=5, min_rows=1, min_level_rows=1)
    study.fit(predictors=["age"])
    if allowed:
        assert study.fit(predictors=["bmi"]).dropped == lacking
    else:
        refused(study, "lack 'bmi'", predictors=["bmi"])


def test_three_fits_that_are_safe_in_pairs_are_refused_together(tables):
    tables[1].loc[:9, "bmi"] = tables[1].loc[9:19, "dose"] = np.nan
    for second, third in itertools.permutations(["bmi", "dose"]):
        study = Study(tables, min_difference=5)
        study.fit(predictors=["age"])
        study.fit(predictors=[second])
        refused(study, "lack '(bmi|dose)'", predictors=[third])


@pytest.mark.parametrize(
    ("common", "rare", "options"),
    [("A", "B", {}), ("B", "A", {}), (1, 2, {}), (3, 7, {"categorical": ["kind"]}), (1, None, {})],
    ids=["a level", "the reference level", "two numbers", "codes", "numbers that are mostly 1"],
)
@pytest.mark.parametrize("cases", [0, 1, 2])
def test_new_rows_may_not_hold_just_one_of_a_level(tables, common, rare, options, cases):
    for table in tables:
        table["kind"] = np.where(table.index % 3, common, rare or table.dose)
    study = Study(tables, min_difference=5)
    study.fit(predictors=["kind"], **options)
    new = NEW[:10].assign(kind=[rare or 1.5] * cases + [common] * (10 - cases))
    study.restart(1, pd.concat([tables[1], new]))
    assert study.fit(predictors=["age"]).rows == 170
    if cases == 1:
        refused(study, "some value of 'kind'", predictors=["kind"], **options)
    else:
        assert study.fit(predictors=["kind"], **options).rows == 170


def test_a_level_that_only_one_fit_has_is_no_difference(tables):
    tables[1].loc[:9, "bmi"] = np.nan
    study = Study([table.assign(hiv=table.index % 10 == 0) for table in tables], min_difference=5)
    study.fit(predictors=["age"])
    assert study.fit(predictors=["hiv", "bmi"]).dropped == 10


def test_folds_that_are_refused_for_their_counts_may_be_tried_again_a_few_times():
    tables = [table.assign(rare=table.index % 8 == 0) for table in clinics()]
    study = Study(tables, min_difference=5)

    def too_many_folds(seed):
        with pytest.raises(InputError) as refusal:
            study.fit(predictors=["rare"], cv=8, seed=seed)
        study.restart(1, tables[1])
        return str(refusal.value)

    assert all("use fewer folds, or leave" in too_many_folds(seed) for seed in (0, 1))
    assert study.fit(predictors=["rare"], cv=2).cv.folds == 2
    assert [memory.censuses for memory in study.memories.values()] == [2, 2, 2]
    study = Study(tables, min_difference=5)
    reasons = [too_many_folds(seed) for seed in range(5)]
    assert [RULE in reason for reason in reasons] == [False] * 4 + [True]


def test_a_refused_fit_and_a_fit_that_is_only_admitted_leave_no_trace(tables):
    tables[1].loc[0, "bmi"] = np.nan
    study = Study(tables, min_difference=5)
    study.owners[1].admit(study.job(predictors=["age"]))
    refused(study, "folds", predictors=["bmi"], cv=10)
    assert not study.memories
    lenient = Study(tables, min_difference=2)
    with pytest.raises(InputError, match=r"refused the job: .* leaves a fold of 9 rows"):
        lenient.fit(predictors=["age"], cv=15)  # which only the owners' declarations show
    assert not lenient.memories
    assert study.fit(predictors=["bmi"]).dropped == 1


def test_the_same_folds_or_coarser_ones_may_be_asked_for_again(tables):
    study = Study(tables, min_difference=5)
    for predictors, folds in ((["age"], 6), (["age", "dose"], 6), (["dose"], 3)):
        assert study.fit(predictors=predictors, cv=folds, seed=4).cv.folds == folds
    refused(study, "folds", predictors=["age"], cv=6, seed=5)


def test_the_same_rows_are_no_difference_however_a_column_is_used(tables):
    tables = [t.assign(stage=np.where(t.index == 0, 3, 1 + t.index % 2)) for t in tables]
    study = Study(tables, min_difference=5, pooled_levels=True)
    study.fit(predictors=["stage", "age"])
    study.restart(1, tables[1].assign(age=tables[1].age - tables[1].age[3]))
    assert study.fit(predictors=["stage", "age"], categorical=["stage"]).rows == 160


def test_the_counts_of_a_refused_fit_are_no_way_round_the_rule(tables):
    tables = [table.assign(hiv=table.index % 8 == 0) for table in tables]
    tables[1].loc[0, "bmi"] = np.nan
    study = Study(tables, min_difference=5)
    with pytest.raises(InputError, match="a level of 'hiv' has too few rows"):
        study.fit(predictors=["hiv"], cv=8)
    refused(study, "lack 'bmi'", predictors=["hiv"], cv=8, complete_on=["bmi"])


@pytest.mark.parametrize("categorical", [[], ["hiv"]], ids=["numbers", "a category"])
def test_the_folds_of_two_seeds_never_differ_by_one_case(categorical):
    table = patients(200, 1).assign(hiv=lambda t: 1 * (t.index < 8))
    model, outcomes = {"predictors": ["hiv"], "categorical": categorical, "cv": 2}, set()
    for seed in range(1, 40):
        study = Study([table] * 3, min_difference=5)
        answer(study, **model)
        first, second = (study.job(**model, seed=s).model.folds_of(0, 200)[:8] for s in (0, seed))
        outcomes.add(lone := (pd.crosstab(first, second) == 1).any(axis=None))
        with pytest.raises(InputError, match="'hiv'") if lone else contextlib.nullcontext():
            answer(study, **model, seed=seed)
    assert outcomes == {False, True}


def test_a_higher_limit_and_a_table_of_other_columns_are_explained(tables):
    study = Study(tables, min_difference=2)
    study.fit(predictors=["age"], cv=12)
    study.restart(1, tables[1], min_difference=5)
    refused(study, "under a lower limit", predictors=["age"])
    with pytest.raises(InputError, match="none of the columns by which --state knows"):
        study.restart(1, tables[1].add_suffix("2"))


def test_the_memory_is_read_back_whole_or_refused(tables, tmp_path):
    study, path = Study(tables, min_difference=5), tmp_path / "groups.npz"
    study.fit(predictors=["age", "ward"], cv=2)
    assert memory.load(path) is None
    memory.save(path, study.memories[1])
    np.testing.assert_equal(vars(memory.load(path)), vars(study.memories[1]))
    whole = path.read_bytes()
    for damaged in (b"", whole[:-200], whole[:900] + bytes(50) + whole[950:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"groups\.npz is a damaged"):
            memory.load(path)
    groups = study.memories[1].groups
    for odd in (groups[:, None], groups << 40, groups[1:], 0 * groups):
        memory.save(path, dataclasses.replace(study.memories[1], groups=odd))
        with pytest.raises(InputError, match="do not fit each other"):
            memory.load(path)
    (link := tmp_path / "link.npz").symlink_to(tmp_path / "unmounted")
    with pytest.raises(InputError, match="restore it from a backup"):
        memory.load(link)


def test_complete_on_picks_the_rows_and_adds_no_term(tables):
    for table in tables:
        table.loc[:3, "bmi"] = np.nan
        table["name"] = [None, *map("patient {}".format, range(1, len(table) - 1)), None]
    result = fit(tables, predictors=["age", "ward"], complete_on=["BMI", "name", "age", "y"])
    complete = [table.dropna() for table in tables]
    assert_like_statsmodels(result.to_dict(), *pooled(complete, "y", ["age", "ward"]))
    assert result.dropped == 15 and "'BMI', 'name'" in result.notes[0]
    assert np.isfinite(result.predict(tables[0][["age", "ward"]])).all()
    with pytest.raises(rowmesh.InputError, match="no column 'weight'"):
        fit(tables, predictors=["age"], complete_on="weight")
    with pytest.raises(rowmesh.InputError, match="'bmi' is empty"):
        fit([table.assign(bmi=np.nan) for table in tables], predictors=["age"], complete_on="bmi")
    with pytest.raises(InputError, match="--allow-columns leaves out the column 'name'"):
        Study(tables, columns=("y", "age")).fit(complete_on="name")
