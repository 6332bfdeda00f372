"""Solutions are written whole or not at all, and read back exactly."""

import csv
import os
import random

import numpy as np
import pytest
import scipy.io

from rowmesh_peer.errors import InputError
from rowmesh_peer.files import atomic_write, check_output, read_vector, write_solution

X = np.array([0.0, 1.0, -0.0, 1 / 3, 5e-324, -1e100, 1.234])


@pytest.mark.parametrize("names", [None, list("abcdefg")])
@pytest.mark.parametrize(
    ("extension", "other_reader"),
    [
        (".csv", lambda path: np.genfromtxt(path, delimiter=",", usecols=-1)[-len(X) :]),
        (".NPY", np.load),
        (".mtx", scipy.io.mmread),
        (".mat", lambda path: scipy.io.loadmat(path)["x"]),
    ],
)
def test_a_solution_reads_back_exactly(tmp_path, names, extension, other_reader):
    path = str(tmp_path / f"x{extension}")
    check_output(path)
    write_solution(path, X, names)
    assert read_vector(path).tobytes() == X.tobytes()
    assert other_reader(path).ravel().tolist() == X.tolist()
    assert os.listdir(tmp_path) == [f"x{extension}"]


def test_no_names_spoil_reading_back(tmp_path):
    pieces = ["", " ", "a", "é", "0", "1", "2.5", "NaN", "1j", "name", *'#%,;|\t\n"=-']
    rng, path = random.Random(0), str(tmp_path / "x.csv")
    for _ in range(300):
        x = np.array(rng.choices(X, k=rng.randint(1, 4)))
        names = ["".join(rng.choices(pieces, k=rng.randint(1, 3))) for _ in x]
        write_solution(path, x, names)
        assert read_vector(path).tobytes() == x.tobytes(), names


def test_names_are_not_formulas(tmp_path):
    write_solution(str(tmp_path / "x.csv"), X[:5], ["=1+1", "@a", " -b", "\t+c", 'd,"e"'])
    with open(tmp_path / "x.csv", newline="") as file:
        names = [row["name"] for row in csv.DictReader(file)]
    assert names == ["'=1+1", "'@a", "' -b", "\\t+c", 'd,"e"']


@pytest.mark.parametrize(
    ("name", "message"),
    [("x.txt", r"\.csv"), ("no/x.csv", "does not exist"), ("", "folder"), ("x" * 300, "too long")],
)
def test_a_bad_path_is_refused_beforehand(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_output(str(tmp_path / name))


def test_a_failed_write_keeps_the_old_file(tmp_path, save):
    with pytest.raises(KeyboardInterrupt), atomic_write(save("old")) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_private_file_stays_private_and_a_link_stays_a_link(tmp_path, save):
    os.chmod(target := save("old"), 0o600)
    (link := tmp_path / "link.csv").symlink_to(target)
    write_solution(str(link), X[:1], None)
    assert link.is_symlink() and link.read_text() == "0.0\n"
    assert os.stat(target).st_mode & 0o777 == 0o600
