"""Orders of elimination that keep a symmetric factor sparse, and what that factor will cost."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import SuperLU, spilu, splu

from rowmesh_peer.arrays import Indices, Sparse, Vector

_ON_THE_DIAGONAL: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
# SuperLU's wide panels pay only when the factor's columns are about this long.
_LONG_COLUMN = 60
# One factor may take about 3 GB of memory, and a minute.
MOST_ENTRIES, MOST_OPERATIONS = 60e6, 5e10
# Smaller or thinner graphs are quick to order.
_SAMPLED_NODES, _SAMPLED_DEGREE = 3_000, 10


@dataclass(frozen=True)
class Cost:
    """The entries of a triangular factor, and the multiplications that make it."""

    entries: float
    operations: float

    @property
    def is_too_large(self) -> bool:
        return self.entries > MOST_ENTRIES or self.operations > MOST_OPERATIONS

    @classmethod
    def of(cls, column_lengths: Indices) -> "Cost":
        lengths = column_lengths.astype(np.float64)
        return cls(float(lengths.sum()), float(lengths @ lengths) / 2)


def pattern(matrix: Sparse) -> Sparse:
    """Ones where the matrix stores a value."""
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def factor_in_order(matrix: "sparse.csc_array[np.float64]", cost: Cost) -> Any:
    """LU with the diagonal's entries as pivots, in turn; or None if one of them is zero."""
    panel = 12 if cost.operations > _LONG_COLUMN * cost.entries else 1
    try:
        lu: SuperLU[np.float64] = splu(
            matrix, "NATURAL", relax=1, panel_size=panel, **_ON_THE_DIAGONAL
        )
    except RuntimeError:
        return None
    return lu if np.array_equal(lu.perm_r, np.arange(matrix.shape[0])) else None


def pivots_of(lu: Any) -> Vector:
    pivots: Vector = lu.U.diagonal()
    forget(lu.U)
    return pivots


def forget(triangle: Any) -> None:
    """SciPy keeps each copy of L or U that it has handed out, which doubles the factor's memory."""
    triangle.data, triangle.indices = triangle.data[:0].copy(), triangle.indices[:0].copy()
    triangle.indptr = np.zeros_like(triangle.indptr)


def order(graph: Sparse, count: int, most: float = MOST_OPERATIONS) -> tuple[Indices, Cost]:
    """An order for the first `count` nodes of a symmetric graph. The others stay to the end.

    Ordering a graph that has no small separators takes nearly as long as factoring it. So if random
    samples of it foretell far more than `most` operations, that is the cost, and any order will do.
    """
    if count > _SAMPLED_NODES and graph.nnz > _SAMPLED_DEGREE * graph.shape[0]:
        shuffled = np.random.default_rng(0).permutation(count)
        for times in (8, 4):
            some = np.sort(shuffled[: count // times])
            cost = _ordered(graph[some][:, some], some.size)[1]
            if cost.operations * times**3 > 2 * most:
                return np.arange(count), Cost(cost.entries * times**2, cost.operations * times**3)
    return _ordered(graph, count)


def _ordered(graph: Sparse, count: int) -> tuple[Indices, Cost]:
    size = graph.shape[0]
    if not count:
        return np.zeros(0, dtype=np.int64), Cost(0.0, 0.0)
    nodes = np.concatenate([_minimum_degree(graph[:count, :count]), np.arange(count, size)])
    lengths, place = _column_lengths(graph[nodes][:, nodes])
    # Taken subtree by subtree, the same pivots give the same factor with longer dense runs.
    return nodes[np.argsort(place[:count])], Cost.of(lengths[:count])


def _minimum_degree(graph: Sparse) -> Indices:
    """SuperLU's ordering, which it shows only with a factor: here one that keeps no entries."""
    degrees = np.diff(graph.indptr)
    hubs = degrees > 10 * math.sqrt(degrees.size)  # they would make its time quadratic
    rest = np.flatnonzero(~hubs)
    if rest.size:
        inner = graph[rest][:, rest] if hubs.any() else graph
        dominant = (pattern(inner) + sparse.diags_array(degrees[rest] + 1.0)).T
        shown = spilu(
            dominant, 1e9, 1, permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=1, **_ON_THE_DIAGONAL
        )
        rest = rest[np.argsort(shown.perm_c)]
    return np.concatenate([rest, np.flatnonzero(hubs)])


def _column_lengths(graph: Sparse) -> tuple[Indices, Indices]:
    """The length of each column of the factor, and its place in the elimination tree's postorder.

    Row i of the factor is the subtree that joins i to its earlier neighbours. Marking each of these
    nodes, and unmarking where their paths meet, counts the rows through a node as a sum over its
    own subtree (Gilbert, Ng and Peyton).
    """
    size = graph.shape[0]
    edges = sparse.tril(graph, -1, format="coo")
    parent, extent, place, depth = _elimination_tree(edges.row, edges.col, size)
    rows = np.concatenate([place[edges.row], np.arange(size)])
    row, node = np.divmod(np.sort(rows * size + np.append(place[edges.col], np.arange(size))), size)
    above = np.empty(size, dtype=np.int64)  # by place: a node's depth, and then its parent's place
    above[place] = depth * (size + 1) + np.append(place, size)[parent]
    same = row[1:] == row[:-1]
    meetings = _least_between(above, node[:-1][same], node[1:][same])
    unmarked = np.bincount(np.append(meetings, above) % (size + 1), minlength=size + 1)[:size]
    running = np.append(0, np.cumsum(np.bincount(node, minlength=size) - unmarked))
    return running[place + 1] - running[place + 1 - extent], place


def _elimination_tree(later: Any, earlier: Any, size: int) -> tuple[Indices, ...]:
    """For each node: its parent (`size` for none), its subtree's size, its place and its depth."""
    # The edges that first connect their ends give the same tree, and are few enough for a loop.
    ends = later.astype(np.int32), earlier.astype(np.int32)  # SciPy up to 1.17.0 takes no others
    weighted = sparse.csr_array((later.astype(np.float64), ends), (size, size))
    spanning = minimum_spanning_tree(weighted, overwrite=True).tocoo()
    parent, top, extent = [size] * size, list(range(size)), [1] * size
    for i, j in zip(spanning.row.tolist(), spanning.col.tolist(), strict=True):
        while top[j] != j:
            top[j] = j = top[top[j]]
        parent[j] = top[j] = i
        extent[i] += extent[j]
    place, depth, free = [0] * size, [0] * (size + 1), [0] * size + [size]
    for j in reversed(range(size)):
        i = parent[j]
        place[j] = free[j] = free[i] - 1
        free[i] -= extent[j]
        depth[j] = depth[i] + 1
    return tuple(np.array(each[:size], dtype=np.int64) for each in (parent, extent, place, depth))


def _least_between(values: Indices, starts: Indices, ends: Indices) -> Indices:
    """min(values[start:end]) for each pair, from the minima of runs of doubling length."""
    levels = np.frexp(ends - starts)[1] - 1
    least = np.empty(starts.size, dtype=np.int64)
    for level in range(int(levels.max(initial=-1)) + 1):
        run, chosen = 1 << level, np.flatnonzero(levels == level)
        least[chosen] = np.minimum(values[starts[chosen]], values[ends[chosen] - run])
        values = np.minimum(values[:-run], values[run:])
    return least


def diagonal_places(matrix: "sparse.csc_array[np.float64]") -> Indices:
    """Where in `data` the diagonal is, which must be stored whole."""
    columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    return np.flatnonzero(matrix.indices == columns)
