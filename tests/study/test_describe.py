"""A cohort's table has the figures that pandas gives for the pooled rows."""

import json

import numpy as np
import pandas as pd
import pytest

import rowmesh
from rowmesh.cli import main
from support.clinics import saved
from support.owners import Study, patients
from support.sites import strict_json

TABLES = patients()
OPEN = {"transport": "memory", "min_level_rows": 1}


def by_key(result):
    assert result.status == "solved", result.message
    cells = {(cell.column, cell.level, cell.group): cell for cell in result.cells}
    assert len(cells) == len(result.cells)
    return cells


def label(level):
    return level if isinstance(level, str) else f"{level:g}"


def assert_like_pandas(result, table, columns, by=None, categorical=()):
    """Every cell is compared, and there may be no other."""
    cells, table = by_key(result), table.dropna(subset=[by] if by else [])
    groups = {None: table} | ({label(k): part for k, part in table.groupby(by)} if by else {})
    assert result.rows == len(table)
    for group, part in groups.items():
        assert cells.pop((None, None, group)).count == len(part)
        for name in columns:
            cell, values, whole = cells.pop((name, None, group)), part[name], table[name].dropna()
            assert (cell.count, cell.missing) == (values.count(), values.isna().sum())
            is_category = name in categorical or values.dtype.kind == "O"
            expected = [np.nan] * 2 if is_category else [values.mean(), values.std()]
            found = np.array([cell.mean, cell.sd], float)
            np.testing.assert_allclose(found, expected, rtol=1e-10, err_msg=f"{name} {group}")
            binary = (0, 1) if whole.isin([0, 1]).all() else ()
            for level in whole.unique() if is_category else binary:
                assert cells.pop((name, label(level), group)).count == (values == level).sum()
    assert not cells


@pytest.mark.parametrize(
    ("folder", "categorical", "by", "where"),
    [
        ("heart", ["cp", "thal"], None, None),
        ("heart", ["cp", "restecg"], "num", None),
        ("heart", [], "slope", "age >= 55 and sex == 1"),
        ("penguins", ["year"], "species", None),
        ("penguins", [], "sex", "body_mass_g > 3500 or island == 'Dream'"),
    ],
)
def test_the_public_tables(corpus, folder, categorical, by, where):
    paths = sorted((corpus / "regression" / folder).glob("*.csv"))
    table = pd.concat([pd.read_csv(path, na_values="?") for path in paths], ignore_index=True)
    result = rowmesh.describe(paths, by=by, where=where, categorical=categorical, **OPEN)
    columns = [name for name in table if name != by]
    assert_like_pandas(result, table.query(where) if where else table, columns, by, categorical)


@pytest.mark.parametrize("seed", range(4))
def test_generated_tables_with_gaps_and_a_large_mean(seed):
    draw = np.random.default_rng(seed)
    tables = [t.assign(clock=1e6 + t.dose, tiny=1e-30 * t.y) for t in patients((9, 40, 70), seed)]
    tables = [table.mask(draw.random(table.shape) < 0.1 * seed) for table in tables]
    by, table = (None, "ward", "died", "grade")[seed], pd.concat(tables, ignore_index=True)
    result = rowmesh.describe(tables, by=by, **OPEN)
    assert_like_pandas(result, table, [name for name in table if name != by], by)
    assert result.dropped == (table[by].isna().sum() if by else 0)


def test_owners_give_the_same_table_under_their_rules():
    asked = {"columns": ["age", "died", "sex", "grade"], "by": "ward", "categorical": ["grade"]}
    study = Study(TABLES, allowed={"describe", "where"}, min_difference=5)
    result = study.describe(**asked, where="dose > 1.5", min_level_rows=1)
    assert result.min_level_rows == 3
    assert_like_pandas(result, pd.concat(TABLES).query("dose > 1.5"), **asked)


def test_complete_on_leaves_rows_out_of_every_column():
    tables = [table.assign(dose=table.dose.where(table.index % 7 > 0)) for table in TABLES]
    result = rowmesh.describe(tables, columns=["age", "sex"], complete_on=["dose"], **OPEN)
    assert_like_pandas(result, pd.concat(tables).dropna(), ["age", "sex"])
    assert result.dropped == pd.concat(tables).dose.isna().sum()


@pytest.mark.parametrize("column", ["age", "sex", "died"])
@pytest.mark.parametrize("owner", [0, 2])
def test_a_column_that_is_empty_at_one_owner(column, owner):
    tables = [t.assign(**{column: np.nan}) if n == owner else t for n, t in enumerate(TABLES)]
    result = Study(tables, allowed=None).describe(columns=[column, "y"], by="ward")
    assert_like_pandas(result, pd.concat(tables), [column, "y"], "ward")


def test_a_column_that_is_empty_everywhere_is_counted_as_missing():
    result = rowmesh.describe([t.assign(age=np.nan) for t in TABLES], columns=["age"], **OPEN)
    cell = by_key(result)["age", None, None]
    assert (cell.count, cell.missing, cell.mean, cell.sd) == (0, 540, None, None)


def test_a_column_that_one_table_does_not_have_is_named():
    tables = [TABLES[0], TABLES[1].drop(columns="age"), TABLES[2]]
    for columns in (None, ["age"]):
        with pytest.raises(rowmesh.InputError, match=r"table 2.*'age'"):
            rowmesh.describe(tables, columns=columns, **OPEN)


def test_dates_are_averaged_in_days_and_printed_as_dates():
    start = pd.Timestamp("2020-01-01")
    tables = [t.assign(seen=start + pd.to_timedelta(7 * t.index, "D")) for t in TABLES]
    seen = pd.concat(tables).query("seen >= '2021-01-01'").seen
    result = rowmesh.describe(tables, columns=["seen"], where="seen >= '2021-01-01'", **OPEN)
    cell, day = by_key(result)["seen", None, None], pd.Timedelta(days=1)
    expected = len(seen), (seen.mean() - pd.Timestamp(0)) / day, seen.std() / day
    assert (cell.count, cell.mean, cell.sd) == pytest.approx(expected, rel=1e-8)
    assert f"{seen.mean().round('D'):%Y-%m-%d}" in result.summary()


def test_identifiers_are_counted_and_never_listed():
    tables = [t.assign(name=[f"patient-{n}-{i}" for i in t.index]) for n, t in enumerate(TABLES)]
    for result in (rowmesh.describe(tables, **OPEN), Study(tables, allowed=None).describe()):
        assert by_key(result)["name", None, None].count == 540
        assert "patient-" not in json.dumps(result.to_dict()) + result.summary()
        assert "its own level of 'name'" in result.summary()
    with pytest.raises(rowmesh.InputError, match="a level for nearly every row"):
        rowmesh.describe(tables, by="name", **OPEN)
    with pytest.raises(rowmesh.InputError, match="a level for nearly every row"):
        Study(tables, allowed=None).describe(by="name")


def test_an_owner_does_not_name_its_rare_levels_but_counts_them_under_anothers_name():
    tables = [table.copy() for table in TABLES]
    for number, table in enumerate(tables):
        table.loc[:1, "ward"] = f"secret{number}"
    tables[0].loc[2, "ward"], tables[1].loc[2:9, "ward"] = "D", "D"
    study = Study(tables, allowed=None)
    for asked in ({"columns": ["ward"]}, {"columns": ["age"], "by": "ward"}):
        assert "secret" not in repr(study.job(**asked))
    table = pd.concat(tables).replace({"ward": {"secret.": "(rare levels)"}}, regex=True)
    assert_like_pandas(study.describe(columns=["ward"]), table, ["ward"])
    counts = {cell.group: cell.count for cell in study.describe(**asked).cells if not cell.column}
    assert counts == {None: 540, **table.ward.value_counts()}


def test_no_minimum_or_maximum_is_shown():
    tables = [table.copy() for table in TABLES]
    tables[0].loc[0, "age"], tables[1].loc[0, "age"] = 117.125, 11.875
    result = rowmesh.describe(tables, columns=["age"], by="sex", **OPEN)
    figures = result.to_frame().set_index(["column", "level", "group"])
    assert list(figures) == ["count", "missing", "mean", "sd"]
    shown = json.dumps(result.to_dict()) + result.summary()
    assert "117.125" not in shown and "11.875" not in shown


def test_the_printed_table_the_files_and_the_frame_agree(tmp_path, capsys):
    tables = [table.assign(dose=table.dose / 2) for table in TABLES]
    paths = list(map(str, saved(tables, tmp_path)))
    words = ["describe", *paths, "--columns", "dose,died,ward", "--by", "sex", "--transport=memory"]
    assert main([*words, "--out", str(tmp_path / "t.csv")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    table = pd.concat(tables)
    parts = [table, *(part for _, part in table.groupby("sex"))]
    means = " ".join(f"{part.dose.mean():.3f} ({part.dose.std():.3f})" for part in parts)
    deaths = " ".join(f"{part.died.sum()} ({part.died.mean():.1%})" for part in parts)
    assert f"dose, mean (sd) {means}" in printed and f" 1 {deaths}" in printed

    assert main([*words, "--json", "--out", str(tmp_path / "t.json")]) == 0
    fields = strict_json(capsys.readouterr().out)
    assert fields == strict_json((tmp_path / "t.json").read_text())
    result = rowmesh.describe(paths, columns=["dose", "died", "ward"], by="sex", transport="memory")
    assert fields["cells"] == result.to_dict()["cells"]
    frame = result.to_frame()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv", dtype=dict(frame.dtypes)), frame)
    assert frame.level.dropna().unique().tolist() == ["0", "1", "A", "B", "C"]


def test_levels_and_names_stay_text(tmp_path):
    levels = {"A": "=1+1", "B": 'b,"c', "C": "\x1b[31mred"}
    tables = [t.replace({"ward": levels}).rename(columns={"age": "@age"}) for t in TABLES]
    for asked in ({"columns": ["ward", "@age"]}, {"columns": ["@age"], "by": "ward"}):
        result = rowmesh.describe(tables, **asked, out=tmp_path / "t.csv", **OPEN)
        assert result.summary().replace("\n", "").isprintable()
        written = pd.read_csv(tmp_path / "t.csv").iloc[:, :3].stack().dropna()
        assert {"'=1+1", 'b,"c', "'@age"} <= set(written)
        assert not written.str.match("[=@]").any()


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--columns height", "'height'"),
        ("--by height", "'height'"),
        ("--columns age,age", "--columns names 'age' more than once"),
        ("--columns ward --by ward", "nothing to describe"),
        ("--columns age --categorical grade", "--categorical names 'grade'"),
        ("--where age", "--where must be a condition"),
        ("--where age>200", "no row that has all the values needed is in the subgroup"),
        ("--where ward>1", "holds text"),
        ("--min-level-rows 0", "--min-level-rows"),
        ("--out table.npy", "must end in .csv or .json"),
    ],
)
def test_a_bad_option_is_named(tmp_path, monkeypatch, capsys, flags, complaint):
    monkeypatch.chdir(tmp_path)
    paths = map(str, saved(TABLES, tmp_path))
    assert main(["describe", *paths, "--transport", "memory", *flags.split()]) == 2
    assert complaint in capsys.readouterr().err


def test_an_option_of_a_fit_is_refused():
    with pytest.raises((rowmesh.InputError, TypeError), match="family"):
        rowmesh.describe(TABLES, family="binomial", **OPEN)
