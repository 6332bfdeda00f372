"""A base image and wheels, for building where no container registry can be reached."""

import os
import platform
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from docker_engine import docker, run, succeeds

OFFICIAL = "python:3.13-slim"
SUITE, SUITE_PYTHON, SUITE_GLIBC_MINOR = "bookworm", "3.11", 36
BOOTSTRAPPED = f"rowmesh-test-base:{SUITE}"


def choose_base():
    """An image that is here already, or else one that can be made, or else the one to pull."""
    for image in (OFFICIAL, BOOTSTRAPPED):
        if succeeds("docker", "image", "inspect", image):
            return image
    if os.geteuid() != 0 or not shutil.which("debootstrap"):
        return OFFICIAL
    bootstrap()
    return BOOTSTRAPPED


def bootstrap():
    with tempfile.TemporaryDirectory() as folder:
        root, archive = Path(folder, "root"), Path(folder, "root.tar")
        options = ("--variant=minbase", "--include=python3,python3-venv")
        run("debootstrap", *options, SUITE, root, *apt_mirror(), timeout=800)
        unwanted = ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale")
        run("tar", "-C", root, *(f"--exclude=./{path}" for path in unwanted), "-cf", archive, ".")
        docker("import", archive, BOOTSTRAPPED)


def apt_mirror():
    """This machine's Debian mirror in a list, which is empty if debootstrap must choose."""
    if not shutil.which("apt-get"):
        return []
    targets = run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian")
    return targets.stdout.split()[:1]


def download_wheels(checkout):
    """Fill deploy/wheels for the bootstrapped base, whatever Python runs the tests."""
    settings = tomllib.loads((checkout / "pyproject.toml").read_text())
    extras = settings["project"]["optional-dependencies"]
    needed = settings["build-system"]["requires"] + settings["project"]["dependencies"]
    needed += extras["formats"] + extras["metrics"]
    tags = ["manylinux2014", *(f"manylinux_2_{n}" for n in range(17, SUITE_GLIBC_MINOR + 1))]
    run(
        *(sys.executable, "-m", "pip", "download", "--dest", checkout / "deploy/wheels"),
        *("--only-binary=:all:", f"--python-version={SUITE_PYTHON}"),
        *(f"--platform={tag}_{platform.machine()}" for tag in tags),
        *needed,
    )
