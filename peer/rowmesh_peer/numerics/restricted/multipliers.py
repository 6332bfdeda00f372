"""Choosing multipliers ν = A u that prove an x optimal on the working set.

A has only the working set's columns, and is known by its Gram matrix G = AᵀA. The multipliers prove
x if Aᵀν = G u equals the penalty's gradient on the support of x, and elsewhere keeps within its
*bounds*, which are the penalty's weights: |Aᵀν| ≤ w, or only Aᵀν ≤ w if x ≥ 0. The *gap* is the
relative duality gap that they leave.

To *pin* a column is to require that its entry of Aᵀν equal a *goal*, which is a linear equation for
u. Multipliers are *short* if ‖ν‖ is small.

`gram.norms` are the columns' norms ‖a_j‖. `gram.factor()` is a rank-revealing R with RᵀR = G, whose
`basis` are independent columns and `nonbasic` the others. Given some columns, it factors those
alone. The regulariser's `sizes` are moduli, and its `dual_ratio(g)` is |g_j| / w_j, or g_j / w_j if
x ≥ 0, which is when its `bounds` are not `free`.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.fields import REAL, join
from rowmesh_peer.numerics.gram import Gram
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.restricted.pivoting import least_distance

# Multipliers may pass their bound by this much and count as feasible: a hundredth of the default
# tolerance, and well above rounding.
DUAL_SLACK = 1e-11
# Entries that together carry less than this share of the penalty cannot open the gap.
NEGLIGIBLE = 1e-11
# The most times that a set of active columns, or of pins, is revised.
ACTIVE_SET_STEPS = 20
# Multipliers beyond this share of their bound are nearly at it.
NEARLY = 0.9
# The shortest multipliers keep this far inside their bounds, so that rounding cannot cross them.
_MARGIN = 1e-4
# A pin that is this close to its goal, as a fraction of the weight, has reached it.
_REACHED = 1e-12
# A column that must be pinned, and whose bound w_j / ‖a_j‖ is below this share of the support's, is
# pinned at 0, which is the easiest way to keep it. Columns with larger bounds are `wide`.
_NARROW = 1e-11


def choose(gram: Gram, x: Vector, g: Vector | None, regulariser: Regulariser) -> Vector:
    """The u of multipliers that prove x, given an interior point's Aᵀν as `g` if there is one.

    If x has fewer nonzeros than A has rank, many ν prove it. Short ones are then tried first, since
    they are the likeliest to prove x on the columns outside the working set too. Otherwise, or if
    that fails, the interior point's are corrected.
    """
    whole = gram.factor()
    has_choice = g is None or significant(x, regulariser).size < whole.rank
    if has_choice and (u := short(gram, x, regulariser)) is not None:
        return u
    if g is None:
        raise FloatingPointError("the multipliers are lost in rounding")
    correction = correct(gram, g, x, regulariser)
    # G u = g gives the interior point's own u, which is used as it is if no correction was found.
    return whole.solve(g) + (0.0 if correction is None else correction)


def short(gram: Gram, x: Vector, regulariser: Regulariser) -> Vector | None:
    """The u of short multipliers that prove x, or None if this quick search finds none.

    It starts at ν = 0, and pins each column that passes its bound at `NEARLY` times that bound.
    """
    return correct(gram, np.zeros_like(x), x, regulariser, inset=1 - NEARLY)


def significant(x: Vector, regulariser: Regulariser) -> Indices:
    """The support of x, less its smallest entries that together add a negligible penalty."""
    shares = regulariser.weights * regulariser.sizes(x)
    order, kept = np.argsort(shares), np.zeros(x.size)
    kept[order] = np.cumsum(shares[order]) > NEGLIGIBLE * shares.sum()
    return regulariser.support(kept)


def correct(
    gram: Gram,
    g: Vector,
    x: Vector,
    regulariser: Regulariser,
    inset: float = 0.0,
    sides: Vector | None = None,
    lazily: bool = False,
) -> Vector | None:
    """A u of small ‖A u‖ such that g + G u is a subgradient of the penalty at x; or None.

    `g` is Aᵀν for the multipliers so far. The support is pinned at the penalty's gradient. Any
    other column that is then pushed past its bound is pinned too, a share `inset` inside it, and
    the least change that meets the pins is found again. Columns with ±1 in `sides` are pinned so
    from the start, on that side. None means that the pins contradict each other, or did not settle.

    `lazily` pins a column of the support only once it is off its goal. Among nearly parallel
    columns, holding a short one to its last bit would cost a long one all its digits.
    """
    # From here on the penalty is the l1 norm whose weights are its slopes at x, which the same
    # multipliers prove. Independent columns can meet any pins, even complex ones.
    regulariser, whole = regulariser.linearised(x), gram.factor()
    if regulariser.field is not REAL and whole.nonbasic.size:
        return _correct_complex(gram, g, x, regulariser, inset)
    weights, norms, bounded = regulariser.weights, gram.norms, not regulariser.bounds.free
    pinned, goal = significant(x, regulariser), regulariser.gradient(x)
    if sides is not None:
        goal += sides * weights * (1 - inset)
        pinned = np.union1d(pinned, np.flatnonzero(sides))
    has_goal, negligible = np.zeros(x.size, dtype=bool), NEGLIGIBLE * float(weights @ np.abs(x))
    has_goal[pinned] = True
    if lazily:
        pinned = pinned[np.abs(goal - g)[pinned] > _REACHED * weights[pinned]]
    for _ in range(ACTIVE_SET_STEPS):
        u, change, factor = np.zeros_like(g), np.zeros_like(g), gram.factor(pinned)
        # A solve, and one step of iterative refinement.
        for _ in range(2):
            u[pinned] += factor.solve((goal - g - change)[pinned])
            change = whole.transposed(whole.times(u))
        moved, missed = g + change, np.abs(goal - g - change)
        # What the pins miss by is the rounding in `change`, and no excess below it can be seen.
        rounding = norms * (missed / norms)[pinned[factor.basis]].max(initial=0.0)
        # Only the independent pins were solved for. A dependent one must follow from them, to
        # within a billionth of its weight or a wide margin over rounding.
        if (missed > np.maximum(1e-9 * weights, 100 * rounding))[pinned].any():
            return None  # the pins contradict each other
        # That rounding as a share of each weight, but no more than the worst share that a pin
        # misses.
        unseen = np.minimum(rounding / weights, (missed / weights)[pinned].max(initial=0.0))
        over = regulariser.dual_ratio(moved) > 1 + np.maximum(DUAL_SLACK, 2 * unseen)
        # With x ≥ 0 nothing bounds Aᵀν from below, yet on a cheap entry of x it opens the gap.
        over = ~has_goal & (over | ((-moved - weights) * x * bounded > negligible))
        off_goal = has_goal & (missed > _REACHED * weights)
        new = np.setdiff1d(np.flatnonzero(over | off_goal), pinned)
        if not new.size:
            return u
        # A column that is over gets a goal at the bound that it passed, or at +w if x ≥ 0; or at 0
        # if it is not `wide`.
        wide = weights / norms > _NARROW * (np.abs(goal) / norms).max()
        signs = regulariser.sign(np.where(bounded, 1.0, moved))
        goal[over] = (signs * weights * (1 - inset) * wide)[over]
        pinned = np.union1d(pinned, new)
    return None


def _correct_complex(
    gram: Gram, g: Vector, x: Vector, regulariser: Regulariser, inset: float
) -> Vector | None:
    """A u such that g + G u is nearly a subgradient of the l1 norm at a complex x; or None.

    x may have more nonzeros than ν has freedom to match. So each entry of Aᴴν is pinned only as far
    as the gap needs: in modulus, in phase too, or not at all. A column that is pushed past its
    bound is pinned a share `inset` inside it. The pins are met in the sense of least squares. The
    result is None unless it closes the gap, or at least halves that of g.
    """
    # A complex number is held as two real entries. `join` reads such pairs as complex, and [::2]
    # takes one value for each pair.
    whole, weights, sizes = gram.factor(), regulariser.weights[::2], np.abs(join(x))
    columns, norms, start = join(whole.matrix()), gram.norms[::2], join(g)
    value, phases = float(weights @ sizes), join(regulariser.sign(x)).copy()
    if not value:
        return None
    spare = NEGLIGIBLE * value / int(np.count_nonzero(sizes))  # each entry's share of the gap
    # Entry j adds |x_j| (w_j − Re(conj(phase_j) g_j)) to the gap. Its phase is pinned if g's phase
    # alone would use up `spare`. It needs no pin if it adds no more than that, and is well `inside`
    # its bound. A pin without a phase holds the component along g's present phase.
    present_phases = join(regulariser.sign(g))
    phase_pinned = sizes * weights * (1 - (phases.conj() * present_phases).real) > spare
    inside = np.abs(start) < weights * (1 - _MARGIN)
    pinned = (sizes > 0) & ~(inside & (sizes * (weights - (phases.conj() * start).real) <= spare))
    phase_pinned &= pinned
    phases[~phase_pinned] = present_phases[~phase_pinned]
    wide = weights / norms > _NARROW * (weights / norms)[sizes > 0].max()
    moduli, change = weights.copy(), np.zeros_like(g)
    for _ in range(ACTIVE_SET_STEPS):
        # `moduli` and `phases` are the goals. A narrow column's is 0, in both of its parts.
        moduli[~wide], phases[~wide], phase_pinned = 0.0, 1.0, phase_pinned | (pinned & ~wide)
        # Turned by its goal's phase, a pin's real part is the modulus and its imaginary part is 0.
        pins, misses = columns * phases.conj() / norms, (moduli - start * phases.conj()) / norms
        if pinned.any():
            rows = np.hstack([pins.real[:, pinned], pins.imag[:, phase_pinned]]).T
            wanted = np.append(misses.real[pinned], misses.imag[phase_pinned])
            change = whole.transposed(linalg.lstsq(rows, wanted, lapack_driver="gelsy")[0])
        moved = start + join(change)
        if not (over := ~pinned & (np.abs(moved) > weights * (1 + DUAL_SLACK))).any():
            break
        pinned, moduli[over] = pinned | over, weights[over] * (1 - inset)
        phases[over] = moved[over] / np.abs(moved[over])

    def gap(v: Vector) -> float:
        """The gap that Aᵀν = v leaves, once ν is scaled down to keep the `wide` columns' bounds."""
        return 1 - float(v @ x) / value / max(1.0, regulariser.dual_ratio(v)[wide.repeat(2)].max())

    # A gap of 10 × NEGLIGIBLE counts as closed. Halving it is not enough when starting from ν = 0.
    most = max(10 * NEGLIGIBLE, gap(g) / 2 * bool(g.any()))
    return whole.solve(change) if gap(g + change) <= most else None


def shortest(
    gram: Gram, x: Vector, regulariser: Regulariser, poll: Callable[[], None]
) -> Vector | None:
    """The u of the shortest ν that proves x, or None if none keeps `_MARGIN` inside the bounds.

    `correct` never lets a pin go, and so fails when many bounds bind. This finds which ones do, by
    a least-distance problem in the directions that the support leaves free, and has `correct` pin
    those. It serves only the l1 norm of a real x, and gives None for other penalties.
    """
    if not regulariser.polyhedral:
        return None
    # ν is in the coordinates of R. With R's columns divided by the weights, all the bounds are ±1.
    support, columns = significant(x, regulariser), gram.factor().matrix() / regulariser.weights
    others = np.setdiff1d(np.arange(x.size), support)
    basis = support[gram.factor(support).basis]
    if not (basis.size and others.size):
        return None
    span, upper = np.linalg.qr(columns[:, basis])
    # The shortest ν that meets the support's equations.
    start = span @ linalg.solve_triangular(
        upper.T, np.sign(x[basis]), lower=True, check_finite=False
    )
    # Any other such ν is start + ‖start‖ z, with z orthogonal to `span`. On the other columns, its
    # Aᵀν / w is then g + columnsᵀz.
    columns = columns[:, others] * np.linalg.norm(start)
    g = start @ columns / np.linalg.norm(start)
    columns -= span @ (span.T @ columns)
    signs = np.array(regulariser.bounds.signs)
    excess = np.outer(signs, g).ravel() - (1 - _MARGIN)
    binding = least_distance(np.hstack([sign * columns for sign in signs]), excess, poll)
    if binding is None:
        return None
    # A bound binds where its multiplier is positive. `sides` is that bound's sign, or 0.
    sides = np.zeros_like(x)
    sides[others] = np.sign(signs @ binding.reshape(signs.size, -1))
    return correct(gram, np.zeros_like(x), x, regulariser, _MARGIN, sides)
