"""Fill-reducing orderings for a sparse symmetric factorisation, and the cost of its factor."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import SuperLU, spilu, splu

from rowmesh_peer.arrays import Indices, Sparse, Vector

# With these options SuperLU takes its pivots from the diagonal.
_ON_THE_DIAGONAL: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
# SuperLU's wide panels pay only when the factor's columns are about this long.
_LONG_COLUMN = 60
# One factor may take about 3 GB of memory, and a minute.
MOST_ENTRIES, MOST_OPERATIONS = 60e6, 5e10
# A graph with fewer nodes or a lower mean degree is quick to order, so it is not sampled first.
_SAMPLED_NODES, _SAMPLED_DEGREE = 3_000, 10


@dataclass(frozen=True)
class Cost:
    """The number of entries in a triangular factor, and of multiplications that compute it."""

    entries: float
    operations: float

    @property
    def is_too_large(self) -> bool:
        return self.entries > MOST_ENTRIES or self.operations > MOST_OPERATIONS

    @classmethod
    def of_columns(cls, column_lengths: Indices) -> "Cost":
        """Return the cost of a Cholesky factor whose columns have c_j entries: Σ c_j, Σ c_j²/2."""
        lengths = column_lengths.astype(np.float64)
        return cls(float(lengths.sum()), float(lengths @ lengths) / 2)


def pattern(matrix: Sparse) -> Sparse:
    """Return the sparsity pattern: a matrix with a 1 wherever this one stores a value."""
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def factor_in_order(matrix: "sparse.csc_array[np.float64]", cost: Cost) -> Any:
    """Return SuperLU's factorisation without pivoting, or None if it meets a zero pivot.

    The factor's expected `cost` serves only to choose SuperLU's panel size.
    """
    panel = 12 if cost.operations > _LONG_COLUMN * cost.entries else 1
    try:
        lu: SuperLU[np.float64] = splu(
            matrix, "NATURAL", relax=1, panel_size=panel, **_ON_THE_DIAGONAL
        )
    except RuntimeError:
        return None
    # SuperLU leaves the diagonal only at a zero pivot, so a row exchange shows that it met one.
    return lu if np.array_equal(lu.perm_r, np.arange(matrix.shape[0])) else None


def pivots_of(lu: Any) -> Vector:
    """Return the diagonal of U, and free the copy of U that SciPy makes to show it."""
    pivots: Vector = lu.U.diagonal()
    free_triangle(lu.U)
    return pivots


def free_triangle(triangle: Any) -> None:
    """Empty a copy of L or U. SciPy caches those copies, which doubles the factor's memory."""
    triangle.data, triangle.indices = triangle.data[:0].copy(), triangle.indices[:0].copy()
    triangle.indptr = np.zeros_like(triangle.indptr)


def order(graph: Sparse, count: int, most: float = MOST_OPERATIONS) -> tuple[Indices, Cost]:
    """Return an elimination order for the first `count` nodes of a symmetric graph, and its cost.

    The other nodes are not eliminated. Ordering a graph that has no small separators takes nearly
    as long as factoring it, so a large graph is first sampled. If the cost of a sample, scaled as
    for a dense matrix, is far over `most` operations, that estimate is returned with the natural
    order.
    """
    if count > _SAMPLED_NODES and graph.nnz > _SAMPLED_DEGREE * graph.shape[0]:
        shuffled = np.random.default_rng(0).permutation(count)
        for ratio in (8, 4):  # an eighth of the nodes, and then a quarter
            sample = np.sort(shuffled[: count // ratio])
            cost = _order_and_cost(graph[sample][:, sample], sample.size)[1]
            if cost.operations * ratio**3 > 2 * most:
                return np.arange(count), Cost(cost.entries * ratio**2, cost.operations * ratio**3)
    return _order_and_cost(graph, count)


def _order_and_cost(graph: Sparse, count: int) -> tuple[Indices, Cost]:
    """Return a minimum-degree order of the first `count` nodes, and its exact cost."""
    size = graph.shape[0]
    if not count:
        return np.zeros(0, dtype=np.int64), Cost(0.0, 0.0)
    nodes = np.concatenate([_minimum_degree(graph[:count, :count]), np.arange(count, size)])
    lengths, postorder = _column_lengths(graph[nodes][:, nodes])
    # A postorder of the elimination tree gives the same fill, with larger supernodes.
    return nodes[np.argsort(postorder[:count])], Cost.of_columns(lengths[:count])


def _minimum_degree(graph: Sparse) -> Indices:
    """Return SuperLU's multiple minimum degree ordering, with nodes of very high degree last.

    SciPy gives the ordering only with a factor. So this asks for an incomplete one that drops every
    entry, of a diagonally dominant matrix with the graph's pattern.
    """
    degrees = np.diff(graph.indptr)
    hubs = degrees > 10 * math.sqrt(degrees.size)  # they would make its time quadratic
    rest = np.flatnonzero(~hubs)
    if rest.size:
        inner = graph[rest][:, rest] if hubs.any() else graph
        dominant = (pattern(inner) + sparse.diags_array(degrees[rest] + 1.0)).T
        incomplete = spilu(
            dominant,
            drop_tol=1e9,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            relax=1,
            panel_size=1,
            **_ON_THE_DIAGONAL,
        )
        rest = rest[np.argsort(incomplete.perm_c)]
    return np.concatenate([rest, np.flatnonzero(hubs)])


def _column_lengths(graph: Sparse) -> tuple[Indices, Indices]:
    """Return the Cholesky factor's column counts, and each node's position in a postorder.

    The method is Gilbert, Ng and Peyton's. Row i of the factor is the subtree of the elimination
    tree that joins i to its earlier neighbours. For each row, add 1 at i and at each of those
    neighbours, and subtract 1 at the lowest common ancestor of each consecutive two and at i's
    parent. The count of column j is then the sum over the subtree of j.
    """
    size = graph.shape[0]
    edges = sparse.tril(graph, -1, format="coo")
    parent, subtree_size, position, depth = _elimination_tree(edges.row, edges.col, size)
    rows = np.concatenate([position[edges.row], np.arange(size)])
    nodes = np.concatenate([position[edges.col], np.arange(size)])
    row, node = np.divmod(np.sort(rows * size + nodes), size)
    # In postorder, the lowest common ancestor of u < v is the parent of the shallowest node in
    # [u, v). So a node's key sorts by its depth, and holds its parent's position as a remainder.
    keys = np.empty(size, dtype=np.int64)
    keys[position] = depth * (size + 1) + np.append(position, size)[parent]
    same_row = row[1:] == row[:-1]
    ancestors = _range_minima(keys, node[:-1][same_row], node[1:][same_row])
    subtracted = np.bincount(np.append(ancestors, keys) % (size + 1), minlength=size + 1)[:size]
    prefix_sums = np.append(0, np.cumsum(np.bincount(node, minlength=size) - subtracted))
    return prefix_sums[position + 1] - prefix_sums[position + 1 - subtree_size], position


def _elimination_tree(later: Any, earlier: Any, size: int) -> tuple[Indices, ...]:
    """Return each node's parent, subtree size, postorder position and depth, by Liu's algorithm.

    Edge k of the graph joins later[k] to earlier[k]. A root's parent is `size`.
    """
    # With each edge weighted by its later end, a minimum spanning forest has the same elimination
    # tree as the graph, and few enough edges for a loop in Python.
    ends = later.astype(np.int32), earlier.astype(np.int32)  # SciPy up to 1.17.0 takes no others
    weighted = sparse.csr_array((later.astype(np.float64), ends), (size, size))
    spanning = minimum_spanning_tree(weighted, overwrite=True).tocoo()
    parent, ancestor, subtree_size = [size] * size, list(range(size)), [1] * size
    for i, j in zip(spanning.row.tolist(), spanning.col.tolist(), strict=True):
        while ancestor[j] != j:  # find the root of j's tree, with path halving
            ancestor[j] = j = ancestor[ancestor[j]]
        parent[j] = ancestor[j] = i
        subtree_size[i] += subtree_size[j]
    # Parents come before their children here. Each subtree takes the last free positions in its
    # parent's range, which end before `unused_end`, and its own root takes the very last.
    position, depth, unused_end = [0] * size, [0] * (size + 1), [0] * size + [size]
    for j in reversed(range(size)):
        i = parent[j]
        position[j] = unused_end[j] = unused_end[i] - 1
        unused_end[i] -= subtree_size[j]
        depth[j] = depth[i] + 1
    lists = parent, subtree_size, position, depth
    return tuple(np.array(each[:size], dtype=np.int64) for each in lists)


def _range_minima(values: Indices, starts: Indices, ends: Indices) -> Indices:
    """Return min(values[start:end]) for each range, by a sparse table built level by level."""
    # A range's level is ⌊log₂ length⌋, so two runs of 2^level cover it. At each level, values[i] is
    # the minimum of the run that starts at i.
    levels = np.frexp(ends - starts)[1] - 1
    least = np.empty(starts.size, dtype=np.int64)
    for level in range(int(levels.max(initial=-1)) + 1):
        run, chosen = 1 << level, np.flatnonzero(levels == level)
        least[chosen] = np.minimum(values[starts[chosen]], values[ends[chosen] - run])
        values = np.minimum(values[:-run], values[run:])
    return least


def diagonal_places(matrix: "sparse.csc_array[np.float64]") -> Indices:
    """Return the indices in `matrix.data` of the diagonal entries, which must all be stored."""
    columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    return np.flatnonzero(matrix.indices == columns)
