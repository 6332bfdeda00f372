"""Columns of Arrow's types, from Parquet files and from Dask frames. None may end a peer."""

import os
from decimal import Decimal
from fractions import Fraction

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import rowmesh
from rowmesh.backends.child.process import ChildProcess
from rowmesh.backends.dask.store import Store
from rowmesh_peer.files import ReadOptions
from support.dask_clusters import dask_client, peers_of

DAYS = np.array([0, 3, 4, 9, 11, 20, 21, 30], np.int32)
SECONDS = DAYS.astype(np.int64) * 86_400
Y = 5 + 2.0 * DAYS + np.resize([0.5, -0.25, 0.0], 8)
WARDS = np.resize(["a", "b"], 8)
# Each column, and the numbers that a fit makes of it.
USABLE = {
    "date32": (pa.array(DAYS, pa.date32()), DAYS),
    "date64": (pa.array(SECONDS * 1000, pa.date64()), DAYS),
    "timestamp": (pa.array(SECONDS, pa.timestamp("s")), DAYS),
    "zoned": (pa.array(SECONDS, pa.timestamp("s", "Asia/Tokyo")), DAYS),
    "duration": (pa.array(SECONDS, pa.duration("s")), DAYS),
    "decimal": (pa.array(map(Decimal, DAYS.tolist()), pa.decimal128(9, 2)), DAYS),
    "dictionary": (pa.array(WARDS).dictionary_encode(), WARDS == "b"),
    "large_string": (pa.array(WARDS.tolist(), pa.large_string()), WARDS == "b"),
}
COLUMNS = {name: column for name, (column, _) in USABLE.items()} | {
    "time": pa.array(DAYS, pa.time32("s")),
    "null": pa.nulls(8),
    "list": pa.array([[1]] * 8),
}


def table_of(column):
    return pd.DataFrame({"y": Y, "c": pd.arrays.ArrowExtensionArray(column)})


def frame_of(column):
    with dask.config.set({"dataframe.convert-string": False}):
        parts = [table_of(column)[:4], table_of(column)[4:]]
        return dd.from_map(lambda i: parts[i], [0, 1], meta=parts[0][:0], enforce_metadata=False)


@pytest.fixture(scope="module")
def cluster():
    with dask_client(1) as client, rowmesh.dask_cluster(client) as cluster:
        peers = peers_of(client)
        yield cluster
        assert peers_of(client) == peers


@pytest.mark.parametrize("kind", USABLE)
def test_a_fit_of_a_frame_gives_the_line_through_its_values(cluster, kind):
    column, numbers = USABLE[kind]
    result = cluster.fit(frame_of(column), outcome="y", predictors=["c"])
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.coef, np.polyfit(numbers.astype(float), Y, 1)[::-1])


@pytest.mark.parametrize("kind", ["time", "null", "list"])
def test_a_fit_refuses_a_column_that_it_cannot_use(cluster, kind):
    with pytest.raises(rowmesh.InputError, match=r"'c'|no complete|missing"):
        cluster.fit(frame_of(COLUMNS[kind]), outcome="y", predictors=["c"])


@pytest.mark.parametrize("kind", sorted(COLUMNS.keys() - {"decimal"}))
def test_solve_refuses_what_is_not_numbers(cluster, kind):
    frame = frame_of(COLUMNS[kind])
    for a, b in (frame[["c"]], frame.y), (frame[["y"]], frame.c):
        with pytest.raises(rowmesh.InputError, match=r"not (a )?number|NaN"):
            cluster.solve(a, b)


def test_solve_takes_decimals(cluster):
    result = cluster.solve(frame_of(COLUMNS["decimal"])[["c"]], 3.0 * DAYS)
    assert (result.status, result.x) == ("solved", pytest.approx([3]))


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_parquet_file_is_read_or_refused(kind, tmp_path):
    table_of(COLUMNS[kind]).to_parquet(path := str(tmp_path / "part.parquet"))
    store = Store()
    store.add_table(0, path, (), ReadOptions())
    store.join_tables(("y", "c"))
    if kind in USABLE:
        np.testing.assert_allclose(store.offer.table.column("c").values, USABLE[kind][1])
    if kind == "decimal":
        store.read_rows(0, path, "y", ReadOptions())
        store.join_rows(store.contents()[0][0].layout)
        np.testing.assert_array_equal(store.system.a[:, 0], DAYS)
    else:
        with pytest.raises(rowmesh.InputError, match=r"column 'c'"):
            store.read_rows(0, path, "y", ReadOptions())


class Unknown:
    """The peer cannot rebuild it, as with a class that only the worker can import."""

    def __reduce__(self):
        return int, ("seven",)


def test_a_peer_outlives_values_on_which_a_library_fails():
    far = pd.DataFrame({"c": pd.Series([Fraction(10**400)], dtype=object)})
    spans = table_of(pa.array([(1, 2, 3)] * 8, pa.month_day_nano_interval()))
    child = ChildProcess("rowmesh.backends.dask.peer", os.environ)
    try:
        for call, complaint in [
            (("add_table", 0, far, (), ReadOptions()), "partition 0: .*column 'c'"),
            (("add_rows", 0, spans[["y"]], spans.c), "array of numbers|not a number"),
            (("add_rows", 0, np.array([[Unknown()]]), Y[:1]), "cannot unpickle.*seven"),
        ]:
            with pytest.raises(rowmesh.InputError, match=complaint):
                child.call("call_store", 0, *call)
        assert child.call("call_store", 0, "contents") == ([], {})
    finally:
        child.stop()
