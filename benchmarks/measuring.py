"""Clocks, memory gauges and tables."""

import functools
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from scipy.sparse.linalg import LinearOperator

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


def peer_processes() -> list[psutil.Process]:
    return [each for each in psutil.Process().children() if _PEER in each.cmdline()]


@dataclass(frozen=True)
class Run:
    results: list[rowmesh.Result]  # one for each repeat
    seconds: float  # the median time of a solve
    peaks: list[int]  # each peer's peak memory above idle, in bytes

    @property
    def result(self) -> rowmesh.Result:
        """The worst result: one that is not solved, or else the one that took the most sums."""
        return max(self.results, key=lambda result: (result.status != "solved", result.sums))

    @property
    def solved(self) -> bool:
        return self.result.status == "solved"


def measure(
    a: "Matrix | None" = None,
    b: Vector | None = None,
    repeats: int = REPEATS,
    *,
    owners: list[tuple[LinearOperator, Vector]] | None = None,
    peers: int = 4,
    topology: str = "ring",
    warm_up: "tuple[Matrix | LinearOperator, Vector] | None" = None,
    **options: object,
) -> Run:
    """Solve a system several times on new peer processes, and measure their time and memory.

    The system is A and b, or each owner's part of them.

    The kernel keeps one peak for the life of a process, so no two measurements share their peers.
    These first solve small systems, and `warm_up` if it is given, to load the libraries that the
    job needs. What they hold after that counts as idle.
    """
    with rowmesh.local_cluster(peers, topology=topology) as cluster:
        for method in ("gossip", "private"):
            cluster.solve(np.eye(peers), np.ones(peers), method=method)
        if warm_up is not None:
            cluster.solve(*warm_up, **options)
        idle = {child.pid: child.memory_info().rss for child in peer_processes()}
        results = []
        seconds = timed(
            lambda: results.append(cluster.solve(a, b, owners=owners, **options)), repeats
        )
        return Run(results, seconds, [peak_bytes(pid) - held for pid, held in idle.items()])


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
