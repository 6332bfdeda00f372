"""Owners whose files name only the columns that they touch."""

import json

import numpy as np
import pandas as pd
import pytest

import rowmesh
from rowmesh_peer.errors import InputWarning
from support.oracles import least_l1
from support.regions import (
    PEGASE,
    assert_pooled_answer,
    in_order,
    meters,
    public_regions,
    regions,
    save,
    shared_names,
)
from support.sites import Site, run
from support.solving import assert_close
from support.systems import lattice

FOUR = ("east", "north", "south", "west")


def solve(owners, **options):
    return rowmesh.solve(owners=owners, transport="memory", **options)


@pytest.mark.parametrize("name", PEGASE)
def test_four_files_of_a_public_grid_give_the_pooled_answer(name, corpus, tmp_path):
    a, b, parts = public_regions(corpus, name)
    files = [
        save(tmp_path / f"{owner}.npz", *part) for owner, part in zip(FOUR, parts, strict=True)
    ]
    done = run("solve", "--owners", *files, "--union", "--objective", PEGASE[name], "--json")
    fields = json.loads(done.stdout)
    assert not done.stderr
    assert [peer["rows"] for peer in fields["peers"]] == [part[1].size for part in parts]
    assert_pooled_answer(a, b, PEGASE[name], fields, in_order(a.shape[1], fields))


def test_four_peers_give_it_over_mutual_tls_as_their_files_are_replaced(corpus, tmp_path):
    with Site(tmp_path, names=FOUR) as site:
        for name, objective in PEGASE.items():
            a, b, parts = public_regions(corpus, name)
            for owner, part in zip(FOUR, parts, strict=True):
                state = "--state", tmp_path / f"{owner}-state"
                site.arguments[owner] = save(tmp_path / f"{owner}.npz", *part), "--reload", *state
            result = site.ready().client.solve(union=True, objective=objective)
            x = in_order(a.shape[1], result)
            assert_pooled_answer(a, b, objective, result.to_dict(), x)
            own = json.loads(max((tmp_path / "east-state" / "results").iterdir()).read_text())
            assert own["names"] == parts[0][2]
            assert np.array_equal(in_order(a.shape[1], result, own), x)
        refused = run("solve", *site.flags)
        assert refused.returncode == 2
        assert "give --union" in refused.stderr


def test_the_summary_counts_the_shared_columns(tmp_path):
    a, b = meters(4)
    parts = regions(a, b, 3)
    files = [save(tmp_path / f"{i}.csv", *part) for i, part in enumerate(parts)]
    flags = "--rhs", "reading", "--objective", "least-squares", "--transport", "memory"
    done = run("solve", "--owners", *files, "--union", *flags)
    assert f"shared     {len(shared_names(parts))} of 15 columns" in done.stdout
    assert "give --union" in run("solve", "--owners", *files, *flags).stderr


@pytest.mark.parametrize("options", [{}, {"method": "private"}, {"no_finish": True, "tol": 1e-7}])
def test_every_method_takes_data_frames_and_arrays_with_names(options):
    a, b = lattice(3)
    a = a * np.random.default_rng(0).uniform(1, 2, a.shape[1])  # so that there is one optimum
    first, *others = regions(a, b, 3)
    frame = pd.DataFrame(first[0].toarray(), columns=first[2])
    result = solve([(frame, first[1]), *others], union=True, **options)
    assert result.status == "solved", result.message
    assert_close(in_order(a.shape[1], result), least_l1(a.toarray(), b), 1e-5)


def test_weights_are_matched_by_name_and_complex_rows_join_real_ones():
    owners = [([[1.0, 1.0]], [1.0], ["p", "q"]), ([[1.0, 1.0]], [1j], ["r", "q"])]
    result = solve(owners, union=True, weights={"r": 1, "q": 100, "p": 1})
    assert result.names == ["p", "q", "r"]
    np.testing.assert_allclose(result.x, [1, 0, 1j], atol=1e-8)


def test_an_owner_that_shares_nothing_and_names_that_nearly_agree_are_pointed_out():
    owners = [([[1.0, 2.0]], [1.0], names) for names in (["a", "Bus 1"], ["a", "c"], ["bus1", "d"])]
    with pytest.warns(InputWarning) as caught:
        assert len(solve(owners, union=True).names) == 5
    alone, alike = (str(each.message) for each in caught)
    assert alone.startswith("owners[2] shares no column")
    assert "'Bus 1' of owners[0] and 'bus1' of owners[2]" in alike


def test_owners_without_names_are_said_to_be_matched_by_position(tmp_path):
    for number in range(2):
        np.savez(tmp_path / f"{number}.npz", A=np.eye(2)[[number]], b=[1.0])
    done = run("solve", "--owners", *tmp_path.iterdir(), "--transport", "memory")
    assert done.returncode == 0
    assert "have no names, and are matched by position" in done.stderr


ONE = [[1.0, 2.0]], [1.0]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"owners": [(*ONE, "ab"), ONE]}, r"owners\[0\]: names must be a list"),
        ({"owners": [(*ONE, ["a"])]}, "1 names for 2 columns"),
        ({"owners": [(*ONE, ["a", "b"]), (*ONE, ["a", "c"])]}, "give union=True"),
        ({"owners": [(*ONE, ["a", "b"]), ONE], "union": True}, r"owners\[1\]: .* no names"),
        ({"owners": [(*ONE, ["a", "a"])], "union": True}, "several columns named 'a'"),
        ({"owners": [ONE], "peers": 3}, "peers is set by the owners"),
        ({"owners": [ONE], "A": ONE[0], "b": ONE[1]}, "not both"),
        ({"owners": []}, "owners must be a list"),
        ({"owners": [np.eye(2)]}, r"owners\[0\] is neither"),
        ({"A": ONE[0], "b": ONE[1], "union": True}, "for several owners' rows"),
        ({"A": ONE[0], "b": ONE[1], "without": "peer1"}, "for peers that run already"),
        ({}, "give A and b"),
    ],
)
def test_bad_owners_are_refused_with_the_cause(given, words):
    with pytest.raises(rowmesh.InputError, match=words):
        rowmesh.solve(transport="memory", **given)
