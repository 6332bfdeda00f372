import os
import secrets
from concurrent.futures import ThreadPoolExecutor

import base_image
import product_image
import pytest
from compose_project import Project
from docker_engine import docker, what_is_missing


@pytest.fixture(scope="session")
def image():
    """The tag of an image of this checkout: the one that was built ahead, or else a new one."""
    if reason := what_is_missing():
        pytest.skip(reason)
    if built_ahead := os.environ.get("ROWMESH_TEST_IMAGE"):
        yield built_ahead
        return
    tag = f"rowmesh-test:{secrets.token_hex(4)}"
    try:
        product_image.build(tag)
        yield tag
    finally:
        docker("image", "rm", tag, check=False)


@pytest.fixture(scope="session")
def deployment(image, tmp_path_factory):
    """A copy of the checkout, and the settings that select its images."""
    product_image.copy_checkout(checkout := tmp_path_factory.mktemp("checkout"))
    base = base_image.choose_base()
    return checkout, {"base": base, "image": image, "tools": base_image.make_tools(base)}


@pytest.fixture(scope="module")
def new_project(deployment):
    """Makes projects that a module's tests share. They go with their networks and volumes."""
    checkout, settings = deployment
    projects = []

    def make(*overlays, **more):
        projects.append(Project(checkout, *overlays, **settings | more))
        return projects[-1]

    yield make
    with ThreadPoolExecutor() as pool:
        list(pool.map(Project.close, projects))
