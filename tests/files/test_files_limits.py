"""What is beyond a limit is refused as it streams by, and what is within it is read."""

import gzip
import tracemalloc

import pandas as pd
import pytest

from rowmesh_peer.errors import InputError
from rowmesh_peer.files import describe, opening
from rowmesh_peer.files.tables import survey
from rowmesh_peer.limits import MAX_COLUMNS, MAX_ROWS


def peak_of_refusal(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            describe(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("cell", "count", "unit"), [(b"1,", MAX_COLUMNS + 1, "columns"), (b"1\n", 2 * MAX_ROWS, "rows")]
)
def test_a_table_beyond_a_limit_is_never_held(save, cell, count, unit):
    assert peak_of_refusal(save(cell * count), f"limit of .* {unit}") < 10e6


def test_unpacking_stops_at_the_limit_in_bounded_memory(save, monkeypatch):
    monkeypatch.setattr(opening, "MAX_UNPACKED_BYTES", 60 << 20)
    monkeypatch.setattr(opening, "_UNMEASURED_BYTES", 1 << 20)
    assert peak_of_refusal(save(gzip.compress(b"0" * (1 << 20)) * 64), "limit of .* bytes") < 15e6


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "  "])
@pytest.mark.parametrize(
    ("corner", "label", "end"), [(None, None, ""), ("", "7", ""), ("gene", '"a,b; c"', "\r")]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_column_limit_is_exact(save, monkeypatch, delimiter, corner, label, end, encoding):
    monkeypatch.setattr(survey, "MAX_COLUMNS", 300)
    monkeypatch.setattr(opening, "_CHUNK_BYTES", 128)
    monkeypatch.setattr(opening, "_UNMEASURED_BYTES", 1000)

    def table(columns):
        rows = [[label] * bool(label) + ["1.5"] * columns] * 2
        if corner is not None:
            rows.insert(0, [corner or '""', *(f'"c, {i}"' for i in range(columns))])
        text = "".join(delimiter.join(row) + (delimiter + end) * bool(end) + "\n" for row in rows)
        return save(gzip.compress(text.replace("; c", "; d", 1).encode(encoding)))

    assert describe(table(300)).sum == 900
    with pytest.raises(InputError, match="limit of 300 columns"):
        describe(table(301))


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    pd.DataFrame({"p": [1.5, 2], "q": [3, 4]}).to_excel(path := tmp_path / "a.xlsx", index=False)
    assert describe(str(path)).sum == 10.5
    monkeypatch.setattr(opening, "MAX_UNPACKED_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        describe(str(path))
