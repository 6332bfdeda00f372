"""The programs for ½‖A x − b‖² + penalty(x), the lasso, and for least penalty with ‖A x − b‖ ≤ σ.

The peers and the root run each function in step. To *offer* x is to have the root test it, with the
lasso's residual as its multipliers. An x with exact zeros that passes ends the job. One offered
with `polished=False` is only kept as a fallback, which sets `system.proved`.

A `path` is a run of the interior-point method, whose `y` is the lasso's residual. `offers.vertex`
offers an x with exact zeros, after crossover. `system.total` adds up numbers over all members.
"""

import math

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.noise_search import NoiseSearch, newton_factor
from rowmesh_peer.numerics.problem.bounds import Box
from rowmesh_peer.numerics.problem.losses import Loss
from rowmesh_peer.protocol.elimination import support
from rowmesh_peer.protocol.elimination.exchange import Steps
from rowmesh_peer.protocol.elimination.interior import AnyPath, path_for_squares
from rowmesh_peer.protocol.elimination.linear.refinement import fit
from rowmesh_peer.protocol.elimination.linear.system import System
from rowmesh_peer.protocol.elimination.offers import Offers

# If |Aᵀr| exceeds the penalty's slope by more than this fraction, the support is wrong. The search
# for β also stops when its bracket is this narrow.
_ROUGHLY = 1e-6
# The most lassos that are solved for one noise ball.
_SEARCH_STEPS = 16


def lasso(system: System, offers: Offers) -> Steps[None]:
    """Run the interior-point method, and offer answers each time that it predicts the signs of x.

    First comes the interior point. Then comes the exact minimiser that pivoting finds from those
    signs, if it is optimal or nearly so.
    """
    path = yield from _start_lasso(system, offers, 1.0)
    while (signs := (yield from path.next_signs())) is not None:
        if not system.proved:
            yield from system.offer(path.x, path.y, polished=False)
        x, r, optimal = yield from support.best_fit(system, path.x, signs, offers.regulariser)
        if optimal or (yield from _dual_norm(system, offers, x, r)) <= 1 + _ROUGHLY:
            yield from offers.vertex(x, system.times(x), r)
            if not system.failed:
                return


def denoise(system: System, offers: Offers, loss: Loss, tol: float) -> Steps[None]:
    """Minimise the penalty subject to ‖A x − b‖ ≤ σ, by a search over lassos.

    The answer minimises ½‖A x − b‖² + β penalty(x) for the β at which the residual's norm is σ, and
    that β is found by a safeguarded Newton's method. If the search fails, or even least squares
    leaves more than σ, a proof of inconsistency is tried. σ is the `loss`'s radius, and `tol` the
    share of it by which the root lets ‖r‖ exceed it.
    """
    sigma, zero, bounds = loss.radius, np.zeros(system.columns.size), offers.regulariser.bounds
    # The x nearest 0 that the bounds allow costs least. Its residual takes the place of b.
    b = system.b - system.times(rest := bounds.project(zero))
    (b_square,) = yield from system.total(b @ b)
    if b_square <= sigma**2:  # it is feasible, so it needs no multipliers
        yield from system.offer(rest, None)
        return
    # Plain least squares gives the least ‖r‖² that any x can have.
    system.factor(zero + np.inf, soft=True)
    _, r = yield from fit(system, zero, system.b, zero)
    (least_square,) = yield from system.total(r @ r)
    largest = yield from _dual_norm(system, offers, rest, b)  # the β that keeps x there
    # The first β assumes that ‖r‖ grows in proportion to β, up to ‖b‖ at `largest`, which is also
    # the top of the bracket. If that β is 0, there is nothing to search.
    search = NoiseSearch(largest * sigma / math.sqrt(b_square), largest)
    for _ in range(_SEARCH_STEPS if least_square < sigma**2 and search.beta else 0):
        beta, scaled = search.beta, offers.regulariser.times(search.beta)
        path = yield from _start_lasso(system, offers, beta)
        if (signs := (yield from path.next_signs())) is None:
            break
        (x_square,) = yield from system.total(system.dot(system.column_squares, path.x**2))
        # Aim far enough inside σ that rounding x cannot carry the residual outside it, but no
        # further in than σ / 2. The argument is the size of the terms that add up to b − A x.
        target = max(loss.target(math.sqrt(b_square) + math.sqrt(x_square), tol), sigma / 2)
        if not system.proved:
            yield from _offer_scaled(system, path.x, path.y, target)
        x, r, _ = yield from support.best_fit(system, path.x, signs, scaled)

        # With the signs fixed, these are the derivatives of x and r by a factor t on β, at t = 1.
        # Then ‖r‖² ≈ square + growth · (t² − 1), and `factor` is the t that meets the target, or 0
        # if none does.
        curvature = scaled.penalty.curvature(np.abs(x))
        x_rate, r_rate = yield from fit(system, zero, 0 * r, scaled.gradient(x), curvature)
        curved = system.dot(curvature * x_rate, x_rate)
        square, growth = yield from system.total(r @ r, r_rate @ r_rate + curved)
        factor = newton_factor(target**2 - square + growth, growth)
        moved, r = x + (factor - 1) * x_rate, r + (factor - 1) * r_rate
        # The extrapolated x is optimal if no penalised entry has changed sign, and Aᵀr is still
        # within the penalty's slopes.
        crossed = (moved * x * scaled.weights < 0) | (bounds.project(moved) != moved)
        signs_hold = factor and not (yield from system.count(crossed))
        most = factor * beta * (1 + _ROUGHLY)
        if signs_hold and (yield from _dual_norm(system, offers, moved, r)) <= most:
            yield from offers.vertex(moved, system.times(moved), r)
            if system.proved:
                return
        if not factor and square > target**2 and isinstance(bounds, Box):
            yield from offers.contradiction()  # the bounds may be what keeps ‖r‖ above σ
        search.advance(residual_is_short=square < target**2, factor=factor)
        if search.is_narrower_than(_ROUGHLY):
            break
    yield from offers.contradiction()


def _start_lasso(system: System, offers: Offers, beta: float) -> Steps[AnyPath]:
    """A run of the interior-point method for ½‖A x − b‖² plus β times the penalty."""
    return path_for_squares(system, offers.regulariser.times(beta), beta * offers.prices)


def _offer_scaled(system: System, x: Vector, y: Vector, sigma: float) -> Steps[None]:
    """Offer a lasso's x as a fallback, scaled by the 1 + t nearest 1 with ‖b − (1 + t) A x‖ = σ.

    That moves along the tangent of the curve of least penalty against ‖r‖, so the gap is of second
    order in t. If there is no such t, or rᵀA x ≤ 0, x is offered as it is. Either way, it goes
    with the multipliers y.
    """
    image = system.times(x)
    r = system.b - image
    square, slope, curvature = yield from system.total(r @ r, r @ image, image @ image)
    excess = square - sigma**2
    if slope > 0 and (discriminant := slope**2 - curvature * excess) >= 0:
        x = x * (1 + excess / (slope + math.sqrt(discriminant)))
    yield from system.offer(x, y, polished=False)


def _dual_norm(system: System, offers: Offers, x: Vector, y: Vector) -> Steps[float]:
    """The largest ratio of |Aᵀy|_j to the penalty's slope at x_j, over all penalised columns.

    For the l1 norm that is ‖Aᵀy / w‖∞. On a bound, only an Aᵀy that points inwards counts.
    """
    g, _ = yield from system.transposed(y)
    ratio = offers.regulariser.slope_ratios(g, x).max(initial=0.0)
    return float((yield from system.exchange(maxima=[ratio])).maxima[0])
