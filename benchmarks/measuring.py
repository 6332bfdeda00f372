"""Clocks, memory gauges and tables."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import psutil

import rowmesh

REPEATS = 3


def timed(action: Callable[[], object], repeats: int = REPEATS) -> float:
    """The median of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def peak_bytes(pid: int) -> int:
    """The most memory that a process has had resident. Linux only."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


class WarmPeers:
    """Peer processes that have each solved a small system."""

    def __init__(self, cluster: rowmesh.Cluster, peers: int) -> None:
        self.solve = cluster.solve
        for method in ("gossip", "private"):
            cluster.solve(np.eye(peers), np.ones(peers), method=method)
        children = psutil.Process().children()
        self._idle = {child.pid: child.memory_info().rss for child in children}

    def peak(self) -> int:
        return max(map(peak_bytes, self._idle))

    def peak_above_idle(self) -> int:
        return max(peak_bytes(pid) - idle for pid, idle in self._idle.items())


@contextlib.contextmanager
def warm_peers(peers: int = 4, topology: str = "ring") -> Iterator[WarmPeers]:
    with rowmesh.local_cluster(peers, topology=topology) as cluster:
        yield WarmPeers(cluster, peers)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _digits(value: float, count: int) -> str:
    return np.format_float_positional(value, count, fractional=False, trim="-")


def against(
    what: str, rival: str, ours: float, theirs: float, unit: str, most: float | None
) -> None:
    """One line of the table of rivals."""
    ratio = ours / theirs
    verdict = "none" if most is None else f"{most:.2g}, {'met' if ratio <= most else 'MISSED'}"
    ours_shown, theirs_shown = (f"{_digits(figure, 3)} {unit}" for figure in (ours, theirs))
    row(what, ours_shown, rival, theirs_shown, _digits(ratio, 2), verdict)
