"""A cell keeps its meaning: a code stays a code, a gap a gap, and a date a date."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import rowmesh
from rowmesh.cli import main
from support.clinics import fit

Y = [1, 2, 11, 12, 5, 6]


def twice(levels):
    return [level for level in levels for _ in range(2)]


def text_of(levels, y=Y):
    return " / ".join(["g,y", *(f'"{g}",{value}' for g, value in zip(levels, y, strict=True))])


def notes(result):
    return " ".join(result.notes)


@pytest.mark.parametrize(
    "codes",
    [
        ("0042", "042", "V30"),
        ("0042", "042", "42"),
        ("250.1", "250.10", "401.9"),
        ("250", "250.0", "250.00"),
        ("100", "1E2", "V30"),
        ("1234567890123456789", "1234567890123456790", "1234567890123456791"),
    ],
)
@pytest.mark.parametrize("typed", [False, True])
def test_codes_that_are_equal_as_numbers_are_distinct_levels(save, codes, typed):
    table = {"g": twice(codes), "y": Y} if typed else save(text_of(twice(codes)))
    result = fit(table, categorical="g")
    assert result.terms == ["intercept", f"g[{codes[1]}]", f"g[{codes[2]}]"]
    assert_allclose(result.coef, [1.5, 10, 4])
    assert_allclose(result.predict({"g": codes}), [1.5, 11.5, 5.5])


@pytest.mark.parametrize("wrap", [np.array, pd.array, pa.array, list])
def test_long_integers_are_distinct_levels(wrap):
    result = fit({"g": wrap(twice([2**62, 2**62 + 1, 2**62 + 2])), "y": Y}, categorical="g")
    assert_allclose(result.coef, [1.5, 10, 4])


def test_one_owners_codes_keep_anothers_spelling_from_merging(save):
    first, second = (
        text_of(twice(["250.1", "250.10", "1"])),
        text_of(twice(["250.10", "1.0"]), Y[2:]),
    )
    result = fit(save(first, second), categorical="g")
    assert result.terms == ["intercept", "g[250.1]", "g[250.10]"]
    assert_allclose(result.coef, [5.5, -4, 6])


def test_owners_who_spell_a_number_differently_share_its_level_and_are_told(save):
    first, second = "g;y / 0,5;1 / 0,5;2 / 2;5 / 2;6", "g,y / 0.50,1 / 0.50,2 / 02,5 / 02,6"
    result = fit(save(first, second), categorical="g")
    assert result.terms == ["intercept", "g[2]"] and "'g' has spellings" in notes(result)
    assert_allclose(result.coef, [1.5, 4])


@pytest.mark.parametrize(
    "column", [twice(["02139", "10001", "94305"]), pd.Categorical(twice([3, 7, 50]))]
)
@pytest.mark.parametrize("through", ["memory", "pandas", "arrow"])
def test_a_typed_category_is_no_slope(tmp_path, column, through):
    table, path = pd.DataFrame({"g": column, "y": Y}), tmp_path / "a.parquet"
    table.to_parquet(path)
    if through == "arrow":
        pq.write_table(pa.Table.from_pandas(table).replace_schema_metadata(), path)
    result = fit(table if through == "memory" else path)
    assert result.terms == ["intercept", f"g[{column[2]}]", f"g[{column[4]}]"]
    assert_allclose(result.coef, [1.5, 10, 4])


def test_digits_that_may_be_codes_stay_numbers_with_a_note(save):
    paths = save("x,y / 01,3 / 02,5 / 04,9", "x,y / 2.1,5.2 / 2.10,5.2 / 4,9")
    for table in (*paths, {"x": ["1", "2", "4"], "y": [3, 5, 9]}):
        result = fit(table)
        assert_allclose(result.coef, [1, 2])
        assert "'x'" in notes(result) and "--categorical" in notes(result)


@pytest.mark.parametrize("kind", ["frame", "parquet", "xlsx", "csv"])
def test_namibia_is_not_dropped_in_silence(tmp_path, kind):
    table, path = pd.DataFrame({"g": twice(["DE", "NA", "US"]), "y": Y}), tmp_path / f"a.{kind}"
    if kind != "frame":
        getattr(table, "to_excel" if kind == "xlsx" else f"to_{kind}")(path, index=False)
    given = table if kind == "frame" else path
    result = fit(given)
    assert result.dropped == 2 and "'g' has 'NA'" in notes(result) and "--missing" in notes(result)
    kept = fit(given, missing="")
    assert_allclose(kept.coef, [1.5, 10, 4])
    assert_allclose(kept.predict({"g": ["NA"]}), [11.5])


def test_an_ordered_category_is_sorted_and_says_so(tmp_path):
    order = ["low", "medium", "high"]
    table = pd.DataFrame({"g": pd.Categorical(twice(order), order, ordered=True), "y": Y})
    table.to_parquet(tmp_path / "a.parquet")
    for given in (table, tmp_path / "a.parquet"):
        result = fit(given)
        assert result.terms == ["intercept", "g[low]", "g[medium]"]
        assert_allclose(result.coef, [5.5, -4, 6])
        assert "'g' has an order of its own" in notes(result)


def test_an_int96_timestamp_in_the_year_9999_is_that_date(tmp_path):
    moments = [dt.datetime(2020, 1, 1), dt.datetime(2024, 6, 1), dt.datetime(9999, 12, 31)]
    days = np.array([18262, 19875, 2932896])
    table = pa.table({"when": pa.array(moments, pa.timestamp("us")), "y": 1 + 2 * days})
    how = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(table, tmp_path / "a.parquet", **how)
    assert_allclose(fit(tmp_path / "a.parquet").coef, [1, 2], rtol=1e-6)


def test_a_named_index_in_parquet_labels_the_rows(tmp_path):
    index = pd.Index([17, 3, 9, 5], name="visit")
    pd.DataFrame({"x": [1, 2, 3, 4], "y": [2, 1, 5, 4]}, index).to_parquet(tmp_path / "a.parquet")
    assert_allclose(fit(tmp_path / "a.parquet").coef, [0.5, 1])
    assert fit(tmp_path / "a.parquet", predictors="visit").terms == ["intercept", "visit"]


@pytest.mark.parametrize(
    "x",
    [
        np.ma.masked_equal([1, 2, 3, 4, -9], -9),
        np.ma.masked_equal([1.0, 2, 3, 4, 1e300], 1e300),
        np.ma.array(np.array([1, 2, 3, 4, 0], "M8[D]"), mask=[0, 0, 0, 0, 1]),
        np.ma.array([1, 2, 3, 4, "x"], object, mask=[0, 0, 0, 0, 1]),
        [1, 2, 3, 4, np.ma.masked],
        [1, 2, 3, 4, pd.NA],
        [*pd.to_datetime([1, 2, 3, 4, None], unit="D")],
        pd.PeriodIndex([*(f"1970-01-0{day}" for day in (2, 3, 4, 5)), None], freq="D"),
        [*map(dt.timedelta, (1, 2, 3, 4)), None],
        pd.Series(
            [*(dt.date(1970, 1, day) for day in (2, 3, 4, 5)), None], dtype="date32[pyarrow]"
        ),
    ],
)
def test_a_typed_gap_is_a_missing_value(x):
    result = fit({"x": x, "y": [2, 1, 5, 4, 100]})
    assert result.dropped == 1
    assert_allclose(result.coef, [0.5, 1])


@pytest.mark.parametrize("word", [r"\N", "#NULL!", "#VALUE!", "#DIV/0!", "#WERT!", ".a", ".Z"])
def test_words_for_a_missing_value_are_no_levels(save, word):
    rows = f"g,x,y / {word},1,50 / a,1,2 / a,2,1 / b,{word},70 / a,3,5 / a,4,4 / {word},{word},9"
    result = fit(save(rows))
    assert (result.terms, result.dropped) == (["intercept", "x"], 3)
    assert_allclose(result.coef, [0.5, 1])


def test_missing_replaces_the_list(save, capsys):
    (path,) = save("x,y / 1,2 / -99,7 / 2,1 / 3,5 / 8,-98.0 / refused,1 / ,3 / 4,4")
    command = ["fit", str(path), "--outcome", "y", "--transport", "memory", "--json"]
    assert main([*command, "--missing", "-99,-98,refused"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["coef"], [0.5, 1])
    assert_allclose(fit({"x": [1, 2, 3, 4, -99], "y": [2, 1, 5, 4, 0]}, missing=-99).coef, [0.5, 1])
    with pytest.raises(rowmesh.InputError, match="line 4 has 'NA'"):
        fit(save("x,y / 1,2 / 2,1 / NA,5 / 4,4"), missing=[-99])


@pytest.mark.parametrize(
    ("x", "code"),
    [
        (np.array([1, 2, 3, 4, -99.9], np.float32), "-99.9"),
        (np.array([1, 2, 3, 4, "1900-01-01"], "M8[D]"), "1900-01-01"),
        ([*(dt.date(1970, 1, day) for day in (2, 3, 4, 5)), dt.date(1900, 1, 1)], "1900-01-01"),
    ],
)
def test_missing_matches_typed_values(x, code):
    assert_allclose(fit({"x": x, "y": [2, 1, 5, 4, 0]}, missing=code).coef, [0.5, 1])


def test_a_dose_in_single_precision_is_the_same_level():
    doses = twice([0.1, 0.2, 0.3])
    owners = [{"g": np.array(doses, kind), "y": Y} for kind in (np.float32, np.float64)]
    assert fit(owners, categorical="g").terms == ["intercept", "g[0.2]", "g[0.3]"]


def test_owners_who_share_no_level_are_told():
    owners = [{"g": twice(names), "y": Y[:4]} for names in ("MF", ["Male", "Female"])]
    assert "'g' has no level at one owner that another has" in notes(fit(owners))


@pytest.mark.parametrize("space", " \xa0\u202f")
def test_spaces_may_group_thousands(save, space):
    rows = "x;y / 1_000,5;2 / 2_000,5;1 / 3_000,5;5 / 4_000,5;4".replace("_", space)
    assert_allclose(fit(save(rows)).coef, [0.4995, 0.001])


def test_a_measurement_that_is_mostly_a_word_is_told():
    x = [*map(str, range(20)), *["-"] * 30]
    assert "'x' is a category with many numbers" in notes(fit({"x": x, "y": np.arange(50) % 7}))


@pytest.mark.parametrize("other", ["Ward\xa0A", "Ward  A", "Ward A\u200b", "Ward\tA", " Ward A"])
def test_spaces_do_not_split_a_level(save, other):
    levels = ["Ward A", other, "Ward B", "Ward B"]
    for table in (save(text_of(levels, Y[:4])), {"g": levels, "y": Y[:4]}):
        assert_allclose(fit(table).coef, [1.5, 10])


@pytest.mark.parametrize("other", ["ward a", "Ward-A", "WardA."])
def test_levels_that_look_alike_get_a_note(other):
    result = fit({"g": twice(["Ward A", other, "Ward B"]), "y": Y})
    assert len(result.terms) == 3 and "'g' has levels that are kept apart" in notes(result)


def test_a_multiple_choice_is_no_decimal(save):
    paths = save(text_of(twice(["1,2", "3", "2,3"])))
    with pytest.raises(rowmesh.InputError, match=r"'g' could hold lists.*decimal.*categorical"):
        fit(paths)
    result = fit(paths, categorical="g")
    assert result.terms == ["intercept", "g[1,2]", "g[2,3]"]
    assert_allclose(result.coef, [11.5, -10, -6])
    assert_allclose(fit(paths, decimal=",").coef, np.polyfit(twice([1.2, 3, 2.3]), Y, 1)[::-1])
    assert fit(save(text_of(twice(["1,2,4", "3", "2,3"])))).terms[1:] == ["g[1,2,4]", "g[2,3]"]


@pytest.mark.parametrize(
    "form",
    [
        "%d%b%Y:%H:%M:%S",
        "%d%b%Y:%H:%M:%S.000",
        "%d%b%Y %H:%M:%S",
        "%d-%b-%Y",
        "%Y.%m.%d",
        "%B %d, %Y",
    ],
)
def test_the_dates_of_statistics_programs_are_dates(save, form):
    dates = [dt.datetime(2024, month, 1).strftime(form).upper() for month in (1, 2, 12)]
    result = fit(save(text_of(twice(dates), twice(3 + 2 * np.array([19723, 19754, 20058])))))
    assert_allclose(result.coef, [3, 2], rtol=1e-7)


@pytest.mark.parametrize("form", ["%d%b%y:%H:%M:%S", "%a %b %d %H:%M:%S %Y", "%Y年%m月%d日"])
def test_a_date_that_is_not_read_is_no_category(save, form):
    dates = [dt.datetime(2024, month, 1).strftime(form) for month in (1, 2, 12)]
    with pytest.raises(rowmesh.InputError, match="'g' has dates or times in an unclear form"):
        fit(save(text_of(twice(dates))))


def test_every_term_has_a_name_of_its_own():
    numbers = np.random.default_rng(0).normal(size=(4, 12))
    table = dict(zip(["y", "intercept", "intercept.1", "g[b]"], numbers, strict=True))
    terms = fit(table | {"g": ["a", "b"] * 6}).terms
    assert terms == ["intercept", "intercept.2", "intercept.1", "g[b]", "g[b].1"]


def test_escape_codes_stay_text():
    result = fit({"g\x1b[2J": twice(["\x1b[31ma", "b", "B"]), "y": Y}, no_intercept=True)
    assert r"g\x1b[2J[\x1b[31ma]" in result.message
    assert "\x1b" not in result.message + notes(result) + result.summary()
