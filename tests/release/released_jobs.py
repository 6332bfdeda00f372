"""A series of jobs that leaves every kind of result and audit event in the peers' `--state`.

A release ran it to make the stored folders, and the tests run it again with today's code.
"""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from release_support import INPUTS, NAMES, apart, here, output, until

import rowmesh

TABLE = np.loadtxt(INPUTS / "table.csv", delimiter=",", skiprows=1)
A, B = TABLE[:, :5], TABLE[:, 5]
PATIENTS = [INPUTS / "patients" / f"{name}.csv" for name in NAMES]
MODEL = {"outcome": "stay", "predictors": ["age", "ward", "site"], "categorical": ["site"]}
# The same model, and the two fits that are stored as files, in the words of the command line.
FIT_MODEL = ["--outcome", "stay", "--predictors", "age,ward,site", "--categorical", "site"]
FIT = ["fit", *PATIENTS, *FIT_MODEL, "--transport", "memory"]
FITS = {"fit": FIT, "fit-cv": [*FIT, "--cv", 3, "--seed", 1, "--l1-ratio", 0.5, "--standardize"]}


def start_without_data(peers):
    """Make a cluster whose peers keep their state in `state/NAME` of its folder."""
    output(here("init", peers.folder, *peers.members, "--topology", "path"))
    _restart(peers, lambda name: [])


def run_jobs(peers, rows):
    """Return each job's result by a label, in order, and the last `status --json`.

    The peers must be as `start_without_data` left them. `rows` is a folder of files of rows.
    """
    results = {}
    with rowmesh.connect(peers.path) as cluster:
        results["handed out"] = cluster.solve(A, B, partition=[3, 1, 2], weights=[1, 2, 1, 2, 1])
        results["complex"] = cluster.solve(A * (1 + 1j), B)
        results["noisy"] = cluster.solve(A, B, sigma=0.5)
        results["inconsistent"] = cluster.solve(np.ones((3, 1)), B)
        results["least squares"] = cluster.solve(A[:, :2], B, objective="least-squares")
        results["cancelled"] = _cancelled_job(peers, cluster)

    _restart(peers, lambda name: [rows / f"{name}.npz", *["--private"] * (name == "west")])
    with rowmesh.connect(peers.path) as cluster:
        with pytest.raises(rowmesh.InputError, match="private"):
            cluster.solve()  # west refuses gossip, so the others give the job up
        results["own rows"] = cluster.solve(method="private")

    rules = ["--allow-columns", "age,ward,site,stay", "--min-rows", 5, "--min-level-rows", 2]
    _restart(peers, lambda name: ["--table", INPUTS / "patients" / f"{name}.csv", *rules])
    with rowmesh.connect(peers.path) as cluster:
        with pytest.raises(rowmesh.InputError, match="weight"):
            cluster.fit(outcome="stay", predictors=["weight"])
        results["fit"] = cluster.fit(**MODEL)
        results["elastic net"] = cluster.fit(**MODEL, cv=2, seed=1, l1_ratio=0.5, standardize=True)
    return results, json.loads(output(apart("status", "--cluster", peers.path, "--json")))


def audit_log(state):
    return [json.loads(line) for line in (state / "audit.jsonl").read_text().splitlines()]


def ended_jobs(state):
    return [entry["job"] for entry in audit_log(state) if entry["event"] == "ended"]


def _restart(peers, data_of):
    peers.start_all(lambda name: [*data_of(name), "--state", peers.folder / "state" / name])


def _cancelled_job(peers, cluster):
    def starts():
        return [peers.log(name).count(" started: ") for name in NAMES]

    expected = [count + 1 for count in starts()]
    with ThreadPoolExecutor(1) as pool:
        endless = pool.submit(cluster.solve, A, B, method="flow", step=1e-9, timeout=120)
        until(lambda: starts() == expected, "the job to start on every peer")
        assert len(cluster.cancel(job=None)) == 1
        return endless.result()
