"""MATLAB v7.3, which is HDF5.

A damaged file can crash or hang the HDF5 library, so it runs in a process of its own
(v73_worker), which answers with an .npz archive.
"""

import importlib.util
import io
from functools import partial
from typing import Any

import numpy as np

from rowmesh_peer.errors import InputError, require
from rowmesh_peer.files.common import coerce
from rowmesh_peer.files.common.damage import damage_reported, in_own_process
from rowmesh_peer.files.common.model import Array, Contents, Source
from rowmesh_peer.files.common.names import printable


def _ask(source: Source, what: str, *variable: str) -> dict[str, Any]:
    with damage_reported(what, "MATLAB file"):
        printed = in_own_process(source, "rowmesh_peer.files.matlab.v73_worker", what, *variable)
        answer = dict(np.load(io.BytesIO(printed), allow_pickle=False))
    if "error" in answer:
        raise InputError(str(answer["error"]))
    return answer


def _array(source: Source, name: str) -> Array:
    what = f"{source.label}:{printable(name)}"
    answer = _ask(source, what, name)
    if "dense" in answer:
        return Array(coerce.as_matrix(answer["dense"].T, what))
    shape = int(answer["rows"]), len(answer["jc"]) - 1
    column = coerce.expand_pointers(what, answer["jc"], shape[1], answer["data"].size)
    return Array(coerce.from_entries(what, shape, answer["ir"], column, answer["data"]))


def read(source: Source) -> Contents:
    if importlib.util.find_spec("h5py") is None:
        require("h5py", "formats", f"Reading the MATLAB v7.3 file {source.label}")
    names = _ask(source, source.label)["names"].tolist()
    return Contents("MATLAB v7.3", {name: partial(_array, source, name) for name in names})
