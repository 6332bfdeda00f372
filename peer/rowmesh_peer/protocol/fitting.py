"""Fitting b: the first half of the l1 finish, and the proof that no x fits."""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.certificate import NULL_LEVEL, Reading, refutes, relative_residual
from rowmesh_peer.numerics.pivoting import nonnegative_fit
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.messages import Status
from rowmesh_peer.protocol.sums import Ending, Program, Stuck, Sums
from rowmesh_peer.protocol.working_set import WorkingSet

# Passes of iterative refinement. Each gains many digits unless the system is beyond help.
REFINEMENTS = 8
# A residual below this that more columns do not halve is noise in b, not a missing column.
_NOISE = 1e-11

ILL_CONDITIONED = "the system is too ill-conditioned to prove an answer to this tolerance"

# Gives a z with AᵀA z = v, on the columns in use.
Inverse = Callable[[Vector], Program[Vector]]


def rounding(sums: Sums, x: Vector, norms: Vector) -> float:
    """The size of the working residual that rounding alone leaves."""
    return 16 * EPSILON * (sums.scales.working_b + norm(norms * x))


def inconsistent(sums: Sums, reading: Reading | None) -> Ending:
    what = "non-negative x" if sums.job.nonnegative else "x"
    return Ending(
        Status.INCONSISTENT,
        f"No {what} satisfies all the equations; for noisy data use "
        "--objective least-squares, or --objective lasso with --penalty.",
        reading,
    )


def refute(sums: Sums, fitted: Reading, inverse: Inverse) -> Program[Ending | Reading]:
    """Try the residual of a best fit as Farkas's proof. Failing that, return its last reading."""
    norms = yield from sums.column_norms()
    reading = yield from sums.probe(fitted.x, with_residual=True)
    for _ in range(REFINEMENTS):
        if refutes(reading, sums.scales, norms, nonnegative=sums.job.nonnegative):
            yield from sums.confirm_contradiction(reading)
            return inconsistent(sums, reading)
        u = -(yield from inverse(reading.g))
        reading = yield from sums.probe(fitted.x, base=reading.tag, u=u)
    return reading


def fit(
    sums: Sums, work: WorkingSet, reading: Reading, *, careful: bool
) -> Program[Ending | Reading]:
    """Add the columns that best explain the residual, until b is met or proved out of reach."""
    norms = yield from sums.column_norms()
    before = np.inf
    while True:
        reading, free = yield from _fit_within(sums, work, reading, norms)
        floor = rounding(sums, reading.x, norms)
        residual = relative_residual(reading, sums.scales)
        settled = residual <= min(_NOISE, sums.job.tol / 10) and reading.misfit > before / 2
        if reading.misfit <= floor or (settled and not careful and not reading.unmet):
            work.prune(reading.x, floor / work.columns.size)
            return reading
        new = _explaining(sums, work, free, reading.gradient, norms, floor)
        if not new.size:
            if residual <= sums.job.tol and not reading.unmet:
                return reading
            tried = yield from refute(sums, reading, _inverse_on(work, free))
            if isinstance(tried, Ending):
                return tried
            new = _explaining(sums, work, free, tried.g, norms, NULL_LEVEL * tried.size)
        if not new.size:
            raise Stuck(ILL_CONDITIONED)
        if reading.misfit < before / 2 and not careful:  # only while it gains, or it might cycle
            work.sift(reading.x, reading.misfit)
        before = reading.misfit
        yield from work.grow(new)


def _fit_within(
    sums: Sums, work: WorkingSet, reading: Reading, norms: Vector
) -> Program[tuple[Reading, Indices]]:
    """Least squares on W, refined against the true residual; and the places in W free to move."""
    columns, nonnegative = work.columns, sums.job.nonnegative
    x, free, before = reading.x[columns], np.arange(columns.size), np.inf
    for _ in range(REFINEMENTS):
        if nonnegative:
            x = nonnegative_fit(work.gram, x, reading.gradient[columns], sums.poll)
            free = np.flatnonzero(x)
        else:
            x = x + work.gram.factor().solve(reading.gradient[columns])
        reading = yield from sums.probe(work.spread(x))
        left = norm(work.gram.factor(free).coordinates(reading.gradient[columns[free]]))
        if (
            left <= max(1e-3 * reading.misfit, rounding(sums, reading.x, norms) / 2)
            or left > before
        ):
            break
        before = left / 2
    return reading, free


def _inverse_on(work: WorkingSet, places: Indices) -> Inverse:
    def inverse(v: Vector) -> Program[Vector]:
        yield from ()
        z, columns = np.zeros_like(v), work.columns[places]
        z[columns] = work.gram.factor(places).solve(v[columns])
        return z

    return inverse


def _explaining(
    sums: Sums, work: WorkingSet, free: Indices, gradient: Vector, norms: Vector, floor: float
) -> Indices:
    """Columns outside W that lean on the residual by more than the fit's own error."""
    leaning = gradient / np.where(norms > 0, norms, 1.0)
    error = np.abs(leaning[work.columns[free]]).max(initial=0.0)
    return work.best(leaning if sums.job.nonnegative else np.abs(leaning), max(floor, 2 * error))
