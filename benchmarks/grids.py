"""Large sparse systems, split by their graph, beside HiGHS and SuperLU."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import psutil

from benchmarks import solvers, systems
from benchmarks.measuring import Run, against, compare, measure, peak_bytes, without_corpus
from benchmarks.systems import check_value
from rowmesh_peer.arrays import Matrix, Vector

# The most that each may take: times its rival's time, and sums.
TARGETS = {
    "flow_9241_pegase": (1, 80),
    "flow_30000_goc": (1, 80),
    "angles_9241_pegase": (None, 20),
    "state_9241_pegase": (3, 20),
    "state_30000_goc": (3, 20),
    "lp_80bau3b": (None, None),
    "lp_d2q06c": (None, None),
}


def _ours(a: Matrix, b: Vector, objective: str, optimum: float | None = None) -> Run:
    small = systems.grid_flow(2_000)  # loads the libraries for sparse systems
    run = measure(a, b, warm_up=small, objective=objective, partition="graph", timeout=180)
    if run.solved:
        if objective == "l1":
            systems.check_dual(a, b, run.result)
        check_value("rowmesh", a, b, run.result.x, objective, optimum)
    return run


def grids() -> None:
    if without_corpus("Public grids and plans"):
        return
    for name, (most, most_sums) in TARGETS.items():
        a, b, objective, optimum = systems.large(name)
        if objective == "l1":
            rival, (theirs, _) = "HiGHS", solvers.highs(a, b, optimum)
        else:
            rival, (theirs, x) = "SuperLU", solvers.superlu(a, b)
            check_value(rival, a, b, x, objective, optimum)
        compare(name, _ours(a, b, objective, optimum), rival, theirs, most, most_sums)
    a, b = systems.public("grid_pegase1354")
    theirs, optimum = solvers.highs(a, b)
    compare("grid_pegase1354", _ours(a, b, "l1", optimum), "HiGHS", theirs, 10)


def _superlu_alone(side: int) -> tuple[float, int]:
    """For a new process: SuperLU's time, and its peak memory above idle."""
    idle = psutil.Process().memory_info().rss
    a, b = systems.poisson(side)
    seconds, x = solvers.superlu(a, b)
    check_value("SuperLU", a, b, x, "any", None)
    return seconds, peak_bytes(os.getpid()) - idle


def scale() -> None:
    a, b = systems.grid_flow(30_000)
    theirs, optimum = solvers.highs(a, b)
    compare("Generated, 30,000 buses", small := _ours(a, b, "l1", optimum), "HiGHS", theirs)
    large = _ours(*systems.grid_flow(300_000), "l1")
    compare("Generated, 300,000 buses", large, "30,000 buses", small.seconds, 15)

    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        theirs, memory = process.submit(_superlu_alone, 500).result()
    poisson = _ours(*systems.poisson(500), "any")
    compare("Poisson, 250,000 unknowns", poisson, "SuperLU", theirs)

    peaks = [max(run.peaks) / 1e6 for run in (large, small)]
    against("A peer's peak above idle, 300,000 buses", "30,000 buses", *peaks, "MB", 15)
    peaks = [sum(poisson.peaks) / 1e6, memory / 1e6]
    against("The four peers' peaks above idle, Poisson", "SuperLU", *peaks, "MB", None)
