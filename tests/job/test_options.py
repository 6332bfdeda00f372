"""An option is declared once, and an error names it as the caller would write it."""

import ast
import os
import pickle
import shutil
import subprocess
import sys

import pytest

import rowmesh
from rowmesh.cli import main
from rowmesh.job.keywords import in_python, python_errors
from rowmesh.job.options import Options
from rowmesh.job.study.fit_options import FitOptions
from rowmesh_peer.errors import InputError, Option
from support.sites import DEADLINE, ROOT

NEW_OPTION = """
    warm_up: Annotated[int | None, Spec(
        Group.METHOD, "rounds to skip, up to 5% of all", "N", default=3, check=_WholeNumber)]
"""

# Uses the option as users would. In place of a job, the value that would reach it is printed.
TRIAL = """
import inspect, sys
import rowmesh
from rowmesh.backends import launch
from rowmesh.cli import main

async def show(data, options, *_):
    raise rowmesh.InputError(f"the job got {options.warm_up!r}")

launch.solve_here = launch.fit_here = show
sys.stderr = sys.stdout
command = sys.argv[1]
function = getattr(rowmesh, command)
data, keywords, flags = {
    "solve": (([[1]], [1]), {}, ["table.csv", "--rhs", "y"]),
    "fit": (("table.csv",), {"outcome": "y"}, ["table.csv", "--outcome", "y"]),
}[command]
for value in (None, 7, -1):
    main([command, *flags, *([] if value is None else [f"--warm-up={value}"])])
    try:
        function(*data, **keywords, warm_up=value)
    except rowmesh.InputError as error:
        print(error)
print(inspect.signature(function).parameters["warm_up"])
print(function.__doc__)
main([command, "--help"])
"""


@pytest.mark.parametrize("command", ["solve", "fit"])
def test_one_declaration_adds_an_option(command, tmp_path):
    """A copy of the package gets one more declaration, and no other change."""
    shutil.copytree(ROOT / "orchestrator" / "rowmesh", tmp_path / "rowmesh")
    file = tmp_path / "rowmesh" / "job" / "declarations.py"
    source = file.read_text(encoding="utf-8")
    place = source.index("\n\n", source.index(f"class {command.title()}Keywords("))
    file.write_text(source[:place] + NEW_OPTION + source[place:], encoding="utf-8")
    (tmp_path / "table.csv").write_text("x,y\n1,2\n2,5\n4,6\n")

    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONUTF8": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", TRIAL, command],
        cwd=tmp_path,
        env=environment,
        encoding="utf-8",
        timeout=DEADLINE,
    )
    assert printed.splitlines()[:7] == [
        "rowmesh: error: the job got 3",
        "the job got 3",
        "rowmesh: error: the job got 7",
        "the job got 7",
        "rowmesh: error: --warm-up should be greater than or equal to 0, not -1",
        "warm_up should be greater than or equal to 0, not -1",
        "warm_up: int | None = 3",
    ]
    helps = " ".join(printed.split())
    assert "warm_up: rounds to skip, up to 5% of all (default: 3)." in helps
    assert "--warm-up N rounds to skip, up to 5% of all (default: 3)" in helps


@pytest.mark.parametrize(
    ("flags", "on_the_command_line", "keywords", "from_python"),
    [
        (
            "--cv 3",
            "--cv 3 leaves a fold of 1 row",
            {"cv": 3},
            "cv=3 leaves a fold of 1 row",
        ),
        (
            "--standardize",
            "--standardize is for a penalised model: give --alpha or --cv",
            {"standardize": True},
            "standardize=True is for a penalised model: give alpha or cv",
        ),
        (
            "--alpha 1 --l1-ratio 2",
            "--l1-ratio must be from 0 to 1",
            {"alpha": 1, "l1_ratio": 2},
            "l1_ratio must be from 0 to 1",
        ),
        (  # a column's name is the user's own text, even if it looks like a flag
            "--categorical=--tol",
            "--categorical names '--tol', which",
            {"categorical": ["dose --tol 5"]},
            "categorical names 'dose --tol 5', which",
        ),
    ],
)
def test_an_error_names_options_as_its_caller_does(
    flags, on_the_command_line, keywords, from_python, tmp_path, capsys
):
    table = tmp_path / "table.csv"
    table.write_text("x,y\n1,2\n2,5\n4,6\n")
    assert main(["fit", str(table), "--outcome", "y", *flags.split()]) == 2
    assert capsys.readouterr().err.startswith(f"rowmesh: error: {on_the_command_line}")
    with pytest.raises(InputError) as caught:
        rowmesh.fit(table, outcome="y", **keywords)
    assert str(caught.value).startswith(from_python)


def test_an_error_keeps_its_options_when_it_is_pickled():
    sent = InputError("use ", Option("method", "flow"))
    with pytest.raises(InputError, match=r"^use method='flow'$"), python_errors():
        raise pickle.loads(pickle.dumps(sent))


def test_checked_options_can_be_pickled():
    options = FitOptions.parse({"outcome": "y", "predictors": "a,b"})
    assert pickle.loads(pickle.dumps(options)).predictors == ("a", "b")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("try it without --no-finish.", "try it without no_finish=True."),
        ("fewer columns (--partition graph), or", "fewer columns (partition='graph'), or"),
        ("lower δ (--delta), 2 times", "lower δ (delta), 2 times"),
        ("--partition 'my  file' is not", "partition='my  file' is not"),
        ("raise --timeout", "raise timeout"),
        ("an owner's --min-rows 5", "an owner's --min-rows 5"),
    ],
)
def test_the_flags_in_a_peers_text_become_keywords(text, expected):
    assert in_python(text) == expected


def test_the_source_reads_only_options_that_are_declared():
    """mypy cannot see the fields that come from the declarations, and would miss a misspelling."""
    read = {
        node.attr
        for path in (ROOT / "orchestrator").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("options")
    }
    known = {name for kind in (Options, FitOptions) for name in (*kind.model_fields, *dir(kind))}
    assert "timeout" in read
    assert read - known == set()


def test_an_input_error_keeps_arguments_that_are_not_a_message():
    assert (InputError().args, InputError("code", 3).args) == ((), ("code", 3))
