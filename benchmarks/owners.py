"""The daily work of owners: a new b for the same A, and unknowns that are kept local."""

import statistics
import time

import numpy as np
import psutil

import rowmesh
from benchmarks import systems
from benchmarks.measuring import REPEATS, against, peer_processes, without_corpus
from benchmarks.systems import SEED, WrongAnswer, check_value
from rowmesh.backends.simulation import Simulation
from rowmesh.job import topology
from rowmesh.job.options import Options
from rowmesh.job.owners import Columns
from rowmesh.job.partition import assign, divide
from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.files import System
from rowmesh_peer.protocol.model.permissions import Safeguards

_JOBS = 100


def _timed_solve(cluster: rowmesh.Cluster, *system: object, **options: object) -> tuple:
    began = time.perf_counter()
    result = cluster.solve(*system, **options)
    if result.status != "solved":
        raise WrongAnswer(result.message)
    return time.perf_counter() - began, result


def new_b() -> None:
    if without_corpus("A new b"):
        return
    random = np.random.default_rng(SEED)
    for name in ("angles_9241_pegase", "state_30000_goc"):
        a, b, objective, _ = systems.large(name)
        first, again, sums, held = [], [], [], []
        with rowmesh.local_cluster(4) as cluster:
            cluster.solve(*systems.grid_flow(2_000))  # loads the libraries for sparse systems
            for _ in range(REPEATS):
                first.append(_timed_solve(cluster, a, b, objective=objective, partition="graph")[0])
                new = b + random.normal(0, 0.01, b.size)
                seconds, result = _timed_solve(cluster, None, new, objective=objective)
                check_value("rowmesh", a, new, result.x, objective, None)
                again.append(seconds)
                sums.append(result.sums)
            for job in range(1, _JOBS + 1):
                _timed_solve(cluster, None, b + random.normal(0, 0.01, b.size), objective=objective)
                # A peer remembers its last eight results, so the first jobs do take more.
                if job in (20, _JOBS):
                    time.sleep(0.5)  # for the peers to give back what they have freed
                    processes = [psutil.Process(), *peer_processes()]
                    held.append(sum(each.memory_info().rss for each in processes) / 1e6)
        times = statistics.median(again), statistics.median(first)
        against(f"{name} with a new b", "Its first solve", *times, "s", 1 / 3)
        against(f"{name} with a new b", "The most allowed", max(sums), 6, "sums", 1)
        against(f"Memory after {_JOBS} such jobs", "After 20", held[1], held[0], "MB", 1.02)


def _keeping_local(a: Matrix, b: Vector) -> rowmesh.Result:
    """Simulate four regions that keep their own columns local. The result has the shared ones."""
    blocks = divide(System(a, b), 4, assign(System(a, b), 4, "graph"))
    touched = np.array([abs(block.a).sum(axis=0) > 0 for block in blocks])
    is_shared = touched.sum(axis=0) > 1
    shared = np.flatnonzero(is_shared)
    own = [
        System(block.a[:, np.append(shared, np.flatnonzero(mine & ~is_shared))], block.b)
        for block, mine in zip(blocks, touched, strict=True)
    ]
    columns = Columns(shared.size, None, shared.size, (b"",) * 4)
    job = Options.parse({}).job(
        "local", tuple("abcd"), topology.build("ring", 4), columns, own_rows=True
    )
    result = Simulation(job, own, safeguards=[Safeguards(keep_local=True)] * 4).run().result
    if result.status != "solved":
        raise WrongAnswer(result.message)
    return result


def keep_local() -> None:
    small, large = (_keeping_local(*systems.grid_flow(buses)) for buses in (30_000, 300_000))
    what = "--keep-local, 300,000 buses"
    against(f"{what}: shared", "30,000 buses", large.x.size, small.x.size, "columns", None)
    against(f"{what}: sums", "30,000 buses", large.sums, small.sums, "sums", None)
    against(f"{what}: sent", "30,000 buses", large.bytes / 1e6, small.bytes / 1e6, "MB", None)
    # Each region's equivalent at its borders is a dense matrix on its shared columns.
    each = [result.bytes / result.sums / result.x.size**2 for result in (large, small)]
    against(
        f"{what}: for each sum and pair of shared columns", "30,000 buses", *each, "bytes", None
    )
