"""Write a release's samples into a new folder. stored/README.md says how to run it."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import released_interface
import released_jobs
import released_protocol
from release_support import INPUTS, Peers, apart, output


def record_files(folder, scratch):
    members = ["north=127.0.0.1:7001", "east=127.0.0.1:7002", "west=127.0.0.1:7003"]
    cluster, table = ["--cluster", scratch / "cluster.toml"], [INPUTS / "table.csv", "--rhs", "y"]
    output(apart("init", scratch, *members, "--topology", "path", "--own-keys"))
    output(apart("key", "north", *cluster))
    (folder / "certs").mkdir()
    for name in ("cluster.toml", "certs/north.csr"):  # the private keys stay behind
        shutil.copy(scratch / name, folder / name)

    output(apart("split", *table, *cluster, "--out", folder / "dense"))
    sparse = [INPUTS / "sparse.mtx", INPUTS / "b.npy"]
    output(apart("split", *sparse, "--peers", 2, "--out", folder / "sparse"))
    complex_table = [INPUTS / "complex.csv", "--rhs", "y"]
    output(apart("split", *complex_table, "--peers", 1, "--out", folder / "complex"))

    solve = ["solve", *table, "--peers", 3, "--json", "--trace", folder / "trace.csv"]
    for name in ("x.csv", "x.npy", "x.mtx", "x.mat"):
        (folder / "result.json").write_text(output(apart(*solve, "--out", folder / name)))
    recorded = apart("solve", *complex_table, "--transport", "memory", "--record", "--json")
    (folder / "result-complex.json").write_text(output(recorded))
    for name, words in released_jobs.FITS.items():
        for suffix in ("json", "csv"):
            output(apart(*words, "--out", folder / f"{name}.{suffix}"))


def record_state(folder, scratch):
    with Peers(scratch) as peers:
        released_jobs.start_without_data(peers)
        results, status = released_jobs.run_jobs(peers, folder / "dense")
        ids = released_jobs.ended_jobs(scratch / "state" / "east")
        gathered = {}
        for label, job in zip(results, ids, strict=True):
            done = apart("result", job, "--cluster", peers.path, "--json")
            gathered[label] = {"id": job, "result": json.loads(done.stdout)}
    shutil.copytree(scratch / "state", folder / "state")
    (folder / "jobs.json").write_text(json.dumps(gathered) + "\n")
    (folder / "status.json").write_text(json.dumps(status) + "\n")


def record(folder):
    folder.mkdir()
    protocol = released_protocol.listing(released_protocol.installed())
    (folder / "rowmesh.v1.txt").write_text("\n".join(protocol) + "\n")
    (folder / "interface.txt").write_text("\n".join(released_interface.listing()) + "\n")
    for step in (record_files, record_state):
        with tempfile.TemporaryDirectory() as scratch:
            step(folder, Path(scratch))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
