"""The rule --min-difference when records are added, removed, corrected or recoded."""

import itertools

import numpy as np
import pandas as pd
import pytest

from rowmesh_peer.errors import InputError
from rowmesh_peer.files import ReadOptions
from rowmesh_peer.files.records.sources import as_table
from rowmesh_peer.owner.table.recognition import fingerprints
from support.differences import NEW, RULE, answer, clinics_with_bmi, patients, refused, shuffled
from support.owners import Study

NUMBERS = ["y", "age", "dose", "bmi"]


@pytest.fixture
def tables():
    return clinics_with_bmi()


def corrected(table, rows, *columns):
    table = table.copy()
    table.loc[: rows - 1, list(columns)] += 1
    return table


def with_new(table, rows):
    return pd.concat([table, NEW[:rows].assign(bmi=NEW.age[:rows] / 3)], ignore_index=True)


CHANGES = {
    "reordered": (lambda t: shuffled(t)[t.columns[::-1]].rename(columns=str.upper), None),
    "one added": (lambda t: with_new(t, 1), "added"),
    "five added": (lambda t: shuffled(with_new(t, 5)), None),
    "one removed": (lambda t: t[1:], "removed"),
    "five removed": (lambda t: t[5:], None),
    "five replaced": (lambda t: with_new(t[5:], 5), None),
    "five added and one removed": (lambda t: with_new(t[1:], 5), "removed"),
    "one row doubled": (lambda t: pd.concat([t, t[:1]]), "added"),
    "a new column": (lambda t: t.assign(height=t.age + 100), None),
    "a new column and a new row": (lambda t: with_new(t, 1).assign(height=170.0), "added"),
    "one outcome corrected": (lambda t: corrected(t, 1, "y"), "'y' has changed"),
    "five outcomes corrected": (lambda t: corrected(t, 5, "y"), None),
    "a cell that no fit used corrected": (lambda t: corrected(t, 1, "dose"), None),
    "a column in other units": (lambda t: t.assign(age=12 * t.age), None),
    "other units and a new row": (lambda t: with_new(t.assign(age=12 * t.age), 1), "added"),
    "saved in single precision": (lambda t: t.astype(dict.fromkeys(NUMBERS, "float32")), None),
    "all but the outcome recoded and a new row": (
        lambda t: with_new(corrected(t, len(t), *NUMBERS[1:]).assign(ward=t.ward + "1"), 1),
        "added",
    ),
    "two columns corrected and a new row": (
        lambda t: with_new(corrected(t, 9, "age", "bmi"), 1),
        "added",
    ),
}


@pytest.mark.parametrize(("change", "complaint"), CHANGES.values(), ids=CHANGES)
def test_the_groups_cover_changes_to_the_table(tables, change, complaint):
    study = Study(tables, min_difference=5)
    study.fit(predictors=["age", "bmi"])
    study.restart(1, changed := change(tables[1]))
    if complaint:
        refused(study, complaint, predictors=["age"])
    else:
        assert study.fit(predictors=["age"]).peers[1].rows == len(changed)


@pytest.fixture(params=["heart", "narrow"])
def alike(request):
    if request.param == "narrow":
        return patients(600, 0)
    path = min((request.getfixturevalue("corpus") / "regression" / "heart").glob("*.csv"))
    return pd.read_csv(path, na_values="?").rename(columns={"thalach": "y"})


@pytest.mark.parametrize("batch", [15, 60])
def test_patients_who_come_and_go_are_not_taken_for_corrected_ones(alike, batch):
    for seed in range(8):
        table = alike.sample(frac=1, random_state=seed)
        study = Study([table[: -2 * batch], alike, alike], min_difference=5)
        for month in range(3):
            study.restart(0, table[month * batch :][: len(table) - 2 * batch])
            answer(study, predictors=["age"])
        assert len(study.memories[0].groups) > len(table) - batch


def test_recoding_two_columns_hides_no_new_patient(alike):
    for one, other in itertools.permutations(alike.columns.drop("y")[:4], 2):
        study = Study([alike[:-1], alike, alike], min_difference=5)
        answer(study, predictors=[])
        study.restart(0, alike.assign(**{one: 1 - alike[one], other: alike[other] + 1}))
        with pytest.raises(InputError, match=RULE):
            answer(study, predictors=[])


def test_corrections_hide_no_new_patient_after_an_earlier_turnover(tables):
    tables[1].loc[40:49, "age"] = np.nan  # rows that no fit uses are no newcomers
    study = Study(tables, min_difference=5)
    study.fit(predictors=["age"])
    study.restart(1, table := tables[1][:-5])
    study.fit(predictors=["age"])
    study.restart(1, with_new(corrected(table, 6, "dose"), 1))
    refused(study, "added", predictors=["age"])


@pytest.mark.parametrize("column", ["dose", "age"], ids=["unused", "used"])
def test_corrections_in_a_turnover_do_not_pad_a_batch(tables, column):
    """Five rows go and five stay unused, but only one is new, beside six that merely look so."""
    tables[1].loc[50:, "bmi"] = tables[1].loc[45:49, "y"] = np.nan
    study = Study(tables, min_difference=5)
    study.fit(predictors=["age"])
    study.fit(predictors=[], complete_on=["bmi"])
    study.restart(1, with_new(corrected(tables[1][:50], 6, column), 1))
    refused(study, "fewer usable rows", predictors=[], complete_on=["bmi"])


@pytest.mark.parametrize("column", ["dose", "y"], ids=["unused", "used"])
def test_nor_do_they_pad_a_level(tables, column):
    tables = [table.assign(hiv=1 * ((table.index < 3) | (table.index > 45))) for table in tables]
    study = Study(tables, min_difference=5)
    study.fit(predictors=["hiv"])
    kept = corrected(tables[1][:-8], 2, column)
    study.restart(1, pd.concat([kept, NEW[:8].assign(bmi=25.0, hiv=[1] + [0] * 7)]))
    refused(study, "some value of 'hiv'", predictors=["hiv"])


def test_a_turnover_may_come_with_a_correction_that_no_fit_has_seen(tables):
    study = Study(tables, min_difference=5)
    study.fit(predictors=["age"])
    study.restart(1, table := with_new(tables[1], 10))
    study.fit(predictors=["age"])
    table.loc[60, "dose"] += 1
    study.restart(1, pd.concat([table[10:], NEW[10:].assign(bmi=25.0)]))
    assert study.fit(predictors=["age"]).peers[1].rows == 75


def test_a_refusal_says_when_the_limit_holds_for_each_fold(tables):
    study = Study(tables, min_difference=5)
    study.fit(predictors=["age"], cv=4)
    study.restart(1, tables[1][6:])
    refused(study, "removed .* in one of the folds", predictors=["age"])


def test_rows_that_left_the_table_are_known_when_they_come_back(tables):
    study = Study(tables, min_difference=5)
    for table in (tables[1], tables[1][10:].assign(height=170.0)):
        study.restart(1, table)
        study.fit(predictors=["age"])
    study.restart(1, tables[1][1:])
    refused(study, "removed", predictors=["age"])
    study.restart(1, tables[1])
    assert study.fit(predictors=["age"]).dropped == 0


def test_fingerprints_stay_as_they_are_stored():
    table = as_table({"x": [1.5, -0.0, 0.0, None], "ward": ["A", "Süd", "A", None]}, ReadOptions())
    found = [fingerprints(table.column(name)).tolist() for name in table.names]
    assert found == [[3878371797, 1, 1, 0], [3911100541, 212140715, 3911100541, 0]]
