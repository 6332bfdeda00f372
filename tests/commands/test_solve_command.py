"""`rowmesh solve` on peers that it starts itself."""

import contextlib
import csv
import os
import pty
import select
import signal

import numpy as np
import psutil
import pytest

from rowmesh.cli import main
from support.oracles import least_l1_norm
from support.sites import (
    DEADLINE,
    ENDLESS_FLAGS,
    ENVIRONMENT,
    EXAMPLE,
    finish,
    gone,
    run,
    spawned,
    strict_json,
    until,
)

A, B = (np.loadtxt(path, delimiter=",") for path in EXAMPLE)
FIELDS = """version status message x names objective_value residual gap disagreement dual
    residuals rank undetermined finish polished rounds sums hops bytes seconds flow_time peers"""


def test_the_result_and_its_files(tmp_path):
    files = ["--out", "x.npy", "--trace", "trace.csv", "--plot", "run.png"]
    done = run("solve", *EXAMPLE, "--json", *files, cwd=tmp_path)
    result = strict_json(done.stdout)
    assert (done.returncode, result["status"], result["version"]) == (0, "solved", 1)
    assert list(result) == FIELDS.split()
    assert [list(peer) for peer in result["peers"]] == [["name", "rows", "rounds"]] * 4
    assert result["objective_value"] == pytest.approx(least_l1_norm(A, B), rel=1e-8)
    assert np.abs(A.T @ result["dual"]).max() <= 1 + 1e-9
    assert B @ result["dual"] == pytest.approx(result["objective_value"], rel=1e-8)
    assert np.load(tmp_path / "x.npy").tolist() == result["x"]
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    header, *samples = csv.reader((tmp_path / "trace.csv").read_text().splitlines())
    assert ",".join(header) == "seconds,rounds,sums,hops,stage,objective_value,residual,gap"
    assert float(samples[-1][5]) == pytest.approx(result["objective_value"])


@pytest.mark.slow
def test_the_flow_solves_the_papers_example():
    with spawned("solve", *EXAMPLE, "--method", "flow", "--json") as process:
        result = strict_json(process.communicate(timeout=800)[0])
    assert (process.returncode, result["status"]) == (0, "solved")
    assert np.abs(result["x"]).sum() == pytest.approx(least_l1_norm(A, B), rel=1e-6)
    assert np.linalg.norm(A @ result["x"] - B) <= 1e-6 * np.linalg.norm(B)


@pytest.mark.slow
def test_the_flow_with_too_large_a_delta_is_not_called_solved():
    with spawned("solve", *EXAMPLE, "--method", "flow", "--delta", 0.3) as process:
        printed, said = process.communicate(timeout=800)
    assert (process.returncode, printed.split()[:2]) == (1, ["status", "not_converged"])
    assert "lower δ" in said


def test_weights_that_count_up_are_not_taken_for_an_index(tmp_path):
    weights = np.arange(1, 13)
    np.savetxt(tmp_path / "w.csv", weights[None], "%d", ",")
    done = run("solve", *EXAMPLE, "--weights", tmp_path / "w.csv", "--transport=memory", "--json")
    optimum = least_l1_norm(A / weights, B)
    assert strict_json(done.stdout)["objective_value"] == pytest.approx(optimum, rel=1e-8)


def test_the_lassos_residual_is_not_shown_as_its_proof():
    done = run("solve", *EXAMPLE, "--objective=lasso", "--penalty=1", "--transport=memory")
    lines = dict(line.split(maxsplit=1) for line in done.stdout.splitlines())
    assert (lines["status"], lines["proof"].split()[0]) == ("solved", "gap")
    assert 1e-3 < float(lines["residual"].split()[0]) < 1


def test_an_inconsistent_system_exits_with_1(tmp_path):
    np.savez(tmp_path / "s.npz", A=np.vstack([A, A[0]]), b=[*B, B[0] + 1])
    done = run("solve", tmp_path / "s.npz", "--peers", 2)
    assert (done.returncode, done.stdout.split()[:2]) == (1, ["status", "inconsistent"])


def test_a_name_that_the_locale_cannot_show_is_escaped(tmp_path):
    (tmp_path / "s.csv").write_text("größe,höhe,b\n2,1,4\n", encoding="utf-8")
    words = ["solve", tmp_path / "s.csv", "--rhs", "b", "--transport", "memory"]
    done = run(*words, env={**ENVIRONMENT, "PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stdout.split()[-2:]) == (0, [r"gr\xf6\xdfe", "2"])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_under_standard_output_is_reported():
    with open("/dev/full", "w") as full:
        done = run("solve", *EXAMPLE, "--transport", "memory", stdout=full)
    assert (done.returncode, "No space left" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--peers 9", "more peers (9) than rows (8)"),
        ("--peers 0", "--peers"),
        ("--peers many", "--peers"),
        ("--tol -1", "--tol"),
        ("--tol nan", "--tol"),
        ("--timeout 0", "--timeout"),
        ("--grace -1", "--grace"),
        ("--seed -1", "--seed"),
        ("--method newton", "--method"),
        ("--objective lasso", "needs --penalty"),
        ("--penalty 1", "--penalty is for"),
        ("--step 0.1", "--step is for --method flow"),
        ("--loss 0.1", "--loss is for --transport memory"),
        ("--method private --no-finish", "--no-finish"),
        ("--topology pentagon", "pentagon"),
        ("--weights absent.csv", "absent.csv"),
        ("--insecure", "--insecure is for --cluster"),
        ("--cluster absent.toml", "absent.toml"),
        ("--cluster absent.toml --peers 2", "--peers is set by the cluster"),
        ("--out x.docx", "x.docx"),
        ("--out absent/x.csv", "absent"),
        ("--trace absent/t.csv", "absent"),
        ("--plot run.docx", "run.docx"),
        ("--out x.csv --trace x.csv", "already an input or an output"),
        ("--time 3", "--time"),
    ],
)
def test_a_bad_option_is_refused_by_name_before_any_peer_starts(
    flags, words, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "rowmesh.backends.launch.PeerProcesses", lambda _: pytest.fail("peers started")
    )
    with pytest.raises(SystemExit) as leaving:
        raise SystemExit(main(["solve", *map(str, EXAMPLE), *flags.split()]))
    out, err = capsys.readouterr()
    assert (leaving.value.code, out) == (2, "")
    assert words in err.splitlines()[-1]
    assert not list(tmp_path.iterdir())


@contextlib.contextmanager
def endless_job_on_a_terminal():
    """Gives the command and its peers, once its line of progress shows that the job runs."""
    screen, terminal = pty.openpty()
    shown = bytearray()
    try:
        words = ["solve", *EXAMPLE, "--peers", 2, *ENDLESS_FLAGS, "--json"]
        with spawned(*words, stderr=terminal, start_new_session=True) as solve:
            while shown.count(b"residual") < 2:
                assert select.select([screen], [], [], DEADLINE)[0], shown
                shown += os.read(screen, 4096)
            assert b"\n" not in shown  # one line, drawn again and again
            peers = psutil.Process(solve.pid).children()
            assert len(peers) == 2
            yield solve, peers
    finally:
        os.close(screen)
        os.close(terminal)


def test_ctrl_c_gives_a_result_and_leaves_no_peer():
    with endless_job_on_a_terminal() as (solve, peers):
        os.killpg(solve.pid, signal.SIGINT)  # as a terminal does
        done = finish(solve)
    result = strict_json(done.stdout)
    assert (done.returncode, result["status"]) == (1, "cancelled")
    assert result["rounds"] > 0
    assert all(map(gone, peers))


def test_no_peer_outlives_a_killed_orchestrator():
    with endless_job_on_a_terminal() as (solve, peers):
        solve.kill()
        until(lambda: all(map(gone, peers)), "the peers to leave")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_no_peer_outlives_an_orchestrator_that_is_stopped_while_they_start(number):
    with spawned("solve", *EXAMPLE, "--peers", 2, *ENDLESS_FLAGS) as solve:
        until(lambda: len(psutil.Process(solve.pid).children()) == 2, "the peers' processes")
        peers = psutil.Process(solve.pid).children()
        solve.send_signal(number)
        assert finish(solve).returncode == (1 if number == signal.SIGINT else -number)
    until(lambda: all(map(gone, peers)), "the peers to leave")


def test_a_local_peer_that_dies_is_named():
    with endless_job_on_a_terminal() as (solve, peers):
        peers[0].kill()
        result = strict_json(finish(solve).stdout)
    (lost,) = [peer["name"] for peer in result["peers"] if peer["rounds"] is None]
    assert result["status"] == "peer_lost"
    assert f"The process of {lost} died" in result["message"]
