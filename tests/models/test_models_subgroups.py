"""The rows that a condition picks. Each row's outcome is a power of two, so the sum names them."""

import numpy as np
import pandas as pd
import pytest

import rowmesh
from support.admissions import attempt, solved

PATIENTS = pd.DataFrame(
    [
        (70, "F", "A", 1, "2020-01-15", True),
        (65, "M", "B", 2, "2020-06-30", False),
        (50, "F", "Süd West", 10, "2021-01-01", True),
        (None, "F", "B", 1, "2021-03-01", False),
        (80, None, "A", 2, None, True),
        (40, "M", None, None, "2019-12-31", False),
        (None, None, "O'Hare", 10, "2022-02-02", False),
        (64.5, "M", "A", 1, "2020-12-31", True),
    ],
    columns=["age", "sex", "ward", "grade", "seen", "smoker"],
).assign(y=2.0 ** np.arange(8), seen=lambda table: pd.to_datetime(table.seen))


@pytest.fixture(scope="module", params=["frames", "files"])
def tables(request, tmp_path_factory):
    frames = [PATIENTS[:4], PATIENTS[4:]]
    if request.param == "frames":
        return frames
    paths = [tmp_path_factory.mktemp("owner") / "patients.csv" for _ in frames]
    for frame, path in zip(frames, paths, strict=True):
        frame.to_csv(path, index=False)
    return paths


@pytest.mark.parametrize(
    ("where", "picked", "unknown"),
    [
        ("age >= 65", [0, 1, 4], 2),
        ("65 > age", [2, 5, 7], 2),
        ("not age >= 65", [2, 5, 7], 2),
        ("age != 65", [0, 2, 4, 5, 7], 2),
        ("50 <= age < 70", [1, 2, 7], 2),
        ("age >= 65 and sex == 'F'", [0], 3),
        ("age >= 65 or sex == 'F'", [0, 1, 2, 3, 4], 1),
        ("not (age >= 65 and sex == 'F')", [1, 2, 5, 7], 3),
        ('age >= 65 & sex == "F" | grade == 10', [0, 2, 6], 3),
        ("sex != 'F'", [1, 5, 7], 2),
        ("'F' == sex", [0, 2, 3], 2),
        ("ward in ('B', 'Süd West')", [1, 2, 3], 1),
        ("ward not in ['A', 'B']", [2, 6], 1),
        ("ward %in% c('B', 'nowhere')", [1, 3], 1),
        ('ward == "O\'Hare"', [6], 1),
        ("grade in (2, 10)", [1, 2, 4, 6], 1),
        ("grade == '10'", [2, 6], 1),
        ("age / grade > 35", [0, 4, 7], 3),
        ("age > 33 * grade", [0, 4, 7], 3),
        ("grade > 1 and log(grade - 1) > 1", [2, 6], 1),
        ("seen >= '2021-01-01'", [2, 3, 6], 1),
        ("'2020-01-01' <= seen <= '2020-12-31'", [0, 1, 7], 1),
        ("seen == '2020-06-30'", [1], 1),
        ("seen > '2020-06-30 12:00'", [2, 3, 6, 7], 1),
        ("smoker == True", [0, 2, 4, 7], 0),
        ("smoker != 1", [1, 3, 5, 6], 0),
        ("y > 30", [5, 6, 7], 0),
    ],
)
@pytest.mark.filterwarnings("ignore:no table has rows with ward == .nowhere.")
def test_a_row_is_picked_if_the_condition_is_known_to_hold(tables, where, picked, unknown):
    result = solved(tables, "y ~ 1", where=where)
    assert (result.rows, result.dropped) == (len(picked), unknown)
    assert result.coef[0] * result.rows == pytest.approx(sum(2**row for row in picked))


def test_a_row_outside_the_subgroup_does_not_count_as_dropped(tables):
    result = solved(tables, "y ~ age", where="ward == 'A' or ward == 'B'")
    assert (result.rows, result.dropped) == (4, 2)  # row 3 lacks its age, and row 5 its ward


@pytest.mark.parametrize(
    ("where", "complaint"),
    [
        ("age > 200", "no row"),
        ("sex == 'female'", "no row"),
        ("sex == F", "a level in quotes"),
        ("sex = 'F'", "write == to compare"),
        ("sex == 'F", "never closed"),
        ("sex > 'F'", "'sex' holds text"),
        ("age == 'old'", "'age' holds numbers"),
        ("seen > 2020", "'seen' holds dates"),
        ("seen > 2020-01-01", "'seen' holds dates"),
        ("seen > '2020-13-45'", "'seen' holds dates"),
        ("height > 1", "no column 'height'"),
        ("age", "must be a condition"),
        ("1 < 2", "must be a condition on columns"),
        ("smoker and age > 60", "takes comparisons"),
        ("age >", "cannot be read"),
        ("", "cannot be read"),
        ("age in ()", "where"),
        ("log(grade - 1) > 0", "'grade' has a value"),
    ],
)
def test_a_bad_condition_is_refused(where, complaint):
    with pytest.raises(rowmesh.InputError, match=f"(?i){complaint}"):
        attempt([PATIENTS[:4], PATIENTS[4:]], "y ~ 1", where=where)
