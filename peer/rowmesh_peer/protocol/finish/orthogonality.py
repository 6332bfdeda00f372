"""Proving that ν is orthogonal to A's range: Aᵀν = 0, or Aᵀν ≤ 0 when x ≥ 0.

Such a ν with bᵀν > 0 is Farkas's proof that no x fits. As the part of a residual that no x can
remove, it also proves a least-squares fit. A small Aᵀν is not enough, since short rows and nearly
parallel columns give that too. So ν is refined in double-double arithmetic, and every column that
a factor cannot vouch for must cancel against its own terms, |A|ᵀ|ν|.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.certificate import Evaluation, relative_residual
from rowmesh_peer.numerics.gram import Factor
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.sums import Ending, Program, Sums
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import Status

# Gives a z with AᵀA z = v, on the columns in use.
Inverse = Callable[[Vector], Program[Vector]]

_PASSES = 12
# Below this fraction of ‖a_j‖‖ν‖, an entry of Aᵀν is zero in double-double arithmetic.
_EXACT = 1e-28
# A column cancels if Aᵀν is below this fraction of its terms.
_CANCELLED = 1e-12
# Columns that are dependent only to rounding are taken for dependent if the others are at most this
# ill-conditioned. Otherwise the singular values fade away, and there is no telling the rank.
_CLEAR_RANK = 1e7
# A factor with a larger condition number may be all rounding.
_TRUSTED = 1e14
# A contradiction must exceed this fraction of the terms of the rows that make it up.
_BEYOND_ROUNDING = 1e-12
# What a peer can show alone, without the others' terms, of a column that cancels to rounding only.
_CANCELLED_AT_ONE_PEER = 1e-6


@dataclass(frozen=True, eq=False)
class Direct:
    """An Inverse from a factor of some columns, which also knows their rank and condition."""

    factor: Factor
    columns: Indices

    def __call__(self, v: Vector) -> Program[Vector]:
        yield from ()
        z = np.zeros_like(v)
        z[self.columns] = self.factor.solve(v[self.columns])
        return z


@dataclass(frozen=True, eq=False)
class Independent:
    """An Inverse on columns that were found independent, but whose condition was not measured.

    It is taken for the worst that a factor can have, so ν must be orthogonal to many more digits.
    """

    solve: Inverse
    columns: NDArray[np.bool_]

    def __call__(self, v: Vector) -> Program[Vector]:
        return self.solve(v)


def null_level(sums: Sums) -> float:
    """The fraction of ‖a_j‖‖ν‖ that the rounding in A's own entries can leave in Aᵀν."""
    return 2 * EPSILON * math.sqrt(2 + min(sums.scales.rows, sums.job.columns))


def inconsistent(sums: Sums, evaluation: Evaluation | None) -> Ending:
    what = "non-negative x" if sums.job.nonnegative else "x"
    message = (
        f"No {what} satisfies all the equations; for noisy data use --sigma, "
        "--objective least-squares, or --objective lasso with --penalty."
    )
    if sums.job.sigma and evaluation is not None:
        message = (
            f"No {what} has a residual within --sigma {sums.job.sigma:.10g}: "
            f"the least possible is {evaluation.size:.10g}."
        )
    return Ending(Status.INCONSISTENT, message, evaluation)


def refute(sums: Sums, fitted: Evaluation, inverse: Inverse) -> Program[Ending | Evaluation]:
    """Try the residual of a best fit as Farkas's proof. Failing that, return the last try."""
    found = yield from _project(sums, fitted.x, inverse)
    # Equations that are met to the tolerance as a whole must miss it by their own terms.
    near = relative_residual(found, sums.scales) <= sums.job.tol
    margin = max(_BEYOND_ROUNDING, sums.job.tol * near)
    if (yield from verify(sums, found, inverse, margin)) is None:
        return found
    return inconsistent(sums, found)


def measure_gain(sums: Sums, evaluation: Evaluation, inverse: Inverse) -> Program[Evaluation]:
    """The evaluation with a bound on the part of r that some other x could still remove."""
    whole = replace(evaluation, gain=evaluation.residual)
    if isinstance(inverse, Direct):
        factor, noise = inverse.factor, evaluation.noise
        gain = norm(factor.coordinates(evaluation.gradient[inverse.columns]))
        gain += (noise * evaluation.residual + evaluation.resolution) * factor.condition
        gain += noise * sums.scales.extent(evaluation.x)
        if not _doubtful(sums, evaluation.gradient, inverse, gain).any():
            return sums.record(replace(evaluation, gain=min(gain, evaluation.residual)))
    if (trivial := sums.assess(whole)).by_rows or not trivial.error <= sums.job.tol:
        found = yield from _project(sums, evaluation.x, inverse)
        if (doubt := (yield from verify(sums, found, inverse, 0.0))) is not None:
            whole = replace(evaluation, gain=min(found.departure + doubt, evaluation.residual))
    return sums.record(whole)


def _levels(sums: Sums, found: Evaluation) -> Vector:
    """How far each entry of Aᵀν is from what it should be, as a fraction of ‖a_j‖‖ν‖."""
    g = np.where(sums.job.nonnegative & (found.x == 0), found.g, np.abs(found.g))
    return g / sums.scales.divisors / (found.size or 1.0)


def _project(sums: Sums, x: Vector, inverse: Inverse) -> Program[Evaluation]:
    return (yield from _remove_range(sums, x, inverse, inverse))[0]


def refine_exactly(sums: Sums, x: Vector, inverse: Inverse, step: Inverse) -> Program[Vector]:
    """The least-squares x to its last bit. Rounding it after each step would cost κ² of them."""
    return x + (yield from _remove_range(sums, x, inverse, step))[1]


def _remove_range(
    sums: Sums, x: Vector, inverse: Inverse, step: Inverse
) -> Program[tuple[Evaluation, Vector]]:
    """ν = b − A (x + d) and d, such that ν has no part in the range of the columns in use."""
    found = yield from sums.probe(x, with_residual=True, precise=True)
    before, first, change = math.inf, found.size, np.zeros_like(x)
    for _ in range(_PASSES):
        if isinstance(inverse, Direct):
            left, enough = norm(inverse.factor.coordinates(found.g[inverse.columns])), _EXACT
        else:
            left = float(_levels(sums, found).max()) * found.size
            enough = _EXACT if sums.job.private or isinstance(inverse, Independent) else EPSILON
        left += found.resolution  # which shrinks, once ν's size is known
        if not enough / 10 * found.size < left < before / 4 or found.size < _EXACT * first:
            break
        u, before = (yield from step(found.g)), left
        found, change = (yield from sums.probe(x, base=found.tag, u=-u, precise=True)), change + u
    return found, change


def _doubtful(sums: Sums, g: Vector, inverse: Inverse, margin: float) -> np.ndarray:
    """The columns that are not empty, not known to be independent, and not safely below 0."""
    doubtful = sums.scales.columns > 0
    if sums.job.nonnegative:
        doubtful &= ~(g < -margin * sums.scales.columns)
    if isinstance(inverse, Direct) and inverse.factor.condition < _TRUSTED:
        doubtful[inverse.columns[inverse.factor.basis]] = False
    return doubtful & ~inverse.columns if isinstance(inverse, Independent) else doubtful


def verify(sums: Sums, found: Evaluation, inverse: Inverse, margin: float) -> Program[float | None]:
    """How far ν may be from an orthogonal vector, or None if that cannot be shown to be little.

    With a `margin`, bᵀν − σ‖ν‖ must also exceed that fraction of its terms, |ν|ᵀ(|b| + |A||x|).
    """
    scales, levels = sums.scales, _levels(sums, found)
    level = max(float(levels.max()), 0.0) + found.resolution / (found.size or 1.0)
    condition = _TRUSTED if isinstance(inverse, Independent) else 1.0
    condition = inverse.factor.condition if isinstance(inverse, Direct) else condition
    clear = level <= _EXACT or condition <= _CLEAR_RANK
    doubtful = _doubtful(sums, found.g, inverse, EPSILON * found.size).any()
    if not (found.size and level <= null_level(sums) and (clear or not doubtful)):
        return None
    distance = 0.0 if doubtful else level * condition * found.size
    excess = min(found.dual_objective, found.dual_objective - float(found.g @ found.x))
    excess -= distance * found.scaled_residual + sums.job.sigma * found.size
    spread = found.size * (scales.working_b + float(scales.columns @ np.abs(found.x)))
    if margin and not excess > 0:
        return None
    if not doubtful and (not margin or excess > margin * spread):
        return distance
    if sums.job.private:
        most = (
            excess / (margin * len(sums.job.peers)) if excess <= margin * spread and margin else 0.0
        )
        doubt = _question(sums, found, levels * doubtful, most, bool(doubtful))
        return None if (yield from sums.objects(doubt)) else distance
    for cut in (0.0, 100 * max(level, _EXACT), 1e4 * max(level, _EXACT)):
        (dual, dual_terms, specks), g, terms = yield from sums.terms(found.tag, cut * found.size)
        g = np.where(sums.job.nonnegative & (found.x == 0), g, np.abs(g))
        if not doubtful or (g <= _CANCELLED * terms).all():
            if not margin or min(dual, excess) > margin * (dual_terms + terms @ np.abs(found.x)):
                return distance + math.sqrt(specks)
            break
    return None


def _question(
    sums: Sums, found: Evaluation, levels: Vector, most: float, doubtful: bool
) -> q.Doubt:
    """Under masks no sum may give |A|ᵀ|ν|. Each peer says if its own terms are too faint."""
    inexact = np.where(levels > _EXACT, levels, 0.0)
    cut = 100 * max(float(inexact.max()), _EXACT) * found.size
    fraction = _CANCELLED_AT_ONE_PEER if inexact.any() else _CANCELLED
    floors = doubtful * cut / fraction * sums.scales.columns
    weights = _CANCELLED * inexact / sums.scales.divisors / (found.size * (inexact @ inexact) or 1)
    return q.Doubt(found.tag, cut, found.x, floors, weights, most)
