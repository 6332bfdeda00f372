"""A fit's result from the peers' estimates, and the notes that go with any study."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rowmesh.job.fit_result import RATIOS, CrossValidation, FitResult, WaldTest
from rowmesh.job.result import Result, unhidden
from rowmesh_peer.files import listing, printable
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.protocol.model.coding import Role, Variable
from rowmesh_peer.protocol.model.cohort import Cohort
from rowmesh_peer.protocol.model.regression import MAX_COVARIANCE_TERMS, Estimates, Model
from rowmesh_peer.protocol.model.specification import Errors, Family

_CONFIDENCE = 0.95
# With fewer groups, grouped errors are known to be too small.
_FEW_GROUPS = 30


def _tests(estimates: Estimates, model: Model) -> dict[str, Any]:
    """The two-sided test of each coefficient, its 95% interval, and the Wald tests.

    As in statsmodels, only a linear model's classical errors go with Student's t and Fisher's F.
    """
    if estimates.stderr is None:
        return {"wald": []}
    from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

    coef, stderr, collinear = estimates.coef, estimates.stderr.copy(), list(estimates.collinear)
    stderr[collinear], freedom = np.nan, model.rows - estimates.rank
    is_exact = model.family is Family.GAUSSIAN and model.specification.errors is Errors.CLASSICAL
    with np.errstate(all="ignore"):  # an exact fit has no error
        t = coef / stderr
    level = (1 + _CONFIDENCE) / 2
    margin = stderr * (stdtrit(freedom, level) if is_exact else ndtri(level))

    def wald(effect: str, df: int, chi2: float) -> WaldTest:
        if is_exact:
            return WaldTest(effect, "F", chi2 / df, df, float(fdtrc(df, freedom, chi2 / df)))
        return WaldTest(effect, "chi2", chi2, df, float(chdtrc(df, chi2)))

    statistics = [] if estimates.wald is None else estimates.wald.tolist()
    joint = zip(model.joint_effects().items(), statistics, strict=False)
    if (covariance := estimates.covariance) is not None:
        covariance = np.where(np.isnan(stderr[:, None] + stderr), np.nan, covariance)
    return {
        "stderr": stderr,
        "t": t,
        "z": None if is_exact else t,
        "p": 2 * (stdtr(freedom, -np.abs(t)) if is_exact else ndtr(-np.abs(t))),
        "lower": coef - margin,
        "upper": coef + margin,
        "covariance": covariance,
        "wald": [wald(effect, len(places), chi2) for (effect, places), chi2 in joint],
    }


def _figures(estimates: Estimates, model: Model) -> dict[str, Any]:
    """The fields of FitResult that only a job with estimates has."""
    path = estimates.path
    figures = {
        **{
            name: getattr(estimates, name)
            for name in ("coef", "rank", "sigma", "r2", "deviance", "aic")
        },
        "collinear": [model.terms[place] for place in estimates.collinear],
        "groups": estimates.groups or None,
        "alpha": estimates.alpha if model.penalised else None,
        "cv": path and CrossValidation(model.folds, model.seed, **vars(path)),
        **_tests(estimates, model),
    }
    logarithms = {"ratio": "coef", "ratio_lower": "lower", "ratio_upper": "upper"}
    for ratio, name in logarithms.items() if model.family in RATIOS else ():
        if name in figures:
            with np.errstate(over="ignore"):
                figures[ratio] = np.exp(figures[name])
            figures[ratio][list(estimates.collinear)] = np.nan
    return figures


def study_notes(
    study: Model | Cohort, variables: Sequence[Variable], result: Result, labels: Sequence[str]
) -> Iterator[str]:
    """What a reader should know about rows and columns. `labels` names each peer's table."""
    owners = zip(labels, result.peers, strict=False)
    # A peer without a label has no records at all.
    if empty := [label for label, peer in owners if label and peer.rows == 0]:
        outside = " is outside the subgroup, or" * (study.selection.specification.where is not None)
        what = "model" if isinstance(study, Model) else "table"
        why = f"each{outside} lacks a value that the {what} needs"
        yield f"No rows of {', '.join(empty)} are used: {why}."
    if study.complete_on:
        yield f"Only rows that also have values in {listing(study.complete_on, 50)} are used."
    if warning := unhidden(study.holders):
        yield warning
    for role, unit in ((Role.DATES, "days since 1970-01-01 UTC"), (Role.DURATIONS, "days")):
        if names := [each.name for each in variables if each.role is role]:
            yield f"The {role} in {listing(names)} are counted in {unit}."
    for each in variables:
        yield from (f"The column {listing([each.name])} {note}." for note in each.notes)


def _model_notes(model: Model) -> Iterator[str]:
    in_full = {name for block in model.blocks for name in block.full}
    for each in (each for each in model.predictors if each.name not in in_full):
        if len(each.levels) == 1:
            yield f"The category {listing([each.name])} has one level, and so no term."
        elif each.levels and not model.intercept and model.specification.effects is None:
            level = f"{each.name}[{each.levels[0]}]"
            yield f"Without an intercept, the effect of the reference level {level} is fixed at 0."
    asked, levels = model.specification, model.outcome.levels
    if levels and levels[0] < levels[1] and levels[1].casefold() not in ("yes", "y", "true", "1"):
        swap = f"{model.outcome.name}={levels[1]}"
        yield f"The event is {quote(levels[1])}. For the other, give the reference {quote(swap)}."
    is_classical = asked.errors is Errors.CLASSICAL and not model.penalised
    if asked.row_weights and is_classical and model.family in RATIOS:
        yield "The weights are taken as inverse variances. Sampling weights need robust errors."
    if groups := asked.groups:
        yield (
            f"A group lies within one table: equal values of {listing([groups])} in two tables "
            "are two groups."
        )


def _estimate_notes(model: Model, estimates: Estimates) -> Iterator[str]:
    if names := [model.terms[place] for place in estimates.collinear]:
        yield (
            f"Collinear terms get no standard error: {listing(names, 50)}. The data do not "
            "determine their coefficients, so others would fit as well."
        )
    is_robust = model.specification.errors is not Errors.CLASSICAL
    if estimates.groups == 1:
        yield "There is only one group, so there are no grouped errors."
    elif estimates.groups and estimates.stderr is None and model.rows > estimates.rank:
        yield "The terms fit each group's total exactly, so there are no grouped errors."
    elif (estimates.stderr is None and is_robust) or (
        estimates.sigma is None and model.family is Family.GAUSSIAN
    ):
        yield "There are too few rows to estimate the error."
    elif 0 < estimates.groups < _FEW_GROUPS:
        yield f"With only {estimates.groups} groups, grouped errors tend to be too small."
    if estimates.stderr is not None and len(model.terms) > MAX_COVARIANCE_TERMS:
        yield f"A model of over {MAX_COVARIANCE_TERMS} terms has no covariance in its result."
    if estimates.path is not None and estimates.alpha == estimates.path.alphas[-1]:
        yield "The least alpha on the path did best, so a smaller one, or none, may do better."


def fit_result(
    result: Result, model: Model, estimates: Estimates | None, labels: Sequence[str]
) -> FitResult:
    """Restate the result of a job as a regression. `labels` names each peer's table."""
    notes = [*study_notes(model, model.variables, result, labels), *_model_notes(model)]
    notes = list(
        map(printable, [*notes, *(_estimate_notes(model, estimates) if estimates else ())])
    )
    asked, formula, event = model.specification, model.selection.formula, None
    if model.family is Family.BINOMIAL:
        is_condition = model.outcome.name in asked.expressions
        event = model.outcome.levels[1] if model.outcome.levels else "True" if is_condition else "1"
    return FitResult(
        status=result.status,
        message=" ".join([result.message, *notes]),
        notes=notes,
        outcome=model.outcome.name,
        family=model.family.value,
        event=event,
        formula=formula and formula + " - 1" * (not model.intercept),
        where=asked.settings.get("where"),
        errors=asked.errors.value,
        terms=list(model.terms),
        rows=model.rows,
        dropped=model.dropped,
        l1_ratio=model.l1_ratio if model.penalised else None,
        sums=result.sums,
        bytes=result.bytes,
        seconds=result.seconds,
        peers=result.peers,
        _model=model,
        **({"wald": []} if estimates is None else _figures(estimates, model)),
    )
