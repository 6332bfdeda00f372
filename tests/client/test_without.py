"""Jobs that leave some of a cluster's peers out."""

import json

import numpy as np
import pandas as pd
import pytest

import rowmesh
from rowmesh.job.topology import build
from rowmesh_peer.graph import among
from rowmesh_peer.owner.policy import Policy
from rowmesh_peer.protocol.model.job import Job
from support.clinics import clinics
from support.regions import save
from support.sites import Site, run
from support.solving import assert_close
from support.systems import planted

FOUR = ("east", "north", "south", "west")


def test_the_others_go_on_while_a_peer_is_down_and_it_joins_again_later(tmp_path):
    rows = {
        "east": ([[1, 0], [1, -1]], [1, -1], ["p", "q"]),
        "north": ([[1, -1]], [-1], ["q", "r"]),
        "south": ([[1, -1]], [-1], ["r", "s"]),
        "west": ([[1, -1]], [4], ["t", "p"]),
    }
    with Site(tmp_path, names=FOUR) as site:
        for name, (a, b, names) in rows.items():
            path = save(tmp_path / f"{name}.npz", np.array(a, float), np.array(b, float), names)
            site.arguments[name] = (path,)
        site.ready().kill("east")
        flags = "--union", "--objective", "any", "--without", "east"
        refused = run("solve", *site.flags, *flags, "--without", "south")
        assert "fall into 2 parts: {north} and {west}" in refused.stderr
        fields = json.loads(run("solve", *site.flags, *flags, "--json").stdout)
        assert [peer["name"] for peer in fields["peers"]] == ["north", "south", "west"]
        assert (fields["status"], fields["undetermined"]) == ("solved", [0, 1, 2, 3, 4])
        assert site.ready().client.result().x.tolist() == fields["x"]
        result = site.client.solve(union=True, objective="any")
        assert (result.undetermined, result.x.tolist()) == ([], pytest.approx([1, 2, 3, 4, 5]))


def test_rows_and_tables_are_handed_to_the_others(local):
    a, b, x = planted()
    result = local.solve(a, b, without="peer1")
    assert [peer.name for peer in result.peers] == ["peer2", "peer3"]
    assert_close(result.x, x)
    assert_close(local.solve(b=-b, without=["peer1"]).x, -x)
    for absent, words in (("peer9", "but the peers are"), ("peer1,peer2,peer3", "leaves no peer")):
        with pytest.raises(rowmesh.InputError, match=words):
            local.solve(a, b, without=absent)


def test_private_peers_fit_without_only_those_that_their_owners_allow(tmp_path):
    tables, model = clinics((40, 50, 60, 70)), {"outcome": "y", "predictors": ["age"]}
    with Site(tmp_path, names=FOUR) as site:
        for name, table in zip(FOUR, tables, strict=True):
            table.to_csv(path := tmp_path / f"{name}.csv", index=False)
            site.arguments[name] = "--table", path, "--private", "--allow-without", "east"
        fit, rest = site.ready().client.fit(without="east", **model), pd.concat(tables[1:])
        assert_close(fit.coef, np.polyfit(rest.age, rest.y, 1)[::-1])
        with pytest.raises(rowmesh.InputError, match="allows no job without west"):
            site.client.fit(without="west", **model)


@pytest.mark.parametrize(
    ("allowed", "present", "words"),
    [((), [0, 1, 2], "no job without west"), (FOUR, [0, 1], "at least three peers")],
)
def test_a_private_peer_refuses_other_rosters(allowed, present, words):
    policy = Policy("east", FOUR, build("ring", 4), private=True, dispensable=allowed)
    peers = tuple(FOUR[i] for i in present)
    with pytest.raises(rowmesh.InputError, match=words):
        policy.check_job(Job("job", peers, among(policy.graph, present), 0, 2, method="private"))
