"""rowmesh beside solvers that hold all the data, and beside the best distributed one."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.sparse
import spgl1
from scipy.optimize import linprog

import rowmesh
from benchmarks import systems
from benchmarks.measuring import WarmPeers, against, row, timed, warm_peers
from benchmarks.systems import Planted, WrongAnswer
from rowmesh_peer.arrays import Matrix, Vector

# Steps to 1e-4 with the best of seven ρ, as saved by Mota, Xavier, Aguiar and Püschel.
D_ADMM_STEPS = {
    "erdos-renyi": 748,
    "watts-strogatz": 522,
    "barabasi": 502,
    "geometric": 892,
    "lattice": 442,
}
_LASSO_PENALTY = 0.3


def _highs(a: Matrix, b: Vector) -> Vector:
    both = scipy.sparse.hstack([a, -a]) if scipy.sparse.issparse(a) else np.hstack([a, -a])
    parts = linprog(np.ones(both.shape[1]), A_eq=both, b_eq=b, method="highs").x.reshape(2, -1)
    return parts[0] - parts[1]


def _spgl1_seconds(system: Planted, repeats: int) -> float:
    def run() -> None:
        x, *_ = spgl1.spg_bp(system.a, system.b, opt_tol=1e-9, bp_tol=1e-9, iter_lim=100_000)
        system.check("SPGL1", x)

    return timed(run, repeats)


def _without_corpus(what: str) -> bool:
    if systems.CORPUS is None:
        row(what, "skipped: ROWMESH_CORPUS is unset", "", "", "", "")
    return systems.CORPUS is None


def hops() -> None:
    if _without_corpus("Hops for the lasso") or systems.CORPUS is None:
        return
    a, b = systems.public("mota_sparco902")
    for graph, steps in D_ADMM_STEPS.items():
        edges = systems.CORPUS / "networks" / f"{graph}.edges"
        result = rowmesh.solve(
            a, b, objective="lasso", penalty=_LASSO_PENALTY, topology=edges, transport="memory"
        )
        g = a.T @ (b - a @ result.x) / _LASSO_PENALTY
        miss = np.where(result.x, np.abs(g - np.sign(result.x)), np.abs(g) - 1).max()
        if result.status != "solved" or not miss <= 1e-9:
            raise WrongAnswer(
                f"the lasso on {graph} misses its optimality conditions by {miss:.1e}"
            )
        against(f"Lasso, 50 peers, {graph}", "D-ADMM", result.hops, steps, "hops", 1 / 3)


def small() -> None:
    system = systems.gaussian(500, 2000, 50)
    theirs = timed(lambda: system.check("HiGHS", _highs(system.a, system.b)), 1)
    with warm_peers() as peers:
        ours = timed(lambda: system.accept(peers.solve(system.a, system.b)))
    against("500 × 2000", "HiGHS", ours, theirs, "s", 0.1)


def large() -> None:
    system = systems.gaussian(2000, 8000, 200)
    theirs = _spgl1_seconds(system, 3)
    with warm_peers() as peers:
        ours = timed(lambda: system.accept(peers.solve(system.a, system.b)))
        memory = peers.peak_above_idle()
        private = timed(lambda: system.accept(peers.solve(system.a, system.b, method="private")))
    against("2000 × 8000", "SPGL1", ours, theirs, "s", 3)
    against("2000 × 8000, private", "SPGL1", private, theirs, "s", 1.5)
    against("A peer's peak above idle", "its rows", memory / 1e6, 2000 * 8000 * 8 / 4e6, "MB", 4)


def sparse() -> None:
    system = systems.sparse(20_000, 100_000, 8, 1_000)
    theirs = _spgl1_seconds(system, 1)
    with warm_peers() as peers:
        ours = timed(lambda: system.accept(peers.solve(system.a, system.b)), 1)
        memory = peers.peak()
    against("Sparse 20,000 × 100,000", "SPGL1", ours, theirs, "s", 20)
    against("A peer's peak for it", "the limit", memory / 1e9, 1, "GB", 1)


def cold() -> None:
    examples = Path(__file__).parents[1] / "examples"
    command = [sys.executable, "-m", "rowmesh", "solve", examples / "A.csv", examples / "b.csv"]
    # An installed package has its bytecode, as the rival's libraries do.
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}

    def solve() -> None:
        printed = subprocess.run(command, capture_output=True, text=True, env=env).stdout
        if "solved" not in printed or "2.026450931" not in printed:
            raise WrongAnswer(f"the example gave {printed!r}")

    def imports() -> None:
        words = [sys.executable, "-c", "import grpc, scipy.linalg"]
        for child in [subprocess.Popen(words, env=env) for _ in range(5)]:
            child.wait()

    solve()
    against("The example, from cold", "5 imports", timed(solve, 7), timed(imports, 7), "s", 1.5)


def _public_system(peers: WarmPeers, name: str) -> None:
    a, b = systems.public(name)
    optimum = np.abs(_highs(a, b)).sum()

    def solve() -> None:
        result = peers.solve(a, b)
        if result.status != "solved" or not np.isclose(result.objective_value, optimum, 1e-7, 0):
            raise WrongAnswer(f"{name} ended {result.status} with {result.objective_value}")

    against(name, "HiGHS", timed(solve), timed(lambda: _highs(a, b)), "s", None)


def public() -> None:
    if not _without_corpus("Public systems"):
        with warm_peers() as peers:
            for name in ("lp_afiro", "lp_25fv47", "grid_pegase1354", "singlepixel_mug32"):
                _public_system(peers, name)
