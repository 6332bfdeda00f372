"""Clocks, memory gauges and tables."""

import contextlib
import functools
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import rowmesh
from benchmarks.systems import CORPUS
from rowmesh_peer.arrays import Matrix, Vector

REPEATS = 3
# A run that takes longer than this varies little, and is not repeated.
_LONG_SECONDS = 8.0
_PEER = "rowmesh.backends.child.peer"


def timed(action: Callable[[], object], repeats: int = REPEATS) -> float:
    """The median of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
        if times[0] > _LONG_SECONDS:
            break
    return statistics.median(times)


def peak_bytes(pid: int) -> int:
    """The most memory that a process has had resident. Linux only."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


@dataclass(frozen=True)
class Run:
    result: rowmesh.Result
    seconds: float
    peaks: list[int]  # each peer's peak memory above idle, in bytes

    @property
    def solved(self) -> bool:
        return self.result.status == "solved"


class WarmPeers:
    """Peer processes that have each solved a small system."""

    def __init__(self, cluster: rowmesh.Cluster, peers: int) -> None:
        self.solve = cluster.solve
        for method in ("gossip", "private"):
            cluster.solve(np.eye(peers), np.ones(peers), method=method)
        self.mark_idle()

    def mark_idle(self) -> None:
        """Count memory from here, as after a job that has loaded more libraries."""
        children = [each for each in psutil.Process().children() if _PEER in each.cmdline()]
        self._idle = {child.pid: child.memory_info().rss for child in children}

    def measure(self, a: Matrix, b: Vector, repeats: int = REPEATS, **options: object) -> Run:
        """The median time of a solve, with the result that took the most sums."""
        results = []
        seconds = timed(lambda: results.append(self.solve(a, b, **options)), repeats)
        worst = max(results, key=lambda result: (result.status != "solved", result.sums))
        return Run(worst, seconds, self._peaks())

    def peak_above_idle(self) -> int:
        return max(self._peaks())

    def _peaks(self) -> list[int]:
        return [peak_bytes(pid) - idle for pid, idle in self._idle.items()]


@contextlib.contextmanager
def warm_peers(peers: int = 4, topology: str = "ring") -> Iterator[WarmPeers]:
    with rowmesh.local_cluster(peers, topology=topology) as cluster:
        yield WarmPeers(cluster, peers)


@functools.lru_cache(maxsize=1)
def heading(*cells: str) -> None:
    """Begin a table, unless it is the one that is being printed."""
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def digits(value: float, count: int) -> str:
    return np.format_float_positional(value, count, fractional=False, trim="-")


def _met(condition: bool) -> str:
    return "met" if condition else "MISSED"


def without_corpus(what: str) -> bool:
    if CORPUS is None:
        print(f"{what}: skipped, since ROWMESH_CORPUS is unset", file=sys.stderr)
    return CORPUS is None


def compare(
    what: str,
    run: Run,
    rival: str,
    theirs: float,
    most: float | None = None,
    most_sums: int | None = None,
) -> None:
    """One line of the table of large systems. Every one of them must at least be solved."""
    result, ratio = run.result, run.seconds / theirs
    targets = [f"×{most:g}, {_met(ratio <= most)}"] if most else []
    targets += [f"{most_sums} sums, {_met(result.sums <= most_sums)}"] if most_sums else []
    costs = "Sums", "Bytes", "Peers' peaks above idle"
    heading("System", "rowmesh", "Rival", "Its time", "Ratio", *costs, "Target")
    row(
        what,
        f"{digits(run.seconds, 3)} s",
        rival,
        f"{digits(theirs, 3)} s",
        digits(ratio, 2),
        str(result.sums),
        f"{digits(result.bytes / 1e6, 2)} MB",
        ", ".join(f"{peak / 1e6:.0f}" for peak in run.peaks) + " MB",
        ("; ".join(targets) or "solved, met") if run.solved else f"MISSED: {result.status}",
    )


def against(
    what: str, rival: str, ours: float, theirs: float, unit: str, most: float | None
) -> None:
    """One line of the table of rivals."""
    ratio = ours / theirs
    verdict = "none" if most is None else f"{most:.2g}, {_met(ratio <= most)}"
    heading("Measure", "rowmesh", "Rival", "Its figure", "Ratio", "Target")
    ours_shown, theirs_shown = (f"{digits(figure, 3)} {unit}" for figure in (ours, theirs))
    row(what, ours_shown, rival, theirs_shown, digits(ratio, 2), verdict)
