"""The rivals, each stopped at the accuracy that rowmesh proves, and no later."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse
import spgl1
from scipy.optimize import linprog
from scipy.sparse.linalg import LinearOperator, splu
from threadpoolctl import threadpool_limits

from benchmarks.measuring import timed
from benchmarks.systems import ACCURACY, WrongAnswer
from rowmesh_peer.arrays import Matrix, Vector

HIGHS_TOLERANCE = 1e-7  # its default, for both kinds of feasibility
# SPGL1 has stalled once this many products with A have brought it no closer.
_SPGL1_PATIENCE = 2_000


class _Stop(Exception):
    pass


def spgl1_time(
    a: "Matrix | LinearOperator", b: Vector, optimum: float, noise: float = 0.0
) -> tuple[str, float]:
    """Its name for the table, and its time to the least ‖x‖₁ with ‖Ax − b‖ ≤ noise, to ACCURACY.

    SPGL1's own tolerances mix absolute and relative measures, so they are put out of reach. Its
    products with A are watched instead, and it is stopped at the first x that is good enough.
    That favours it, since it is told the optimum and need prove nothing. As in rowmesh's proof,
    the residual's excess is relative to the noise bound, or to ‖b‖ if there is none.

    If it never gets there, the time is that to its best x, and the name says how good that was.
    """
    scale = noise or np.linalg.norm(b)
    if isinstance(a, LinearOperator):
        adjoint = a.rmatvec
    else:
        transposed = a.T

        def adjoint(y: Vector) -> Vector:
            return (transposed @ y.conj()).conj()

    settings = {"opt_tol": 0.0, "bp_tol": 0.0, "ls_tol": 0.0, "iter_lim": 100_000}
    closest, seconds_to_closest = math.inf, math.nan

    def run() -> None:
        began, idle_products = time.perf_counter(), 0
        nonlocal closest
        closest = math.inf

        def times(x: Vector) -> Vector:
            nonlocal closest, seconds_to_closest, idle_products
            product = a @ x
            excess = (np.linalg.norm(product - b) - noise) / scale
            error = max(excess, np.abs(x).sum() / optimum - 1)
            idle_products += 1
            if error < closest:
                closest, seconds_to_closest, idle_products = error, time.perf_counter() - began, 0
            if error <= ACCURACY or idle_products > _SPGL1_PATIENCE:
                raise _Stop
            return product

        watched = LinearOperator(a.shape, times, adjoint, dtype=a.dtype)
        with contextlib.suppress(_Stop):
            spgl1.spgl1(watched, b, sigma=noise, iscomplex=np.iscomplexobj(a), **settings)

    # Unless A is dense, BLAS sees only vectors, and more threads would hinder it.
    with threadpool_limits(None if isinstance(a, np.ndarray) else 1):
        seconds = timed(run)
    if closest <= ACCURACY:
        return "SPGL1", seconds
    return f"SPGL1, which gets no closer than {closest:.1e}", seconds_to_closest


def loosest_seconds(
    who: str, run: Callable[[float], Vector], error: Callable[[Vector], float]
) -> float:
    """The time of `run(tolerance)` at the loosest power of ten whose answer is within ACCURACY."""
    for tolerance in np.logspace(-2, -15, 14):
        if error(run(tolerance)) <= ACCURACY:
            return timed(partial(run, tolerance))
    raise WrongAnswer(f"{who} does not come within {ACCURACY:g} at any tolerance")


@dataclass(frozen=True)
class HighsRuns:
    seconds: float  # of the quickest method
    norm: float  # the ‖x‖₁ that this method found
    all_norms: list[float]  # of every run that ended in time


def highs_runs(
    a: Matrix, b: Vector, methods: Sequence[str], limit: float, tolerance: float
) -> HighsRuns:
    """HiGHS on the least ‖x‖₁. Each method gets `limit` seconds, or the best time so far."""
    both = scipy.sparse.hstack([scipy.sparse.csc_array(a), -scipy.sparse.csc_array(a)], "csc")
    tolerances = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
    norms, best = [], (math.inf, math.nan)

    def run(method: str) -> None:
        options = {"time_limit": min(best[0], limit), **tolerances}
        found = linprog(np.ones(both.shape[1]), A_eq=both, b_eq=b, method=method, options=options)
        if not found.success:
            raise TimeoutError
        norms.append(found.fun)

    for method in methods:
        with contextlib.suppress(TimeoutError):
            best = min(best, (timed(partial(run, method)), norms[-1]))
    if best[0] == math.inf:
        raise WrongAnswer(f"HiGHS found no solution within {limit:g} s")
    return HighsRuns(*best, norms)


def highs(a: Matrix, b: Vector, optimum: float | None = None) -> tuple[float, float]:
    """The time of the quicker of its dual simplex and interior-point methods, and the least ‖x‖₁.

    Its tolerances stay at their default, which is looser than ours.
    """
    runs = highs_runs(a, b, ("highs-ipm", "highs-ds"), 600.0, HIGHS_TOLERANCE)
    if not np.allclose(runs.all_norms, optimum or runs.norm, 1e-7, 0):
        raise WrongAnswer(f"HiGHS found {runs.all_norms}, where the optimum is {optimum}")
    return runs.seconds, runs.norm


def superlu(a: Matrix, b: Vector) -> tuple[float, Vector]:
    """Its time and its x. A tall system is fitted through the augmented matrix [I A; Aᵀ 0].

    The square systems here are symmetric, and get the ordering that is made for those.
    """
    rows, columns = a.shape
    ordering = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    if rows > columns:
        ordering = {"permc_spec": "COLAMD"}
        a = scipy.sparse.block_array([[scipy.sparse.eye_array(rows), a], [a.T, None]])
        b = np.concatenate([b, np.zeros(columns)])
    a, x = scipy.sparse.csc_array(a), np.empty(columns)

    def run() -> None:
        x[:] = splu(a, **ordering).solve(b)[-columns:]

    return timed(run), x
