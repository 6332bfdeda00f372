"""Running the Docker and Compose clients."""

import functools
import os
import shlex
import shutil
import subprocess


def run(*words, check=True, timeout=300, **options):
    done = subprocess.run(
        [str(word) for word in words],
        stdin=options.pop("stdin", subprocess.DEVNULL),
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    if check and done.returncode:
        command = shlex.join(done.args)
        raise AssertionError(f"{command} exited with {done.returncode}\n{done.stdout}{done.stderr}")
    return done


def docker(*words, **options):
    return run("docker", *words, **options).stdout.strip()


def succeeds(*words):
    return bool(shutil.which(words[0])) and run(*words, check=False).returncode == 0


@functools.cache
def compose_client():
    """The words that start Compose, or None if it is not installed."""
    if chosen := os.environ.get("ROWMESH_COMPOSE"):
        return shlex.split(chosen)
    clients = (["docker", "compose"], ["docker-compose"])
    return next((client for client in clients if succeeds(*client, "version")), None)


def what_is_missing():
    if not shutil.which("docker"):
        return "the docker command is not installed"
    if not succeeds("docker", "info"):
        return "no Docker engine answers `docker info`"
    if compose_client() is None:
        return "neither `docker compose` nor `docker-compose` is installed"
    return None
