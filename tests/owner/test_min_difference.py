"""The rule --min-difference, over a series of fits and over changes to the table."""

import contextlib
import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import rowmesh
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import ReadOptions
from rowmesh_peer.files.records.sources import as_table
from rowmesh_peer.owner.state import memory
from rowmesh_peer.owner.table.recognition import fingerprints
from support.clinics import assert_like_statsmodels, clinics, fit, pooled
from support.owners import Study

RULE = "its rule --min-difference 5 is not met: "
NUMBERS = ["y", "age", "dose", "bmi"]
NEW = clinics((30,), seed=9)[0]


def refused(study, complaint, **options):
    with pytest.raises(InputError, match=f"{RULE}.*{complaint}"):
        study.fit(**options)


@pytest.fixture
def tables():
    return [table.assign(bmi=(20 + table.dose * 1.7 % 9).round(1)) for table in clinics()]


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


def shuffled(table):
    return table.sample(frac=1, random_state=1)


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


def answer(study, **options):
    """Have the first owner remember a fit, as it does before its first sum."""
    study.start(study.job(**options))[1][0].before_answering()


def patients(count, seed):
    """Few columns with few values, so that different patients often look alike."""
    draw = np.random.default_rng(seed).integers
    limits = {"y": (100, 140), "age": (30, 80), "sex": (0, 2), "smoker": (0, 2), "ward": (1, 5)}
    return pd.DataFrame({name: draw(*each, count) for name, each in limits.items()})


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


def test_fingerprints_stay_as_they_are_stored():
    table = as_table({"x": [1.5, -0.0, 0.0, None], "ward": ["A", "Süd", "A", None]}, ReadOptions())
    found = [fingerprints(table.column(name)).tolist() for name in table.names]
    assert found == [[3878371797, 1, 1, 0], [3911100541, 212140715, 3911100541, 0]]


def fewest_records_determined(fits):
    """The fewest records that a nonzero combination of these 0/1 rows involves, if under 4.

    A combination lies within a set of records if leaving their columns out lowers the rank.
    """
    fits = fits[:, fits.any(axis=0)]
    basis = scipy.linalg.orth(fits.T)
    inner = basis @ basis.T  # it has the eigenvalue 1 on a set that holds a combination
    count = len(inner)
    for size in (1, 2, 3):
        sets = np.array(list(itertools.combinations(range(count), size)))
        blocks = inner[sets[:, :, None], sets[:, None, :]]
        if (np.linalg.eigvalsh(blocks)[:, -1] > 1 - 1e-9).any():
            return size
    return 4


COLUMNS = ["a", "b", "c"]
# The gaps and the changes come in runs, so that a good share of the fits is accepted.
spans = st.tuples(st.integers(0, 7), st.sampled_from([0, 0, 1, 3, 4, 4, 5, 8]))
steps = st.fixed_dictionaries(
    {
        "predictors": st.lists(st.sampled_from(COLUMNS), unique=True),
        "complete_on": st.lists(st.sampled_from(COLUMNS), unique=True, max_size=1),
        "cv": st.sampled_from([None, None, None, 2, 3]),
        "seed": st.integers(0, 2),
        "absent": st.none() | spans,
    }
)


def series_of_fits(gaps, series, least, levels=None):
    """Run the fits, and give a 0/1 row over the records for each accepted fit and fold.

    With `levels`, every fit has a column of these values, and each of them gets a row.
    """
    random = np.random.default_rng(0)
    records, *others = (
        pd.DataFrame(random.normal(size=(size, 4)), columns=["y", *COLUMNS])
        for size in (32, 40, 40)
    )
    for column, (start, length) in zip(COLUMNS, gaps, strict=True):
        records.loc[4 * start : 4 * start + length - 1, column] = np.nan
    if levels:
        for table in (records, *others):
            table["kind"] = np.resize(levels, len(table))
    study, table, rows = Study([records, *others], min_rows=1), records, []
    study.restart(0, table, min_difference=least)
    for step in series:
        options = step | {"predictors": step["predictors"] + ["kind"] * bool(levels)}
        if absent := options.pop("absent"):
            table = records.drop(index=records.index[4 * absent[0] :][: absent[1]])
            study.restart(0, table := shuffled(table), min_difference=least)
        try:
            study.start(job := study.job(**options))[1][0].before_answering()
        except InputError as error:
            assert "--min-difference" in str(error) or (levels and "--min-level" in str(error))
            continue
        used = table.dropna(subset=["y", *step["predictors"], *step["complete_on"]]).index
        folds = job.model.folds_of(0, len(used))
        assert job.model.rows == len(used) + 80
        parts = table.loc[used].groupby([folds, "kind"] if levels else folds)
        rows += [np.isin(range(32), part.index) for _, part in parts]
    return np.array(rows, float).reshape(-1, 32)


def test_accepted_fits_determine_no_small_group():
    accepted, leaks = [], []

    @settings(max_examples=120, derandomize=True, database=None, deadline=None)
    @given(st.tuples(spans, spans, spans), st.lists(steps, min_size=4, max_size=8))
    def check(gaps, series):
        if (fits := series_of_fits(gaps, series, 4)).size:
            assert fewest_records_determined(fits) >= 4
            accepted.append(np.linalg.matrix_rank(fits))
        leaks.append(fewest_records_determined(series_of_fits(gaps, series, 1)) < 4)

    check()
    # The rule has let many different fits through, and without it the same series do leak.
    assert sum(rank > 2 for rank in accepted) > 15 and sum(leaks) > 15


@pytest.mark.parametrize("levels", [(0, 0, 0, 1), ("A", "B", "A", "C", "A")], ids=str)
def test_accepted_fits_with_a_category_determine_no_record(levels):
    accepted, leaks = [], []

    @settings(max_examples=100, derandomize=True, database=None, deadline=None)
    @given(st.tuples(spans, spans, spans), st.lists(steps, min_size=4, max_size=8))
    def check(gaps, series):
        series = [step | {"cv": None} for step in series]  # folds are judged by pooled counts
        if (fits := series_of_fits(gaps, series, 3, levels)).size:
            assert fewest_records_determined(fits) > 1
            accepted.append(np.linalg.matrix_rank(fits))
        if (fits := series_of_fits(gaps, series, 1, levels)).size:
            leaks.append(fewest_records_determined(fits) == 1)

    check()
    assert max(accepted) > len(set(levels)) and sum(leaks) > 15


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
