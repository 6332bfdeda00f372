"""Compose's setup job: fill each member's volume with its own key and rows, and nobody else's.

The members are the folders in /members. The arguments name the system, as for `rowmesh split`.
With `--tables` or `--owners` in their place, each peer gets the file of its own name, such as
peer1.csv.
The authority's key is made in memory, and goes with this container.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from rowmesh import cli

MEMBERS = Path("/members")
ORCHESTRATOR = MEMBERS / "orchestrator"
PORT = 7001
IMAGE_USER = 10001


def rowmesh(*words: object) -> None:
    if code := cli.main([str(word) for word in words]):
        sys.exit(code)


def hand_over(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    # It takes the target's name only when it is whole, since a peer may be reading that.
    (copy := target.with_name(f"{target.name}.new")).unlink(missing_ok=True)
    shutil.copyfile(source, copy)
    copy.chmod(0o600)
    for path in (copy, target.parent):
        os.chown(path, IMAGE_USER, IMAGE_USER)
    copy.replace(target)


def same_rows(one: Path, other: Path) -> bool:
    if not other.exists():
        return False
    with np.load(one) as new, np.load(other) as old:
        return new.files == old.files and all(np.array_equal(new[k], old[k]) for k in new.files)


def file_of(peer: Path) -> Path:
    found = list(Path.cwd().glob(f"{peer.name}.*"))
    if len(found) != 1:
        sys.exit(f"ROWMESH_DATA must hold one file {peer.name}.*, and has {len(found)}.")
    return found[0]


def provision(system: list[str], scratch: Path) -> None:
    peers = sorted(set(MEMBERS.iterdir()) - {ORCHESTRATOR})
    cluster = scratch / "cluster.toml"
    rowmesh("init", scratch, *(f"{peer.name}={peer.name}:{PORT}" for peer in peers))
    rows = {}
    if system in (["--tables"], ["--owners"]):
        # Such a file may change. Its peer reads it at the next start, or sooner under --reload.
        for peer in peers:
            hand_over(file_of(peer), peer / ("table" if system == ["--tables"] else "rows"))
    else:
        rowmesh("split", *system, "--cluster", cluster, "--out", scratch)
        rows = {scratch / f"{peer.name}.npz": peer / "rows.npz" for peer in peers}

    # Written last, so that an interrupted setup starts again.
    if (ORCHESTRATOR / cluster.name).exists():
        # A running peer has read its rows, and would go on solving the old system.
        if not all(same_rows(new, old) for new, old in rows.items()):
            sys.exit("The volumes hold another system: run `docker compose down --volumes` first.")
        return
    for source, target in rows.items():
        hand_over(source, target)
    for member in (*peers, ORCHESTRATOR):
        for name in ("ca.pem", f"{member.name}.pem", f"{member.name}.key"):
            hand_over(scratch / "certs" / name, member / "certs" / name)
        hand_over(cluster, member / cluster.name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        provision(sys.argv[1:], Path(folder))
