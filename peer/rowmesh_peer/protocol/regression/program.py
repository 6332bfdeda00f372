"""The root's program for a fit: centre the columns, run the ordinary finish, and infer.

Centring takes the intercept out of the problem: its column becomes zero, and its coefficient
follows from the means. A penalty is brought to the form that the finish knows. Its ridge part
becomes one more row for each term, and the columns are rescaled so that every l1 weight is 1.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Dense
from rowmesh_peer.numerics.rows import norm
from rowmesh_peer.protocol.finish.sums import Ending, Program, Reduction, Sums, solved
from rowmesh_peer.protocol.finish.working_set import WorkingSet
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.messages import PartialSum, Status
from rowmesh_peer.protocol.model.regression import Estimates, Model, Role
from rowmesh_peer.protocol.regression import inference
from rowmesh_peer.protocol.regression.dependence import NEEDED, dependences
from rowmesh_peer.protocol.regression.inference import Centre
from rowmesh_peer.protocol.regression.validation import Problem, gram_of

Finish = Callable[[], Program[Ending]]


def _sum(query: q.FitQuestion, *bounds: float) -> Program[q.Parts]:
    exponents = tuple(math.frexp(bound)[1] + 1 for bound in bounds)
    total: PartialSum = yield Reduction(query, True, exponents)
    return total.parts


def regression(sums: Sums, model: Model, finish: Finish) -> Program[Ending]:
    """`finish` solves the job's objective on the rows as they were last prepared."""
    centre = yield from _centre(model)
    if centre is None:
        return Ending(Status.NOT_CONVERGED, "An owner's table has changed since the job began.")
    if model.folds and (exposure := (yield from _exposure(model))):
        return Ending(Status.NOT_CONVERGED, exposure, refused=True)
    yield from _sum(centre.prepare())
    constrained = model.penalised or sums.job.nonnegative
    return (yield from (_constrained if constrained else _ordinary)(sums, model, centre, finish))


def _centre(model: Model) -> Program[Centre | None]:
    rows, zero = model.rows, np.zeros(len(model.terms) + 1)
    (raw,) = yield from _sum(q.Moments(zero))
    if raw[0] != rows:
        return None
    totals, raw_squares = raw[1:].reshape(2, -1)
    (second,) = yield from _sum(q.Moments(totals / rows))
    left, squares = second[1:].reshape(2, -1)
    squares = np.maximum(squares - left * (left / rows), 0.0)
    if model.intercept:
        return Centre(totals / rows, left / rows, squares, np.sqrt(squares / rows))
    return Centre(zero, zero, raw_squares, np.sqrt(squares / rows))


def _exposure(model: Model) -> Program[str | None]:
    """Why the folds' statistics must not be taken, judged from their counts alone."""
    _, flat = yield from _sum(q.FoldCounts(model.folds), model.rows)
    counts = np.rint(flat).reshape(-1, model.folds)
    if (fewest := int(counts[-1].min())) < model.smallest_fold:
        return str(model.small_fold(fewest))
    for variable, places in model.places():
        groups = np.vstack([counts[places], counts[-1] - counts[places].sum(axis=0)])
        grouped = variable.role in (Role.CATEGORY, Role.BINARY)
        if grouped and ((groups > 0) & (groups < model.min_level_rows)).any():
            return (
                f"--cv {model.folds} leaves a fold in which a level of {variable.name!r} has too "
                f"few rows for an owner's rule --min-level-rows {model.min_level_rows}, so its "
                "statistics could expose a record: use fewer folds, or leave the column out"
            )
    return None


def _fit_of(residual: float, freedom: float, centre: Centre) -> dict[str, float | None]:
    total = math.sqrt(centre.squares[-1])
    return {
        "sigma": residual / math.sqrt(freedom) if freedom > 0 else None,
        "r2": 1 - (residual / total) ** 2 if total else None,
    }


def _ordinary(sums: Sums, model: Model, centre: Centre, finish: Finish) -> Program[Ending]:
    """Least squares, in which columns count as dependent if only rounding sets them apart.

    The finish does not know that rounding, so its rank is checked, and it is run again if need be.
    """
    kept, worst = np.ones(sums.job.columns), np.zeros(sums.job.columns)
    collinear, retried = np.zeros(kept.size, dtype=bool), False
    while True:
        ending = yield from finish()
        proved = ending.evaluation if ending.status is Status.SOLVED else None
        if sums.factor is None or sums.factor.size < kept.size:
            if proved is None:
                return ending
            yield from WorkingSet(sums, np.inf).grow(np.arange(kept.size))
        factor = sums.factor
        assert factor is not None
        errors = inference.unit_errors(factor, model, centre)
        worst = np.maximum(worst, errors)
        leave_out = inference.lost_in_rounding(errors, model, centre)[-1:]
        if not leave_out.size:
            found = yield from dependences(sums, factor, errors, model, centre, kept)
            if found.nearly.any():
                if retried or proved is None:
                    return _nearly_dependent(model, found.nearly)
                # The careful form of the finish resolves much shorter distances.
                sums.precise = retried = True
                continue
            collinear |= found.collinear
            if proved is not None:
                break
            leave_out = factor.rest[sums.scales.columns[factor.rest] > 0]
            if not leave_out.size:
                return ending
        kept[leave_out] = 0.0
        yield from _sum(centre.prepare(kept))
        sums.factor, retried = None, False
    rank = factor.rank + model.intercept
    fit = _fit_of(proved.residual, model.rows - rank, centre)
    # A term took part in a dependence if leaving a column out has cut its error.
    collinear |= worst > NEEDED * errors
    stderr = None if fit["sigma"] is None else np.where(collinear, 0.0, fit["sigma"] * errors)
    estimates = Estimates(
        coef=centre.with_intercept(model, proved.x),
        stderr=stderr,
        collinear=tuple(np.flatnonzero(collinear).tolist()),
        rank=rank,
        sigma=fit["sigma"],
        r2=fit["r2"],
    )
    return replace(solved(proved), estimates=estimates)


def _nearly_dependent(model: Model, involved: NDArray[np.bool_]) -> Ending:
    names = ", ".join(repr(model.terms[place]) for place in np.flatnonzero(involved))
    return Ending(
        Status.NOT_CONVERGED,
        f"The terms {names} are not collinear, but so nearly that rounding hides "
        "their coefficients: leave one of them out with --predictors.",
    )


def _fold_grams(model: Model, centre: Centre) -> Program[list[Dense]]:
    """Of [X y 1]. Without cross-validation all rows are one fold."""
    norms = np.sqrt(np.append(np.where(centre.squares > 0, centre.squares, 1.0), model.rows))
    squares = []
    for fold in range(max(1, model.folds)):
        _, packed = yield from _sum(q.FoldGram(fold, norms), 1.0)
        unit = q.from_upper_triangle(packed, norms.size, symmetric=True)
        squares.append(unit * np.outer(norms, norms))
    return squares


def _constrained(sums: Sums, model: Model, centre: Centre, finish: Finish) -> Program[Ending]:
    folds = yield from _fold_grams(model, centre)
    deviation = centre.deviation[:-1]
    spread = np.where(model.standardize & (deviation > 0), deviation, 1.0)
    alpha, path = model.alpha, None
    if model.folds:
        path = Problem(model, spread, sums.job.nonnegative, sums.poll).cross_validate(folds)
        path = replace(path, coef=np.array([centre.with_intercept(model, c) for c in path.coef]))
        alpha = float(path.alphas[np.argmin(path.errors)])

    weight = model.rows * alpha * model.l1_ratio
    scale = 1 / (weight * spread) if weight else np.ones_like(spread)
    ridge = math.sqrt(model.rows * alpha * (1 - model.l1_ratio)) * spread
    if not np.isfinite(scale).all() or not np.isfinite(ridge).all():
        raise FloatingPointError("the penalty is out of range")
    yield from _sum(centre.prepare(scale, ridge))
    ending = yield from finish()
    if ending.status is not Status.SOLVED or ending.evaluation is None:
        return ending

    slopes, square = ending.evaluation.x * scale, sum(folds[1:], folds[0])[:-2, :-2]
    residual = math.sqrt(max(ending.evaluation.residual**2 - norm(ridge * slopes) ** 2, 0.0))
    freedom = model.rows - model.intercept - inference.parameters(square, slopes, ridge)
    fit = _fit_of(residual, freedom, centre)
    estimates = Estimates(
        coef=centre.with_intercept(model, slopes),
        rank=gram_of(square).factor().rank + model.intercept,
        sigma=fit["sigma"],
        r2=fit["r2"],
        alpha=alpha,
        path=path,
    )
    return replace(solved(ending.evaluation), estimates=estimates)
