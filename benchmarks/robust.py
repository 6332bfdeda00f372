"""Losses on single rows and bounds on x, beside HiGHS and Clarabel."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import splu

from benchmarks import solvers, systems
from benchmarks.measuring import Run, compare, measure, timed, without_corpus
from benchmarks.systems import ACCURACY, SEED, WrongAnswer
from rowmesh_peer.arrays import Matrix, Vector

THRESHOLD = 1.345
_LONGEST_SECONDS = 300.0
_FEWEST_BINDING = 100


def metered(name: str) -> tuple[Matrix, Vector, Vector]:
    """A state system with new readings and their weights 1/σ.

    σ is 0.002, 0.01 or 0.05, and one reading in a thousand is out by 20 to 100 times that.
    """
    a, b, _, _ = systems.large(name)
    random = np.random.default_rng(SEED)
    angles = splu(sparse.csc_array(a.T @ a)).solve(a.T @ b)
    sigmas, errors = random.choice([0.002, 0.01, 0.05], b.size), random.standard_normal(b.size)
    bad = random.choice(b.size, b.size // 1000, replace=False)
    errors[bad] = np.sign(errors[bad]) * random.uniform(20, 100, bad.size)
    return a, a @ angles + sigmas * errors, 1 / sigmas


def limited(name: str) -> tuple[Matrix, Vector, Vector]:
    """A flow system, and limits that the flow of least l2 norm meets with a tenth to spare.

    No limit is below the flow that a tenth of the lines then exceed.
    """
    a, b, _, _ = systems.large(name)
    spread = np.abs(a[1:].T @ splu(sparse.csc_array(a[1:] @ a[1:].T)).solve(b[1:]))
    return a, b, np.maximum(1.1 * spread, np.quantile(spread, 0.9))


def _quickest(programs: list[dict[str, Any]]) -> tuple[float, float]:
    """HiGHS's best time over these forms of a problem and its two methods, and |the optimum|."""
    best, values = (math.inf, math.nan), []

    def run(program: dict[str, Any], method: str) -> None:
        limit = {"time_limit": min(best[0], _LONGEST_SECONDS)}
        if not (found := linprog(**program, method=method, options=limit)).success:
            raise TimeoutError
        values.append(abs(found.fun))

    for program in programs:
        for method in ("highs-ipm", "highs-ds"):
            with contextlib.suppress(TimeoutError):
                best = min(best, (timed(partial(run, program, method)), values[-1]))
    if not values:
        raise WrongAnswer(f"HiGHS found no solution within {_LONGEST_SECONDS:g} s")
    return best


def highs_absolute(a: Matrix, b: Vector, w: Vector) -> tuple[float, float]:
    a, one = sparse.csc_array(a), sparse.eye_array(b.size)
    width = a.shape[1]
    dual = {"c": -b, "A_eq": a.T, "b_eq": np.zeros(width), "bounds": np.column_stack([-w, w])}
    primal = {
        "c": np.concatenate([np.zeros(width), w, w]),
        "A_eq": sparse.hstack([a, one, -one], "csc"),
        "b_eq": b,
        "bounds": [(None, None)] * width + [(0, None)] * (2 * b.size),
    }
    return _quickest([dual, primal])


def highs_flow(a: Matrix, b: Vector, limits: Vector) -> tuple[float, float]:
    both, upper = sparse.hstack([a, -a], "csc"), np.tile(limits, 2)
    ones = np.ones(upper.size)
    primal = {"c": ones, "A_eq": both, "b_eq": b, "bounds": np.column_stack([0 * upper, upper])}
    dual = {
        "c": np.append(-b, upper),
        "A_ub": sparse.hstack([both.T, -sparse.eye_array(upper.size)], "csc"),
        "b_ub": ones,
        "bounds": [(None, None)] * b.size + [(0, None)] * upper.size,
    }
    return _quickest([primal, dual])


def huber_loss(r: Vector) -> float:
    return float(
        np.where(np.abs(r) < THRESHOLD, r * r / 2, THRESHOLD * (abs(r) - THRESHOLD / 2)).sum()
    )


def clarabel_huber(a: Matrix, b: Vector, optimum: float) -> float:
    """Its time on the dual problem, whose multipliers are x, at the loosest tolerance that does."""
    count, width = a.shape
    one = sparse.eye_array(count)
    rows = sparse.csc_matrix(sparse.vstack([a.T, one, -one]))
    right = np.append(np.zeros(width), np.full(2 * count, THRESHOLD))
    cones = [clarabel.ZeroConeT(width), clarabel.NonnegativeConeT(2 * count)]

    def run(tolerance: float) -> Vector:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        solver = clarabel.DefaultSolver(sparse.csc_matrix(one), -b, rows, right, cones, settings)
        return np.array(solver.solve().z[:width])

    return solvers.loosest_seconds("Clarabel", run, lambda x: huber_loss(b - a @ x) / optimum - 1)


def _ours(
    a: Matrix, b: Vector, value: Callable[[Vector], float], **options: Any
) -> tuple[Run, float]:
    """The run, and its x's value as computed here. The first solve also loads the libraries."""
    run = measure(a, b, warm_up=(a, b), partition="graph", timeout=180, **options)
    found = value(run.result.x)
    if run.solved and not math.isclose(found, run.result.objective_value, rel_tol=ACCURACY):
        raise WrongAnswer(f"rowmesh gave the value {run.result.objective_value}, not {found}")
    return run, found


def _agree(ours: float, theirs: float) -> None:
    if not math.isclose(ours, theirs, rel_tol=solvers.HIGHS_TOLERANCE):
        raise WrongAnswer(f"rowmesh has the value {ours}, and HiGHS {theirs}")


def _least_absolute(what: str, a: Matrix, b: Vector, w: Vector, *targets: Any) -> None:
    run, value = _ours(
        a, b, lambda x: w @ abs(b - a @ x), objective="least-absolute", row_weights=w
    )
    theirs, optimum = highs_absolute(a, b, w)
    _agree(value, optimum)
    compare(f"least-absolute, {what}", run, "HiGHS", theirs, *targets)


def _huber(name: str, a: Matrix, b: Vector, w: Vector) -> None:
    options = {"objective": "huber", "threshold": THRESHOLD, "row_weights": w}
    run, value = _ours(a, b, lambda x: huber_loss(w * (b - a @ x)), **options)
    theirs = clarabel_huber(sparse.diags_array(w) @ a, w * b, value)
    compare(f"huber, {name}", run, "Clarabel", theirs, 1)


def robust() -> None:
    random = np.random.default_rng(SEED)
    a = random.standard_normal((200_000, 50))
    b = a @ random.standard_normal(50) + random.standard_t(2, len(a))
    _least_absolute("dense 200,000 × 50", a, b, np.ones(len(a)), 0.5)
    if without_corpus("Bad meters and limits on lines"):
        return
    for name in ("state_9241_pegase", "state_30000_goc"):
        _least_absolute(name, *metered(name), 2, 100)
        _huber(name, *metered(name))
    for name in ("flow_9241_pegase", "flow_30000_goc"):
        a, b, limits = limited(name)
        run, value = _ours(a, b, lambda x: float(np.abs(x).sum()), lower=-limits, upper=limits)
        theirs, optimum = highs_flow(a, b, limits)
        _agree(value, optimum)
        systems.check_value("rowmesh", a, b, run.result.x, "l1", None)
        if (binding := np.count_nonzero(np.abs(run.result.x) == limits)) < _FEWEST_BINDING:
            raise WrongAnswer(f"only {binding} of the limits bind")
        compare(f"{name}, {binding:,} limits bind", run, "HiGHS", theirs, 1.5)
