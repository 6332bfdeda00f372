"""Which calls a job costs: those that can be saved are, and the others are still made."""

from collections import Counter

import pytest

from rowmesh.client.remote import Remote
from support.sites import NAMES, Site, assert_solved, until, wait
from support.systems import planted

A, B, X = planted(30, 60)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("calls")) as site:
        yield site


@pytest.fixture
def site(cluster):
    return cluster.ready()


@pytest.fixture
def calls(site, monkeypatch):
    """How often each of the calls that a job may do without is made from now on."""
    counts = Counter()

    def count(name):
        real = getattr(Remote, name)

        def counted(*arguments, **options):
            counts[name] += 1
            return real(*arguments, **options)

        monkeypatch.setattr(Remote, name, counted)

    for name in ("describe", "upload", "_gather"):
        count(name)
    return counts


def test_a_small_job_on_known_peers_makes_no_call_that_can_be_saved(site, calls):
    assert_solved(site.client.solve(A, B), X)
    assert calls == {}


def test_many_rows_are_uploaded(site, calls):
    a, b, x = planted(90, 200)
    assert_solved(site.client.solve(a, b), x)
    assert calls == {"upload": len(NAMES)}


def test_peers_are_asked_for_their_versions_again_after_a_restart(site, calls):
    site.kill("west")
    until(lambda: not site.client._mesh.remotes[2].connected, "the heartbeat to end")
    site.start("west")
    assert_solved(site.client.solve(A, B), X)
    assert calls["describe"] >= len(NAMES)


def test_watch_ends_with_the_outcome_that_gather_gives(site):
    site.client.solve(A, B)
    job, remote = site.survey()["east"].jobs[-1].id, site.client._mesh.remotes[0]
    _, watched = wait(remote.follow(job, pytest.fail))
    _, gathered = wait(remote._gather(job))
    assert watched.estimate == pytest.approx(X)
    assert watched.dual.tolist() == gathered.dual.tolist()
