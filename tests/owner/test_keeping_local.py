"""Real peers under --keep-local, with all that they send recorded."""

import json

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import rowmesh
from rowmesh_peer.errors import WireError
from rowmesh_peer.owner import matching
from support.oracles import least_l1
from support.regions import in_order, meters, regions, save, shared_names
from support.sites import Site
from support.solving import assert_close
from support.systems import lattice

FOUR = ("east", "north", "south", "west")


def doubles_in(data):
    """The sizes of all doubles that begin at any byte, sorted."""
    found = np.concatenate([np.frombuffer(data, "<f8", (len(data) - k) // 8, k) for k in range(8)])
    return np.sort(np.abs(found[np.isfinite(found)]))


def count_found(values, doubles):
    """How many of the nonzero values are among the doubles, to eleven digits and of any sign."""
    sizes = np.abs(values[values != 0])
    low, high = (np.searchsorted(doubles, sizes * (1 + side * 1e-11)) for side in (-1, 1))
    return np.count_nonzero(high > low)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The peers use plaintext, so that their relays see every byte. West keeps nothing local."""
    with Site(folder := tmp_path_factory.mktemp("local"), names=FOUR, insecure=True) as site:
        for name, part in zip(FOUR, regions(*meters(5)), strict=True):
            flags = ["--keep-local"] * (name != "west") + ["--reload", "--state", folder / name]
            site.arguments[name] = save(folder / f"{name}.npz", *part), *flags
        yield site.ready()


def own_results(site):
    return [json.loads(max((site.folder / n / "results").iterdir()).read_text()) for n in FOUR]


@pytest.mark.parametrize("objective", ["l1", "least-squares"])
def test_no_message_holds_an_own_name_or_value(site, objective):
    for relay in site.relays.values():
        for stream in relay.inbound + relay.outbound:
            stream.clear()
    if objective == "l1":
        a, b = lattice(16)
        a = sparse.csr_array(a * np.random.default_rng(0).uniform(1, 2, a.shape[1]))
    else:
        a, b = meters(16)
    parts = regions(a, b)
    for name, part in zip(FOUR, parts, strict=True):
        save(site.folder / f"{name}.npz", *part)
    for relay in site.relays.values():
        relay.recording = True
    with rowmesh.connect(site.relayed, insecure=True) as client:
        result = client.solve(union=True, objective=objective)

    assert result.status == "solved", result.message
    assert set(result.names) == {*shared_names(parts), *parts[3][2]}
    x = in_order(a.shape[1], result, *own_results(site))
    assert_close(x, least_l1(a.toarray(), b) if objective == "l1" else spsolve(a.T @ a, a.T @ b))
    sent = b"".join(each for r in site.relays.values() for each in r.inbound + r.outbound)
    doubles, own = doubles_in(sent), np.isnan(in_order(a.shape[1], result))
    assert own.sum() > 100
    # What may travel is found, so the search can fail.
    assert all(name.encode() in sent for name in result.names)
    assert count_found(result.x, doubles) == np.count_nonzero(result.x)
    assert not any(n.encode() in sent for part in parts for n in set(part[2]) - set(result.names))
    # The flow on a line to a bus that has no other may equal that on a shared line beyond it.
    distinct = [v for v in x[own] if not count_found(np.array([v]), np.sort(np.abs(result.x)))]
    assert count_found(np.array(distinct), doubles) == 0


def test_another_owners_column_of_zeros_does_not_make_an_unknown_shared(site):
    a, b = meters(5)
    parts = regions(a, b)
    own = min(set(parts[0][2]) - set(shared_names(parts)))
    rows, readings, names = parts[3]
    zeros = np.zeros((readings.size, 2))
    parts[3] = sparse.hstack([rows, zeros], format="csr"), readings, [*names, own, "unmetered"]
    rows, readings, names = parts[2]
    parts[2] = sparse.hstack([rows, 0 * rows[:, :2]], format="csr"), readings, [*names, own, "lost"]
    for name, part in zip(FOUR, parts, strict=True):
        save(site.folder / f"{name}.npz", *part)
    result = site.client.solve(union=True, objective="least-squares")
    assert result.status == "solved", result.message
    assert result.message.endswith("the unknowns that owners keep local: 1.")
    assert own not in result.names
    assert [result.names[j] for j in result.undetermined] == ["unmetered"]
    east, _, south, west = own_results(site)
    assert (south["x"][-2:], west["x"][-2:]) == ([None, None], [None, 0])
    columns = [int(name[-6:]) for name in east["names"]]
    assert_close(np.array(east["x"]), spsolve(a.T @ a, a.T @ b)[columns])


def test_a_job_that_would_send_more_is_refused_before_any_name_is_matched(site):
    audit = site.folder / "east" / "audit.jsonl"
    before = audit.read_text().count('"matched"')
    with pytest.raises(rowmesh.InputError, match="keep-local at east, north, south needs union"):
        site.client.solve()
    with pytest.raises(rowmesh.InputError, match="rules out method='private'"):
        site.client.solve(union=True, method="private")
    with pytest.raises(rowmesh.InputError, match="takes only a solve with union"):
        site.client.solve(np.eye(4), np.ones(4))
    assert audit.read_text().count('"matched"') == before
    site.client.solve(union=True, objective="least-squares")
    assert audit.read_text().count('"matched"') > before


def test_a_name_is_read_only_with_the_help_of_a_second_owner_that_has_it():
    salt = bytes(range(16))
    east, west = (matching.Tagged(["tie", own], salt, own) for own in ("east", "west"))
    tie, own = (matching.tag_of(salt, name) for name in ("tie", "east"))
    assert matching.unseal(east.sealed(tie)[0], west.keys(tie, "east")) == "tie"
    assert len(east.sealed(tie)[0]) == len(east.sealed(own)[0])
    for owner in (east, west):
        with pytest.raises(WireError):
            owner.keys(own, "east")
    with pytest.raises(WireError):
        matching.unseal(east.sealed(own)[0], east.keys(own, "west"))
