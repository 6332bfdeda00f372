"""Identifiers, categories and summaries do not pass for a part of the system."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from rowmesh_peer.errors import InputError, InputWarning
from rowmesh_peer.files import ReadOptions, as_system, read_system

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame({"p": [1.5, 0.5, 2.25, 7], "q": [4, 2.5, 3, 1], "y": [1.0, 2, 4, 9]})
A = FRAME[["p", "q"]]
IDS = [1001, 1002, 1003, 1007]


def read(path, **options):
    return read_system(str(path), None, "y", ReadOptions(**options))


@pytest.mark.parametrize("name", ["id", "ID", "patient_id", "SampleID", "index", "Case No", "obs"])
@pytest.mark.parametrize("place", [0, 2])
def test_an_identifier_is_no_unknown(save, name, place):
    frame = FRAME.copy()
    frame.insert(place, name, IDS)
    path = save(frame.to_csv(index=False))
    with pytest.raises(InputError, match=f"--index {repr(name) if place else 'yes'} to leave it"):
        read(path)
    assert_array_equal(read(path, index=name if place else True).a, A)
    assert name in read(path, index=False).names
    with pytest.raises(InputError, match="set_index"):
        as_system(frame.drop(columns="y"), frame["y"])


def test_identifiers_beside_an_index(save, tmp_path):
    frame = FRAME.assign(id=IDS, site_id=[7, 7, 9, 9]).set_axis([0, 2, 5, 6])
    frame.to_excel(tmp_path / "a.xlsx")
    frame.to_parquet(tmp_path / "a.parquet")
    for path in (save(frame.to_csv()), tmp_path / "a.xlsx", tmp_path / "a.parquet"):
        with pytest.raises(InputError, match="--index 'id'"):
            read(path)
        assert_array_equal(read(path, index="id,site_id").a, A)
        with pytest.warns(InputWarning, match="'site_id' could label the rows"):
            read(path, index="id")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("id", [0.5, 1, 2, 3]),
        ("year", IDS),
        ("acid", IDS),
        ("has_id", [0, 1, 1, 0]),
        ("no", [3] * 4),
    ],
)
def test_other_columns_are_unknowns(save, name, values):
    assert read(save(FRAME.assign(**{name: values}).to_csv(index=False))).names == ("p", "q", name)


@pytest.mark.parametrize("index", [[0, 2, 5, 6], [6, 0, 5, 2]])
@pytest.mark.parametrize(
    "write",
    [
        lambda frame: frame.to_csv(header=False),
        lambda frame: frame.to_csv(index_label=False),
        lambda frame: frame.reset_index().to_csv(index=False),
        lambda frame: frame.to_string(),
    ],
)
def test_the_index_of_a_filtered_frame_is_no_unknown(save, load, index, write):
    path = save(write(FRAME.set_axis(index)))
    with pytest.raises(InputError, match="--index yes"):
        load(path)
    assert_array_equal(load(path, index=True)[0], FRAME)


@pytest.mark.parametrize("margin", ["All", "Grand Total", "Total"])
def test_a_pivot_tables_margin_is_no_equation(save, tmp_path, margin):
    frame = FRAME.assign(group=list("aabc"))
    pivot = frame.pivot_table(index="group", margins=True, margins_name=margin)
    pivot.to_excel(tmp_path / "a.xlsx")
    pivot.to_parquet(tmp_path / "a.parquet")
    for path in (save(pivot.to_csv() + "# end\n"), tmp_path / "a.xlsx", tmp_path / "a.parquet"):
        with pytest.raises(InputError, match=f"'{margin}', looks like a summary.*--index yes"):
            read(path)
        with pytest.warns(InputWarning, match="taken as an equation"):
            assert len(read(path, index=True).b) == 4
    with pytest.raises(InputError, match="looks like a summary"):
        as_system(pivot[["p", "q"]], pivot["y"])


@pytest.mark.parametrize(
    "rows",
    ["Total,4,6,8\na,1,2,3\nb,3,4,5\n", "a,1,2,3\nb,3,4,5\nEast Total,4,6,8\nc,1,0,0\n"],
)
def test_a_total_is_found_anywhere(save, rows):
    with pytest.raises(InputError, match="looks like a summary"):
        read(save(",p,q,y\n" + rows))


def test_weak_signs_of_a_summary_are_told(save):
    with pytest.warns(InputWarning, match="'kaikki', looks like a summary"):
        read(save(",p,q,y\na,1,2,3\nb,3,4,5\nc,1,0,0\nkaikki,5,6,8\n"))
    with pytest.warns(InputWarning, match="column 'All' looks like a summary"):
        read(save("p,q,All,y\n1,2,3,7\n3,4,7,5\n"))
    with pytest.warns(InputWarning, match="'total', looks like a summary"):
        as_system(A.set_axis(["a", "b", "c", "total"]), [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("summary", "place"),
    [
        ("Total,56.19,112.1,1", 0),
        ("East Total,45.56,100.9,1", 2),
        ("mean,18.7,37.4,1", 0),
        ("kaikki,56.19,112.1,1", 3),
    ],
)
def test_a_rounded_summary_is_told_and_kept(save, summary, place):
    rows = ["a,12.341,45.678,1", "b,33.222,55.202,2", "c,10.625,11.234,4"]
    rows.insert(place, summary)
    with pytest.warns(InputWarning, match=f"row {place + 1} of the numbers.*looks like a summary"):
        system = read(save("\n".join([",p,q,y", *rows])))
    assert_array_equal(system.a[place], [float(cell) for cell in summary.split(",")[1:3]])


def test_a_first_column_of_text_is_not_dropped_in_silence(save):
    path = save(FRAME.set_axis(list("abab")).to_csv(index_label="ward"))
    with pytest.raises(InputError, match=r"'ward'.* categories.*--index yes"):
        read(path)
    assert_array_equal(read(path, index=True).a, A)
    with pytest.warns(InputWarning, match="'ward', labels the rows"):
        read(save(FRAME.set_axis(list("abcd")).to_csv(index_label="ward")))
    with pytest.warns(InputWarning, match="categories of the column 'q'"):
        as_system(A.astype({"q": "category"}), FRAME["y"])


@pytest.mark.parametrize("kind", ["csv", "semicolons", "xlsx", "parquet"])
def test_a_column_of_text_may_be_left_out_wherever_it_stands(tmp_path, kind):
    frame, path = FRAME.assign(note=["new", "a, b", "", "old"]), tmp_path / f"a.{kind}"
    frame.insert(1, "ward", list("abab"))
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "semicolons": lambda: frame.to_csv(path, sep=";", decimal=","),
        "xlsx": lambda: frame.to_excel(path, index=False),
        "parquet": lambda: frame.to_parquet(path),
    }[kind]()
    with pytest.raises(InputError, match="--index 'ward'"):
        read(path)
    system = read(path, index="ward,note")
    assert_array_equal(system.a, A)
    assert system.names == ("p", "q")


def test_weak_signs_of_an_index_or_a_lost_row_are_told(save):
    with pytest.warns(InputWarning, match="rises like an index"):
        read_system(save("0,5,1\n2,7,1\n5,3,2\n6,1,9\n"), None, "3")
    with pytest.warns(InputWarning, match="line 2 is skipped"):
        read(save(",p,q,y\niron,n.d.,n.d.,n.d.\ntin,1,5,2\nlead,4,4,1\n"))


def test_an_identifier_is_left_out_of_records_and_by_number(tmp_path, save):
    frame = FRAME.assign(id=IDS)
    np.save(tmp_path / "a.npy", frame.to_records(index=False))
    with pytest.raises(InputError, match="--index 'id'"):
        read(tmp_path / "a.npy")
    assert_array_equal(read(tmp_path / "a.npy", index="id").a, A)
    assert_array_equal(read(save(frame.to_csv(index=False)), index="4").a, A)
