"""Which files a folder or a glob names."""

import os

import pyarrow.dataset
import pytest

from rowmesh.backends.dask.folders import files_in

DATA = {"a.parquet", "day=1/b.parquet", "day=__HIVE_DEFAULT_PARTITION__/c.parquet"}
ATTEMPT = "_temporary/0/_temporary/attempt/d.parquet"
BOOKKEEPING = {
    *("_SUCCESS", "_metadata", ".a.parquet.crc", "_e.parquet", "day=1/.b.parquet.crc", ATTEMPT),
    *("_temporary/f.parquet", "day=1/_temporary/g.parquet", ".staging/day=1/h.parquet"),
    *("_temporary/day=1/i.parquet", "_day=1.parquet"),
}


def make(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def found(folder, pattern):
    return {os.path.relpath(path, folder) for path in files_in(os.path.join(folder, pattern))}


@pytest.fixture
def folder(tmp_path):
    make(folder := tmp_path / "_lake" / ".out", DATA | BOOKKEEPING)
    return folder


@pytest.mark.parametrize("pattern", ["", "*", "**", "**/*", "**/*.parquet", "**/**/?*", "[!x]*"])
def test_wildcards_skip_what_pyarrow_skips(folder, pattern, monkeypatch):
    listed = pyarrow.dataset.dataset(folder, schema=pyarrow.schema([])).files
    assert found(folder, pattern) == {os.path.relpath(path, folder) for path in listed} == DATA
    monkeypatch.chdir(folder)
    assert set(map(os.path.normpath, files_in(pattern or "."))) == DATA


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("", DATA),
        ("_e.parquet", {"_e.parquet"}),
        ("_*.parquet", {"_e.parquet", "_day=1.parquet"}),
        ("_temporary", {"_temporary/f.parquet", "_temporary/day=1/i.parquet"}),
        ("_temporary/**/*.parquet", {"_temporary/f.parquet", "_temporary/day=1/i.parquet"}),
        ("*/_temporary/*", {"day=1/_temporary/g.parquet"}),
        ("_temporary/*/_temporary/**", {ATTEMPT}),
        (".staging/*/*", {".staging/day=1/h.parquet"}),
        ("*/*.parquet", DATA - {"a.parquet"}),
        ("*/**", DATA - {"a.parquet"}),
        ("missing/**", set()),
    ],
)
def test_only_what_is_spelled_out_escapes_the_skipping(folder, pattern, expected):
    assert found(folder, pattern) == expected


@pytest.mark.parametrize("pattern", ["", "*/*", "**/*.parquet*"])
def test_a_partition_may_start_with_an_underscore_and_a_partial_copy_is_skipped(tmp_path, pattern):
    make(tmp_path, ["_day=1/a.parquet", "_day=1/b.parquet._COPYING_"])
    assert found(tmp_path, pattern) == {"_day=1/a.parquet"}
