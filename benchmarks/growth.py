"""How time, hops, bytes and memory grow with the rows, the columns and the peers."""

import statistics
import tracemalloc
from dataclasses import astuple, dataclass

import rowmesh
from benchmarks import systems
from benchmarks.measuring import heading, measure, row, timed


@dataclass(frozen=True)
class Cost:
    seconds: float
    hops: float
    traffic: float
    memory: float


def _on_processes(rows: int, columns: int, peers: int) -> Cost:
    system = systems.gaussian(rows, columns, 15)
    run = measure(system.a, system.b, peers=peers, topology="grid")
    results = [system.accept(result) for result in run.results]
    figures = [(result.seconds, result.hops, result.bytes) for result in results]
    return Cost(*map(statistics.median, zip(*figures, strict=True)), max(run.peaks))


def _in_memory(rows: int, columns: int, peers: int) -> Cost:
    system = systems.gaussian(rows, columns, 15)

    def solve() -> rowmesh.Result:
        options = {"peers": peers, "topology": "grid", "transport": "memory"}
        return system.accept(rowmesh.solve(system.a, system.b, **options))

    seconds = timed(solve, 1)
    tracemalloc.start()
    result = solve()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return Cost(seconds, result.hops, result.bytes, peak)


def _show(what: str, cost: Cost, base: Cost | None = None, needs: str = "") -> None:
    cells = [
        f"{cost.seconds:.2f} s",
        f"{cost.hops:.0f}",
        f"{cost.traffic / 1e6:.1f} MB",
        f"{cost.memory / 1e6:.0f} MB",
    ]
    if base is not None:
        ratios = [new / old for new, old in zip(astuple(cost), astuple(base), strict=True)]
        cells = [f"{cell} (×{ratio:.1f})" for cell, ratio in zip(cells, ratios, strict=True)]
    row(what, *cells, needs)


def growth() -> None:
    heading("Job (15 nonzeros, grid)", "Time", "Hops", "Bytes", "Memory", "What the job needs")
    base = _on_processes(300, 6_000, 3)
    _show("300 × 6,000, 3 processes", base)
    _show("3,000 rows", _on_processes(3_000, 6_000, 3), base, "data ×10")
    _show("60,000 columns", _on_processes(300, 60_000, 3), base, "data and vectors ×10")
    _show("32 processes", _on_processes(300, 6_000, 32), base, "edges ×26, radius ×6")
    base = _in_memory(500, 2_000, 50)
    _show("500 × 2,000, 50 peers in memory", base)
    _show("500 peers in memory", _in_memory(500, 2_000, 500), base, "edges ×11, radius ×3")
