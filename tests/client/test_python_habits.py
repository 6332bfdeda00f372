"""What a user of Python expects: help(), errors in Python's words, and a short repr."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rowmesh
from rowmesh.job.keywords import in_python
from rowmesh.job.options import Options
from support.sites import DEADLINE, ROOT

A, B = [[1.0, 2.0, 0.0], [0.0, 0.0, 1.0]], [2.0, -1.0]


@pytest.mark.parametrize(
    "function",
    [rowmesh.solve, rowmesh.solve_async, rowmesh.Cluster.solve, rowmesh.Cluster.solve_async],
)
def test_every_option_is_in_the_signature(function):
    parameters = inspect.signature(function).parameters.values()
    keywords = {each.name: each for each in parameters if each.kind == each.KEYWORD_ONLY}
    assert keywords.keys() == {"owners", *Options.model_fields}
    assert (keywords["objective"].default, keywords["tol"].annotation) == ("l1", float | None)


def test_every_option_is_in_the_docstring():
    entries = re.findall(r"^ +([a-z_, ]+): ", inspect.getdoc(rowmesh.solve), re.MULTILINE)
    assert {name for entry in entries for name in entry.split(", ")} >= Options.model_fields.keys()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "flow", "no_finish": True}, "no_finish=True is for method='gossip':"),
        ({"objective": "lasso"}, "objective='lasso' needs penalty"),
        ({"objective": "l3"}, "objective='l3': use l1"),
        ({"nonnegative": True, "upper": -1}, "nonnegative=True asks for at least 0"),
        ({"nonnegative": "maybe"}, "nonnegative should be a valid boolean"),
        ({"delta_bar": 1}, "delta_bar is for method='flow'"),
        ({"loss": 0.1}, "loss is for transport='memory'"),
        ({"tol": 2}, "tol must be above 0"),
    ],
)
def test_errors_spell_options_as_python_does(options, message):
    with pytest.raises(rowmesh.InputError) as caught:
        rowmesh.solve(A, B, **options)
    assert str(caught.value).startswith(message)


def test_only_options_are_respelled():
    assert in_python("try --tol 1e-07, or --peers 3.") == "try tol=1e-07, or peers=3."
    assert in_python("it runs with --private, so use --method private") == (
        "it runs with --private, so use method='private'"
    )
    assert in_python("cannot read run--tol.csv") == "cannot read run--tol.csv"


def test_a_result_prints_as_a_short_summary():
    a = np.random.default_rng(0).standard_normal((3, 500))
    result = rowmesh.solve(a, a[:, 0], objective="l2", transport="memory")
    lines = repr(result).splitlines()
    assert len(lines) < 20 and str(result) == repr(result)
    assert "solved" in lines[0] and "500 of 500" in repr(result)
    largest = np.abs(result.x).argmax()
    assert [f"x[{largest}]", f"{result.x[largest]:.10g}"] in [line.split() for line in lines]


def test_local_peers_find_what_their_caller_finds(tmp_path):
    """In an empty environment, only the script knows where packages are."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path], check=True)
    folders = [str(ROOT / each) for each in ("protos", "peer", "orchestrator")]
    script = (
        f"import sys; sys.path += {folders + sys.path}; import rowmesh;"
        f"print(rowmesh.solve({A}, {B}, peers=1).status)"
    )
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    command = [Path(tmp_path, "bin", "python"), "-c", script]
    assert subprocess.check_output(command, env=environment, timeout=DEADLINE) == b"solved\n"
