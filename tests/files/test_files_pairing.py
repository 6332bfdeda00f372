"""b goes with A's rows, and weights with its columns, by name where both sides have names."""

import numpy as np
import pandas as pd
import pytest

from rowmesh_peer.errors import InputError, InputWarning
from rowmesh_peer.files import ReadOptions, System, align, as_system, as_weights, read_system

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame({"p": [1.5, 0, 2], "q": [0, 2.5, 3]}, ["first", "second", "third"])
Y = pd.Series([10.5, 20.5, 30.5], FRAME.index, name="y")
INDEXES = [
    FRAME.index,
    [1001, 7, 30],
    ["d,e", "Dd", "1.5 m"],
    pd.date_range("2024-01-01", periods=3),
]


def written(table, path):
    table = pd.DataFrame(table)
    {".csv": table.to_csv, ".xlsx": table.to_excel, ".parquet": table.to_parquet}[path.suffix](path)
    return str(path)


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("kinds", [("csv", "csv"), ("xlsx", "csv"), ("csv", "parquet")])
def test_b_follows_its_row_labels(tmp_path, index, kinds):
    frame, y = FRAME.set_axis(index), Y.set_axis(index).iloc[[2, 0, 1]]
    a, b = written(frame, tmp_path / f"a.{kinds[0]}"), written(y, tmp_path / f"b.{kinds[1]}")
    assert read_system(a, b).b.tolist() == as_system(frame, y).b.tolist() == Y.tolist()
    assert read_system(a, b, None, ReadOptions(by_position=True)).b.tolist() == y.tolist()


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("third,first,second\n30.5,10.5,20.5\n", ""),
        ("third 30.5\nfirst 10.5\nsecond 20.5\n", ""),
        ("name;y\nthird;30,5\nfirst;10,5\nsecond;20,5\n", ""),
        (",z,y\nthird,1,30.5\nfirst,1,10.5\nsecond,1,20.5\n", ":y"),
    ],
)
def test_b_may_be_named_in_any_layout(save, content, column):
    system = read_system(save(FRAME.to_csv()), save(content, "b.csv") + column)
    assert system.b.tolist() == Y.tolist()


def test_sheets_are_paired_too(tmp_path):
    with pd.ExcelWriter(path := str(tmp_path / "book.xlsx")) as book:
        FRAME.to_excel(book, sheet_name="A")
        Y[::-1].to_excel(book, sheet_name="b")
    assert read_system(path).b.tolist() == Y.tolist()


def test_an_id_column_pairs_the_files(save):
    a, b = save("p,id\n1.5,1001\n2.5,1002\n"), save("id,y\n1002,7\n1001,5\n", "b.csv")
    system = read_system(a, b, None, ReadOptions(index="id"))
    assert (system.a.tolist(), system.b.tolist()) == ([[1.5], [2.5]], [5, 7])


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ("abc", "abd", "lacks 'c' and has the unexpected 'd'"),
        ([1, 2, 3], [1, 2, 4], "lacks '3'"),
        ("aab", "aba", "repeated 'a'"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(save, ours, theirs, message):
    frame, y = FRAME.set_axis(list(ours)), Y.set_axis(list(theirs))
    with pytest.raises(InputError, match=f"{message}.*--by-position"):
        read_system(save(frame.to_csv()), save(y.to_csv(), "b.csv"))
    with pytest.raises(InputError, match=f"{message}.*to_numpy"):
        as_system(frame, y)


def test_equal_labels_may_repeat_and_a_default_index_is_no_name():
    assert as_system(FRAME.set_axis(list("aab")), Y.set_axis(list("aab"))).b.tolist() == Y.tolist()
    assert as_system(FRAME, Y.reset_index(drop=True)).b.tolist() == Y.tolist()
    assert as_system(FRAME.to_numpy(), Y[::-1]).b.tolist() == Y.tolist()[::-1]


def test_pairing_by_position_is_told_where_names_go_unused(save):
    with pytest.warns(InputWarning, match="by position"):
        read_system(save(FRAME.to_csv(index=False)), save(Y.to_csv(), "b.csv"))
    with pytest.warns(InputWarning, match="by position") as told:
        as_system(FRAME.set_axis([0, 4, 7]), Y.reset_index(drop=True))
    assert told[0].filename == __file__
    with pytest.warns(InputWarning, match="by position"):
        assert as_weights(pd.Series({"q": 2, "p": 1}), 2, None).tolist() == [2, 1]


@pytest.mark.parametrize(
    "weights",
    [
        "name,weight\nq,2\n% p,1\n",
        "q,2\n% p,1\n",
        "q,% p\n2,1\n",
        "q;2,0\n% p;1,0\n",
        {"q": 2, "% p": 1},
        pd.Series({"q": 2, "% p": 1}),
        pd.Series([1, 2]),
        pd.DataFrame({"q": [2], "% p": [1]}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*by position")
def test_weights_follow_their_names(save, weights):
    weights = save(weights) if isinstance(weights, str) else weights
    assert as_weights(weights, 2, ("% p", "q")).tolist() == [1, 2]


def test_a_file_of_weights_without_names_goes_by_position(save):
    with pytest.warns(InputWarning, match="by position"):
        assert as_weights(save("weight\n1\n2\n"), 2, ("% p", "q")).tolist() == [1, 2]


def test_a_weight_may_have_any_name(save):
    weights = save("name,w\n# beds,3\nid,2\ntotal,5\n")
    assert as_weights(weights, 3, ("total", "id", "# beds")).tolist() == [5, 2, 3]
    assert as_weights(pd.Series({1: 5, 0: 3}), 2, None).tolist() == [3, 5]
    with pytest.raises(InputError, match="lacks 'sum' and has the unexpected 'total'"):
        as_weights(weights, 3, ("sum", "id", "# beds"))


@pytest.mark.parametrize("column", ["y", "3"])
def test_b_from_the_same_file_leaves_a(save, tmp_path, column):
    path = save(FRAME.assign(y=Y).to_csv())
    system = read_system(path, f"{tmp_path}/./table.csv:{column}")
    assert (system.names, system.b.tolist()) == (("p", "q"), Y.tolist())


def test_b_from_the_same_sheet_leaves_a(tmp_path):
    path = written(FRAME.assign(y=Y), tmp_path / "book.xlsx")
    assert read_system(path, f"{path}:y").names == ("p", "q")


def test_b_among_the_columns_of_a_is_refused(save):
    whole = FRAME.assign(y=Y)
    with pytest.raises(InputError, match="--rhs 'y'"):
        read_system(save(whole.to_csv()), save(Y.to_csv(), "b.csv"))
    with pytest.raises(InputError, match=r"drop\(columns='y'\)"):
        as_system(whole, whole["y"])
    assert as_system(whole, np.exp(Y)).names == ("p", "q", "y")


def test_a_column_that_stands_twice_is_named_beside_the_one_that_is_missing():
    system = System(np.eye(3), np.ones(3), ("p", "p", "q"))
    with pytest.raises(InputError, match="lack 'r' and have the unexpected 'p'"):
        align(system, ["p", "q", "r"])
