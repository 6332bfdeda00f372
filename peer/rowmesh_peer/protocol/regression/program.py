"""The root's program for a regression: centre the columns, solve, and derive the statistics.

X is the design matrix, with a column for each *term* of the model, and y is the outcome. Their rows
stay with the peers, and each `yield from` takes sums over all of them. The *finish* is the solver
that all jobs use.

Centring takes the intercept out of the problem: its column becomes zero, and its coefficient
follows from the means. An elastic net is reduced to a lasso. Its ridge part becomes one more row
for each term, and the columns are rescaled so that every l1 weight is 1.

A logistic or Poisson model starts in the same way, which finds its collinear terms, and goes on in
`newton`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Dense
from rowmesh_peer.numerics.evaluation import Evaluation
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.attempts import PRECISE
from rowmesh_peer.protocol.finish.program import Ending, Program, Reduction, solved
from rowmesh_peer.protocol.finish.sums import Sums
from rowmesh_peer.protocol.finish.working_set import WorkingSet
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import PartialSum, Status
from rowmesh_peer.protocol.model.regression import Estimates, Model
from rowmesh_peer.protocol.model.specification import Errors, Family
from rowmesh_peer.protocol.regression import inference
from rowmesh_peer.protocol.regression.census import Declaration, needs_census
from rowmesh_peer.protocol.regression.covariance import linear_root, sandwich, with_errors
from rowmesh_peer.protocol.regression.dependence import NEEDED, dependences
from rowmesh_peer.protocol.regression.inference import Centring
from rowmesh_peer.protocol.regression.newton import Newton
from rowmesh_peer.protocol.regression.summing import Design, constants, total
from rowmesh_peer.protocol.regression.validation import PenalisedModel, gram_of

Finish = Callable[[Sums], Program[Ending]]

# More than the share of ‖y‖² that rounding can add to ‖r‖², even for nearly collinear terms.
_ROUNDED = 1e-8


@dataclass(frozen=True, eq=False)
class _LeastSquares:
    """A proved fit by least squares, and what it has found out about the columns."""

    proved: Evaluation
    design: Design
    collinear: tuple[int, ...]


def regression(
    sums: Sums, model: Model, keys: Sequence[q.Statement], finish: Finish
) -> Program[Ending]:
    """Fit the model, after a census if what the owners declared with their `keys` needs one.

    A `prepare` query has each peer replace its rows of A x = b by its centred, and perhaps scaled,
    X and y. `finish` solves the job's objective on the rows as they were last prepared.
    """
    declarations = [Declaration.decode(each.data[q.KEY_BYTES :], model) for each in keys]
    if needs_census(model, declarations):
        # A peer that finds a rule broken ends the job itself.
        counted: PartialSum = yield Reduction(q.Census(), pause=True, exponents=())
        yield Reduction(q.Tally(counted.statements), pause=True, exponents=())
    centring = yield from _measure_columns(model)
    yield from total(centring.prepare())
    is_linear = model.family is Family.GAUSSIAN
    if model.penalised or not sums.job.problem.bounds.free:
        folds = yield from _fold_grams(model, centring)
        deviation = centring.deviation[:-1]
        spread = np.where(model.standardize & (deviation > 0), deviation, 1.0)
        penalised = PenalisedModel(model, spread, sums.job.problem.bounds, sums.poll)
        if is_linear:
            return (yield from _penalised_or_nonnegative(sums, penalised, centring, folds, finish))
        design = Design(model, centring, gram_of(folds[0][:-2, :-2]).factor())
        return (yield from Newton(sums, design, penalised).fit())
    fitted = yield from _least_squares(sums, model, centring, finish)
    if isinstance(fitted, Ending):
        return fitted
    if is_linear:
        return (yield from _linear_estimates(fitted))
    return (yield from Newton(sums, fitted.design, None).fit(fitted.collinear))


def _measure_columns(model: Model) -> Program[Centring]:
    """Return the columns' means and sums of squares, by the corrected two-pass algorithm.

    With d the deviations from the first pass's mean, the sum of squares is Σ d² − (Σ d)² / n.
    """
    zero = np.zeros(len(model.terms) + 1)
    # `Moments(c)` gives the row count, then Σ (v − c) for each column v of [X y], then Σ (v − c)².
    (first,) = yield from total(q.Moments(zero))
    rows, (totals, raw_squares) = float(first[0]), first[1:].reshape(2, -1)
    (second,) = yield from total(q.Moments(totals / rows))
    excess, squares = second[1:].reshape(2, -1)
    squares = np.maximum(squares - excess * (excess / rows), 0.0)
    if model.intercept:
        return Centring(totals / rows, excess / rows, squares, np.sqrt(squares / rows), rows)
    # Without an intercept nothing is subtracted, but the standard deviation is about the mean.
    return Centring(zero, zero, raw_squares, np.sqrt(squares / rows), rows)


def _sigma_and_r2(
    residual: float, freedom: float, model: Model, centring: Centring
) -> tuple[float | None, float | None]:
    """Return σ = ‖r‖ / √freedom and R² = 1 − ‖r‖² / TSS, given ‖r‖. Each is None if undefined.

    TSS is y's total sum of squares: about its mean if the terms span a constant, and else about 0.
    """
    # No optimum fits worse than coefficients of 0 do, so only rounding could make R² negative.
    spread, least = math.sqrt(centring.squares[-1]), 0.0
    if model.spans_constant and not model.intercept:  # here it may fit worse than the mean does
        spread, least = centring.deviation[-1] * math.sqrt(centring.weight), -math.inf
    sigma = residual / math.sqrt(freedom) if freedom > 0 else None
    return sigma, max(least, 1 - (residual / spread) ** 2) if spread else None


def _least_squares(
    sums: Sums, model: Model, centring: Centring, finish: Finish
) -> Program[_LeastSquares | Ending]:
    """Fit by least squares, leaving out collinear columns; or give the ending that says why not.

    Columns are collinear if only the rounding of the data sets them apart. The finish does not know
    that rounding, so after each solve its rank-revealing factorisation of XᵀX is checked. Columns
    that prove collinear are scaled to zero (`kept` is 0) and the fit is repeated. Columns that are
    only nearly so get one more solve, in higher precision, and end the job if that does not help.
    """
    kept, largest_errors = np.ones(sums.job.columns), np.zeros(sums.job.columns)
    collinear, retried = np.zeros(kept.size, dtype=bool), False
    while True:
        ending = yield from finish(sums.under(PRECISE) if retried else sums)
        proved = ending.evaluation if ending.status is Status.SOLVED else None
        # Standard errors need a factor of all columns, which the finish may not have made. The
        # ledger holds the latest factor, and growing a working set to all columns puts one there.
        if sums.ledger.factor is None or sums.ledger.factor.size < kept.size:
            if proved is None:
                return ending
            yield from WorkingSet(sums).grow(np.arange(kept.size))
        factor = sums.ledger.factor
        assert factor is not None
        errors = inference.unscaled_errors(factor, model, centring)
        largest_errors = np.maximum(largest_errors, errors)
        # Of the columns that only the data's rounding sets apart, just the last goes, since the
        # others may be independent without it.
        leave_out = inference.lost_in_rounding(errors, centring)[-1:]
        if not leave_out.size:
            found = yield from dependences(sums, factor, errors, model, centring, kept)
            if found.nearly.any():
                if retried or proved is None:
                    return _nearly_dependent(model, found.nearly)
                # In double-double arithmetic, the finish resolves much shorter distances.
                retried = True
                continue
            collinear |= found.collinear
            if proved is not None:
                break
            # The solve was not proved, so try again without the dependent (`nonbasic`) columns.
            # Those that are empty, as the intercept's and any left out before are, do not count.
            leave_out = factor.nonbasic[sums.scales.column_norms[factor.nonbasic] > 0]
            if not leave_out.size:
                return ending
        kept[leave_out] = 0.0
        yield from total(centring.prepare(kept))
        sums.ledger.factor, retried = None, False
    # A term took part in a dependence if leaving a column out has cut its error NEEDED-fold.
    collinear |= largest_errors > NEEDED * errors
    design = Design(model, centring, factor)
    return _LeastSquares(proved, design, tuple(np.flatnonzero(collinear).tolist()))


def _linear_estimates(fitted: _LeastSquares) -> Program[Ending]:
    """Derive a linear model's statistics from its least-squares fit."""
    proved, design = fitted.proved, fitted.design
    model, centring, residual = design.model, design.centring, proved.residual
    rank, rows = design.factor.rank + model.intercept, model.rows  # the intercept's column was zero
    sigma, r2 = _sigma_and_r2(residual, rows - rank, model, centring)
    fixed, bread = (yield from constants(model)), linear_root(design)
    root = None if sigma is None else sigma * bread
    if model.specification.errors is not Errors.CLASSICAL and residual:
        coef = proved.x.copy()
        coef[: model.intercept] = centring.mean[-1] + centring.correction[-1]
        yield from total(q.Step(coef, design.mean))
        # The peers' residuals are rounded as y is, so ‖r‖ alone might not bound them.
        squares = centring.squares[-1] + centring.weight * centring.mean[-1] ** 2
        squares = 2 * residual**2 + _ROUNDED * squares
        root = yield from sandwich(design, bread, design.factor.condition, squares, fixed.groups)
    aic = None
    if residual and sigma is not None:
        log_variance = 2 * math.log(residual) - math.log(rows)
        aic = rows * (math.log(2 * math.pi) + log_variance + 1) - 2 * fixed.saturated + 2 * rank
    estimates = Estimates(
        coef=centring.with_intercept(model, proved.x),
        collinear=fitted.collinear,
        rank=rank,
        sigma=sigma,
        r2=r2,
        deviance=residual**2,
        aic=aic,
        groups=int(fixed.groups),
    )
    return replace(solved(proved), estimates=with_errors(estimates, design, root))


def _nearly_dependent(model: Model, involved: NDArray[np.bool_]) -> Ending:
    """Return the ending that names the terms which are too nearly collinear to estimate."""
    names = ", ".join(repr(model.terms[place]) for place in np.flatnonzero(involved))
    return Ending(
        Status.NOT_CONVERGED,
        f"The terms {names} are not collinear, but so nearly that rounding hides "
        "their coefficients: leave one of them out with --predictors.",
    )


def _fold_grams(model: Model, centring: Centring) -> Program[list[Dense]]:
    """Return the Gram matrix of the centred [X y 1] for each fold, or one for all rows if none.

    The columns are summed at unit length, so that 1 bounds every entry, and are then scaled back.
    """
    norms = np.sqrt(
        np.append(np.where(centring.squares > 0, centring.squares, 1.0), centring.weight)
    )
    grams = []
    for fold in range(max(1, model.folds)):
        _, packed = yield from total(q.FoldGram(fold, norms), 1.0)
        normalised = q.from_upper_triangle(packed, norms.size, symmetric=True)
        grams.append(normalised * np.outer(norms, norms))
    return grams


def _penalised_or_nonnegative(
    sums: Sums, penalised: PenalisedModel, centring: Centring, folds: list[Dense], finish: Finish
) -> Program[Ending]:
    """Fit with an elastic-net penalty or with β ≥ 0, choosing α by cross-validation if asked.

    With n rows, l1 ratio ρ and the terms' spreads s, the finish solves for x = n α ρ s ∘ β, whose
    l1 weights are 1, with the extra rows diag(s) √(n α (1 − ρ)). Without an l1 part, x = β. Such a
    fit has no standard errors.
    """
    model, spread = penalised.model, penalised.spread
    alpha, path = model.alpha, None
    if model.folds:
        path = penalised.cross_validate(folds)
        path = replace(path, coef=np.array([centring.with_intercept(model, c) for c in path.coef]))
        alpha = float(path.alphas[np.argmin(path.errors)])

    weight = centring.weight * alpha * model.l1_ratio
    scale = 1 / (weight * spread) if weight else np.ones_like(spread)
    ridge = math.sqrt(centring.weight * alpha * (1 - model.l1_ratio)) * spread
    if not np.isfinite(scale).all() or not np.isfinite(ridge).all():
        raise FloatingPointError("the penalty is out of range")
    yield from total(centring.prepare(scale, ridge))
    ending = yield from finish(sums)
    if ending.status is not Status.SOLVED or ending.evaluation is None:
        return ending

    # The folds add up to the Gram matrix of [X y 1] on all rows, of which XᵀX is kept.
    slopes, gram = ending.evaluation.x * scale, sum(folds[1:], folds[0])[:-2, :-2]
    # The finish's residual includes the ridge rows, which are no part of the data.
    residual = math.sqrt(max(ending.evaluation.residual**2 - norm(ridge * slopes) ** 2, 0.0))
    freedom = model.rows - model.intercept - inference.effective_parameters(gram, slopes, ridge)
    sigma, r2 = _sigma_and_r2(residual, freedom, model, centring)
    estimates = Estimates(
        coef=centring.with_intercept(model, slopes),
        rank=gram_of(gram).factor().rank + model.intercept,
        sigma=sigma,
        r2=r2,
        alpha=alpha,
        path=path,
        deviance=residual**2,
    )
    return replace(solved(ending.evaluation), estimates=estimates)
