"""A and b from frames that Dask has shuffled. In every row, and in sums of rows, y = u − 2v."""

from functools import partial
from types import SimpleNamespace
from zlib import crc32

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import wait

import rowmesh
from support.dask_clusters import dask_client

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(240, 2)), columns=["u", "v"]).assign(
    y=lambda table: table.u - 2 * table.v, id=RANDOM.permutation(240), k=RANDOM.integers(0, 20, 240)
)
LOOKUP = pd.DataFrame({"k": np.arange(20), "z": 1.0})
UV = ["u", "v"]
STEPS = {
    "merge": lambda frame: frame.merge(dd.from_pandas(LOOKUP, 3), on="k", broadcast=False),
    "shuffle": lambda frame: frame.shuffle("k"),
    "set_index": lambda frame: frame.set_index("k"),
    "sort_values": lambda frame: frame.sort_values("k"),
    "drop_duplicates": lambda frame: frame.drop_duplicates(["id"], split_out=3),
    "groupby": lambda frame: frame.groupby("k").sum(split_out=3),
}


@pytest.fixture(scope="module")
def client():
    with dask_client(2, threads_per_worker=2) as client:
        yield client


@pytest.fixture(scope="module")
def cluster(client):
    with rowmesh.dask_cluster(client) as cluster:
        yield cluster


@pytest.fixture(params=["disk", "tasks", "p2p"])
def method(request):
    with dask.config.set({"dataframe.shuffle.method": request.param}):
        yield request.param


@pytest.fixture
def frame(request):
    """Its index is its test's own, so that Dask reuses nothing that another test has persisted."""
    return dd.from_pandas(TABLE.set_axis(TABLE.index + crc32(request.node.name.encode())), 4)


def arrays(frame, lengths=None):
    return frame[UV].to_dask_array(lengths), frame.y.to_dask_array(lengths)


def assert_solved(cluster, a, b):
    result = cluster.solve(a, b, objective="least-squares")
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, [1, -2])


def assert_refused(cluster, a, b):
    with pytest.raises(rowmesh.InputError, match="persist the frame first"):
        cluster.solve(a, b, objective="least-squares")


@pytest.mark.parametrize(
    "step",
    [name if name == "merge" else pytest.param(name, marks=pytest.mark.slow) for name in STEPS],
)
def test_separate_shuffles_are_refused_until_the_frame_is_persisted(cluster, method, frame, step):
    shuffled = STEPS[step](frame)
    assert_refused(cluster, *arrays(shuffled))
    assert_solved(cluster, *arrays(shuffled.persist()))


@pytest.mark.slow
def test_other_forms_of_separate_shuffles_are_refused(cluster, method, frame):
    merged = STEPS["merge"](frame)
    a, b = arrays(merged)
    assert_refused(cluster, *arrays(merged, lengths=True))
    assert_refused(cluster, merged[UV], b)
    assert_refused(cluster, a, merged.y)
    assert_refused(cluster, a, b.compute())
    assert_refused(cluster, a, da.from_array(b.compute()))
    assert_refused(cluster, merged[UV], merged.y.compute())
    assert_refused(cluster, a, frame.y.values)
    assert_refused(cluster, frame[UV].values, b)
    assert_refused(cluster, a.persist(), frame.y.values)
    assert_refused(cluster, a.persist(), b.persist())
    assert_refused(cluster, merged[UV].persist(), merged.y.persist())
    repeats = frame.set_index("k")
    assert_refused(cluster, repeats[UV].persist(), repeats.y.persist())


@pytest.mark.slow
def test_what_has_one_order_is_solved(cluster, method, frame):
    merged = STEPS["merge"](frame)
    assert_solved(cluster, merged[UV], merged.y)
    whole = merged[[*UV, "y"]].to_dask_array(lengths=True)
    assert_solved(cluster, whole[:, :2], whole[:, 2])
    assert_solved(cluster, *dask.persist(whole[:, :2], whole[:, 2]))
    kept = merged.persist()
    a, b = arrays(kept, lengths=True)
    assert_solved(cluster, kept[UV], b)
    assert_solved(cluster, kept[UV], kept.y.compute().to_numpy())
    assert_solved(cluster, a, da.from_array(b.compute()))
    assert_solved(cluster, a.persist(), b.persist())
    labelled = frame.set_index("id")
    assert_solved(cluster, labelled[UV].persist(), labelled.y.persist())
    assert_solved(cluster, labelled[UV], TABLE.set_index("id").y.sort_index())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["disk", "p2p"], indirect=True)
def test_one_shuffle_that_ran_once_for_each_slice_is_refused(cluster, method, frame):
    whole = STEPS["merge"](frame)[[*UV, "y"]].values
    wait(a := whole[:, :2].persist())
    assert_refused(cluster, a, whole[:, 2])


@pytest.mark.slow
def test_joins_without_a_shuffle_are_refused_only_if_their_order_differs(cluster, frame, tmp_path):
    """Dask reads more Parquet files into a partition when it needs fewer of their columns."""
    dd.from_pandas(TABLE, 12).to_parquet(tmp_path)
    files = dd.read_parquet(tmp_path)
    for join in (
        lambda rows: rows.merge(dd.from_pandas(LOOKUP, 2), on="k", broadcast=True),
        lambda rows: dd.from_pandas(LOOKUP, 1).merge(rows, on="k"),
    ):
        assert_refused(cluster, *arrays(join(files)))
        assert_solved(cluster, *arrays(join(files).persist()))
        assert_solved(cluster, *arrays(join(frame)))
    assert_solved(cluster, *arrays(files.merge(LOOKUP, on="k")))
    assert_solved(cluster, *arrays(files[files.k > 3]))


@pytest.mark.slow
def test_an_array_that_is_rechunked_or_indexed_keeps_its_order(cluster):
    a, b = da.from_array(TABLE[UV].to_numpy(), (240, 1)), TABLE.y.to_numpy()
    assert_solved(cluster, a.rechunk((60, 2), method="p2p"), b)
    order = TABLE.id.to_numpy()
    assert_solved(cluster, a.rechunk(60)[order], b[order])


@pytest.mark.parametrize("method", ["disk", "tasks"], indirect=True)
def test_separate_shuffles_are_refused_without_peers_on_the_workers_too(method, frame):
    here = SimpleNamespace(solve=partial(rowmesh.solve, transport="memory"))
    merged = STEPS["merge"](frame)
    for a, b in (arrays(merged), (merged[UV], merged.y), (TABLE[UV].to_numpy(), merged.y)):
        assert_refused(here, a, b)
    whole = merged[[*UV, "y"]].to_dask_array()
    indexed = frame.set_index("id")
    assert_solved(here, indexed[UV], indexed.y)
    for a, b in (arrays(merged.persist()), arrays(frame), (whole[:, :2], whole[:, 2])):
        assert_solved(here, a, b)
