"""Undirected graphs on the nodes 0 … n − 1."""

from collections.abc import Iterable, Sequence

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


def distances(graph: Graph, start: int) -> dict[int, int]:
    """The number of hops from `start` to each node that it can reach, nearest first."""
    hops = {start: 0}
    queue = [start]
    for node in queue:
        if len(hops) == len(graph):
            break
        for neighbor in graph[node]:
            if neighbor not in hops:
                hops[neighbor] = hops[node] + 1
                queue.append(neighbor)
    return hops


def parts(graph: Graph) -> list[list[int]]:
    """The connected components, in the order of their lowest nodes."""
    found: list[list[int]] = []
    seen: set[int] = set()
    for node in range(len(graph)):
        if node not in seen:
            found.append(sorted(distances(graph, node)))
            seen.update(found[-1])
    return found


def describe_parts(components: Sequence[Sequence[int]], labels: Sequence[str]) -> str:
    """Components as a message shows them: `2 parts: {a, b} and {c}`."""

    def first_few(words: Sequence[str]) -> list[str]:
        return list(words) if len(words) <= 8 else [*words[:6], f"{len(words) - 6} more"]

    sets = ["{" + ", ".join(first_few([labels[i] for i in part])) + "}" for part in components]
    *others, last = first_few(sets)
    return f"{len(components)} parts: {', '.join(others)} and {last}"


def centre(graph: Graph) -> int:
    """The node of a connected graph whose farthest node is nearest; the lowest on ties."""
    # Sets of nodes are the bits of an integer, so a search costs n steps however dense the graph.
    adjacent = [sum(1 << neighbor for neighbor in neighbors) for neighbors in graph]
    everyone = (1 << len(graph)) - 1
    best, radius = 0, len(graph)
    for start in range(len(graph)):
        reached = frontier = 1 << start
        depth = 0
        while reached != everyone and depth + 1 < radius:
            before = reached
            while frontier:
                node = frontier.bit_length() - 1
                frontier ^= 1 << node
                reached |= adjacent[node]
            frontier = reached ^ before
            depth += 1
        if reached == everyone:
            best, radius = start, depth
    return best
