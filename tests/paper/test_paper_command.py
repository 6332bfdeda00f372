"""rowmesh paper, and the example's numbers."""

import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from paper_cases import PAPER

from rowmesh.cli import main
from rowmesh.paper import example

EXAMPLES = Path(__file__).parents[2] / "examples"
FIGURES = ["solver_error", "centralised_error", "delta_sweep", "delta_bar_sweep", "consensus"]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "not" / "yet made"
    assert main(["paper", "--out", str(folder)]) == 0
    return folder


def arrivals(path):
    """For each column of a table, the time from which it stays at rounding level."""
    headings = path.read_text().partition("\n")[0].split(",")
    t, *columns = np.loadtxt(path, delimiter=",", skiprows=1).T
    assert headings[0] == "t" and t[0] == 0 and (np.diff(t) > 0).all()
    return {
        heading: t[np.flatnonzero(errors > 1e-11)[-1] + 1]
        for heading, errors in zip(headings[1:], columns, strict=True)
    }


def test_the_package_and_the_example_files_hold_the_same_system():
    assert np.array_equal(np.loadtxt(EXAMPLES / "A.csv", delimiter=","), example.A)
    assert np.array_equal(np.loadtxt(EXAMPLES / "b.csv", delimiter=","), example.b)
    assert np.abs(PAPER.least_l1).sum() == pytest.approx(2.026450931382, abs=1e-11)


def test_each_figure_is_a_picture_and_a_table(out):
    expected = {f"{name}.{kind}" for name in FIGURES for kind in ("png", "csv")}
    assert {path.name for path in out.iterdir()} == expected
    for name in FIGURES:
        colours = imread(out / f"{name}.png")[..., :3]
        assert (np.ptp(colours, axis=2) > 0.3).sum() > 500, "no coloured curve"


def test_the_errors_reach_rounding_level_and_stay_there(out):
    assert arrivals(out / "solver_error.csv") == pytest.approx({"error": 2.04}, rel=0.05)
    assert arrivals(out / "centralised_error.csv") == pytest.approx({"error": 2.63}, rel=0.05)
    sweep = arrivals(out / "delta_sweep.csv")
    times = [sweep[f"delta={delta}"] for delta in (0.01, 0.02, 0.05)]
    assert times == pytest.approx([245, 125, 50.5], rel=0.05)


@pytest.mark.parametrize("name", ["delta_sweep", "delta_bar_sweep"])
def test_a_larger_gain_arrives_sooner(out, name):
    times = list(arrivals(out / f"{name}.csv").values())
    assert len(times) == 4 and (np.diff(times) < 0).all()


def test_consensus_takes_about_as_long_as_in_example_1(out):
    ratio = (
        arrivals(out / "consensus.csv")["disagreement"]
        / arrivals(out / "solver_error.csv")["error"]
    )
    assert 1 < ratio < 1.5


@pytest.mark.parametrize(
    ("name", "cause"),
    [("", "is empty"), ("file", "is a file"), ("file/under", "cannot make"), (".", "solver_error")],
)
def test_a_folder_that_cannot_be_written_is_refused(tmp_path, monkeypatch, capsys, name, cause):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    Path("solver_error.png").mkdir()
    assert main(["paper", "--out", name]) == 2
    assert cause in capsys.readouterr().err


def test_without_matplotlib_the_extra_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["paper", "--out", str(tmp_path / "out")]) == 2
    assert "rowmesh[plot]" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
