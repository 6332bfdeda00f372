"""What an owner keeps and is told, and how a job that cannot go on is ended."""

import http.client
import json
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import numpy as np
import peer_with_faults
import pytest

from rowmesh import InputError
from rowmesh.authority import Authority
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.trust.identity import Identity
from rowmesh_peer.wire.jobs import sign_job
from support import clinics
from support.sites import (
    DEADLINE,
    ENDLESS,
    ENDLESS_FLAGS,
    NAMES,
    Site,
    assert_solved,
    run,
    spawned,
    strict_json,
    until,
    wait,
)
from support.systems import planted
from support.trust import days, install

A, B, X = planted(30, 60)
COLUMNS = [f"gene{j}" for j in range(60)]
ROWS = dict(zip(NAMES, np.split(np.arange(30), 3), strict=True))
ORDER = {"east": slice(None), "north": slice(None, None, -1), "west": slice(None)}
SOON = days(20).replace(microsecond=0)


def write_table(site, name, b=B):
    table = np.column_stack([A[ROWS[name], ORDER[name]], b[ROWS[name]]])
    header = ",".join([*COLUMNS[ORDER[name]], "level"])
    np.savetxt(site.folder / f"{name}.csv", table, delimiter=",", header=header, comments="")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("owners")) as site:
        for name in NAMES:
            write_table(site, name)
            table, state = site.folder / f"{name}.csv", site.folder / name
            site.arguments[name] = (table, "--rhs", "level", "--state", state)
        ending = Authority.load(site.cluster.certs).issue("north", "127.0.0.1", not_after=SOON)
        install(site.cluster, "north", ending)
        site.metrics_port = site.reserve_port()
        site.arguments["north"] += ("--metrics", f"127.0.0.1:{site.metrics_port}")
        site.start("west", program=[sys.executable, peer_with_faults.__file__])
        yield site


@pytest.fixture
def site(cluster):
    return cluster.ready()


def audit(site, name, job=None):
    lines = (site.folder / name / "audit.jsonl").read_text().splitlines()
    return [entry for entry in map(json.loads, lines) if job in (None, entry.get("job"))]


def latest(site):
    return site.survey()["east"].jobs[-1].id


def kept(site, name, job):
    return strict_json((site.folder / name / "results" / f"{job}.json").read_text())


@pytest.mark.parametrize("place", peer_with_faults.PLACES)
def test_a_peer_that_runs_out_of_memory_says_so_and_serves_on(site, place):
    (site.folder / "fault").write_text(place)
    result = site.client.solve(timeout=DEADLINE)
    assert (result.status, result.message[:27]) == ("not_converged", "Peer west ran out of memory")
    assert "--timeout" not in result.message
    assert_solved(site.ready().client.solve(), X)


def test_a_peer_stops_cleanly_where_the_loop_takes_no_signal_handlers(site):
    site.kill("west")
    site.start("west", program=[sys.executable, peer_with_faults.__file__])
    assert site.ready().kill("west", signal.SIGTERM) == 0
    assert site.log("west").endswith("west: stopped\n")


def test_each_owner_gets_the_result_in_its_own_columns(site):
    result = site.client.solve(method="private")
    for name in NAMES:
        own = kept(site, name, latest(site))
        assert own.keys() == {*result.to_dict(), "row_labels"}
        assert own["names"] == COLUMNS[ORDER[name]]
        assert_solved(own, X[ORDER[name]])


def test_the_audit_log_says_who_asked_for_what_and_holds_no_data(site):
    site.client.solve(objective="l2")
    accepted, started, ended = audit(site, "east", latest(site))
    assert [each["event"] for each in (accepted, started, ended)] == [
        "accepted",
        "started",
        "ended",
    ]
    assert abs(datetime.fromisoformat(accepted["time"]) - days(0)).total_seconds() < DEADLINE
    assert accepted["caller"] == "orchestrator"
    assert accepted["fingerprint"] == Identity.load(site.cluster, "orchestrator").fingerprint
    assert accepted["address"].startswith("127.0.0.1:")
    assert [accepted[key] for key in ("method", "objective", "names")] == ["gossip", "l2", COLUMNS]
    assert (started["rows"], ended["status"], ended["kept"]) == (10, "solved", True)
    assert started["digest"] != audit(site, "west", latest(site))[1]["digest"]
    assert not [v for each in audit(site, "east") for v in each.values() if isinstance(v, float)]


def test_every_refusal_is_recorded(site):
    job = Job("narrow", NAMES, site.cluster.graph, 0, 7, own_rows=True)
    signed = sign_job(job, Identity.load(site.cluster, "orchestrator"))
    for _ in range(2):
        with pytest.raises(InputError, match="it has 60 columns"):
            wait(site.client._mesh.remotes[0].configure(signed))
    found = [(e["event"], e["caller"], e["reason"]) for e in audit(site, "east", "narrow")]
    assert found == [("refused", "orchestrator", "it has 60 columns, and the job 7")] * 2


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_disk_is_reported_and_refuses_jobs_until_there_is_room(site):
    log = site.folder / "north/audit.jsonl"
    log.rename(log.with_suffix(".1"))
    log.symlink_to("/dev/full")
    try:
        with pytest.raises(InputError, match=r"north refused: it cannot record .* disk is full"):
            site.client.solve()
        assert "north could not write to its --state: the" in run("status", *site.flags).stderr
        assert "ERROR north: cannot write to --state" in site.log("north")
    finally:
        log.unlink()
    assert [entry["event"] for entry in audit(site, "east")[-2:]] == ["accepted", "released"]
    assert_solved(site.client.solve(), X)
    assert not site.survey()["north"].state_error


def test_results_outlast_a_restart_of_every_peer(site):
    first, earlier = site.client.solve(), latest(site)
    second = site.client.solve(objective="l2")
    for name in NAMES:
        site.kill(name)
    site.ready()
    for again, result in ((site.client.result(earlier), first), (site.client.result(), second)):
        assert again.to_dict() | {"seconds": 0} == result.to_dict() | {"seconds": 0}


@pytest.mark.parametrize("victims", [["west"], NAMES])
def test_a_peer_that_comes_back_with_other_data_ends_the_job(site, victims):
    """When all have restarted, only the orchestrator remembers."""
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(site.client.solve, timeout=DEADLINE, **ENDLESS)
        job = until(lambda: site.running(rounds=1), "the job")
        for name in victims:
            site.kill(name)
        write_table(site, "west", np.nextafter(B, np.inf))
        for name in victims:
            if name == "west" and "east" in victims:  # or the job may end before east is back
                site.await_log("east", f"job {job} started", 2)
            site.start(name)
    site.kill("west")
    write_table(site, "west")
    result = answer.result()
    assert result.status == "peer_lost"
    assert result.message.startswith("Peer west restarted with different data")
    until((site.folder / "east" / "results" / f"{job}.json").exists, "east to keep the result")
    assert kept(site, "east", job)["message"] == result.message
    assert len({e["digest"] for e in audit(site, "west", job) if e["event"] == "started"}) == 2


def test_a_digest_does_not_leave_its_owner(tmp_path):
    with Site(tmp_path, insecure=True, names=NAMES[:2]) as site:
        site.share_out(A, B)
        site.arguments["east"] += ("--state", tmp_path / "east")
        site.relays["north"].recording = True
        assert_solved(site.ready().client.solve(), X)
        job, sent = latest(site), b"".join(site.relays["north"].inbound)
    digest = audit(site, "east", job)[1]["digest"].removeprefix("sha256:")
    assert job.encode() in sent
    assert digest[:16].encode() not in sent
    assert bytes.fromhex(digest[:16]) not in sent


def test_time_that_runs_out_while_a_peer_is_dead_is_not_blamed_on_the_limit(site):
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(site.client.solve, timeout=2, **ENDLESS)
        until(site.running, "the job")
        site.kill("west")
    assert "while west was away" in answer.result().message
    assert "--timeout" not in answer.result().message


def test_cancel_frees_a_cluster_whose_orchestrator_has_died(site):
    with spawned("solve", *site.flags, *ENDLESS_FLAGS):
        job = until(lambda: site.running(rounds=1), "the job")
    with pytest.raises(InputError, match="end it with `rowmesh cancel`"):
        site.client.solve()
    with pytest.raises(InputError, match="no peer knows of job 'other'"):
        site.client.cancel("other")
    done = run("cancel", *site.flags)
    assert (done.returncode, done.stdout) == (0, f"cancelled job {job}\n")
    assert {kept(site, name, job)["status"] for name in NAMES} == {"cancelled"}
    assert_solved(site.client.solve(), X)
    assert site.client.cancel() == site.client.cancel(job) == []


def test_cancel_ends_a_job_that_is_still_being_handed_out(site):
    job = Job("reserved", NAMES, site.cluster.graph, 0, X.size, own_rows=True)
    signed = sign_job(job, Identity.load(site.cluster, "orchestrator"))
    for remote in site.client._mesh.remotes[:2]:
        wait(remote.configure(signed))
    assert site.client.cancel("reserved") == ["reserved"]
    wait(site.client._mesh.remotes[0].configure(signed))
    assert site.survey()["east"].jobs[-1].state == "cancelled"
    assert_solved(site.client.solve(), X)


def test_a_certificate_that_ends_within_30_days_is_warned_of(site):
    words = f"expires on {SOON:%Y-%m-%d %H:%M} UTC"
    done = run("status", *site.flags, "--json")
    assert done.returncode == 0
    assert done.stderr == f"rowmesh: warning: the certificate of north {words}: have it renewed\n"
    assert strict_json(done.stdout)["peers"][1]["certificate_expires"] == SOON.isoformat()
    assert f"WARNING north: its certificate {words}" in site.log("north")
    assert "expires" not in site.log("east")
    connection = http.client.HTTPConnection("127.0.0.1", site.metrics_port, timeout=DEADLINE)
    connection.request("GET", "/metrics")
    lines = connection.getresponse().read().decode().splitlines()
    connection.close()
    (line,) = (each for each in lines if each.startswith("rowmesh_certificate_expiry"))
    assert float(line.split()[1]) == SOON.timestamp()


def test_a_fit_is_kept_and_its_refusals_are_recorded_without_a_level(tmp_path):
    tables = clinics.clinics()
    with Site(tmp_path) as site:
        for name, path in zip(NAMES, clinics.saved(tables, tmp_path), strict=True):
            site.arguments[name] = ("--table", path, "--private", "--state", tmp_path / name)
        site.arguments["west"] += ("--allow-columns", "y,age,ward")
        site.ready()
        with pytest.raises(InputError, match="--allow-columns"):
            site.client.fit(outcome="y", predictors=["dose"])
        with pytest.raises(InputError, match="fold"):
            site.client.fit(outcome="y", predictors=["age", "ward"], cv=14)
        site.ready().client.fit(outcome="y", predictors=["age", "ward"])
        job = latest(site)
    expected = clinics.pooled(tables, "y", ["age", "ward"])
    for name in NAMES:
        clinics.assert_like_statsmodels(kept(site, name, job), *expected)
    entries = audit(site, "west")
    first, second = (entry for entry in entries if entry["event"] == "refused")
    assert (first["names"], "--allow-columns" in first["reason"]) == (["y", "dose"], True)
    assert "fold" in second["reason"]
    assert [entry["event"] for entry in entries[-4:]] == [
        "tabulated",
        "accepted",
        "started",
        "ended",
    ]
    assert (entries[-3]["objective"], entries[-3]["names"]) == ("fit", ["y", "age", "ward"])
    assert "Süd" not in json.dumps(entries, ensure_ascii=False)
