"""The quick tests pass on the oldest version of every dependency that rowmesh allows."""

import json
import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[2]
# These two extras add nothing that rowmesh itself imports.
NOT_FEATURES = ("all", "dev")


def floors():
    """The oldest allowed version of each dependency, with those of the extras."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    optional = [need for name in extras if name not in NOT_FEATURES for need in extras[name]]
    return {
        need.name: Version(bound.version)
        for need in map(Requirement, project["dependencies"] + optional)
        for bound in [next(each for each in need.specifier if each.operator == ">=")]
    }


def run(*command, **options):
    """The caller's own settings for Python and pytest would bring in other packages or tests."""
    env = {k: v for k, v in os.environ.items() if k != "PYTHONPATH" and not k.startswith("PYTEST_")}
    return subprocess.run(command, cwd=ROOT, env=env, text=True, **options)


@pytest.mark.slow
@pytest.mark.timeout(7200)  # it holds a whole suite, on one core; each test there has its own limit
def test_the_quick_suite_passes_on_the_floors(tmp_path):
    wanted, constraints = floors(), tmp_path / "floors.txt"
    constraints.write_text("".join(f"{name}=={version}\n" for name, version in wanted.items()))
    venv.create(tmp_path / "venv", with_pip=True, symlinks=True)
    python = tmp_path / "venv" / "bin" / "python"

    # pip picks the newest versions of the tests' own tools that fit the floors.
    install = ["install", "--no-compile", "--only-binary", ":all:", "--constraint", constraints]
    done = run(python, "-m", "pip", *install, "--editable", ".[dev]", capture_output=True)
    if done.returncode and sys.version_info >= (3, 13):
        pytest.skip("some of the floors have no wheels for this Python")
    assert done.returncode == 0, done.stderr
    listed = run(python, "-m", "pip", "list", "--format", "json", capture_output=True).stdout
    found = {each["name"].lower().replace("_", "-"): each["version"] for each in json.loads(listed)}
    assert {name: Version(found[name]) for name in wanted} == wanted

    log = tmp_path / "pytest.log"
    with log.open("w") as file:
        flags = ["-p", "no:cacheprovider", "--tb", "short", "--basetemp", tmp_path / "tests"]
        done = run(python, "-m", "pytest", *flags, stdout=file, stderr=subprocess.STDOUT)
    assert done.returncode == 0, log.read_text()
