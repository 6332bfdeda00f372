"""One typed table gives one model in every format, and by the quick parser as by the slow one."""

import zipfile

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rowmesh
from rowmesh_peer.files import ReadOptions, read_system
from rowmesh_peer.files.records import grids
from rowmesh_peer.files.records.sources import as_table
from support.clinics import assert_like_statsmodels, fit, pooled

WORDS = ["Ward A", "Süd", "a,b", "x;y", 'say "no"', "None", "# 3", "1-2", "% sure", "true north"]
CODES = ["0042", "042", "42", "250.1", "250.10", "V30", "1234567890123456789", "1E2", "100"]


def zipped(table, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.csv", table.to_csv(index=False))


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv": lambda table, path: table.to_csv(path, sep="\t", na_rep=r"\N", encoding="utf-16"),
    "txt": lambda table, path: table.to_csv(path, sep=";", decimal=",", index=False, na_rep="NA"),
    "zip": zipped,
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "dta": lambda table, path: table.fillna({"ward": ""}).to_stata(
        path, write_index=False, version=118
    ),
    "sav": lambda table, path: pyreadstat.write_sav(table, path),
    "xpt": lambda table, path: pyreadstat.write_xport(table, path),
}
IN_MEMORY = [
    lambda table: table,
    lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    lambda table: table.to_dict("list"),
    lambda table: dict(table.items()),
    polars.from_pandas,
    pa.Table.from_pandas,
    pa.RecordBatch.from_pandas,
]


def some(pool):
    return st.lists(st.sampled_from(pool), min_size=2, max_size=4, unique=True)


@pytest.mark.parametrize("examples", [3, pytest.param(6, marks=pytest.mark.slow)])
def test_every_format_gives_the_same_model(tmp_path, examples):
    """An example takes seconds, since each statistics file is read by a process of its own."""

    @settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(some(WORDS), some(CODES), st.integers(0, 99), st.permutations(range(5)))
    def check(words, codes, seed, order):
        assert_one_model_in_every_format(tmp_path, words, codes, seed, order)

    check()


def assert_one_model_in_every_format(tmp_path, words, codes, seed, order):
    random, rows = np.random.default_rng(seed), 60
    days = random.integers(18_000, 20_000, rows)
    table = pd.DataFrame(
        {
            "y": random.normal(size=rows).round(4),
            "dose": np.where(random.random(rows) < 0.1, np.nan, random.gamma(2, 9, rows).round(2)),
            "ward": np.where(random.random(rows) < 0.1, None, random.choice(words, rows)),
            "dx": random.choice(codes, rows),
            # Older releases of pyreadstat write a timestamp in seconds wrongly.
            "seen": pd.to_datetime(days, unit="D").as_unit("ns"),
        }
    ).iloc[:, order]
    x, y = pooled([table.assign(seen=days)], "y", ["dose", "ward", "dx", "seen"])
    fitted = x @ np.linalg.lstsq(x, y)[0]
    sources = [convert(table) for convert in IN_MEMORY]
    for kind, write in WRITERS.items():
        write(table, path := tmp_path / f"table.{kind}")
        sources.append(path)
    results = [fit(source, categorical="dx") for source in sources]
    for source, result in zip(sources, results, strict=True):
        assert (result.terms, result.rows) == (results[0].terms, len(y)), source
        assert_allclose(result.predict(table.loc[y.index]), fitted, atol=1e-9, err_msg=str(source))


LABELLED = pd.DataFrame({"y": [1.0, 2, 11, 12, 5, 6, 70], "g": [1.0, 1, 2, 2, 3, 3, 9]})
LABELS = {"g": {1: "low", 2: "medium", 3: "top", 9: "refused"}}


def test_value_labels_are_levels_and_declared_gaps_are_missing(tmp_path):
    spss, stata = tmp_path / "a.sav", tmp_path / "a.dta"
    pyreadstat.write_sav(LABELLED, spss, variable_value_labels=LABELS, missing_ranges={"g": [9]})
    how = {"variable_value_labels": LABELS, "missing_user_values": {"g": ["a"]}}
    pyreadstat.write_dta(LABELLED.assign(g=[1, 1, 2, 2, 3, 3, "a"]), stata, **how)
    for path in (spss, stata):
        result = fit(path)
        assert (result.terms, result.dropped) == (["intercept", "g[medium]", "g[top]"], 1)
        assert_allclose(result.coef, [1.5, 10, 4])
    assert "'1 = low', '2 = medium', '3 = top'" in fit(spss, outcome="g").message
    assert fit(spss, missing="top").terms == ["intercept", "g[medium]"]


def test_a_scale_with_labels_at_its_ends_is_numbers_with_a_note(tmp_path):
    labels = {"g": {1: "never", 9: "always"}}
    pyreadstat.write_sav(LABELLED, path := tmp_path / "a.sav", variable_value_labels=labels)
    result = fit(path)
    assert_like_statsmodels(result.to_dict(), *pooled([LABELLED], "y", ["g"]))
    assert "'g' has labels for only some values" in result.message
    assert read_system(str(path), rhs="y").a.ravel().tolist() == LABELLED.g.tolist()


@pytest.mark.parametrize("kind", ["dta", "sav", "por"])
def test_a_statistics_file_that_is_cut_off_is_refused(tmp_path, kind):
    getattr(pyreadstat, f"write_{kind}")(pd.concat([LABELLED] * 50), path := tmp_path / "a")
    assert fit(path).rows == 350
    path.write_bytes(path.read_bytes()[:-999])
    with pytest.raises(rowmesh.InputError, match="damaged or cut-off"):
        fit(path)


DIALECTS = [{}, {"sep": ";", "decimal": ","}, {"quoting": 2, "na_rep": "NA"}]
ENDINGS = ["", "# checked\n", "Source: the registry\n"]


@pytest.mark.parametrize(
    ("how", "ending"),
    [
        # The quick run has every dialect with no ending, and every ending in the plain dialect.
        pytest.param(how, ending, marks=[pytest.mark.slow] if how and ending else [])
        for how in DIALECTS
        for ending in ENDINGS
    ],
)
@pytest.mark.filterwarnings("ignore::rowmesh.InputWarning")
def test_a_long_file_is_read_alike_with_and_without_arrow(tmp_path, monkeypatch, how, ending):
    random, rows = np.random.default_rng(0), 21_000
    table = pd.DataFrame(
        {
            "x": np.where(random.random(rows) < 0.01, np.nan, random.normal(size=rows)),
            "dx": random.choice(["042", "42"], rows),
            "seen": pd.to_datetime(random.integers(0, 10**9, rows), unit="s"),
            "late": [*map(str, range(rows - 1)), "high"],
        }
    )
    (path := tmp_path / "a.csv").write_text(table.to_csv(index=False, **how) + ending)
    for least in (0, 1 << 40):
        monkeypatch.setattr(grids, "_ARROW_CHARACTERS", least)
        read = as_table(path, ReadOptions())
        assert_array_equal(read.column("x").values, table.x)
        levels = read.column("dx").category
        assert levels.levels(levels.values) == table.dx.tolist()
        days = (table.seen - pd.Timestamp(0)) / pd.Timedelta(days=1)
        assert_allclose(read.column("seen").values, days, rtol=1e-15)
        assert f"line {rows + 1} has 'high'" in read.column("late").fault.example
