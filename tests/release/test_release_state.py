"""Today's peers, started on the `--state` folders that a release left, use them and add to them."""

import csv
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from release_support import NAMES, Peers, apart, output
from released_jobs import PATIENTS, audit_log, ended_jobs, run_jobs, start_without_data
from released_json import answer_differences, differences

import rowmesh

pytestmark = pytest.mark.timeout(600)

# A gathered result is not computed again, except for the t distribution's figures of a fit.
ROUNDING = 1e-12
# What differs between two runs of the same jobs, in the audit log and in `status`.
PER_RUN = ("time", "job", "id", "address", "fingerprint", "reason", "rounds", "certificate_expires")


@pytest.fixture(scope="module")
def upgraded(later_release, tmp_path_factory):
    """What today's peers told of the stored jobs, and then what they made of the same jobs anew."""
    folder, jobs = tmp_path_factory.mktemp("upgraded"), later_release.read_json("jobs.json")
    shutil.copytree(later_release.stored / "state", folder / "state")
    seen = SimpleNamespace(jobs=jobs, old=later_release.stored / "state", new=folder / "state")
    with Peers(folder) as peers:
        start_without_data(peers)
        flags = ["--cluster", peers.path]
        with rowmesh.connect(peers.path) as cluster:
            seen.gathered = {label: cluster.result(job["id"]) for label, job in jobs.items()}
            seen.latest = cluster.result()
        seen.trace = folder / "trace.csv"
        seen.printed = apart("result", jobs["noisy"]["id"], *flags, "--json", "--trace", seen.trace)
        seen.cancel = apart("cancel", jobs["cancelled"]["id"], *flags)
        seen.again, seen.status = run_jobs(peers, later_release.stored / "dense")
    return seen


def test_every_stored_job_is_gathered_whole(upgraded):
    gathered = {label: result.to_dict() for label, result in upgraded.gathered.items()}
    released = {label: job["result"] for label, job in upgraded.jobs.items()}
    assert differences(gathered, released, tolerance=ROUNDING) == []


def test_the_latest_job_is_the_last_that_was_stored(upgraded):
    last = list(upgraded.jobs.values())[-1]["result"]
    assert differences(upgraded.latest.to_dict(), last, tolerance=ROUNDING) == []


def test_the_commands_know_a_stored_job_and_its_history(upgraded):
    released = upgraded.jobs["noisy"]["result"]
    assert differences(json.loads(output(upgraded.printed)), released) == []
    last = list(csv.DictReader(upgraded.trace.read_text().splitlines()))[-1]
    assert (last["stage"], float(last["residual"])) == ("finish", released["residual"])
    assert "cancelled job" not in output(upgraded.cancel)  # an unknown job would exit with 2


def test_a_stored_fit_still_predicts_and_knows_its_folds(upgraded):
    patients = pd.concat(map(pd.read_csv, PATIENTS)).dropna()
    levels = [patients.ward == "B", patients.ward == "C", patients.site == 2]
    design = np.column_stack([np.ones(len(patients)), patients.age, *levels])
    coef = np.linalg.lstsq(design, patients.stay)[0]
    np.testing.assert_allclose(upgraded.gathered["fit"].predict(patients), design @ coef)
    dealt = [(np.random.RandomState([1, i]).permutation(18) + i) % 2 for i in range(3)]
    np.testing.assert_array_equal(upgraded.gathered["elastic net"].folds(), np.concatenate(dealt))


@pytest.mark.parametrize("name", NAMES)
def test_new_jobs_leave_the_stored_results_and_audit_lines_as_they_were(upgraded, name):
    old, new = upgraded.old / name, upgraded.new / name
    assert (new / "audit.jsonl").read_bytes().startswith((old / "audit.jsonl").read_bytes())
    for job in upgraded.jobs.values():
        file = f"results/{job['id']}.json"
        assert (new / file).read_bytes() == (old / file).read_bytes()


@pytest.mark.parametrize("name", NAMES)
def test_an_owner_s_results_are_written_as_before(upgraded, name):
    def results(state, ids):
        paths = [state / name / "results" / f"{job}.json" for job in ids]
        return [json.loads(path.read_text()) for path in paths]

    ids, count = ended_jobs(upgraded.new / name), len(upgraded.jobs)
    before, after = results(upgraded.old, ids[:count]), results(upgraded.new, ids[count:])
    for new, old in zip(after, before, strict=True):
        assert new["status"] == old["status"] and new.keys() >= old.keys()
        if old["status"] == "solved":  # any other job gives just the estimate that it had reached
            assert answer_differences(new, old) == []


@pytest.mark.parametrize("name", NAMES)
def test_the_audit_log_tells_of_the_same_jobs_in_the_same_words(upgraded, name):
    """That includes the digests, by which an owner sees that its data has not changed."""
    ended = set(ended_jobs(upgraded.new / name))

    def of_jobs_that_ran(entries):
        return [
            entry
            for entry in entries
            if entry["event"] == "tabulated"
            or (entry["event"] in ("accepted", "started", "ended") and entry["job"] in ended)
        ]

    old, new = map(of_jobs_that_ran, old_and_new_entries(upgraded, name))
    assert len(old) > 3 * len(upgraded.jobs)
    assert differences(new, old, free=PER_RUN) == []


@pytest.mark.parametrize("event", ["refused", "released"])
def test_the_audit_log_tells_of_refused_jobs_in_the_same_words(upgraded, event):
    """The first refusal ends the asking, so it varies which of the peers have such a line."""
    logs = [old_and_new_entries(upgraded, name) for name in NAMES]
    released = [entry for old, _ in logs for entry in old if entry["event"] == event]
    written = [entry for _, new in logs for entry in new]
    assert released
    for old in released:
        assert any(not differences(new, old, free=PER_RUN) for new in written), old


def old_and_new_entries(upgraded, name):
    old = audit_log(upgraded.old / name)
    return old, audit_log(upgraded.new / name)[len(old) :]


def test_the_same_jobs_give_the_same_answers(upgraded):
    for label, job in upgraded.jobs.items():
        new, old = upgraded.again[label].to_dict(), job["result"]
        assert new["status"] == old["status"]
        if old["status"] == "solved":
            assert answer_differences(new, old) == []


def test_the_status_keeps_its_fields(upgraded, later_release):
    free = {*PER_RUN, "protocol"} - {"job"}  # here `job` is an object, and its `id` is free
    assert differences(upgraded.status, later_release.read_json("status.json"), free=free) == []
