"""What stands above, below and among the records is no record, for fit and solve alike."""

import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rowmesh
from rowmesh.cli import main
from rowmesh_peer.files import ReadOptions, read_system
from rowmesh_peer.files.records.sources import as_table
from support.clinics import fit

# Least squares gives y = 0.5 + x.
X, Y = [1, 2, 3, 4], [2, 1, 5, 4]
BODY = "p1,1,2 / p2,2,1 / p3,3,5 / p4,4,4"


def assert_right(given, **options):
    result = fit(given, **{"predictors": "x"} | options)
    assert_allclose(result.coef, [0.5, 1])
    assert result.dropped == 0


def as_workbook(path):
    book = openpyxl.Workbook()
    for line in path.read_text().splitlines():
        book.active.append([int(c) if c.isdigit() else c or None for c in line.split(",")])
    book.save(path.with_suffix(".xlsx"))
    return path.with_suffix(".xlsx")


@pytest.mark.parametrize(
    "rows",
    [
        *(f"{BODY} / {label},10,12" for label in ("Gesamt", "Total", "yhteensä", "", "Σ")),
        f"Kokku,10,12 / {BODY}",
        f"{BODY} / Razem,10,12 / Średnia,2.5,3 / Odchylenie,1.29,1.83",
        f"{BODY} / Gemiddelde,2.5,3",
        f"{BODY} / Gesamt,10,12 /  / Quelle: eigene Erhebung",
        "1,1,2 / 2,2,1 / 3,3,5 / 4,4,4 / Gesamt,10,12",
        "p1,1,2 / p2,2,1 / Nord Summe,3,3 / p3,3,5 / p4,4,4 / Süd Summe,7,9 / Gesamt,10,12",
        "A,1,2 / A,2,1 / Totaal A,3,3 / B,3,5 / B,4,4 / Totaal B,7,9 / Eindtotaal,10,12",
        "A,1,2 / A,2,1 / ,3,3 / B,3,5 / B,4,4 / ,7,9 / ,10,12",
        "A,1,2 / A,2,1 / A Keskiarvo,1.5,1.5 / B,3,5 / B,4,4 / B Keskiarvo,3.5,4.5",
        f"{BODY} / Mean,2.5,3 / SD,1.29,1.83 / Q1,1.75,1.75 / Min,1,1 / Max,4,5 / N,4,4",
    ],
)
def test_a_row_of_totals_is_found_by_its_sums(save, rows):
    (path,) = save(f"id,x,y / {rows}")
    for given in (path, as_workbook(path)):
        with pytest.warns(rowmesh.InputWarning) as told:
            assert_right(given)
        assert any("sums up others" in str(each.message) for each in told)


def test_totals_are_found_in_typed_tables_and_without_a_label():
    table = pd.DataFrame({"x": X, "y": Y}, list("abcd"))
    table.loc["All"] = table.sum()
    for given in (table, {"x": [*X * 3, 30], "y": [*Y * 3, 36]}):
        with pytest.warns(rowmesh.InputWarning, match="sums up others"):
            assert_right(given)


def test_a_row_that_may_add_up_by_chance_is_kept_and_told(save):
    with pytest.warns(rowmesh.InputWarning, match="line 6 looks like a summary"):
        assert fit(save(f"id,x,y / {BODY} / p5,10,12"), predictors="x").rows == 5


@pytest.mark.filterwarnings("ignore::rowmesh.InputWarning")
@pytest.mark.parametrize("rows", [6, 12, 30])
def test_records_are_not_taken_for_totals(rows):
    random = np.random.default_rng(0)
    names = ["".join(letters) for letters in random.choice(list("abcdefgh"), (rows, 6))]
    seasons = np.resize(["Spring", "Summer", "Autumn", "Winter"], rows)
    for _ in range(100):
        counts, flags = random.integers(1, 6, rows), random.integers(0, 2, rows)
        for table in (
            {"name": names, "y": random.normal(size=rows)},
            {"name": names, "x": (x := random.normal(size=rows)), "y": 2 * x + 1},
            {"season": seasons, "x": counts, "y": random.integers(0, 9, rows)},
            {"op": random.choice(["total hip", "partial hip"], rows), "x": flags, "y": counts},
        ):
            assert as_table(table, ReadOptions()).rows == rows, table


@pytest.mark.parametrize(
    "text",
    [
        "site,x,y,note / Site 1: N,1,2,late / Site 1: N,2,1, / Site 2: S,3,5, / Site 2: S,4,4,",
        "dose,age,x,y / placebo,under 18,1,2 / 10 mg,18-30,2,1 / 20 mg,31-50,3,5 / 5 mg,18-30,4,4",
        '"x" "y" / "1" 1 2 / "2" 2 1 / "3" 3 5 / "4" 4 4',
    ],
)
@pytest.mark.parametrize("index", [None, False])
def test_odd_records_are_records(save, text, index):
    assert_right(*save(text), index=index)


def test_index_no_keeps_a_row_that_adds_up(save):
    assert fit(save(f"id,x,y / {BODY} / Gesamt,10,12"), predictors="x", index=False).rows == 5


def test_totals_are_found_beside_rates(save):
    rows = "p1,.5,.2,1,2 / p2,.2,.3,2,1 / p3,.1,.9,3,5 / p4,.3,.3,4,4 / Alle,.35,.1,10,12"
    with pytest.warns(rowmesh.InputWarning, match="line 6 sums up"):
        assert_right(save(f"id,a,b,x,y / {rows}"))


@pytest.mark.parametrize("rows", [f"{BODY} /  / p5,7", "Eq 1: a,1,2 / Eq 2: b,3,4 / Eq 3: c,5"])
def test_a_damaged_equation_is_no_footnote(save, rows):
    with pytest.raises(rowmesh.InputError, match="ragged"):
        read_system(str(*save(f"name,x,y / {rows}")), rhs="y")


@pytest.mark.parametrize(
    "text",
    [
        f"id,x,y / Response ID,What is your age?,How do you feel? / {BODY}",
        f'id,x,y / Response ID,1. Your age,Score / {{"Id":"a"}},{{"Id":"b"}},{{"Id":"c"}} / {BODY}',
        f"id,x,y / ,(years),(mm) / {BODY}",
        f"id,x,y / ,,mm / {BODY}",
        f"id,x,y / -,kg,- / {BODY}",
        f"TOA5,Station,CR1000,1234,Std.22 / id,x,y / TS,Deg C,m/s / ,Avg,Smp / {BODY}",
        f"Exported,2024-03-01, / id,x,y / {BODY}",
        f",Measured, / id,x,y / {BODY}",
        f"id,x,y / {BODY} / Source: the registry",
        f"id,x,y / {BODY} / ,, / Notes,, / * rounded to whole numbers,, / n = 4,,",
        f"id,x,y / {BODY} / Source: the registry, in March",
        f"id,x,y / {BODY} / (4 rows)",
    ],
)
@pytest.mark.filterwarnings("ignore::rowmesh.InputWarning")
def test_questions_units_and_notes_are_skipped_by_every_command(save, text):
    (path,) = save(text)
    for given in (path, as_workbook(path)):
        assert_right(given)
        system = read_system(str(given), rhs="y")
        assert (system.a.ravel().tolist(), system.b.tolist(), system.names) == (X, Y, ("x",))


def test_a_record_without_numbers_is_counted_and_not_skipped(save):
    result = fit(
        save("g,x,y / Ward A,NA,NA / " + BODY.replace("p", "Ward ") + " / Ward 4,,"), predictors="x"
    )
    assert (result.rows, result.dropped) == (4, 2)
    assert fit(save("y,g / 1,a / 2,a / 3,b / 4,b / ,other"), predictors="g").dropped == 1
    with pytest.raises(rowmesh.InputError, match="line 6: the row has 2 cells"):
        fit(save(f"id,x,y / {BODY} / p5,3"))


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (f"id,x,y / {BODY} / Median,2,3", "line 6 looks like a summary"),
        ("id,x,y,z / 1,2,3,4 / 7,1,2,0 / 8,5,1,0", "line 2 may number the columns"),
    ],
)
def test_a_row_that_may_be_no_record_is_told(save, text, notice):
    with pytest.warns(rowmesh.InputWarning, match=notice):
        fit(save(text), predictors="x")


@pytest.mark.filterwarnings("ignore::rowmesh.InputWarning")
def test_a_column_without_a_name_takes_the_one_below(save):
    rows = "a,0,1,2 / b,1,2,1 / c,0,3,5 / d,1,4,4"
    assert_right(save(f"id,Symptoms,,y / ,Cough,x,Score / {rows}"))


def test_a_merged_cell_stands_in_each_of_its_rows(tmp_path):
    index = pd.MultiIndex.from_product([["A", "B"], [1, 2, 3]], names=["ward", "bed"])
    pd.DataFrame({"y": [1, 2, 3, 11, 12, 13]}, index).to_excel(tmp_path / "a.xlsx")
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").active.merged_cells.ranges
    result = fit(tmp_path / "a.xlsx", predictors="ward")
    assert result.rows == 6
    assert_allclose(result.coef, [2, 10])


def test_headers_may_differ_in_case(save):
    paths = save("x,y / 1,2 / 2,1", "Y,X / 5,3 / 4,4")
    assert_right(paths)
    assert_right(paths, predictors=None)
    with pytest.raises(rowmesh.InputError, match="one column for two names"):
        fit(paths, predictors="x,X")
    assert fit(save("t,T,y / 1,0,2 / 2,1,1 / 3,0,5 / 4,5,4")).terms == ["intercept", "t", "T"]


def test_an_extra_column_is_named_with_its_owner(save):
    with pytest.raises(rowmesh.InputError, match=r"0.csv has no column 'bmi'.*1.csv.*predictors"):
        fit(save("x,y / 1,2 / 2,1", "x,bmi,y / 3,20,5 / 4,22,4"))


def test_an_empty_column_is_named(save):
    with pytest.raises(rowmesh.InputError, match=r"no row has .*'bmi' is empty in .*0.csv"):
        fit(save("x,bmi,y / 1,,2 / 2,NA,1"))


def test_a_zip_archive_of_one_table(tmp_path):
    table = pd.DataFrame({"x": X, "y": Y})
    table.to_excel(book := io.BytesIO(), index=False)
    for name, content in (("t.csv", table.to_csv(index=False)), ("t.xlsx", book.getvalue())):
        with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for member in (f"data/{name}", f"__MACOSX/._{name}", "README.txt"):
                archive.writestr(member, content)
        assert_right(path)
        assert read_system(str(path), rhs="y").b.tolist() == Y
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", "a,b")
    with pytest.raises(rowmesh.InputError, match="not one table"):
        fit(path)


def test_inspect_shows_what_a_fit_would_see(save, capsys):
    (path,) = save(
        "Clinic north / ward,x,y,seen / ,(years),(mm), / A,1,2,2024-01-01 / B\x1b,2,1,2024-01-02 / "
        "# checked / A,3,5, / A,NA,4,2024-01-04 / Gesamt,6,12, / Source: the registry"
    )
    assert main(["inspect", str(path)]) == 0
    shown = capsys.readouterr().out
    for part in (
        "4 records",
        r"'ward': category, 0 missing; levels 'A' (3), 'B\x1b' (1)",
        "'x': numbers, 1 missing",
        "'seen': dates, 1 missing",
        "line 1, 3, 10 is skipped",
        "comments on line 6",
        "line 9 sums up others",
    ):
        assert part in shown
    assert main(["inspect", str(path), "--json", "--missing", "NA,A"]) == 0
    columns = json.loads(capsys.readouterr().out)["table"]
    assert [column["missing"] for column in columns] == [3, 1, 0, 1]


def test_inspect_still_refuses_a_matrix_with_a_mistake(save, capsys):
    for text in ("1,2 / 3, / 5,6", "a,b / 1,2 / 3,x4 / 5,6"):
        assert main(["inspect", str(*save(text))]) == 2
        assert "column 2" in capsys.readouterr().err


def test_index_yes_is_for_the_text_file_beside_a_typed_table(save):
    (path,) = save("id,x,y / 7,1,2 / 9,2,1")
    assert_right([path, {"x": [3, 4], "y": [5, 4]}], predictors=None, index=True)


@pytest.mark.parametrize(
    ("text", "names", "options"),
    [
        ('"2020","2021" / 1,2 / 2,1 / 3,5 / 4,4', ("2020", "2021"), {}),
        (f',"2020","2021" / {BODY}', ("2020", "2021"), {}),
        ('"2020" "2021" / "1" 1 2 / "2" 2 1 / "3" 3 5 / "4" 4 4', ("2020", "2021"), {}),
        (f",x,y / Response ID,Your age?,Your score? / {BODY}", ("x", "y"), {}),
        (f",x,y / unit,kg,mm / {BODY}", ("x", "y"), {"header": True}),
        ("# checked, by north / x,y / 1,2 / 2,1 / 3,5 / 4,4", ("x", "y"), {"header": True}),
    ],
)
@pytest.mark.filterwarnings("ignore::rowmesh.InputWarning")
def test_solve_and_fit_take_the_same_header(save, text, names, options):
    (path,), reading = save(text), ReadOptions(**options)
    system = read_system(str(path), rhs=names[1], options=reading)
    assert (system.a.ravel().tolist(), system.b.tolist(), system.names) == (X, Y, names[:1])
    table = as_table(path, reading)
    assert table.names == names
    assert [table.column(name).values.tolist() for name in names] == [X, Y]


def test_a_repeated_group_name_is_no_rival_to_a_header_that_r_wrote(save):
    (path,) = save('G,G,G / x,y / "1",1,2 / "2",2,1 / "3",3,5 / "4",4,4')
    system = read_system(str(path), rhs="y")
    assert (system.a.ravel().tolist(), system.b.tolist(), system.names) == (X, Y, ("x",))


def test_numbers_after_an_empty_corner_are_a_record_with_a_note(save):
    (path,) = save(",1,2 / A,2,1 / B,3,5 / A,4,4")
    with pytest.warns(rowmesh.InputWarning, match="line 1 may hold names.*--header yes"):
        assert as_table(path, ReadOptions()).column("x2").values.tolist() == X
    assert as_table(path, ReadOptions(header=True)).column("1").values.tolist() == X[1:]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ['"1","2" / "2","1"', '"1","2", / "2","1",5', '"1","2" / "2",NA'])
def test_quotes_that_every_record_has_make_no_header(save, text):
    assert as_table(*save(text), ReadOptions()).column("x1").values.tolist() == X[:2]
