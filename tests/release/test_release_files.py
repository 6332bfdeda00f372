"""What users stored with a release opens whole, and is still written in the same form."""

import csv
import json
import shutil

import numpy as np
import pytest
import scipy.io
from release_support import INPUTS, NAMES, RESULT, here, output
from released_jobs import A, B
from released_json import answer_differences

SOLVE = ["solve", INPUTS / "table.csv", "--rhs", "y", "--peers", 3, "--transport", "memory"]


@pytest.mark.parametrize(
    ("file", "rows", "names"),
    [
        *((f"dense/{name}.npz", [k], RESULT["names"]) for k, name in enumerate(NAMES)),
        ("sparse/peer1.npz", [0, 1], None),
        ("sparse/peer2.npz", [2], None),
    ],
)
def test_a_file_of_rows_opens_whole(release, file, rows, names):
    words = ["solve", release.stored / file, "--objective", "l2", "--transport", "memory", "--json"]
    result = json.loads(output(here(*words)))
    assert result["names"] == names
    np.testing.assert_allclose(result["x"], np.linalg.pinv(A[rows]) @ B[rows], atol=1e-8)


def test_the_cluster_file_opens_and_rows_are_split_as_before(release, tmp_path):
    words = ["--rhs", "y", "--cluster", release.stored / "cluster.toml", "--out", tmp_path]
    output(here("split", INPUTS / "table.csv", *words))
    for name in NAMES:
        assert_same_arrays(tmp_path / f"{name}.npz", release.stored / f"dense/{name}.npz")


def assert_same_arrays(new_file, old_file):
    with np.load(old_file) as old, np.load(new_file) as new:
        for key in old:
            np.testing.assert_array_equal(new[key], old[key])


def test_complex_rows_are_split_as_before(later_release, tmp_path):
    output(here("split", INPUTS / "complex.csv", "--rhs", "y", "--peers", 1, "--out", tmp_path))
    assert_same_arrays(tmp_path / "peer1.npz", later_release.stored / "complex/peer1.npz")


def test_complex_rows_open_and_a_recorded_result_keeps_its_fields(later_release):
    rows = later_release.stored / "complex/peer1.npz"
    result = json.loads(output(here("solve", rows, "--transport", "memory", "--record", "--json")))
    assert answer_differences(result, later_release.read_json("result-complex.json")) == []
    assert result["x_imag"] == pytest.approx([0, -1, 1])  # by hand, x is (0, −i, −1 + i)
    assert np.shape(result["states_imag"]) == (len(result["state_rounds"]), 2, 3)
    found = json.loads(output(here("inspect", INPUTS / "complex.csv", "--json")))
    assert (found["sum"], found["sum_imag"]) == (4, 4)


def test_a_stored_request_is_signed(release, tmp_path):
    output(here("init", tmp_path, "other=127.0.0.1:7001"))
    shutil.copy(release.stored / "cluster.toml", tmp_path)
    done = here("sign", release.stored / "certs/north.csr", "--cluster", tmp_path / "cluster.toml")
    assert output(done).startswith('fingerprint = "sha256:')


@pytest.mark.parametrize("file", ["x.csv", "x.npy", "x.mtx", "x.mat:x"])
def test_a_stored_solution_opens(release, file):
    found = json.loads(output(here("inspect", release.stored / file, "--json")))
    assert (found["rows"], found["columns"], found["nonzeros"]) == (5, 1, 2)
    assert found["sum"] == pytest.approx(1)


def test_the_json_result_keeps_every_field_and_its_meaning(release):
    result = json.loads(output(here(*SOLVE, "--json")))
    assert answer_differences(result, release.read_json("result.json")) == []
    assert np.abs(A.T @ result["dual"]).max() <= 1 + 1e-9
    assert B @ result["dual"] == pytest.approx(3)


def lines(path):
    return list(csv.reader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("x.csv", lambda path: np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)),
        ("x.npy", np.load),
        ("x.mtx", scipy.io.mmread),
        ("x.mat", lambda path: scipy.io.loadmat(path)["x"]),
    ],
)
def test_solutions_are_written_as_before(release, name, read, tmp_path):
    output(here(*SOLVE, "--out", tmp_path / name))
    new, old = read(tmp_path / name), read(release.stored / name)
    np.testing.assert_allclose(new, old, atol=1e-8, strict=True)


def test_tables_keep_their_headings(release, tmp_path):
    output(here(*SOLVE, "--out", tmp_path / "x.csv", "--trace", tmp_path / "trace.csv"))
    assert [line[0] for line in lines(tmp_path / "x.csv")] == ["name", *RESULT["names"]]
    released = lines(release.stored / "trace.csv")[0]
    assert lines(tmp_path / "trace.csv")[0][: len(released)] == released
