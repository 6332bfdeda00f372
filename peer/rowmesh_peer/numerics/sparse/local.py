"""One peer's block K of the KKT matrix, and its term of the Schur complement.

    K = [ −H  Bᵀ ]      B: the peer's rows, in the columns that no other peer has
        [  B  D  ]      C: the same rows, in the shared columns

H and D are positive and diagonal, so K is quasi-definite and has a factor L Λ Lᵀ in any order of
pivots. The peer's term of the Schur complement on the shared columns is [0 Cᵀ] K⁻¹ [0; C].

SuperLU factors K in a minimum-degree order that is found once. With Cᵀ placed below K, that one
factor also holds all that the term needs. A library that picks its own order, such as qdldl, would
need a solve for each shared column, which costs more than its quicker factor saves.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rowmesh_peer.arrays import Indices, Sparse, Vector
from rowmesh_peer.numerics.sparse.ordering import (
    MOST_OPERATIONS,
    Cost,
    diagonal_places,
    factor_in_order,
    free_triangle,
    order,
    pattern,
    pivots_of,
)

# Rows or columns with more entries than this would fill the factor if they were taken first.
_LARGEST_EARLY_DEGREE = 64
# In the product W Λ Wᵀ, a column of W with more entries than this is treated as dense.
_LONGEST_SPARSE_COLUMN = 24
# W is made dense as a whole up to the first size, and otherwise in slabs of the second.
_SMALL_ENTRIES, _SLAB_ENTRIES = 1 << 18, 1 << 21
# In exact arithmetic a pivot has the sign of its diagonal entry, and is at least as large. One that
# has fallen to this share of that entry has been spoilt by rounding.
_LEAST_PIVOT_RATIO = 0.1


class Coupling:
    """The sparsity pattern of a peer's Schur term, given B as `own` and C as `shared`.

    The shared columns that touch one connected component of K's graph form a clique, which is a
    dense block of the term. `cliques` has one row for each component, which is nonzero in those
    columns. The graph's nodes are B's columns and then its rows, and `component_of` labels them.
    """

    def __init__(self, own: Sparse, shared: Sparse) -> None:
        self.own, self.shared = own, shared
        rows, columns = own.shape
        # The matrix [0 0; B 0], made by putting one empty row above B for each of its columns.
        pointers = np.concatenate([np.zeros(columns, dtype=own.indptr.dtype), own.indptr])
        graph = sparse.csr_array((own.data, own.indices, pointers), (rows + columns,) * 2)
        count, self.component_of = connected_components(graph, directed=False)
        # Entry (k, i) is 1 if row i is in component k.
        members = sparse.csr_array(
            (np.ones(rows), (self.component_of[columns:], np.arange(rows))), (count, rows)
        )
        self.cliques: Sparse = members @ pattern(shared)
        self.cliques.sort_indices()

    @property
    def sizes(self) -> Vector:
        """The number of shared columns in each clique."""
        return np.diff(self.cliques.indptr).astype(np.float64)

    @cached_property
    def keys(self) -> Indices:
        """The term's entries (i, j) with i ≤ j, each as i × (shared columns) + j, ascending."""
        return _upper_entries(self.cliques.T.tocsr() @ self.cliques)[0]


class LocalFactor:
    """A sparse factorisation of K, ordered once and recomputed whenever H and D change.

    With `rows_first` the first pivots are D's entries, and otherwise H's. The block that is far
    from zero must go first, since dividing by a tiny pivot would swamp the other. A `cost` of over
    `most` operations is only an estimate.

    With W = [0 Cᵀ] L⁻ᵀ Λ⁻¹, the Schur term is W Λ Wᵀ. It is given as the values of its upper
    triangle, at the places that the coupling's `keys` name.
    """

    def __init__(
        self, coupling: Coupling, *, rows_first: bool, most: float = MOST_OPERATIONS
    ) -> None:
        self._coupling, self.rows_first = coupling, rows_first
        own, shared = coupling.own, coupling.shared
        self._columns, self._size = own.shape[1], sum(own.shape)
        # The shared columns in which C has an entry.
        self._touched = np.flatnonzero(np.bincount(shared.indices))
        side = self._size + self._touched.size
        # The graph's nodes are B's columns, the rows, and the touched columns, in that order. Each
        # entry of B or C is an edge, and only K's `_size` nodes are eliminated.
        b, c = own.tocoo(), shared.tocoo()
        rows = np.concatenate([b.row, c.row]) + self._columns
        columns = np.concatenate([b.col, self._size + np.searchsorted(self._touched, c.col)])
        lower = sparse.csr_array((np.ones(rows.size), (rows, columns)), (side, side))
        self._order, self.cost = self._pivot_order(lower + lower.T, rows_first, most)

        # The matrix to factor is K with the rows [0 Cᵀ I] below it. Those rows of its lower factor
        # are then W. `place` is each node's position in the order of pivots. The entries are listed
        # as Bᵀ, Cᵀ, B and the diagonal, whose part in K is filled in by `factor`.
        place = np.argsort(np.append(self._order, np.arange(self._size, side))).astype(np.int32)
        diagonal = np.arange(side)
        i = place[np.concatenate([columns, rows[: b.nnz], diagonal])]
        j = place[np.concatenate([rows, columns[: b.nnz], diagonal])]
        values = np.concatenate([b.data, c.data, b.data, np.ones(side)])
        self._matrix = sparse.csc_array((values, (i, j)), (side, side))
        self._diagonal = diagonal_places(self._matrix)[: self._size]
        # For each component that `_large_term` has met, where its clique's entries are in the keys.
        self._clique_places: dict[int, Indices] = {}
        self._lu: Any = None  # SuperLU's factorisation, once there is one

    def factor(self, h: Vector, d: Vector) -> Vector | None:
        """Factor K with the diagonals h and d, and return the Schur term W Λ Wᵀ.

        Its entries are in the order of the coupling's keys. None means that rounding has spoilt a
        pivot.
        """
        if not self._size:
            return np.zeros(0)
        diagonal = np.concatenate([-h, d])[self._order]
        self._matrix.data[self._diagonal] = diagonal
        self._lu = None  # free the old factor before making the new one
        self._lu = factor_in_order(self._matrix, self.cost)
        if self._lu is None:
            return None
        pivots, lower = pivots_of(self._lu)[: self._size], self._lu.L
        # Extract W, the rows of the lower factor below K, in compressed columns.
        below = np.flatnonzero(lower.indices[: lower.indptr[self._size]] >= self._size)
        starts = np.searchsorted(below, lower.indptr[: self._size + 1])
        values, places = lower.data[below], lower.indices[below] - self._size
        free_triangle(lower)
        if not (pivots / diagonal > _LEAST_PIVOT_RATIO).all():
            return None
        # `w` will hold Wᵀ, on its nonempty rows and the touched columns, unless it or the product
        # is too large to be dense.
        counts = np.diff(starts)
        nonempty, side = np.flatnonzero(counts), self._touched.size
        if max(nonempty.size, side) * side > _SMALL_ENTRIES:
            shape = self._size, self._coupling.shared.shape[1]
            return self._large_term(
                sparse.csr_array((values, self._touched[places], starts), shape), pivots
            )
        w = np.zeros((nonempty.size, side))
        w[np.repeat(np.arange(nonempty.size), counts[nonempty]), places] = values
        return np.asarray((w.T @ (w * pivots[nonempty, None]))[self._local_entries])

    @cached_property
    def _local_entries(self) -> tuple[Indices, ...]:
        """The keys' rows and columns in a matrix over only the shared columns that C touches."""
        ends = np.divmod(self._coupling.keys, max(1, self._coupling.shared.shape[1]))
        return tuple(np.searchsorted(self._touched, each) for each in ends)

    def solve(self, f: Vector, g: Vector) -> tuple[Vector, Vector]:
        """Solve −H x + Bᵀy = f and B x + D y = g. Several right-hand sides are given as rows."""
        both = np.concatenate([f.T, g.T])
        if self._size:
            # The rows below K have no part in K's solution, so pad with zeros and drop the extra.
            right = np.zeros((self._size + self._touched.size, *both.shape[1:]))
            right[: self._size] = both[self._order]
            both[self._order] = self._lu.solve(right)[: self._size]
        return both[: self._columns].T, both[self._columns :].T

    def _pivot_order(self, graph: Sparse, rows_first: bool, most: float) -> tuple[Indices, Cost]:
        """Return an order of K's pivots, and the cost of the factor in that order.

        The sparse rows go first if `rows_first`, and otherwise the sparse columns. No two of them
        are adjacent, so their fill is one product. The rest follow by minimum degree. The `graph`'s
        nodes are B's columns, the rows, and last the shared columns, which are not eliminated.
        """
        nodes, degrees = np.arange(graph.shape[0]), np.diff(graph.indptr)
        early = (
            (nodes < self._size)
            & ((nodes >= self._columns) == rows_first)
            & (degrees <= _LARGEST_EARLY_DEGREE)
        )
        first, rest = nodes[early], nodes[~early]
        links = graph[first][:, rest]
        with_fill = graph[rest][:, rest] + links.T @ links
        later, cost = order(with_fill, self._size - first.size, most)
        start = Cost.of_columns(degrees[first] + 1)
        total = Cost(start.entries + cost.entries, start.operations + cost.operations)
        return np.concatenate([first, rest[later]]), total

    def _large_term(self, w: Sparse, pivots: Vector) -> Vector:
        """Return W Λ Wᵀ in the order of the keys, given as `w` a Wᵀ too large to make dense.

        W's short columns go through one sparse product. Its long ones go through dense products,
        one clique at a time.
        """
        coupling, width = self._coupling, self._coupling.shared.shape[1]
        term, counts = np.zeros(coupling.keys.size), np.diff(w.indptr)
        short = np.flatnonzero((counts > 0) & (counts <= _LONGEST_SPARSE_COLUMN))
        short_rows = w[short]
        weighted = short_rows.copy()
        weighted.data *= np.repeat(pivots[short], counts[short])
        keys, values = _upper_entries(short_rows.T.tocsr() @ weighted)
        term[np.searchsorted(coupling.keys, keys)] = values
        long = np.flatnonzero(counts > _LONGEST_SPARSE_COLUMN)
        components = coupling.component_of[self._order[long]]
        for component in np.unique(components).tolist():
            start, end = coupling.cliques.indptr[component : component + 2]
            clique, chosen = coupling.cliques.indices[start:end], long[components == component]
            square = np.zeros((clique.size, clique.size))
            for slab in np.array_split(chosen, 1 + chosen.size * clique.size // _SLAB_ENTRIES):
                dense = w[slab][:, clique].toarray()
                square += dense.T @ (dense * pivots[slab, None])
            upper = ~np.tri(clique.size, k=-1, dtype=bool)
            if component not in self._clique_places:
                pairs = (clique[:, None].astype(np.int64) * width + clique)[upper]
                self._clique_places[component] = np.searchsorted(coupling.keys, pairs)
            term[self._clique_places[component]] += square[upper]
        return term


def _upper_entries(square: Sparse) -> tuple[Indices, Vector]:
    """Return the upper triangle's stored entries: their keys i × side + j in order, and values."""
    square.sort_indices()
    rows = np.repeat(np.arange(square.shape[0]), np.diff(square.indptr))
    kept = rows <= square.indices
    return (rows * square.shape[0] + square.indices)[kept], square.data[kept]
