"""`groups.npz`: which records fits have used, for the rule --min-difference."""

import os
from pathlib import Path

import numpy as np

from rowmesh_peer.errors import InputError
from rowmesh_peer.files import atomic_write
from rowmesh_peer.files.common.damage import damage_reported
from rowmesh_peer.owner.table.history import Memory

# Stored files must open in every later release, so a new layout needs a new version.
VERSION = 1


def load(path: Path) -> Memory | None:
    """None before the first fit. A damaged file is refused: to forget would lift the rule."""
    if not os.path.lexists(path):
        return None
    with (
        damage_reported(str(path), "memory of earlier fits; restore it from a backup"),
        open(path, "rb") as file,
        np.load(file) as arrays,
    ):
        if (version := int(arrays["version"])) != VERSION:
            raise InputError(f"{path} has version {version}, and this rowmesh reads {VERSION}")
        columns, used = (tuple(map(str, arrays[name].tolist())) for name in ("columns", "used"))
        groups, levels = (arrays[name].astype(np.int64) for name in ("groups", "level_groups"))
        cells, count = arrays["cells"].astype(np.uint32), len(groups)
        shapes = (count,), (count, len(columns)), (count, len(used))
        numbered = all(((each >= 0) & (each <= count)).all() for each in (groups, levels))
        if (groups.shape, cells.shape, levels.shape) != shapes or not numbered:
            raise ValueError("its arrays do not fit each other")
        present, censuses = int(arrays["present"]), int(arrays["censuses"])
    return Memory(columns, used, cells, groups, levels, present, censuses)


def save(path: Path, memory: Memory) -> None:
    with atomic_write(str(path)) as file:
        np.savez_compressed(file, version=VERSION, **vars(memory))
