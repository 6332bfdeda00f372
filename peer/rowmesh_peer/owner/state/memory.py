"""`groups.npz`: which records fits have used, for the rule --min-difference."""

from pathlib import Path

import numpy as np

from rowmesh_peer.errors import InputError
from rowmesh_peer.files import atomic_write
from rowmesh_peer.files.common.damage import damage_reported
from rowmesh_peer.owner.table.groups import Memory

# Stored files must open in every later release, so a new layout needs a new version.
VERSION = 1


def load(path: Path) -> Memory | None:
    """None before the first fit. A damaged file is refused: to forget would lift the rule."""
    if not path.exists():
        return None
    with (
        damage_reported(str(path), "memory of earlier fits; restore it from a backup"),
        open(path, "rb") as file,
        np.load(file) as arrays,
    ):
        if (version := int(arrays["version"])) != VERSION:
            raise InputError(f"{path} has version {version}, and this rowmesh reads {VERSION}")
        columns, used = (tuple(arrays[name].tolist()) for name in ("columns", "used"))
        cells, groups = arrays["cells"].astype(np.uint32), arrays["groups"].astype(np.int64)
        if cells.shape != (groups.size, len(columns)) or groups.min(initial=1) < 1:
            raise ValueError("its arrays do not fit each other")
    return Memory(columns, used, cells, groups)


def save(path: Path, memory: Memory) -> None:
    with atomic_write(str(path)) as file:
        np.savez(file, version=VERSION, **vars(memory))
