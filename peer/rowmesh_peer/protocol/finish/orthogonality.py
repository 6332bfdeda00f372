"""Proving that ν is orthogonal to A's range: Aᵀν = 0, or points outwards where x is on a bound.

Such a ν with rᵀν > 0, for r = b − A x, is Farkas's proof that no x fits. As the part of r that
no x can remove, it also proves a least-squares fit. A small Aᵀν is not enough, since short rows and
nearly parallel columns give that too. So ν is refined in double-double arithmetic, and each column
needs one of two arguments:

- A factor *vouches* for the columns that it finds independent: its condition number turns their Aᵀν
  into a bound on the part of ν in their span.
- Any other column must *cancel*: its entry of Aᵀν must be a tiny fraction of its *terms*, the entry
  of |A|ᵀ|ν|. Then ν is orthogonal to a column whose entries differ only by that fraction.

In an evaluation, `g` is Aᵀν, `dual_objective` is bᵀν, and `nu_distance` is ‖r − ν‖. `resolution`
bounds the error that a fixed-point sum leaves in (Aᵀν)_j / ‖a_j‖, and `roundoff` is the relative
rounding in a total. `correlation` is Aᵀr, and `residual` and `scaled_residual` are ‖r‖ before and
after the peers scale their rows. The peers keep ν, under the evaluation's `tag`.

An `inverse` solves with AᵀA on the columns that x uses. One that is neither `Direct` nor
`Independent`, such as conjugate gradients, vouches for no column. Only a `Direct` one, and masks,
need all columns in one place. Otherwise this reads their totals, so it serves elimination too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import EPSILON, Indices, Vector
from rowmesh_peer.numerics.evaluation import CANCELLED, Evaluation
from rowmesh_peer.numerics.gram import Factor
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.program import Ending, Program
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import Status

# Given v, it gives a z with AᵀA z = v on the columns in use.
Inverse = Callable[[Vector], Program[Vector]]

# The most passes of refinement of ν.
_PASSES = 12
# Below this fraction of ‖a_j‖‖ν‖, an entry of Aᵀν is zero in double-double arithmetic.
_EXACT = 1e-28
# Columns that are dependent only to rounding are taken for dependent if the others are at most this
# ill-conditioned. Otherwise the singular values have no clear gap, and the rank is unknown.
_CLEAR_RANK = 1e7
# A factor with a larger condition number may be all rounding.
_TRUSTED = 1e14
# A contradiction bᵀν must exceed this fraction of |ν|ᵀ(|b| + |A||x|).
_BEYOND_ROUNDING = 1e-12
# Replaces CANCELLED for a column's test against one peer's terms alone, if Aᵀν is not exactly 0.
_CANCELLED_AT_ONE_PEER = 1e-6
_BOUNDS_NAMED = 20  # the most in one message


@dataclass(frozen=True, eq=False)
class Direct:
    """An Inverse from a factor of some columns, which also knows their rank and condition."""

    factor: Factor  # rank-revealing; its `basis` indexes the independent ones among `columns`
    columns: Indices  # of A

    @classmethod
    def on(cls, work: WorkingSet, places: Indices) -> Self:
        """For the columns at these places in a working set."""
        return cls(work.gram.factor(places), work.columns[places])

    def __call__(self, v: Vector) -> Program[Vector]:
        """Solve AᵀA z = v on the factor's independent columns, with z = 0 elsewhere and no sum."""
        yield from ()  # makes this a generator, as an Inverse must be
        z = np.zeros_like(v)
        z[self.columns] = self.factor.solve(v[self.columns])
        return z


@dataclass(frozen=True, eq=False)
class Thorough:
    """An Inverse with which to refine ν to all its digits. It vouches for no column.

    That lets a column cancel even where all its terms are far smaller than ν's other entries.
    """

    solve: Inverse

    def __call__(self, v: Vector) -> Program[Vector]:
        return self.solve(v)


class Independent(Thorough):
    """An Inverse for an x whose nonempty columns off a bound were found to be independent.

    Their condition was not measured. It is taken for the worst that a factor can have, so ν must be
    orthogonal to many more digits.
    """


def null_level(sums: Sums) -> float:
    """The fraction of ‖a_j‖‖ν‖ that the rounding in A's own entries can leave in Aᵀν.

    It is an estimate: a dependent column of an m by n matrix combines at most min(m, n) others, and
    their errors add in squares.
    """
    return 2 * EPSILON * math.sqrt(2 + min(sums.scales.rows, sums.width))


def inconsistent(sums: Sums, proof: Evaluation | None) -> Ending:
    """The ending for a system that no x can meet. The proof's ν is the least residual."""
    # The noun is such as "non-negative x". σ is the noise bound on ‖r‖, or 0 if there is none.
    what, sigma = sums.job.problem.bounds.noun, sums.job.problem.loss.radius
    message = (
        f"No {what} satisfies all the equations; for noisy data use --sigma, "
        "--objective least-squares, or --objective lasso with --penalty."
    )
    if sigma and proof:
        message = (
            f"No {what} has a residual within --sigma {sigma:.10g}: "
            f"the least possible is {proof.nu_norm:.10g}."
        )
    ending = Ending(Status.INCONSISTENT, message, proof)
    if proof is None or not proof.whole:
        return ending
    return with_binding(
        sums, ending, np.flatnonzero(binding(sums, proof.x, proof.g, proof.nu_norm))
    )


def binding(sums: Sums, x: Vector, g: Vector, nu_norm: float) -> NDArray[np.bool_]:
    """The columns whose bounds take part in Farkas's proof: where g = Aᵀν is clearly not 0."""
    outwards = sums.bounds.active(x) * np.abs(g)
    return np.asarray(outwards > _BEYOND_ROUNDING * nu_norm * sums.scales.column_norms)


def with_binding(sums: Sums, ending: Ending, columns: Indices, unnamed: int = 0) -> Ending:
    """The ending `inconsistent`, naming the bounds on these columns, and counting so many more."""
    assert ending.evaluation is not None
    job, x = sums.job, ending.evaluation.x
    if not (columns.size or unnamed):
        return ending
    box = job.problem.bounds.as_box(x.size)
    relations = np.where(box.lower == box.upper, "=", np.where(x == box.lower, ">=", "<="))
    named = [f"{job.unknown(j)} {relations[j]} {x[j]:.10g}" for j in columns[:_BOUNDS_NAMED]]
    named += [f"{columns.size - len(named):,} more"] * (columns.size > len(named))
    named += [f"{unnamed:,} that owners keep local"] * bool(unnamed)
    verdict, _, advice = ending.message.removesuffix(".").partition("; ")
    message = f"{verdict}. These bounds take part in the contradiction: {', '.join(named)}."
    return replace(ending, message=f"{message} Widen one; or {advice}." if advice else message)


def refute(sums: Sums, fitted: Evaluation, inverse: Inverse) -> Program[Ending | Evaluation]:
    """Try the residual of a best fit as Farkas's proof that the system is inconsistent.

    Gives the ending `inconsistent`. If it is no proof, this gives the evaluation whose ν is that
    residual, refined in double-double.
    """
    found, _ = yield from _orthogonal_residual(sums, fitted.x, inverse, inverse)
    # If ‖r‖ ≤ tol ‖b‖ already, the contradiction must also exceed tol times its terms.
    tol = sums.job.problem.loss.met_within(sums.job.tol)
    margin = max(_BEYOND_ROUNDING, tol * (found.relative_residual(sums.scales) <= tol))
    if (yield from distance_to_orthogonal(sums, found, inverse, margin)) is None:
        return found
    return inconsistent(sums, found)


def bound_range_part(sums: Sums, evaluation: Evaluation, inverse: Inverse) -> Program[Evaluation]:
    """The evaluation with its `range_part`: a bound on the norm of r's projection on A's range.

    That is the part of r that another x could remove. A factor that vouches for every column gives
    it at once. Otherwise it is the distance from r to a vector that is proved orthogonal to A's
    range; and failing that, all of ‖r‖. The result is entered in the job's history (`record`).
    """
    if isinstance(inverse, Direct):
        factor, roundoff = inverse.factor, evaluation.roundoff
        # ‖Qᵀr‖ for an orthonormal basis Q of the columns, plus what rounding could hide.
        part = norm(factor.projected_residual(evaluation.correlation[inverse.columns]))
        # An error in Aᵀr grows by the condition number. That in r goes with the size of its terms.
        part += (roundoff * evaluation.residual + evaluation.resolution) * factor.condition
        part += roundoff * evaluation.term_size(sums.scales)
        if not _reaches_beyond(sums, evaluation.correlation, evaluation.x, inverse, part):
            return sums.record(replace(evaluation, range_part=min(part, evaluation.residual)))
    part = evaluation.residual
    # Skip the refinement if even the bound ‖r‖ proves the fit, with no test of single rows.
    trivial = sums.assess(replace(evaluation, range_part=part))
    if trivial.needs_row_test or not trivial.error <= sums.job.tol:
        found, _ = yield from _orthogonal_residual(sums, evaluation.x, inverse, inverse)
        if (distance := (yield from distance_to_orthogonal(sums, found, inverse))) is not None:
            part = min(found.nu_distance + distance, part)
    return sums.record(replace(evaluation, range_part=part))


def refine_exactly(sums: Sums, x: Vector, inverse: Inverse, step: Inverse) -> Program[Vector]:
    """Refine x to the least-squares solution on the columns in use, to its last bit.

    The corrections are applied to the residual in double-double, and added to x only once, at the
    end. `step` solves for each, and `inverse` measures when to stop.
    """
    _, change = yield from _orthogonal_residual(sums, x, inverse, step)
    return x + change


def _orthogonal_residual(
    sums: Sums, x: Vector, inverse: Inverse, step: Inverse
) -> Program[tuple[Evaluation, Vector]]:
    """Find the d for which ν = b − A (x + d) has no part in the range of the columns in use.

    Each pass of refinement takes A · step(Aᵀν) off ν, in double-double. What is left in the range
    is measured by the factor of `inverse`, or without one by the largest |a_jᵀν| / ‖a_j‖. Passes
    end when that is negligible beside ‖ν‖ or no longer falls fourfold, or when ν itself vanishes.
    Gives the evaluation of x with that ν, and d.
    """
    found = yield from sums.probe(x, with_residual=True, precise=True)
    before, first_norm, change = math.inf, found.nu_norm, np.zeros_like(x)
    for _ in range(_PASSES):
        if isinstance(inverse, Direct):
            left, enough = norm(inverse.factor.projected_residual(found.g[inverse.columns])), _EXACT
        else:
            left = found.columns.violation
            # A double's digits are enough only if the proof can go on to compare Aᵀν with the
            # summed terms |A|ᵀ|ν|. It cannot under masks, and does not on `Independent` columns.
            enough = _EXACT if sums.job.private or isinstance(inverse, Thorough) else EPSILON
        # The error of the fixed-point sum counts too. It goes with the bound on ‖ν‖ that was given
        # beforehand, which is loose only in the first pass.
        left += found.resolution
        vanished = found.nu_norm < _EXACT * first_norm
        # Aim a digit below `enough`, so that the tests of ν which follow pass with room to spare.
        if vanished or not enough / 10 * found.nu_norm < left < before / 4:
            break
        u, before = (yield from step(found.g)), left
        found, change = (yield from sums.probe(x, base=found.tag, u=-u, precise=True)), change + u
    return found, change


def _cosines(sums: Sums, found: Evaluation) -> Vector:
    """|a_jᵀν| / (‖a_j‖‖ν‖) for each column, or 0 if ν is 0.

    Where x_j is on a bound, one that points outwards is negative, since it violates nothing.
    """
    violation = sums.bounds.violation(found.g, found.x)
    return violation / sums.scales.safe_column_norms / (found.nu_norm or 1.0)


def _has_unvouched_columns(sums: Sums, found: Evaluation, inverse: Inverse) -> bool:
    """Whether some column might still lower ‖ν‖, for all that the inverse can show.

    That is any but the empty ones, those known to be independent, and those on a bound whose
    entry of Aᵀν clearly points outwards.
    """
    margin, totals = EPSILON * found.nu_norm, found.columns
    if isinstance(inverse, Direct):
        return _reaches_beyond(sums, found.g, found.x, inverse, margin)
    pull = totals.pull_on_bounds if isinstance(inverse, Independent) else totals.pull
    return not pull < -margin


def _reaches_beyond(sums: Sums, g: Vector, x: Vector, inverse: Direct, margin: float) -> bool:
    """`_has_unvouched_columns` for a factor. g is Aᵀν or Aᵀr, and is clear below −margin ‖a_j‖."""
    norms = sums.scales.column_norms
    unvouched = (norms > 0) & ~(sums.bounds.violation(g, x) < -margin * norms)
    if inverse.factor.condition < _TRUSTED:
        unvouched[inverse.columns[inverse.factor.basis]] = False
    return bool(unvouched.any())


def distance_to_orthogonal(
    sums: Sums, found: Evaluation, inverse: Inverse, margin: float = 0.0
) -> Program[float | None]:
    """A bound on how far ν is from a vector orthogonal to A's range; None if none can be shown.

    `found` is the evaluation of ν. If every column is vouched for, the bound is the largest cosine
    between ν and a column, times the condition number and ‖ν‖. Otherwise the columns must cancel,
    and it is the norm of any entries cut from ν to make them do so, or a bound on that norm.

    With a `margin`, ν must also prove a contradiction, or the result is None: bᵀν − σ‖ν‖ must
    exceed that fraction of |ν|ᵀ(|b| + |A||x|). σ is the noise bound on ‖r‖, or 0.
    """
    scales, problem = sums.scales, sums.job.problem
    cosine = (found.columns.violation + found.resolution) / (found.nu_norm or 1.0)
    condition = _TRUSTED if isinstance(inverse, Independent) else 1.0
    condition = inverse.factor.condition if isinstance(inverse, Direct) else condition
    # Columns may be taken to cancel only if ν is exactly orthogonal to them, or the independent
    # ones are well conditioned. Otherwise a column that seems dependent may only be nearly so.
    rank_is_clear = cosine <= _EXACT or condition <= _CLEAR_RANK
    unvouched = _has_unvouched_columns(sums, found, inverse)
    if not (found.nu_norm and cosine <= null_level(sums) and (rank_is_clear or not unvouched)):
        return None
    distance = 0.0 if unvouched else cosine * condition * found.nu_norm
    # rᵀν, less what ν's distance and the noise bound could account for. Except in a box, the bounds
    # add nothing to xᵀAᵀν, so bᵀν must show the contradiction too.
    from_bounds = found.columns.g_dot_x if problem.has_box else 0.0
    contradiction = found.dual_objective - max(from_bounds, found.columns.g_dot_x)
    contradiction -= distance * found.scaled_residual + problem.loss.radius * found.nu_norm
    if margin and not contradiction > 0:
        return None
    # By Cauchy-Schwarz, this is at least |ν|ᵀ(|b| + |A||x|). `working_b` is ‖b‖ on the scaled rows.
    terms_bound = found.nu_norm * (scales.working_b + found.columns.image_bound)
    beyond_margin = not margin or contradiction > margin * terms_bound
    if beyond_margin and not unvouched:
        return distance

    # The norms have not settled it, so the peers measure the terms themselves.
    if sums.job.private:
        # Each peer's equal share of the largest |ν|ᵀ(|b| + |A||x|) that keeps the margin, or 0 for
        # no limit.
        most = 0.0 if beyond_margin else contradiction / (margin * len(sums.job.peers))
        check = _cancellation_check(sums, found, _cosines(sums, found) * unvouched, most, unvouched)
        if (yield from sums.any_peer_fails(check)):
            return None
        # No sum may tell how many entries were cut, so allow for one in every row.
        return distance + unvouched * check.cut * math.sqrt(scales.rows)
    # Entries of ν that are only rounding can keep a column from cancelling, so they may be cut off.
    # They are about cosine · ‖ν‖ in size, or up to A's condition number times that.
    for cut in (multiple * max(cosine, _EXACT) for multiple in (0.0, 1e2, 1e4, 1e6, 1e8)):
        known = None if cut else found.cancellation
        measured = known or (yield from sums.cancellation(found, cut * found.nu_norm))
        if not (unvouched and measured.uncancelled):
            needed = margin * measured.terms
            if not margin or min(measured.dual_objective - from_bounds, contradiction) > needed:
                return distance + math.sqrt(measured.cut_square)
            break
    return None


def _cancellation_check(
    sums: Sums, found: Evaluation, cosines: Vector, most: float, unvouched: bool
) -> q.CancellationCheck:
    """The test that columns cancel, for `private`, where no sum may give |A|ᵀ|ν| away.

    Each peer checks its own terms t, after ν's entries below `cut` are dropped as rounding. The cut
    is well above the error in ν, which is about ‖ν‖ times the largest of the columns' `cosines`.

    - If some column is `unvouched`, each t_j must be 0 or at least its floor, which is so large
      that the measured (Aᵀν)_j is a tiny fraction of it.
    - weights·t must be 0 or at least 1. That is |Aᵀν| ≤ CANCELLED · t on average, over the columns
      whose `cosines` are not exactly 0, and weighted by those.
    - Its part of |ν|ᵀ(|b| + |A||x|) must not exceed `most`, its share of the largest total that
      still leaves a contradiction. A `most` of 0 sets no limit.
    """
    inexact, nu_norm = np.where(cosines > _EXACT, cosines, 0.0), found.nu_norm
    cut = 100 * max(float(inexact.max()), _EXACT) * nu_norm
    fraction = _CANCELLED_AT_ONE_PEER if inexact.any() else CANCELLED
    floors = unvouched * cut / fraction * sums.scales.column_norms
    weights = (
        CANCELLED * inexact / sums.scales.safe_column_norms / (nu_norm * (inexact @ inexact) or 1)
    )
    return q.CancellationCheck(found.tag, cut, found.x, floors, weights, most)
