"""rowmesh beside solvers that hold all the data, and beside the best distributed one."""

import os
import subprocess
import sys
from pathlib import Path

import celer
import numpy as np

import rowmesh
from benchmarks import solvers, systems
from benchmarks.measuring import Run, against, compare, measure, timed, without_corpus
from benchmarks.systems import Planted, WrongAnswer
from rowmesh_peer.arrays import Vector

# Steps to 1e-4 with the best of seven ρ, as saved by Mota, Xavier, Aguiar and Püschel.
D_ADMM_STEPS = {
    "erdos-renyi": 748,
    "watts-strogatz": 522,
    "barabasi": 502,
    "geometric": 892,
    "lattice": 442,
}
_LASSO_PENALTY = 0.3
_EXAMPLE = [Path(__file__).parents[1] / "examples" / name for name in ("A.csv", "b.csv")]
# So short a job varies much from run to run.
_EXAMPLE_REPEATS = 21


def hops() -> None:
    if without_corpus("Hops for the lasso") or systems.CORPUS is None:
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


def _planted(system: Planted, **options: object) -> Run:
    run = measure(system.a, system.b, **options)
    system.accept(run.result)
    return run


def example() -> None:
    """The paper's system is so small that its time is the fixed cost of a job."""
    a, b = (np.loadtxt(path, delimiter=",") for path in _EXAMPLE)
    theirs, optimum = solvers.highs(a, b)
    run = measure(a, b, _EXAMPLE_REPEATS)
    systems.check_value("rowmesh", a, b, run.result.x, "l1", optimum)
    compare("The paper's example, 8 × 12", run, "HiGHS", theirs)


def small() -> None:
    system = systems.gaussian(500, 2000, 50)
    theirs, _ = solvers.highs(system.a, system.b, system.norm)
    compare("Dense 500 × 2000", _planted(system), "HiGHS", theirs, 0.1)


def large() -> None:
    system = systems.gaussian(2000, 8000, 200)
    rival = solvers.spgl1_time(system.a, system.b, system.norm)
    compare("Dense 2000 × 8000", _planted(system), *rival, 0.8)
    compare("Dense 2000 × 8000, private", _planted(system, method="private"), *rival, 1.5)


def sparse() -> None:
    system = systems.sparse(20_000, 100_000, 8, 1_000)
    rival = solvers.spgl1_time(system.a, system.b, system.norm)
    compare("Sparse 20,000 × 100,000", _planted(system), *rival, 20)


def lasso() -> None:
    """Noise of a hundredth of b, and a penalty of a twentieth of the least that makes x zero."""
    system = systems.gaussian(2000, 8000, 200)
    a, noise = system.a, np.random.default_rng(systems.SEED + 1).standard_normal(system.b.size)
    b = system.b + 0.01 * system.b.std() * noise
    penalty = 0.05 * np.abs(a.T @ b).max()
    by_columns = np.asfortranarray(a)

    def gap(x: Vector) -> float:
        r = b - a @ x
        nu = r * min(1.0, penalty / np.abs(a.T @ r).max())
        return 1 - (b @ nu - nu @ nu / 2) / (r @ r / 2 + penalty * np.abs(x).sum())

    def run(tolerance: float) -> Vector:
        model = celer.Lasso(penalty / b.size, tol=tolerance, fit_intercept=False)
        return model.fit(by_columns, b).coef_

    theirs = solvers.loosest_seconds("celer", run, gap)
    ours = measure(a, b, objective="lasso", penalty=penalty)
    if not gap(ours.result.x) <= systems.ACCURACY:
        raise WrongAnswer(f"the lasso has a gap of {gap(ours.result.x):.1e}")
    compare("Lasso, dense 2000 × 8000", ours, "celer", theirs, 2)


def cold() -> None:
    command = [sys.executable, "-m", "rowmesh", "solve", *_EXAMPLE]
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


def public() -> None:
    if without_corpus("Public systems"):
        return
    for name in ("lp_afiro", "lp_25fv47", "singlepixel_mug32"):
        a, b = systems.public(name)
        theirs, optimum = solvers.highs(a, b)
        run = measure(a, b)
        systems.check_value("rowmesh", a, b, run.result.x, "l1", optimum)
        compare(name, run, "HiGHS", theirs)
