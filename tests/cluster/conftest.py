import contextlib
import secrets
import shutil
from pathlib import Path

import base_image
import pytest
from compose_project import Project
from docker_engine import docker, what_is_missing

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def deployment(tmp_path_factory):
    """A copy of the checkout with its image built, and the settings that select that image."""
    if reason := what_is_missing():
        pytest.skip(reason)
    checkout = tmp_path_factory.mktemp("checkout")
    for name in ("protos", "peer", "orchestrator", "deploy", "examples"):
        shutil.copytree(ROOT / name, checkout / name, ignore=shutil.ignore_patterns("*.whl"))
    for path in (ROOT / "pyproject.toml", ROOT / "README.md", ROOT / ".dockerignore"):
        shutil.copy(path, checkout)
    for path in ROOT.glob("LICENSE*"):
        shutil.copy(path, checkout)
    settings = {"base": base_image.choose_base(), "image": f"rowmesh-test:{secrets.token_hex(4)}"}
    if settings["base"] == base_image.BOOTSTRAPPED:
        base_image.download_wheels(checkout)
    try:
        Project(checkout, **settings).compose("build", timeout=800)
        yield checkout, settings
    finally:
        docker("image", "rm", settings["image"], check=False)
        docker("image", "prune", "--force", "--filter", "label=rowmesh.stage=build", check=False)


@pytest.fixture
def new_project(deployment):
    """Makes projects that are removed after the test, with their networks and volumes."""
    checkout, settings = deployment
    with contextlib.ExitStack() as projects:
        yield lambda **more: projects.enter_context(
            contextlib.closing(Project(checkout, **settings | more))
        )
