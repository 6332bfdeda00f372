"""NumPy's .npz: named arrays, SciPy's sparse matrices, and the files of `rowmesh split`."""

import zipfile
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Matrix
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.coerce import as_matrix, check_size, expand_pointers, from_entries
from rowmesh_peer.files.common.damage import damage_reported
from rowmesh_peer.files.common.model import (
    ROWS_FORMAT,
    ROWS_VERSION,
    WEIGHTED_ROWS_VERSION,
    Array,
    Contents,
    Source,
)
from rowmesh_peer.files.common.names import printable, quote
from rowmesh_peer.files.matrices import npy


class _Archive:
    def __init__(self, source: Source) -> None:
        self.label = source.label
        self._zip = zipfile.ZipFile(source.stream)
        self.keys = [name[:-4] for name in self._zip.namelist() if name.endswith(".npy")]

    def what(self, key: str) -> str:
        return f"{self.label}:{printable(key)}"

    def load(self, key: str, matrix: bool = False) -> NDArray[Any]:
        with damage_reported(self.label, ".npz file"), self._zip.open(key + ".npy") as member:
            size = self._zip.getinfo(key + ".npy").file_size
            return npy.load(member, size, self.what(key), matrix)

    def array(self, key: str) -> Array:
        return npy.as_array(self.load(key, matrix=True), self.what(key))


def _sparse(archive: _Archive, layout: str, prefix: str = "") -> Matrix:
    what = archive.label
    shape = tuple(int(size) for size in archive.load(prefix + "shape"))
    rows, columns = (1, *shape) if len(shape) == 1 else shape
    check_size(what, rows, columns, 0)
    data = archive.load(prefix + "data")
    if layout == "coo" and "coords" in archive.keys:
        coords = archive.load("coords")
        down = coords[0] if len(shape) == 2 else np.zeros_like(coords[0])
        return from_entries(what, (rows, columns), down, coords[-1], data)
    if layout == "coo":
        return from_entries(what, (rows, columns), archive.load("row"), archive.load("col"), data)
    if layout == "dia":
        from scipy.sparse import dia_array

        offsets = archive.load("offsets")
        if np.any((offsets < -rows) | (offsets > columns)):
            raise InputError(f"{what} is damaged: a diagonal lies outside the matrix")
        return as_matrix(dia_array((data, offsets), shape=(rows, columns)), what)
    if layout not in ("csr", "csc", "bsr"):
        raise InputError(f"{what} has the unknown sparse layout {quote(layout)}")
    minor, pointers = archive.load(prefix + "indices"), archive.load(prefix + "indptr")
    if layout == "bsr":
        block_row = expand_pointers(what, pointers, rows // data.shape[1], len(data))
        block, down, across = np.indices(data.shape).reshape(3, -1)
        top, left = block_row[block] * data.shape[1], minor[block] * np.int64(data.shape[2])
        return from_entries(what, (rows, columns), top + down, left + across, data.ravel())
    major = expand_pointers(what, pointers, rows if layout == "csr" else columns, data.size)
    row, column = (major, minor) if layout == "csr" else (minor, major)
    return from_entries(what, (rows, columns), row, column, data)


def _strings(archive: _Archive, key: str, count: int, each: str) -> tuple[str, ...] | None:
    """The names of A's columns or the labels of its rows, if the file has them."""
    if key not in archive.keys:
        return None
    strings = archive.load(key)
    if strings.dtype.kind != "U" or strings.shape != (count,):
        raise InputError(f"{archive.what(key)} must hold one string for each {each} of A")
    return tuple(strings.tolist())


def _named(archive: _Archive, key: str) -> Array:
    """A, with the names and labels that are stored beside it."""
    with damage_reported(archive.label, ".npz file"):
        values = archive.array(key).values if key in archive.keys else _sparse(archive, "csr", "A_")
        names = _strings(archive, "names", values.shape[1], "column")
        return Array(values, names, labels=_strings(archive, "labels", values.shape[0], "row"))


def _rows(archive: _Archive) -> Contents:
    """A file of `rowmesh split`."""
    version = archive.load("rowmesh_version").item()
    if version not in (ROWS_VERSION, WEIGHTED_ROWS_VERSION):
        raise InputError(
            f"{archive.label} has format version {quote(str(version))}, and this release "
            f"reads versions {ROWS_VERSION} and {WEIGHTED_ROWS_VERSION}; upgrade rowmesh"
        )
    if (weighted := "row_weights" in archive.keys) != (version == WEIGHTED_ROWS_VERSION):
        raise InputError(
            f"{archive.label} must have format version {WEIGHTED_ROWS_VERSION} if it holds "
            f"row_weights, and {ROWS_VERSION} if it does not"
        )
    vectors = {key: partial(archive.array, key) for key in ["b", *["row_weights"] * weighted]}
    return Contents(ROWS_FORMAT, {"A": partial(_named, archive, "A"), **vectors})


def read(source: Source) -> Contents:
    with damage_reported(source.label, ".npz file"):
        archive = _Archive(source)
        if "rowmesh_version" in archive.keys:
            return _rows(archive)
        if {"format", "shape", "data"} <= set(archive.keys):
            layout = str(archive.load("format").astype(str).item())
            array = Array(_sparse(archive, layout))
            return Contents("SciPy sparse .npz", {"": lambda: array})
    return Contents("NumPy .npz", {key: partial(archive.array, key) for key in archive.keys})
