"""Awkward columns in a model: absent levels, times, collinear terms, and outcomes in words."""

import numpy as np
import pandas as pd
import pytest

import rowmesh
from support.admissions import OUTCOMES, admissions, attempt, solved
from support.clinics import saved
from support.pooled_models import assert_close, assert_like_pooled, by_statsmodels, stacked

TABLES = admissions()
every_family = pytest.mark.parametrize("family", OUTCOMES)
ERRORS = [{}, {"errors": "robust"}, {"errors": "grouped", "groups": "doctor"}]


@every_family
@pytest.mark.parametrize("lacking", ["A", "C", "AB"])
def test_levels_that_one_owner_lacks(family, lacking):
    tables = [TABLES[0][~TABLES[0].ward.isin(list(lacking))], *TABLES[1:]]
    formula = f"{OUTCOMES[family]} ~ ward*age + sex"
    result = solved(tables, formula, family, errors="robust")
    assert_like_pooled(result, tables, formula, family, errors="robust")


@every_family
def test_a_level_for_each_owner(family):
    tables = [table.assign(site=name) for table, name in zip(TABLES, "zyx", strict=True)]
    formula = f"{OUTCOMES[family]} ~ site*sex"
    assert_like_pooled(solved(tables, formula, family), tables, formula, family)


def test_a_level_outside_the_subgroup_has_no_term():
    result = solved(TABLES, "died ~ ward", "binomial", where="ward != 'A'")
    assert result.terms == ["intercept", "ward[C]"]


# For each way to hold a time: its column, and that column's unit in seconds.
START = 1_700_000_000
TIMES = {
    "datetime": (lambda seconds: pd.to_datetime(seconds, unit="s"), 86_400),
    "zoned": (
        lambda seconds: pd.to_datetime(seconds, unit="s", utc=True).dt.tz_convert("Asia/Tokyo"),
        86_400,
    ),
    "seconds": (lambda seconds: seconds, 1),
    "milliseconds": (lambda seconds: seconds * 1000, 1e-3),
}


@every_family
@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize(("span", "errors"), [(3e7, ERRORS[0]), (3e4, ERRORS[1]), (3e5, ERRORS[2])])
@pytest.mark.parametrize("right", ["time + ward", "time*sex"])
def test_timestamps_give_the_slopes_of_times_counted_from_the_start(
    family, kind, span, errors, right
):
    """statsmodels loses its digits on raw timestamps, so it gets them shifted and scaled."""
    column, unit = TIMES[kind]
    seconds = [(table.age / 100 * span).round().astype("int64") for table in TABLES]
    raw = [t.assign(time=column(START + s)) for t, s in zip(TABLES, seconds, strict=True)]
    tame = [t.assign(time=s / span) for t, s in zip(TABLES, seconds, strict=True)]
    formula = f"{OUTCOMES[family]} ~ {right}"
    result = solved(raw, formula, family, **errors)
    expected = by_statsmodels(tame, formula, family, **errors)
    ours = result.to_frame().filter(like="time", axis=0)
    assert_close(ours.coef * span / unit, expected.params.filter(like="time"))
    assert_close(ours.stderr * span / unit, expected.bse.filter(like="time"))
    assert_close(result.aic, expected.aic)
    assert_close(result.predict(stacked(raw)), expected.fittedvalues)


def test_dates_in_files_are_days_since_1970(tmp_path):
    tables = [table.assign(day=19_000 + (table.age * 10).round()) for table in TABLES]
    dated = [table.assign(day=pd.to_datetime(table.day, unit="D")) for table in tables]
    result = solved(saved(dated, tmp_path), "died ~ day + sex", "binomial")
    assert_like_pooled(result, tables, "died ~ day + sex", "binomial")
    assert "days since 1970-01-01" in result.message


@every_family
@pytest.mark.parametrize("errors", ERRORS, ids=["classical", "robust", "grouped"])
@pytest.mark.parametrize(
    ("extra", "collinear"),
    [
        ("I(2 * age)", {"age", "I(2 * age)"}),
        ("I(age - bmi)", {"age", "bmi", "I(age - bmi)"}),
        ("I(ward == 'B')", {"ward[B]", "I(ward == 'B')[True]"}),
        ("I(0 * age)", {"I(0 * age)"}),
    ],
)
def test_collinear_terms_have_no_errors_and_leave_the_rest_alone(family, errors, extra, collinear):
    formula = f"{OUTCOMES[family]} ~ age + bmi + sex + ward"
    result = solved(TABLES, f"{formula} + {extra}", family, **errors)
    expected = by_statsmodels(TABLES, formula, family, **errors)
    assert (set(result.collinear), result.rank) == (collinear, 6)
    frame = result.to_frame()
    assert set(frame.index[frame.stderr.isna()]) == collinear
    assert_close(frame.coef["sex[M]"], expected.params["sex[T.M]"])
    assert_close(frame.stderr["sex[M]"], expected.bse["sex[T.M]"])
    assert_close(result.aic, expected.aic)
    assert_close(result.predict(stacked(TABLES)), expected.fittedvalues)


@every_family
def test_an_empty_cell_of_an_interaction_is_collinear_and_no_separation(family):
    rows = stacked(TABLES).query("sex != 'M' or ward != 'C'")
    result = solved(rows, f"{OUTCOMES[family]} ~ sex*ward", family, peers=3)
    assert result.collinear == ["sex[M]:ward[C]"]
    assert_close(
        result.predict(rows), rows.groupby(["sex", "ward"])[result.outcome].transform("mean")
    )


@pytest.mark.parametrize(
    ("other", "event"), [("no", "yes"), ("alive", "dead"), ("N", "Y"), (False, True), (0.0, 1.0)]
)
def test_an_outcome_in_two_words_says_which_is_the_event(other, event):
    tables = [table.assign(died=np.where(table.died, event, other)) for table in TABLES]
    result = solved(tables, "died ~ age + ward", "binomial")
    assert_like_pooled(result, TABLES, "died ~ age + ward", "binomial")
    assert result.event in ((event,) if isinstance(event, str) else ("1", "True"))
    assert f"died; the event is {result.event}" in result.summary()


def test_each_owner_may_have_only_one_of_the_two_words():
    rows = stacked(TABLES)
    tables = [rows[rows.died == 1].assign(died="yes"), rows[rows.died == 0].assign(died="no")]
    assert_like_pooled(solved(tables, "died ~ age", "binomial"), TABLES, "died ~ age", "binomial")


def test_a_reference_for_the_outcome_makes_the_other_word_the_event():
    tables = [table.assign(end=np.where(table.died, "died", "survived")) for table in TABLES]
    result = solved(tables, "end ~ age", "binomial", reference="end=survived")
    assert result.event == "died"
    assert_like_pooled(result, TABLES, "died ~ age", "binomial")


def test_an_outcome_coded_one_and_two_is_taken_as_a_category():
    tables = [table.assign(died=table.died + 1) for table in TABLES]
    result = solved(tables, "died ~ age", "binomial", categorical="died")
    assert result.event == "2"
    assert_like_pooled(result, TABLES, "died ~ age", "binomial")


@every_family
@pytest.mark.parametrize(
    "reference", [["ward=B", "grade=10"], "ward=B,grade=10", {"ward": "B", "grade": 10}], ids=str
)
def test_reference_levels_are_those_of_a_treatment_contrast(family, reference):
    left = f"{OUTCOMES[family]} ~ "
    result = solved(TABLES, left + "sex*ward + C(grade)", family, reference=reference)
    contrasts = left + "sex*C(ward, Treatment('B')) + C(grade, Treatment(10))"
    assert_like_pooled(result, TABLES, contrasts, family)


def test_a_reference_level_that_one_owner_lacks():
    tables = [TABLES[0].query("ward != 'C'"), *TABLES[1:]]
    result = solved(tables, "died ~ ward", "binomial", reference="ward=C")
    assert_like_pooled(result, tables, "died ~ C(ward, Treatment('C'))", "binomial")


@pytest.mark.parametrize(
    ("reference", "complaint"),
    [
        ("ward=D", "'D' is no level of 'ward', which has 'A', 'B', 'C'"),
        ("age=60", "is for categories, and 'age' holds numbers"),
        ("sex=F", "'sex', which is not in the model"),
        ("ward", "takes a column and a level"),
    ],
)
def test_a_bad_reference_is_refused(reference, complaint):
    with pytest.raises(rowmesh.InputError, match=complaint):
        attempt(TABLES, "died ~ age + ward", "binomial", reference=reference)
