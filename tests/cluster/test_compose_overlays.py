"""The files that deploy/ lays over compose.yaml: private peers, tables and owners' own columns."""

import json
import os

import numpy as np
import pytest
from compose_project import CLUSTER, OWNERS, PEERS, PRIVATE, TABLES, UNCHECKED, assert_solved
from docker_engine import docker

from support.clinics import assert_like_statsmodels, clinics, pooled
from support.regions import PEGASE, assert_pooled_answer, in_order, public_regions, save
from support.systems import planted

pytestmark = pytest.mark.cluster


def test_a_private_cluster_solves_its_own_rows_and_refuses_gossip(new_project, tmp_path):
    a, b, _ = planted(24, 60, 9)
    table = tmp_path / "table.csv"
    header = ",".join([*(f"gene{j}" for j in range(60)), "level"])
    np.savetxt(table, np.column_stack([a, b]), delimiter=",", header=header, comments="")
    table.chmod(0o600)
    if os.geteuid() == 0:
        os.chown(table, 1234, 1234)  # neither the setup job's user nor the peers'
    project = new_project(PRIVATE, UNCHECKED, data=tmp_path, system="table.csv --rhs level")

    assert "solved" in project.orchestrator().stdout.split()

    project.open_console()
    result = json.loads(project.rowmesh("result", "--json").stdout)
    assert_solved(result, a, b)
    assert result["names"] == header.split(",")[:-1]
    assert [(p["private"], p["rows"]) for p in project.status().values()] == [(True, 6)] * 4
    refused = project.rowmesh("solve", "--method", "gossip", check=False)
    assert refused.returncode == 2
    assert "it runs with --private" in refused.stderr


def test_peers_with_tables_remember_their_fits_when_made_anew(new_project, tmp_path):
    tables = clinics((40, 50, 60, 70))
    tables[2].loc[3, "dose"] = np.nan
    for name, table in zip(PEERS, tables, strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    project, fit = (
        new_project(TABLES, UNCHECKED, data=tmp_path),
        ("fit", "--outcome", "y", "--predictors"),
    )

    result = json.loads(project.orchestrator(*fit, "age,ward", "--json", *CLUSTER).stdout)
    assert_like_statsmodels(result, *pooled(tables, "y", ["age", "ward"]))

    docker("rm", "--force", project.container("peer3"))
    project.up()
    refused = project.rowmesh(*fit, "age,dose", check=False)
    assert refused.returncode == 2
    assert "peer3 refused: its rule --min-difference 5" in refused.stderr


def test_owners_with_their_own_columns_follow_their_files(new_project, corpus, tmp_path):
    project = new_project(OWNERS, UNCHECKED, data=tmp_path)
    for name, objective in PEGASE.items():
        a, b, parts = public_regions(corpus, name)
        for peer, part in zip(PEERS, parts, strict=True):
            save(tmp_path / f"{peer}.npz", *part)
        project.compose("run", "--rm", "-T", "setup")
        words = "solve", "--union", "--objective", objective, "--json", *CLUSTER
        fields = json.loads(project.orchestrator(*words).stdout)
        assert_pooled_answer(a, b, objective, fields, in_order(a.shape[1], fields))
