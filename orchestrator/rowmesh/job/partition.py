"""Divide a system's rows among peers: in order, so that few columns are shared, or as told."""

import os
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from rowmesh.job.owners import Pooled
from rowmesh_peer.arrays import Indices, Matrix
from rowmesh_peer.errors import InputError, Option, require
from rowmesh_peer.files import ReadOptions, System, as_vector, printable, read_vector
from rowmesh_peer.limits import MAX_PEERS
from rowmesh_peer.operators import NEEDS_ENTRIES

PARTITIONS = ("in-order", "graph")
# With this many shared columns, in rows that are mostly zeros, a better division saves real time.
_MANY_SHARED, _SPARSE = 1_000, 0.01


def partition(system: System, peers: int) -> list[System]:
    """Consecutive blocks of rows, as even as can be, longer ones first. Dense ones are views."""
    rows = len(system.b)
    _check(peers, rows)
    if peers == 1:
        return [system]  # a slice of a sparse matrix would be a copy
    share, extra = divmod(rows, peers)
    bounds = [peer * share + min(peer, extra) for peer in range(peers + 1)]
    return [system.take(slice(start, end)) for start, end in pairwise(bounds)]


def divide(system: System, peers: int, row_peers: Indices | None) -> list[System]:
    """Each peer's rows, in the user's order. `row_peers` comes from `assign`."""
    if row_peers is None:
        return partition(system, peers)
    groups = np.split(rows_by_peer(row_peers), np.cumsum(np.bincount(row_peers))[:-1])
    blocks = [system.take(group) for group in groups]
    if isinstance(system, Pooled) and system.apart:
        return [replace(block, a=a) for block, a in zip(blocks, system.apart, strict=True)]
    return blocks


def rows_by_peer(row_peers: Indices) -> Indices:
    """The rows' numbers, peer after peer. NumPy sorts such short integers in linear time."""
    return np.argsort(row_peers.astype(np.uint16), kind="stable")


def assign(system: System, peers: int, how: str | Indices) -> Indices | None:
    """Each row's peer, or None for rows in order. `how` comes from `read_partition`."""
    _check(peers, len(system.b))
    if isinstance(how, str):
        if how == "graph" and system.matrix_free:
            raise InputError(Option("partition", how), NEEDS_ENTRIES)
        # Where most cells are filled, every division shares every column.
        if how == "in-order" or peers == 1 or not _is_sparse(system.matrix, 0.5):
            return None
        return _by_graph(system.matrix, peers)
    if (named := groups_in(how)) != peers:
        raise InputError(
            f"--partition puts the rows in {named:,} groups, but there are {peers:,} peers, "
            "and each takes one group"
        )
    return how


def rows_to_peers(system: System, peers: int, partition: object) -> Indices | None:
    """Each row's peer as the user has asked, or None for rows in order. Owners keep theirs."""
    if not isinstance(system, Pooled):
        return assign(system, peers, read_partition(partition, system.b.size))
    if (owners := groups_in(system.row_peers)) != peers:
        raise InputError(f"there are {owners:,} owners for {peers:,} peers, and each needs one")
    _check(peers, len(system.b))
    return system.row_peers


def groups_in(how: str | Indices) -> int | None:
    return None if isinstance(how, str) else int(how.max()) + 1


def suggestion(system: System, peers: int) -> str | None:
    """What to tell a user whose rows, split in order, share many columns."""
    if not _is_sparse(system.matrix, _SPARSE):
        return None
    holders = np.zeros(system.a.shape[1], dtype=np.int64)
    for block in partition(system, peers):
        holders[block.matrix.nonzero()[1]] += 1  # once, however often a column is named
    if (shared := np.count_nonzero(holders > 1)) < _MANY_SHARED:
        return None
    return f"the peers share {shared:,} columns; --partition graph may share fewer, and be quicker"


def read_partition(given: object, rows: int) -> str | Indices:
    """One of PARTITIONS, or each row's peer from 0. The lowest number given is the first peer."""
    if given is None:
        return "in-order"
    if isinstance(given, str) and given in PARTITIONS:
        return given
    if isinstance(given, str | os.PathLike):
        if not os.path.exists(path := os.fspath(given)) and ":" not in path:
            raise InputError(
                f"--partition {printable(path)!r} is not {', '.join(PARTITIONS)} or a file"
            )
        labels = read_vector(path, ReadOptions(), rows)
    else:
        labels = as_vector(given, "partition")
    if labels.size != rows:
        raise InputError(f"--partition has {labels.size:,} values for {rows:,} rows")
    for row in np.flatnonzero(~np.isfinite(labels) | (labels != np.round(labels.real)))[:1]:
        raise InputError(
            f"--partition gives each row's peer as a whole number, but row {row + 1} has "
            f"{labels[row]:g}"
        )
    return np.unique(labels, return_inverse=True)[1].astype(np.int64)


def _check(peers: int, rows: int) -> None:
    if not 1 <= peers <= MAX_PEERS:
        raise InputError(f"the number of peers must be from 1 to {MAX_PEERS}, not {peers}")
    if peers > rows:
        raise InputError(
            f"there are more peers ({peers}) than rows ({rows}), and each peer needs a row; "
            f"use at most {rows}"
        )


def _is_sparse(a: Matrix, share: float) -> bool:
    nonzeros = np.count_nonzero(a) if isinstance(a, np.ndarray) else a.nnz
    return bool(nonzeros <= share * a.shape[0] * a.shape[1])


def _by_graph(a: Matrix, peers: int) -> Indices:
    """METIS cuts a graph whose nodes are the rows, and which is no larger than A.

    A column with two entries is an edge. A longer one is a node of no weight, joined to its rows.
    """
    pymetis = require("pymetis", "partition", "--partition graph")
    from scipy import sparse

    nonzero: Any = a != 0
    touches: Any = sparse.csc_array(nonzero).astype(np.int64)
    rows, lengths = a.shape[0], np.diff(touches.indptr)
    pairs, longer = touches[:, lengths == 2], touches[:, lengths > 2]
    edges = sparse.triu(pairs @ pairs.T, 1)
    graph = sparse.block_array([[edges + edges.T, longer], [longer.T, None]], format="csr")
    owners: Indices = np.arange(rows) * peers // rows
    if graph.nnz:
        cut = pymetis.part_graph(
            peers,
            pymetis.CSRAdjacency(graph.indptr, graph.indices),
            vweights=(np.arange(graph.shape[0]) < rows).astype(np.int64),
            eweights=graph.data,
        )
        owners = np.asarray(cut.vertex_part, dtype=np.int64)[:rows]
    for idle in np.setdiff1d(np.arange(peers), owners):  # METIS may leave a small part empty
        owners[np.argmax(owners == np.bincount(owners).argmax())] = idle
    return owners
