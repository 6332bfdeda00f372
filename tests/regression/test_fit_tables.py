"""A table gives the same fit however it was saved, or a refusal that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest

import rowmesh
from support.clinics import assert_like_statsmodels, clinics, fit, pooled, saved

PREDICTORS = ["age", "ward", "dose"]


@pytest.fixture(scope="module")
def tables():
    made = clinics()
    made[0].loc[2, "age"] = made[1].loc[5, "ward"] = made[2].loc[0, "dose"] = None
    return made


@pytest.fixture(scope="module")
def expected(tables):
    result = fit(tables)
    assert_like_statsmodels(result.to_dict(), *pooled(tables, "y", PREDICTORS))
    return result


def assert_same(result, expected):
    assert (result.terms, result.rows, result.dropped) == (expected.terms, 157, 3)
    np.testing.assert_allclose(result.coef, expected.coef, rtol=1e-11)


@pytest.mark.parametrize(
    "how",
    [
        *({"encoding": name} for name in ("utf-8-sig", "utf-16", "cp1252")),
        *({"sep": mark} for mark in "\t;|"),
        *({"na_rep": mark} for mark in ("NA", "NaN", "?", ".", "null")),
        {"sep": " ", "na_rep": "NA"},
        {"sep": ";", "decimal": ","},
        {"decimal": ","},
        {"quoting": 1, "lineterminator": "\r\n"},
        {"index": True},
        {"index": True, "index_label": False, "sep": " ", "na_rep": "NA", "quoting": 2},
    ],
    ids=str,
)
def test_ways_to_save_text(tables, expected, tmp_path, how):
    assert_same(fit(saved(tables, tmp_path, **how)), expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "Clinic north\nExported by the ward, in March\n\n" + text,
        lambda text: "Clinic north,,,\n,,,\n" + text + ",,,\n",
        lambda text: "# a remark, of, four, cells\n" + text + "# the end\n",
        lambda text: "# " + text,
        lambda text: "sep=,\n" + text,
        lambda text: text.replace(",", " , "),
        lambda text: text.replace("\n", ",\n"),
    ],
)
def test_titles_comments_and_padding(tables, expected, tmp_path, change):
    paths = saved(tables, tmp_path)
    paths[0].write_text(change(paths[0].read_text()))
    assert_same(fit(paths), expected)


def test_each_owner_may_have_its_own_format_and_order(tables, expected, tmp_path):
    paths = [tmp_path / name for name in ("a.csv.gz", "b.xlsx", "c.parquet")]
    paths[0].write_bytes(gzip.compress(tables[0].to_csv(index=False).encode()))
    tables[1].iloc[:, ::-1].to_excel(paths[1], index=False, startrow=2, startcol=1)
    tables[2].astype({"ward": "category"}).sample(frac=1, random_state=0).to_parquet(paths[2])
    assert_same(fit(paths), expected)


def test_frames_of_any_dtype(tables, expected):
    nullable, arrow = tables[0].convert_dtypes(), tables[1].convert_dtypes(dtype_backend="pyarrow")
    assert_same(fit([nullable, arrow, tables[2].astype(object).fillna("?")]), expected)


def test_unused_columns_may_hold_anything(tables, expected, tmp_path):
    notes = ['a "note",\nover; two lines', "#DIV/0!", "1,5", "inf", "% sure"]
    wide = [t.assign(note=np.resize(notes, len(t)), things=[[1]] * len(t)) for t in tables]
    wide = [table[["note", *PREDICTORS, "y", "things"]] for table in wide]
    assert_same(fit(wide, predictors=PREDICTORS), expected)
    assert_same(fit(saved(wide, tmp_path), predictors=PREDICTORS), expected)


def test_a_word_far_down_a_long_column_of_numbers_is_found(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("y,x\n" + "1,2\n2,3\n" * 700 + "3,high\n")
    with pytest.raises(rowmesh.InputError, match=r"'x' has words .*line 1402 has 'high'"):
        fit(path)
    assert fit(path, categorical="x").terms == ["intercept", "x[3]", "x[high]"]


def test_levels_are_sorted_by_value_and_1_is_1_point_0(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    paths[0].write_text("y,g\n" + "1,1\n5,10\n2,2\n" * 2)
    paths[1].write_text("y,g\n" + "1,1.0\n2,2.00\n9,None\n" * 2)
    result = fit(paths, categorical="g")
    assert result.terms == ["intercept", "g[2]", "g[10]", "g[None]"]
    np.testing.assert_allclose(result.coef, [1, 1, 4, 8])


def test_accents_are_one_level_however_stored_and_letter_case_is_pointed_out():
    owners = [
        {"y": [1, 2] * 2, "g": ["Süd", "a"] * 2},
        {"y": [1, 3] * 2, "g": ["Su\u0308d", "A"] * 2},
    ]
    result = fit(owners)
    assert result.terms == ["intercept", "g[Süd]", "g[a]"] and "letters' case" in result.message


def test_dates_are_days_since_1970_in_every_form(tmp_path):
    moments = pd.date_range("2024-02-25 06:00", periods=8, freq="30h")
    days = 19778.25 + 1.25 * np.arange(8)
    table = pd.DataFrame({"y": 3 + 0.5 * days, "when": moments})
    zoned = table.assign(when=moments.tz_localize("UTC").tz_convert("-05:00"))
    paths = [tmp_path / name for name in ("a.csv", "b.csv", "c.parquet", "d.xlsx")]
    zoned.to_csv(paths[0])
    table.to_csv(paths[1], date_format="%d.%m.%Y %H:%M")
    zoned.to_parquet(paths[2])
    table.to_excel(paths[3])
    result = fit([table, zoned, *paths])
    np.testing.assert_allclose(result.coef, [3, 0.5], rtol=1e-9)
    assert "days since 1970-01-01" in result.message
    np.testing.assert_allclose(result.predict({"when": ["1970-01-03"]}), [4])


def test_a_matrix_is_a_table_of_numbered_columns(tmp_path):
    np.save(tmp_path / "m.npy", [[1, 0], [3, 1], [5, 2]])
    (tmp_path / "m.txt").write_text("7 3\n9 4\n")
    result = fit([tmp_path / "m.npy", tmp_path / "m.txt"], outcome="x1")
    assert result.terms == ["intercept", "x2"] and result.rows == 5
    np.testing.assert_allclose(result.coef, [1, 2])


def test_names_are_data(tmp_path):
    name = "=__import__('os').getcwd(), a"
    table = pd.DataFrame({"y": [1, 3, 5.5], name: [0, 1, 2]})
    out = tmp_path / "out.csv"
    assert fit(table, predictors=f'"{name}"', out=out).terms == ["intercept", name]
    assert pd.read_csv(out).term[1] == "'" + name


BODY = "1,1\n2,2\n4,3\n3,4\n"


@pytest.mark.parametrize(
    ("texts", "options", "complaint"),
    [
        (["y,x\n" + BODY + "5,abc\n"], {}, "'x' has words among its numbers .*line 6 has 'abc'"),
        (["y,x\n" + BODY + "5,inf\n"], {}, "'x' has a value that is infinite"),
        (["y,x\n1,a\n2,b\n3,c\n4,d\n"], {}, "'x' has a level for nearly every row"),
        (["y,x\n" + BODY], {"categorical": "x"}, "'x' has a level for nearly every row"),
        (["y,x\n" + BODY, "y,x\n1,a\n2,a\n"], {}, "'x' holds numbers in .*0.csv and categories"),
        (["y,x\n1,01/02/2024\n2,03/02/2024\n"], {}, "'x' has dates or times in an unclear form"),
        (["y,x\n1,2024-02-01\n2,soon\n3,2024-03-01\n"], {}, "words among its dates"),
        (["y,x\n" + "1,2 Feb 24\n2,3 Feb 24\n" * 2], {}, "in an unclear form"),
        (["y,x\n" + "".join(f"1,{k % 15} kg\n" for k in range(45))], {}, "with a unit"),
        (['y,x,note\n1,1,a\n2,3,"b\n3,4,c\n'], {"predictors": "x"}, "line 3: a cell does not end"),
        (["y,x\n1,5%\n2,5%\n3,7%\n4,7%\n"], {}, "percent sign"),
        (["y;x\n1;1.234\n2;2.345\n"], {}, "give decimal point or decimal comma"),
        (["y,x\na,1\na,2\nb,3\n"], {}, "the outcome 'y' holds text"),
        (["y,x\n" + BODY + "5\n"], {}, "line 6: the row has 1 cells"),
        (["id,y,x\na,1,1\nb,2,3\nTotal,3,4\n"], {}, "looks like a summary"),
        (["y,x,x\n1,2,3\n"], {}, "'x' stands twice"),
        (["y,x\n1,\n,2\n"], {}, "no row has a value in every column"),
        (["y,x\n" + BODY, "y,z\n" + BODY], {}, "has no column 'z', which another table has"),
        (["y,x\n" + BODY], {"predictors": "z"}, "no column 'z'; there are 'y', 'x'"),
        (["y,x\n" + BODY], {"predictors": "x,y"}, "'y' more than once"),
        (["y,x\n" + BODY], {"categorical": "z"}, "'z', which is not a predictor"),
        (["y,x\n" + BODY] * 2, {"peers": 3}, "2 tables for 3 peers"),
    ],
)
def test_refusals_name_the_cause(tmp_path, texts, options, complaint):
    paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    with pytest.raises(rowmesh.InputError, match=complaint):
        fit(paths, **options)


def test_another_code_page_is_asked_for(tables, tmp_path):
    paths = saved([t.replace("Süd", "Южное") for t in tables], tmp_path, encoding="cp1251")
    with pytest.raises(rowmesh.InputError, match="give its code page"):
        fit(paths)
    assert "ward[Южное]" in fit(paths, encoding="cp1251").terms
