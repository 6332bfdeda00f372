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
        names = {key: tuple(map(str, arrays[key].tolist())) for key in ("columns", "used", "dealt")}
        groups, levels = (arrays[key].astype(np.int64) for key in ("groups", "level_groups"))
        cells, doubtful = arrays["cells"].astype(np.uint32), arrays["doubtful"].astype(bool)
        count = len(groups)
        if (
            (groups.shape, doubtful.shape) != ((count,), (count,))
            or cells.shape != (count, len(names["columns"]))
            or levels.shape != (count, len(names["used"]))
            or not {*names["dealt"]} <= {*names["used"]} <= {*names["columns"]}
            or not groups.all()  # group 0 would forget a record
            or any(((each < 0) | (each > count)).any() for each in (groups, levels))
        ):
            raise ValueError("its arrays do not fit each other")
        return Memory(
            **names,
            cells=cells,
            groups=groups,
            level_groups=levels,
            doubtful=doubtful,
            present=int(arrays["present"]),
            censuses=int(arrays["censuses"]),
        )


def save(path: Path, memory: Memory) -> None:
    with atomic_write(str(path)) as file:
        np.savez_compressed(file, version=VERSION, **vars(memory))
