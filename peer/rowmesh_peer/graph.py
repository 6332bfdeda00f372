"""Undirected graphs on the nodes 0 … n − 1."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # a peer with dense rows never needs scipy.sparse, which is slow to import
    from scipy.sparse import csr_array

# For each node, its neighbours in increasing order.
Graph = tuple[tuple[int, ...], ...]


def from_edges(nodes: int, edges: Iterable[tuple[int, int]]) -> Graph:
    """The graph with these edges. Direction, repeats and loops are dropped."""
    neighbors: list[set[int]] = [set() for _ in range(nodes)]
    for a, b in edges:
        if a != b:
            neighbors[a].add(b)
            neighbors[b].add(a)
    return tuple(tuple(sorted(each)) for each in neighbors)


def among(graph: Graph, nodes: Sequence[int]) -> Graph:
    """The graph of the edges between some nodes, which are given in order and numbered anew."""
    place = {node: number for number, node in enumerate(nodes)}
    return tuple(tuple(place[j] for j in graph[node] if j in place) for node in nodes)


def adjacency(graph: Graph) -> "csr_array[np.float64]":
    """The graph as `scipy.sparse.csgraph` takes it."""
    from scipy.sparse import csr_array

    ends = np.fromiter(chain.from_iterable(graph), np.int32)
    starts = np.cumsum([0, *map(len, graph)], dtype=np.int32)
    return csr_array((np.ones(ends.size), ends, starts), shape=(len(graph), len(graph)))


def parts(graph: Graph) -> list[list[int]]:
    """The connected components, in the order of their lowest nodes."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(adjacency(graph), directed=False)
    return sorted(np.flatnonzero(labels == label).tolist() for label in range(count))


def describe_parts(components: Sequence[Sequence[int]], labels: Sequence[str]) -> str:
    """Components as a message shows them: `2 parts: {a, b} and {c}`."""

    def first_few(words: Sequence[str]) -> list[str]:
        return list(words) if len(words) <= 8 else [*words[:6], f"{len(words) - 6} more"]

    sets = ["{" + ", ".join(first_few([labels[i] for i in part])) + "}" for part in components]
    *others, last = first_few(sets)
    return f"{len(components)} parts: {', '.join(others)} and {last}"


def centre(graph: Graph) -> int:
    """The node of a connected graph whose farthest node is nearest; the lowest on ties."""
    if len(set(graph[0]) - {0}) == len(graph) - 1:
        return 0  # it is next to every other, which is known without importing SciPy
    from scipy.sparse.csgraph import shortest_path

    return int(shortest_path(adjacency(graph), unweighted=True).max(axis=1).argmin())
