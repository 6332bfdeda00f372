"""Peers whose owners' files change."""

import asyncio
import json
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import rowmesh
from rowmesh_peer.errors import InputWarning
from rowmesh_peer.network.reloading import Reloader
from rowmesh_peer.owner.data import Data
from rowmesh_peer.owner.owner import Owner
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.owner.source import Source, Unready
from support.clinics import clinics
from support.regions import in_order, meters, regions, save
from support.sites import DEADLINE, ENDLESS, NAMES, Site, until
from support.solving import assert_close

A, B = meters(42)
PARTS = regions(A, B, 3)
FIT = {"union": True, "objective": "least-squares"}


def events(site, name, kind):
    lines = (site.folder / name / "audit.jsonl").read_text().splitlines()
    return [each for each in map(json.loads, lines) if each["event"] == kind]


def write(site, owner, a=1.0, b=1.0):
    """Save an owner's rows, with A and b multiplied by these numbers."""
    rows, readings, names = PARTS[owner]
    return save(site.folder / f"{NAMES[owner]}.npz", a * rows, b * readings, names)


def expected(owner=0, a=1.0, b=1.0):
    mine = np.arange(B.size) * 3 // B.size == owner
    rows = A * np.where(mine, a, 1.0)[:, None]
    return spsolve((rows.T @ rows).tocsc(), rows.T @ (B * np.where(mine, b, 1.0)))


def estimate(site):
    result = site.client.solve(**FIT)
    assert result.status == "solved", result.message
    return result, in_order(A.shape[1], result)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """East and north run with --reload, and west without."""
    with Site(folder := tmp_path_factory.mktemp("reload")) as site:
        for owner, name in enumerate(NAMES):
            flags = ["--state", folder / name] + ["--reload"] * (name != "west")
            site.arguments[name] = write(site, owner), *flags
        yield site.ready()


@pytest.fixture(autouse=True)
def first_files(request):
    yield
    if "site" in request.fixturenames:
        write(request.getfixturevalue("site"), 0)


def test_a_new_b_keeps_the_factors_and_a_new_a_does_not(site):
    estimate(site)
    before = len(events(site, "east", "reloaded"))
    for a, b, quick in [(1, 2, True), (1, 2, True), (3, 2, False), (3, 5, True)]:
        write(site, 0, a, b)
        result, x = estimate(site)
        assert_close(x, expected(0, a, b))
        assert (result.sums <= 6) == quick
    reloads = events(site, "east", "reloaded")[before:]
    assert [each["by"] for each in reloads] == ["--reload"] * 3
    assert reloads[-1]["digest"] == events(site, "east", "started")[-1]["digest"]


def test_without_the_flag_a_change_is_reported_until_sighup(site):
    for factor, used in ((2, 1), (1, 2)):
        write(site, 2, b=factor)
        with pytest.warns(InputWarning, match="A file of west has changed"):
            result, x = estimate(site)
        assert "west has changed since it was read" in result.message
        assert_close(x, expected(2, b=used))
        count = len(events(site, "west", "reloaded"))
        site.processes["west"].send_signal(signal.SIGHUP)
        site.await_log("west", "read its files again", count + 1)
        result, x = estimate(site)
        assert result.message == "Solved, with a proof."
        assert_close(x, expected(2, b=factor))


def test_a_bad_file_is_refused_with_its_cause_and_the_peer_serves_on(site):
    path = write(site, 0, b=2)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(rowmesh.InputError, match=r"east .* cannot read its changed files: .*npz"):
        estimate(site)
    path.unlink()
    with pytest.raises(rowmesh.InputError, match="one cannot be opened"):
        estimate(site)
    write(site, 0, b=3)
    assert_close(estimate(site)[1], expected(b=3))


def test_a_signal_during_a_job_waits_for_its_end(site):
    count = len(events(site, "east", "reloaded"))
    with ThreadPoolExecutor() as pool:
        running = pool.submit(site.client.solve, union=True, **ENDLESS)
        until(site.running, "the job to start")
        count = len(events(site, "east", "reloaded"))
        write(site, 0, b=4)
        site.processes["east"].send_signal(signal.SIGHUP)
        with pytest.raises(rowmesh.InputError, match="busy"):
            estimate(site)
        assert len(events(site, "east", "reloaded")) == count
        site.client.cancel()
        assert running.result().status == "cancelled"
    until(lambda: len(events(site, "east", "reloaded")) > count, "the reload")
    assert_close(estimate(site)[1], expected(b=4))


@pytest.mark.parametrize("jobs", [8, pytest.param(100, marks=pytest.mark.slow)])
def test_files_and_signals_at_random_moments_never_give_a_mixed_answer(site, jobs):
    versions, stop = [(1, 1), (1, 2), (3, 2), (3, 1)], threading.Event()
    answers, random = [expected(0, *each) for each in versions], np.random.default_rng(0)

    def churn():
        while not stop.wait(random.uniform(0, 0.15)):
            write(site, 0, *versions[random.integers(4)])
            if random.random() < 0.3:
                site.processes["east"].send_signal(signal.SIGHUP)

    refusals = []
    with ThreadPoolExecutor() as pool, np.testing.suppress_warnings() as warnings:
        warnings.filter(InputWarning, "A file of east has changed")
        churning = pool.submit(churn)
        try:
            for _ in range(jobs):
                try:
                    x = estimate(site)[1]
                    assert min(np.abs(x - answer).max() for answer in answers) < 1e-7
                except rowmesh.InputError as error:
                    refusals.append(str(error))
        finally:
            stop.set()
    churning.result()
    assert len(refusals) < jobs
    assert all("half-written" in each for each in refusals)


def test_an_owners_rules_hold_across_a_reload(tmp_path):
    tables, fit = clinics((40, 50, 60)), {"outcome": "y", "predictors": ["age"]}
    with Site(tmp_path) as site:
        for name, table in zip(NAMES, tables, strict=True):
            table.to_csv(path := tmp_path / f"{name}.csv", index=False)
            rules = "--min-difference", 5, "--allow-columns", "y,age", "--state", tmp_path / name
            site.arguments[name] = "--table", path, "--reload", *rules
        assert site.ready().client.fit(**fit).rows == 150
        tables[0].iloc[1:].to_csv(tmp_path / "east.csv", index=False)
        with pytest.raises(rowmesh.InputError, match="min-difference"):
            site.client.fit(**fit)
        (tmp_path / "east.csv").write_text('y,age\n1,2\n"Smith,1\n')
        with pytest.raises(rowmesh.InputError, match="log says why") as refusal:
            site.client.fit(**fit)
        assert "Smith" not in str(refusal.value)
        tables[0].iloc[10:].to_csv(tmp_path / "east.csv", index=False)
        assert site.client.fit(**fit).rows == 140
        with pytest.raises(rowmesh.InputError, match="dose"):
            site.client.fit(outcome="y", predictors=["dose"])


def test_a_caller_that_hangs_up_does_not_let_a_job_in_during_the_reload(tmp_path):
    reading, go_on = threading.Event(), threading.Event()
    source = source_of(path := tmp_path / "rows.csv")
    source._read = lambda: (reading.set(), go_on.wait(DEADLINE), Data())[-1]
    path.write_text("1,3\n")

    async def hang_up():
        reloader = Reloader(Owner(Policy("p", ("p",), ((),)), source=source), lambda: True)
        call = asyncio.create_task(reloader.before_job())
        await asyncio.to_thread(reading.wait, DEADLINE)
        call.cancel()
        await asyncio.wait([call])
        was_locked = reloader.lock.locked()
        go_on.set()
        async with reloader.lock:
            return was_locked, source.has_changed()

    assert asyncio.run(hang_up()) == (True, False)


def source_of(path, read=Data):
    path.write_text("1,2\n")
    return Source([str(path)], read, automatic=True)


def test_only_a_change_of_content_counts(tmp_path):
    source = source_of(path := tmp_path / "rows.csv")
    path.write_text("1,2\n")
    assert not source.has_changed()
    path.write_text("1,3\n")
    assert source.has_changed()


def test_a_text_that_is_cut_within_a_line_is_read_only_if_the_owner_insists(tmp_path):
    source = source_of(path := tmp_path / "rows.csv")
    path.write_text("1,2\n3,4")
    with pytest.raises(Unready, match="its last line has no end"):
        source.read_again(print, insist=False)
    source.read_again(print, insist=True)
    assert not source.has_changed()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who writes a file")
def test_a_file_that_is_being_written_is_not_read(tmp_path):
    source = source_of(path := tmp_path / "rows.csv")
    with path.open("a"), pytest.raises(Unready, match="open for writing"):
        source.read_again(print, insist=True)

    def read_while_it_grows():
        path.write_text(path.read_text() + "3,4\n")
        return Data()

    with pytest.raises(Unready, match="changed while it was being read"):
        source_of(path, read_while_it_grows).read_again(print, insist=True)
