"""A cluster in daily use: health, status, metrics, logs, traffic, and many jobs in a row."""

import http.client
import json
import re
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import peer_with_census
import pytest
from prometheus_client.parser import text_string_to_metric_families

import rowmesh
from support.sites import (
    DEADLINE,
    ENDLESS,
    ENVIRONMENT,
    NAMES,
    Site,
    assert_solved,
    run,
    strict_json,
    until,
    wait,
)
from support.systems import planted

A, B, X = planted(30, 60)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("daily"), topology="path") as site:
        site.metrics_port = site.reserve_port()
        site.arguments["north"] = ("--metrics", f"127.0.0.1:{site.metrics_port}")
        for name in NAMES:
            site.start(name, program=[sys.executable, peer_with_census.__file__])
        yield site


@pytest.fixture
def site(cluster):
    return cluster.ready()


def test_the_health_check_tells_a_running_peer_from_none(site, tmp_path):
    done = run("health", "north", *site.flags)
    assert (done.returncode, done.stdout) == (0, "serving\n")
    with Site(tmp_path) as empty:
        done = run("health", "north", *empty.flags)
    assert (done.returncode, done.stdout) == (1, "not serving\n")


def test_status_shows_the_links_and_the_latest_job(site):
    site.client.solve(A, B)
    done = run("status", *site.flags, "--json")
    status = strict_json(done.stdout)
    job = status["peers"][0].pop("job")
    assert status["peers"][0].pop("certificate_expires")
    assert (done.returncode, status["version"]) == (0, 1)
    assert status["peers"][0] == {
        "name": "east",
        "address": f"127.0.0.1:{site.ports['east']}",
        "up": True,
        "error": None,
        "state_error": None,
        "table": None,
        "private": False,
        "rows": None,
        "columns": None,
        "links": {"north": True},
        "protocol": 3,
    }
    assert (set(job), job["state"]) == ({"id", "state", "rounds"}, "solved")
    proxy = f"http://127.0.0.1:{site.reserve_port()}"  # which must not be used
    settings = {**ENVIRONMENT, "http_proxy": proxy, "https_proxy": proxy, "no_proxy": ""}
    text = run("status", *site.flags, env=settings).stdout
    assert f"north  up    no rows of its own; links: east up, west up; job {job['id']}" in text


def test_a_port_in_use_is_refused(site):
    done = run("peer", "north", *site.flags)
    assert (done.returncode, "the port is in use" in done.stderr) == (2, True)


def scrape(site):
    connection = http.client.HTTPConnection("127.0.0.1", site.metrics_port, timeout=DEADLINE)
    connection.request("GET", "/metrics")
    families = text_string_to_metric_families(connection.getresponse().read().decode())
    connection.close()
    return {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}


def test_metrics_count_what_happened(site):
    before = scrape(site)
    result = site.client.solve(A, B)
    after = scrape(site)
    grown = {key: after[key] - before[key] for key in before}
    assert grown["rowmesh_jobs_total", "solved"] == 1
    assert grown["rowmesh_rounds_total",] == result.peers[1].rounds
    assert 0 < grown["rowmesh_sent_bytes_total", "east"] < result.bytes
    assert (after["rowmesh_link_up", "west"], after["rowmesh_job_running",]) == (1, 0)
    with rowmesh.connect(site.path) as other, ThreadPoolExecutor(1) as pool:
        answer = pool.submit(other.solve, A, B, **ENDLESS)
        until(site.running, "the job")
        assert scrape(site)["rowmesh_job_running",] == 1
        other.close()
        assert answer.result().status == "cancelled"


def test_a_job_leaves_two_lines_in_the_log_and_no_data(site):
    before = len(site.log("north"))
    site.client.solve(A, B)
    stamp = r"[\d-]{10} [\d:,]{12} INFO north: job \w+"
    assert re.fullmatch(
        f"{stamp} started: l1 by gossip, 10 rows here\n"
        rf"{stamp} ended: solved after \d+ rounds here\n",
        site.log("north")[before:],
    )


def test_of_two_orchestrators_at_once_one_wins(site):
    barrier = threading.Barrier(2)

    def attempt(client, sign):
        barrier.wait()
        try:
            assert_solved(client.solve(A, sign * B), sign * X)
        except rowmesh.InputError as error:
            assert "it is busy" in str(error)
            return False
        return True

    with rowmesh.connect(site.path) as other, ThreadPoolExecutor(2) as pool:
        for _ in range(10):
            assert any(list(pool.map(attempt, [site.client, other], [1, -1])))


def settled_census(site, name):
    """The least of a few counts, since calls that have just ended take a moment to go."""
    counts = []
    for _ in range(3):
        seen = site.log(name).count("}\n")
        site.processes[name].send_signal(signal.SIGUSR1)
        site.await_log(name, "}\n", seen + 1)
        counts.append(json.loads(re.findall("census (.*)", site.log(name))[-1]))
    return {key: min(each[key] for each in counts) for key in counts[0]}


@pytest.mark.slow
def test_200_jobs_in_a_row_leave_nothing_behind(site):
    async def own_census():
        return peer_with_census.census()

    def jobs(count):
        for number in range(count):
            a, b, x = planted(24, 30, 2, number)
            options = {"method": "private"} if number % 10 == 9 else {}
            assert_solved(site.client.solve(a, b, **options), x)
        return [*(settled_census(site, name) for name in NAMES), wait(own_census())]

    # Each allowance is well below the 200 that one leak in every job would add.
    allowed = {"tasks": 0, "threads": 1, "native_threads": 16, "descriptors": 2, "objects": 20}
    for before, after in zip(jobs(20), jobs(200), strict=True):
        grown = {key: after[key] - before[key] for key in before}
        print(grown)
        assert grown.pop("memory") < 8e6
        assert {key: more for key, more in grown.items() if more > allowed[key]} == {}


def test_a_peer_is_sent_no_rows_but_its_own(tmp_path):
    with Site(tmp_path, topology="path", insecure=True) as site:
        for relay in site.relays.values():
            relay.recording = True
        site.ready()
        with rowmesh.connect(site.relayed, insecure=True) as cluster:
            assert_solved(cluster.solve(A, B), X)
            with pytest.raises(rowmesh.InputError, match="private' needs certificates"):
                cluster.solve(A, B, method="private")
    for index, name in enumerate(NAMES):
        received = b"".join(site.relays[name].inbound)
        found = [k for k, row in enumerate(A) if any(v.tobytes() in received for v in row)]
        assert found == list(range(10 * index, 10 * index + 10))
        # Only the earlier neighbour on the path dials it.
        callers = set(re.findall(rb"rowmesh-name.(east|north|west)", received, re.DOTALL))
        assert callers == {each.encode() for each in NAMES[:index][-1:]}


def test_rows_of_more_than_100_mb_arrive_and_are_solved():
    generator = np.random.default_rng(0)
    a, x = generator.standard_normal((2 * 130_000, 100)), np.zeros(100)
    x[:5] = 1, -2, 3, -4, 5
    assert a.nbytes / 2 > 100e6
    assert_solved(rowmesh.solve(a, a @ x, peers=2), x)
