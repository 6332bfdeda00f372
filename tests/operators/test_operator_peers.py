"""`rowmesh peer --operator`, on real processes."""

import json
import sys
from pathlib import Path

import numpy as np
import operator_cases
import pytest
from operator_cases import SQUARES, A, B, C, D, W, fitted, operator

import rowmesh
from rowmesh.authority import create_cluster
from rowmesh.cli import main
from rowmesh_peer.files import as_system
from rowmesh_peer.owner.data import Data
from support import sites
from support.sites import Site, run, spawned, until
from support.solving import make_job

CASES = Path(operator_cases.__file__)
WEIGHTS = np.r_[W[:6], np.ones(12)]
LOOSE = {"tol": 1e-4, "method": "private", **SQUARES}  # north's adjoint allows no tighter one


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    np.save(folder / "w.npy", W[:6])
    with Site(folder) as site, pytest.MonkeyPatch.context() as patch:
        patch.setitem(sites.ENVIRONMENT, "BROKEN", str(folder / "broken"))
        site.arguments = {name: ["--operator", f"{CASES}:{name}"] for name in site.names}
        site.arguments["east"] += ["--private", "--state", folder / "state"]
        site.arguments["east"] += ["--row-weights", folder / "w.npy"]
        yield site.ready()


def test_owners_solve_with_their_own_operators(site):
    flags = "--objective", "least-squares", "--method", "private", "--tol", "1e-4", "--real"
    done = run("solve", *site.flags, *flags, "--json")
    result = json.loads(done.stdout)
    assert result["status"] == "solved", result["message"]
    np.testing.assert_allclose(result["x"], fitted(C, D, WEIGHTS, real=True), atol=1e-2)
    assert result["residuals"] is None and "x_imag" not in result
    assert [peer["rows"] for peer in result["peers"]] == [6, 6, 6]

    own = json.loads(max((site.folder / "state/results").iterdir()).read_text())
    residuals = np.array(own["residuals"]) + 1j * np.array(own["residuals_imag"])
    np.testing.assert_allclose(residuals, D[:6] - C[:6] @ result["x"], atol=1e-10)
    assert '"digest": "sha256:' in (site.folder / "state/audit.jsonl").read_text()


def test_status_and_the_log_tell_of_the_operator(site):
    peers = json.loads(run("status", *site.flags, "--json").stdout)["peers"]
    assert [peer["operator"] for peer in peers] == [True, True, False]
    assert "north  up    an operator of 6 x 5" in run("status", *site.flags).stdout
    assert "any of its 6 rows may be exposed" in site.log("east")


def test_the_adjoint_is_held_to_the_tolerance_of_the_job(site):
    done = run("solve", *site.flags, "--method", "private")
    assert done.returncode == 2
    assert "north refused: its operator's rmatvec is only roughly the adjoint" in done.stderr
    assert site.client.solve(**LOOSE).status == "solved"


def test_the_text_of_a_private_owners_error_stays_in_its_log(site):
    (site.folder / "broken").touch()
    with pytest.raises(rowmesh.InputError, match=r"east refused: .* raised KeyError") as refusal:
        site.client.solve(**LOOSE)
    (site.folder / "broken").unlink()
    assert "patient" not in str(refusal.value) and "patient 17" in site.log("east")
    assert site.client.solve(**LOOSE).status == "solved"


def test_what_running_peers_cannot_do_is_refused(site):
    with pytest.raises(rowmesh.InputError, match="rowmesh peer NAME --operator module:function"):
        site.client.solve(operator(A), B)
    with pytest.raises(rowmesh.InputError, match="union=True needs the entries of A"):
        site.client.solve(union=True)
    with pytest.raises(rowmesh.InputError, match="east has an operator, and a fit needs a table"):
        site.client.fit(outcome="y")


@pytest.mark.parametrize(
    ("function", "status", "words"),
    [("exact_north", "solved", ""), ("north", "not_converged", "only roughly the adjoint")],
)
def test_a_peer_that_rejoins_tests_its_adjoint(function, status, words, tmp_path, monkeypatch):
    """The orchestrator has gone, so the peer takes the job from its neighbours."""
    monkeypatch.setitem(sites.ENVIRONMENT, "HELD", str(held := tmp_path / "held"))
    held.touch()
    with Site(tmp_path, insecure=True, names=("north", "west")) as site:
        site.start("north", "--operator", f"{CASES}:exact_north")
        site.start("west", "--operator", f"{CASES}:waiting_west")
        with spawned("solve", *site.ready().flags, "--objective", "least-squares"):
            until(site.running, "the job to start")
        site.kill("north")
        site.start("north", "--operator", f"{CASES}:{function}")
        site.await_log("north", " started: ", 2)
        held.unlink()
        result = site.client.result()
    assert result.status == status and words in result.message


def test_a_job_must_say_that_it_is_for_operators():
    data = Data(as_system(operator(A), B))
    with pytest.raises(rowmesh.InputError, match="it has an operator: upgrade"):
        data.rows_for(make_job(5, own_rows=True), "p0")


def test_the_digest_tells_operators_apart():
    first, again, other = (Data(as_system(operator(a), B)).digest for a in (A, A.copy(), A[::-1]))
    assert first == again != other


MODULE = """
from operator_cases import A, B, operator
value = 3
def raises(): return {}["key"]
def only_a(): return operator(A)
def three(): return A, B, B
def short(): return operator(A), B[:3]
def wrong(): return operator(A, rmatvec=lambda y: 2 * A.T @ y), B
def good(): return operator(A), B
"""


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("mine", "write it as module:function"),
        (":good", "write it as module:function"),
        ("absent:good", "importing absent raised ModuleNotFoundError"),
        ("absent.py:good", "there is no file absent.py"),
        ("garbled.py:good", "importing garbled.py raised SyntaxError"),
        ("mine:absent", "has no function absent"),
        ("mine:value", "has no function value"),
        ("mine:raises", "mine.py, line 4)"),
        ("mine:only_a", "must return (A, b), not SimpleNamespace"),
        ("mine.py:three", "must return (A, b), not 3 values"),
        ("mine:short", "b has 3 values, but A has 18 rows"),
        ("mine:wrong", "--operator mine:wrong: its operator's rmatvec is not the adjoint"),
        ("mine:good A.csv", "either --operator or the files of A and b"),
        ("mine:good --table t.csv", "either --operator or --table"),
        ("mine:good --rhs b", "--rhs is not for --operator"),
        ("mine:good --reload", "--reload is not for --operator"),
        ("mine:good --keep-local", "--keep-local needs the entries of A"),
        ("mine:good --min-rows 5", "--min-rows is a rule for --table"),
        ("mine:good --row-weights absent.csv", "absent.csv"),
    ],
)
def test_a_peer_does_not_start(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)
    monkeypatch.setattr("logging.Logger.setLevel", lambda *_: None)
    monkeypatch.setattr("rowmesh.commands.peer._serve", lambda *_: pytest.fail("it started"))
    Path("mine.py").write_text(MODULE)
    Path("garbled.py").write_text("def good(:\n")
    cluster = create_cluster(tmp_path / "cluster", {"east": "127.0.0.1:1"}, ((),))
    assert main(["peer", "east", "--cluster", str(cluster.path), "--operator", *words.split()]) == 2
    assert message in capsys.readouterr().err
