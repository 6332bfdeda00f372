"""Each release itself, taken from the repository's history, beside today's code."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from release_support import INPUTS, NAMES, RELEASES, RESULT, Peers, apart, output, since, until
from released_jobs import FIT_MODEL, PATIENTS
from released_json import answer_differences

import rowmesh
from rowmesh_peer.wire.version import PROTOCOL

PACKAGES = ("protos", "peer", "orchestrator")
SYSTEM = [INPUTS / "table.csv", "--rhs", "y"]
# Which peer of the path is the old one, and whether the peers have rows of their own.
MIXES = [
    ("west", False),
    pytest.param("west", True, marks=pytest.mark.slow),
    pytest.param("east", False, marks=pytest.mark.slow),
    pytest.param("north", True, marks=pytest.mark.slow),
]


@pytest.fixture(scope="module")
def released(release, tmp_path_factory):
    """The environment in which `python -m rowmesh` is the release."""
    folder, root = tmp_path_factory.mktemp("released"), Path(__file__).parents[2]
    try:
        archive = subprocess.check_output(["git", "archive", release.commit, *PACKAGES], cwd=root)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"git cannot give commit {release.commit}: this copy lacks the history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    env = os.environ | {"PYTHONPATH": os.pathsep.join(str(folder / each) for each in PACKAGES)}
    where = [sys.executable, "-P", "-c", "import rowmesh; print(rowmesh.__file__)"]
    assert subprocess.check_output(where, env=env, text=True).startswith(str(folder))
    stubs = [sys.executable, "-P", "-c", "import rowmesh_protos.v1.common_pb2"]
    if "VersionError" in subprocess.run(stubs, env=env, text=True, capture_output=True).stderr:
        pytest.skip(f"the stubs of commit {release.commit} need a newer protobuf than this one")
    return env


@pytest.fixture
def peers(released, tmp_path):
    """The path east - north - west, with a cluster file, keys and certificates by the release."""
    with Peers(tmp_path) as peers:
        output(apart("init", tmp_path, *peers.members, "--topology", "path", env=released))
        yield peers


def start(peers, own_rows, names=NAMES, env=None):
    for name in names:
        peers.start(name, *[RELEASES[0].stored / "dense" / f"{name}.npz"] * own_rows, env=env)


def assert_solved(done):
    result = json.loads(output(done))
    assert (result["status"], result["names"]) == ("solved", RESULT["names"])
    assert result["x"] == pytest.approx(RESULT["x"], abs=1e-4)
    return result


def assert_refused(peers, release, released, old, own_rows):
    """Neither orchestrator starts a job on the mixed cluster, and both name the peer to upgrade."""
    advice = f"upgrade rowmesh on {old}: version {release.protocol} of the protocol"
    # No wait here: the refusal must not depend on the links being up already.
    done = apart("solve", *SYSTEM * (not own_rows), "--cluster", peers.path, env=released)
    assert (done.returncode, done.stdout) == (2, "")
    assert advice in done.stderr
    with rowmesh.connect(peers.path) as cluster, pytest.raises(rowmesh.InputError, match=advice):
        cluster.solve(*[[[1.0]] * 3, [1.0] * 3] * (not own_rows))
    assert not any("started" in peers.log(name) for name in NAMES)
    until(lambda: any(advice in peers.log(name) for name in NAMES), "the advice in a peer's log")


def test_the_protocol_s_version_never_goes_back(release):
    assert release.protocol <= PROTOCOL


@pytest.mark.parametrize(("old", "own_rows"), MIXES)
def test_a_mixed_cluster_works_or_names_the_peer_to_upgrade(
    peers, release, released, old, own_rows
):
    """It must work if the release speaks today's protocol, and otherwise after the upgrade."""
    solve = ["solve", *SYSTEM * (not own_rows), "--cluster", peers.path, "--json"]
    start(peers, own_rows, set(NAMES) - {old})
    start(peers, own_rows, [old], env=released)
    if release.protocol == PROTOCOL:
        assert_solved(apart(*solve))
    else:
        assert_refused(peers, release, released, old, own_rows)
        start(peers, own_rows, [old])
    assert_solved(apart(*solve, env=released))


@pytest.mark.slow
@pytest.mark.parametrize("own_rows", [False, True])
def test_the_released_orchestrator_drives_every_method(peers, released, own_rows, tmp_path):
    start(peers, own_rows)
    cluster = ["--cluster", peers.path, "--json"]
    solve = ["solve", *SYSTEM * (not own_rows), *cluster, "--trace", tmp_path / "trace.csv"]
    assert (assert_solved(apart(*solve, env=released))["dual"] is None) == own_rows
    for flags in ("--no-finish", "--method private", "--method flow --delta 0.05"):
        assert_solved(apart(*solve, *flags.split(), env=released))
    assert_solved(apart("result", *cluster, env=released))
    output(apart("status", *cluster, env=released))
    for flags in ("l2", "any", "least-squares", "lasso --penalty 0.1 --nonnegative"):
        output(apart(*solve, "--objective", *flags.split(), env=released))


@pytest.mark.slow
@pytest.mark.parametrize("release", since("0.2.0"), ids=str, indirect=True)
def test_the_released_orchestrator_drives_a_fit(peers, release, released):
    """North stays on the release, if that speaks today's protocol."""
    for name, table in zip(NAMES, PATIENTS, strict=True):
        stays = name == "north" and release.protocol == PROTOCOL
        peers.start(name, "--table", table, env=released if stays else None)
    expected = release.read_json("fit.json")
    del expected["peers"]  # that fit ran on local peers, which have other names
    for env in (released, None):
        done = apart("fit", *FIT_MODEL, "--cluster", peers.path, "--json", env=env)
        assert answer_differences(json.loads(output(done)), expected) == []


@pytest.mark.slow
def test_released_peers_work_or_are_all_named_and_their_results_are_gathered(
    peers, release, released
):
    start(peers, True, env=released)
    cluster = ["--cluster", peers.path]
    assert_solved(apart("solve", *cluster, "--json", env=released))
    assert_solved(apart("result", *cluster, "--json"))
    solve, status = apart("solve", *cluster, "--json"), apart("status", *cluster, "--json")
    assert {peer["protocol"] for peer in json.loads(status.stdout)["peers"]} == {release.protocol}
    if release.protocol == PROTOCOL:
        assert_solved(solve)
        output(status)
    else:
        for done, code in ((solve, 2), (status, 1)):
            assert done.returncode == code
            assert "upgrade rowmesh on east, north, west:" in done.stderr
