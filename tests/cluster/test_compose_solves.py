"""The one command of docs/guides/deploy.md, and what each container is given."""

import json

import numpy as np
import pytest
from compose_project import CLUSTER, PEERS, assert_solved, eventually, inspect
from docker_engine import docker

pytestmark = pytest.mark.cluster

FILES = "find /mesh -type f -printf '%P %m %U\\n'"


@pytest.fixture(scope="module")
def example(deployment):
    folder = deployment[0] / "examples"
    return [np.loadtxt(folder / name, delimiter=",") for name in ("A.csv", "b.csv")]


@pytest.fixture(scope="module")
def project(new_project):
    """After the one command, from nothing."""
    project = new_project()
    project.printed = project.orchestrator().stdout
    project.open_console()
    return project


def test_one_command_solves_the_example(project, example):
    assert "solved" in project.printed.split()

    # This runs the setup job again, which must leave the running peers' certificates alone.
    result = json.loads(project.orchestrator("result", *CLUSTER, "--json").stdout)
    assert_solved(result, *example)
    assert [(peer["name"], peer["rows"]) for peer in result["peers"]] == [(p, 2) for p in PEERS]


def test_other_rows_are_not_mistaken_for_those_in_the_volumes(project, deployment, example):
    path = deployment[0] / "examples/b.csv"
    before = path.read_bytes()
    np.savetxt(path, 2 * example[1])
    try:
        assert project.orchestrator(check=False).returncode != 0
    finally:
        path.write_bytes(before)
    assert "The volumes hold another system" in project.compose("logs", "setup").stdout


def test_a_peer_is_healthy_unprivileged_and_holds_only_its_own(project, example, tmp_path):
    b = example[1]
    assert inspect(project.network)["Internal"]
    for number, name in enumerate(PEERS):
        container = project.container(name)
        mounts = {m["Name"].removeprefix(f"{project.name}_") for m in inspect(container)["Mounts"]}
        assert mounts == {name, f"{name}-state"}
        assert docker("exec", container, "id", "-u") == "10001"
        own = ("cluster.toml", "rows.npz", "certs/ca.pem", f"certs/{name}.pem", f"certs/{name}.key")
        found = docker("exec", container, "sh", "-c", FILES).splitlines()
        assert sorted(found) == sorted(f"{path} 600 10001" for path in own)
        docker("cp", f"{container}:/mesh/rows.npz", tmp_path / "rows.npz")
        with np.load(tmp_path / "rows.npz") as rows:
            np.testing.assert_array_equal(rows["b"], b[2 * number : 2 * number + 2])

    containers = [project.container(name) for name in PEERS]
    eventually(
        "every peer healthy",
        lambda: {inspect(each)["State"]["Health"]["Status"] for each in containers},
        lambda states: states == {"healthy"},
    )


def test_a_result_is_gathered_after_every_container_has_been_made_anew(project, example):
    containers = [project.container(name) for name in PEERS]
    docker("stop", *containers)
    assert [inspect(each)["State"]["ExitCode"] for each in containers] == [0] * len(PEERS)
    docker("rm", *containers)

    project.compose("up", "--detach", "--no-deps", *PEERS)

    eventually("every link up", lambda: project.rowmesh("status", check=False).returncode == 0)
    assert_solved(json.loads(project.rowmesh("result", "--json").stdout), *example)
    kept = docker("exec", project.container("peer3"), "sh", "-c", "cat /state/results/*.json")
    assert_solved(json.loads(kept), *example)
