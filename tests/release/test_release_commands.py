"""Scripts written against the releases: what the commands and flags do, and the exit codes."""

import json
import urllib.request

import numpy as np
import pytest
from release_support import INPUTS, NAMES, RELEASES, RESULT, Peers, apart, here, output

import rowmesh

pytestmark = pytest.mark.timeout(300)

SYSTEM = [INPUTS / "sparse.mtx", INPUTS / "b.npy"]
AWKWARD = "Проба\nряд;цинк;y;медь\nа;0,5;2;1\nб;0;-1,5;1\n"
TABLE_FLAGS = [
    *("--rhs", "y", "--header", "yes", "--index", "yes", "--delimiter", "semicolon"),
    *("--decimal", "comma", "--encoding", "cp1251", "--skip", 1),
]


@pytest.fixture
def awkward(tmp_path):
    (tmp_path / "awkward.csv").write_text(AWKWARD, encoding="cp1251")
    return tmp_path / "awkward.csv"


def simulated(*words):
    return json.loads(output(here("solve", *words, "--transport", "memory", "--json")))


@pytest.mark.parametrize(
    "flags",
    [
        "--objective l1 --method gossip --tol 1e-8 --timeout 60 --grace 5",
        "--peers 3 --topology random --seed 2 --loss 0.1 --delay 5",
        "--no-finish",
        "--method private",
        "--method flow --peers 1 --step 0.05 --delta-bar 0.2 --delta 0.1",
        # From 0.2.0 on:
        "--sigma 1e-6",
        "--peers 2 --partition graph",
        "--partition in-order --topology path,star --period 5",
    ],
)
def test_the_flags_of_solve(flags):
    assert simulated(*SYSTEM, *flags.split())["x"] == pytest.approx(RESULT["x"], abs=1e-4)


def test_the_flags_of_the_lasso(tmp_path):
    for name, text in {"A": "1,0\n0,1\n", "b": "3\n-3\n", "w": "2\n1\n"}.items():
        (tmp_path / f"{name}.csv").write_text(text)
    flags = ["--objective", "lasso", "--penalty", 1, "--weights", tmp_path / "w.csv"]
    result = simulated(tmp_path / "A.csv", tmp_path / "b.csv", *flags, "--nonnegative")
    assert result["x"] == pytest.approx([1, 0])


def test_the_flags_that_name_a_partition_and_a_start(tmp_path):
    (tmp_path / "owners.csv").write_text("2\n1\n2\n")
    (tmp_path / "start.csv").write_text("1\n2\n3\n4\n5\n")
    partition = ["--partition", tmp_path / "owners.csv"]
    result = simulated(*SYSTEM, *partition, "--start", tmp_path / "start.csv", "--record")
    assert [peer["rows"] for peer in result["peers"]] == [1, 2]
    assert result["states"][0] == [pytest.approx([1, 2, 3, 4, 5])] * 2
    output(here("split", *SYSTEM, *partition, "--peers", 2, "--out", tmp_path))
    with np.load(tmp_path / "peer2.npz") as rows:
        assert rows["b"].tolist() == [8, -3]


def test_the_flags_for_labelled_rows(tmp_path):
    (tmp_path / "A.csv").write_text("key,u,v\n# r,5,5\np,1,0\nq,0,1\n")
    (tmp_path / "b.csv").write_text("key,b\nq,2\np,1\n")
    words = [tmp_path / "A.csv", tmp_path / "b.csv", "--index", "key", "--comments", "yes"]
    assert simulated(*words)["x"] == pytest.approx([1, 2])
    assert simulated(*words, "--by-position")["x"] == pytest.approx([2, 1])


def test_the_flags_for_tables(awkward, tmp_path):
    result = simulated(awkward, *TABLE_FLAGS)
    assert (result["names"], result["x"]) == (["цинк", "медь"], pytest.approx([7, -1.5]))
    split = ["split", awkward, *TABLE_FLAGS, "--peers", 2, "--out", tmp_path]
    assert [here(*split, *more).returncode for more in ([], [], ["--force"])] == [0, 2, 0]
    found = json.loads(output(here("inspect", awkward, *TABLE_FLAGS, "--json")))
    released = {"format": "text table", "variable": None, "variables": [], "rows": 2, "columns": 2}
    released |= {"nonzeros": 3, "sum": 2.5, "sparse": False, "names": ["цинк", "медь"]}
    assert {key: found[key] for key in released} == released


def test_the_exit_codes():
    slow = ["--method", "flow", "--step", 1e-7, "--timeout", 0.05, "--transport", "memory"]
    assert output(here("--version")).startswith("rowmesh ")
    assert here("solve", *SYSTEM, *slow).returncode == 1
    assert here("solve", *SYSTEM, "--tol", 2).returncode == 2


@pytest.mark.slow
def test_the_figures_of_the_paper(tmp_path):
    output(here("paper", "--out", tmp_path))
    figures = ("solver_error", "centralised_error", "delta_sweep", "delta_bar_sweep", "consensus")
    released = {f"{figure}.{kind}" for figure in figures for kind in ("png", "csv")}
    assert released <= {path.name for path in tmp_path.iterdir()}


def test_a_private_cluster_with_the_stored_rows(tmp_path):
    with Peers(tmp_path) as peers:
        cluster, metrics = ["--cluster", peers.path], peers.free_address()
        shape = ["--topology", "random", "--seed", 1, "--own-keys", "--days", 30]
        output(here("init", tmp_path, *peers.members, *shape))
        for name in NAMES:
            output(here("key", name, *cluster))
            request = tmp_path / "certs" / f"{name}.csr"
            output(here("sign", request, *cluster))
            pin = output(here("sign", request, *cluster, "--days", 20, "--replace"))
            assert output(here("key", name, *cluster)) == pin
            table = f"[peers.{name}]\n"
            peers.path.write_text(peers.path.read_text().replace(table, table + pin))
        for name in NAMES:
            flags = ["--private", "--listen", peers.addresses[name]]
            flags += ["--metrics", metrics, "--state", tmp_path / "state"] * (name == "east")
            peers.start(name, RELEASES[0].stored / "dense" / f"{name}.npz", *flags)
        for name in NAMES:
            peers.await_log(name, "listening")

        with rowmesh.connect(cluster=peers.path, insecure=False) as connected:
            assert connected.solve(method="private").x == pytest.approx(RESULT["x"], abs=1e-8)
        assert output(apart("health", "east", *cluster)) == "serving\n"
        status = json.loads(output(apart("status", *cluster, "--json")))
        east = status["peers"][0]
        released = {"name": "east", "address": peers.addresses["east"], "up": True, "error": None}
        released |= {"private": True, "rows": 1, "columns": 5}
        assert (status["version"], {key: east[key] for key in released}) == (1, released)
        assert set(east["links"].values()) == {True}
        assert (east["job"]["state"], type(east["job"]["rounds"])) == ("solved", int)

        files = ["--out", tmp_path / "x.npy", "--trace", tmp_path / "trace.csv"]
        result = json.loads(output(apart("result", east["job"]["id"], *cluster, "--json", *files)))
        assert (result["names"], result["dual"]) == (RESULT["names"], None)
        assert np.load(tmp_path / "x.npy") == pytest.approx(RESULT["x"], abs=1e-8)

        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{metrics}/metrics") as answer:
            page = answer.read().decode()
        for metric in (
            *("job_running ", "rounds_total ", "refusals_total ", 'jobs_total{status="solved"} 1'),
            *("link_up{neighbor=", "sent_bytes_total{neighbor="),
            *("state_writable 1", "certificate_expiry_timestamp_seconds "),  # from 0.2.0 on
        ):
            assert f"\nrowmesh_{metric}" in page


@pytest.mark.slow
def test_an_insecure_cluster(awkward, tmp_path):
    with Peers(tmp_path) as peers:
        cluster = ["--cluster", peers.path, "--insecure"]
        output(here("init", tmp_path, peers.members[0]))
        peers.start("east", awkward, *TABLE_FLAGS, "--insecure")
        peers.await_log("east", "listening")
        for command in (["health", "east"], ["status"], ["solve"], ["result"]):
            plot = ["--plot", tmp_path / f"{command[0]}.png"] * (command[0] in ("solve", "result"))
            output(apart(*command, *cluster, *plot))
        assert {path.name for path in tmp_path.glob("*.png")} == {"solve.png", "result.png"}
        with rowmesh.connect(peers.path, insecure=True) as connected:
            assert connected.result().x == pytest.approx([7, -1.5])
