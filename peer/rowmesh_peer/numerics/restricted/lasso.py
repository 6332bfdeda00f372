"""The lasso on the working set: ½‖A x − b‖² plus a penalty with weights w_j.

A has only the working set's columns a_j, and is known by its Gram matrix AᵀA. r is b − A x. A
`correlation` or `g` is Aᵀr, the *negative* gradient of ½‖r‖². At the optimum, it equals the
penalty's gradient on the support of x, and is within the weights elsewhere. `gram.norms` are the
‖a_j‖, and `gram.factor()` is an R with RᵀR = AᵀA, whose `times` and `transposed` apply R and Rᵀ.

A *regulariser* is the penalty with the bounds on x, which are `free` or x ≥ 0. It is `polyhedral`
if it is an l1 norm of real x. Its `dual_ratio(g)` is |g_j| / w_j, or g_j / w_j if x ≥ 0. A complex
x_j is held as two real entries, so `field.parts` is then 2. `sizes` are moduli, a `sign` is
x_j / |x_j|, and `along(signs, v)` is the component of each v_j in the direction of its sign.

`poll` is called often, and may raise to abandon the work.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.numerics.gram import Factor, Gram
from rowmesh_peer.numerics.noise_search import NoiseSearch, newton_factor
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.restricted.l1 import interior_point
from rowmesh_peer.numerics.restricted.multipliers import ACTIVE_SET_STEPS, DUAL_SLACK
from rowmesh_peer.numerics.restricted.pivoting import lasso_by_pivoting

# The most steps of proximal gradient descent, which cost little beside a factorisation. They stop
# sooner when one moves x by less than this share.
_DESCENT_STEPS, _SMALL_MOVE = 60, 1e-5
# A warm start is trusted only if Aᵀr meets the penalty's slopes on its support this closely.
_WARM_ACCURACY = 1e-10
# Newton's method squares the error, so a phase that turns by less than this is final.
_SMALL_TURN = 1e-7
# A column is *free* if w_j / ‖a_j‖ is below the first share of a typical value, so that its weight
# is lost in the rounding of Aᵀr. The interior-point method gives it the second share.
_FREE, _CHEAP = 1e-9, 1e-4
# The most lassos that are solved in the search for a residual of norm σ.
_SEARCH_STEPS = 60
# The search for σ ends this near to it. Refinement against the rows does the rest.
_SEARCH_ACCURACY = 1e-11


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function ½‖A y − b‖² on the working set, known from Aᵀr and ‖r‖ at one point x."""

    gram: Gram
    x: Vector
    correlation: Vector  # Aᵀr
    residual: float  # ‖r‖

    def correlation_at(self, y: Vector) -> Vector:
        """Aᵀ(b − A y), the negative gradient at y."""
        whole = self.gram.factor()
        return self.correlation - whole.transposed(whole.times(y - self.x))

    def about(self, y: Vector) -> "Quadratic":
        """The same function, held by Aᵀr and ‖r‖ at the point y instead."""
        gradient = self.correlation_at(y)
        square = self.residual**2 - float((self.correlation + gradient) @ (y - self.x))
        return Quadratic(self.gram, y, gradient, math.sqrt(max(square, 0.0)))


def lasso(
    fit: Quadratic, regulariser: Regulariser, poll: Callable[[], None], *, careful: bool = False
) -> Vector:
    """argmin ½‖A x − b‖² + regulariser(x), with exact zeros. All weights must be positive.

    Three ways are tried in turn, and each pays for itself:

    1. Guess the support by descent from `fit.x`. On large dense problems that saves up to two
       fifths of a job's time.
    2. Read it off an interior point. Where x has nearly as many nonzeros as there are rows, a job
       takes under a third of the time that it would by pivoting.
    3. Pivot, which is the surest when A is ill-conditioned, and so is all that `careful` tries.
       Without it, five times as many badly scaled problems stay unproved.

    Pivoting needs a polyhedral regulariser. Any other ignores `careful`, and ends with the interior
    point's guess if the first two ways fail.
    """
    guess = fit.x
    if not (careful and regulariser.polyhedral):
        if (x := active_set(fit, _descend(fit, regulariser), regulariser, poll)) is not None:
            return x
        guess = _interior_guess(fit, regulariser, poll)
        # An infinite `accuracy` accepts any rounding, since there is no better start to come.
        if (x := active_set(fit, guess, regulariser, poll, math.inf)) is not None:
            return x
    if not regulariser.polyhedral:
        return guess
    return lasso_by_pivoting(fit.gram, fit.x, fit.correlation, regulariser, poll)


def lasso_with_residual(
    fit: Quadratic,
    regulariser: Regulariser,
    sigma: float,
    poll: Callable[[], None],
    *,
    careful: bool,
) -> tuple[Vector, float]:
    """The x with ‖r‖ = σ that minimises ½‖r‖² + β regulariser(x), and its β.

    The search starts at β = 1, and gives its last try if it runs out of steps. `careful` asks for
    each lasso to be solved by pivoting, which is slower and surer.
    """
    search, here = NoiseSearch(1.0), fit
    for _ in range(_SEARCH_STEPS):
        beta = search.beta
        here = fit.about(lasso(here, regulariser.times(beta), poll, careful=careful))
        if abs(here.residual - sigma) <= _SEARCH_ACCURACY * sigma:
            break
        if not here.x.any():  # x = 0 is optimal for every β ≥ max |Aᵀb| / w
            search.high = min(search.high, float(regulariser.dual_ratio(here.correlation).max()))
        # Newton's method proposes `factor` · β. The search bisects if that is outside its bracket.
        _, factor = newton_step(here, regulariser.times(beta), sigma)
        search.advance(residual_is_short=here.residual < sigma, factor=factor)
        if abs(factor - 1) <= _SEARCH_ACCURACY or search.is_narrower_than(_SEARCH_ACCURACY):
            break
    return here.x, beta


def newton_step(
    fit: Quadratic, regulariser: Regulariser, sigma: float | None = None
) -> tuple[Vector, float]:
    """One Newton step on the support of `fit.x`, for β times the penalty. Gives x and β.

    β is 1, unless ‖r‖ is to be `sigma`. For the penalty's gradient v and the Hessian H, ‖r‖² after
    the step is its least value on this support plus β² vᵀH⁻¹v. That is solved for β, which is 0 if
    no positive β gives `sigma`.
    """
    support, factor = _hessian(fit.gram, fit.x, regulariser)
    x, beta = fit.x.copy(), 1.0
    # On the support, `pull` is v, and `gradient` is Aᵀr.
    pull, gradient = regulariser.gradient(x)[support], fit.correlation[support]
    if sigma is not None:
        # The least ‖r‖² on this support is the present one less `removable`. `growth` is vᵀH⁻¹v.
        removable, growth = (float(v @ factor.solve(v)) for v in (gradient, pull))
        beta = newton_factor((sigma - fit.residual) * (sigma + fit.residual) + removable, growth)
    x[support] += factor.solve(gradient - beta * pull)
    return x, beta


def active_set(
    fit: Quadratic,
    x: Vector,
    regulariser: Regulariser,
    poll: Callable[[], None],
    accuracy: float = _WARM_ACCURACY,
) -> Vector | None:
    """The lasso's x by Newton's method on a support, which starts as that of x and is corrected.

    An entry leaves if it changes sign, and enters if |Aᵀr| exceeds its weight. None means that the
    support did not settle, or that Aᵀr missed the penalty's slopes on it by more than `accuracy`.
    """
    field, squares = regulariser.field, regulariser.sizes(fit.gram.norms) ** 2
    priced = ~_is_free(fit, regulariser)  # the columns whose weights are above rounding
    for _ in range(ACTIVE_SET_STEPS):
        poll()
        signs, x = field.sign(x), x.copy()
        support, factor = _hessian(fit.gram, x, regulariser)
        # With a constant Hessian, a second pass is iterative refinement.
        for _ in range(2 if field.parts == 1 else 1):
            slopes = regulariser.penalty.slopes(field.along(signs, x))
            x[support] += factor.solve((fit.correlation_at(x) - signs * slopes)[support])
        g, slopes = fit.correlation_at(x), regulariser.penalty.slopes(field.along(signs, x))
        misses = np.abs(field.along(signs, g) / slopes - 1) * priced
        # Newton's step should have left no miss on the support, so what is left measures rounding.
        rounding = misses[support].max(initial=0.0)
        if not rounding <= accuracy:
            return None
        # A column of negligible weight may change sign and stay, unless x must be ≥ 0. The tests
        # below ignore what is within a small multiple of `rounding`.
        leaving = (field.along(signs, x) < 0) & (priced | (not regulariser.bounds.free))
        entering = regulariser.dual_ratio(g) > 1 + max(DUAL_SLACK, 2 * rounding)
        entering[support] = False
        # The largest change of sign, or for complex x of phase, in this step.
        turn = np.abs(field.sign(x) - signs)[priced].max(initial=0.0)
        if not (leaving.any() or entering.any() or turn > max(_SMALL_TURN, 10 * rounding)):
            return x
        if field.parts > 1:  # the gradient knows the phase of a small entry better than x does
            stepped = x + g / squares
            x = field.resized(stepped, field.sizes(stepped), field.sizes(x))
        # An entering column starts where a step of coordinate descent would put it.
        x = np.where(leaving, 0.0, np.where(entering, regulariser.prox(g, 1.0) / squares, x))
    return None


def _descend(fit: Quadratic, regulariser: Regulariser) -> Vector:
    """The best of some proximal gradient steps from `fit.x`, with Barzilai and Borwein's lengths.

    Column j's step is divided by ‖a_j‖², and the first length is half of what would be exact for
    orthogonal columns. `value` is the objective less the constant ½‖r‖² at `fit.x`.
    """
    squares = regulariser.sizes(fit.gram.norms) ** 2
    x = best = fit.x
    g, length, least = fit.correlation, 0.5, regulariser.value(x)
    for _ in range(_DESCENT_STEPS):
        move = regulariser.prox(x + length / squares * g, length / squares) - x
        change, moved = fit.gram.times(move), float(squares @ move**2)
        x, g = x + move, g - change
        if (value := regulariser.value(x) - float((fit.correlation + g) @ (x - fit.x)) / 2) < least:
            best, least = x, value
        # Stop after a small move, or if ‖A · move‖², which the next length divides by, is 0.
        if not (moved > _SMALL_MOVE**2 * float(squares @ x**2) and move @ change > 0):
            break
        length = moved / float(move @ change)
    return best


def _interior_guess(fit: Quadratic, regulariser: Regulariser, poll: Callable[[], None]) -> Vector:
    """The interior-point method's x, with zeros where it is heading for them.

    By complementarity, at the optimum either x_j = 0 or |Aᵀr|_j = w_j. So x_j is kept if w_j |x_j|,
    as a share of the largest, exceeds the relative slack 1 − |Aᵀr|_j / w_j.
    """
    gram = fit.gram
    cheap = _CHEAP * _typical_cost(fit, regulariser) * regulariser.sizes(gram.norms)
    weights = np.where(_is_free(fit, regulariser), cheap, regulariser.weights)
    # `priced` has no free columns. `fitting` is a least-squares solution, so A · fitting can stand
    # for b.
    priced, fitting = (
        regulariser.with_weights(weights),
        fit.x + gram.factor().solve(fit.correlation),
    )
    x, g = interior_point(gram, fitting, priced, poll, soft=True)
    shares = weights * regulariser.sizes(x)
    return np.where(shares > (1 - priced.dual_ratio(g)) * shares.max(initial=0.0), x, 0.0)


def _typical_cost(fit: Quadratic, regulariser: Regulariser) -> float:
    """A scale for w_j / ‖a_j‖: the largest of them, but at most ‖r‖ + ‖A x‖, which is about ‖b‖."""
    costs = regulariser.weights / regulariser.sizes(fit.gram.norms)
    return float(min(costs.max(), fit.residual + np.linalg.norm(fit.gram.factor().times(fit.x))))


def _is_free(fit: Quadratic, regulariser: Regulariser) -> NDArray[np.bool_]:
    """Which columns have a weight so small that it is lost in the rounding of Aᵀr."""
    norms = regulariser.sizes(fit.gram.norms)
    return regulariser.weights < _FREE * _typical_cost(fit, regulariser) * norms


def _hessian(gram: Gram, x: Vector, regulariser: Regulariser) -> tuple[Indices, Factor]:
    """The support of x, and the Cholesky factor of the objective's Hessian on it."""
    support = regulariser.support(x)
    # The Hessian is AᵀA + KᵀK, where K is the penalty's `hessian_root`, or None if that is 0.
    return support, gram.factor(support, regulariser.on(support).hessian_root(x[support]))
