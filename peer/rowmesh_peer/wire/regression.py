"""What is asked of tables, as a fit's model or a cohort's table, and the questions and answers."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from rowmesh_peer.arrays import Dense, Vector
from rowmesh_peer.errors import WireError, errors_about
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.coding import Role, Variable
from rowmesh_peer.protocol.model.cohort import Cells, Cohort
from rowmesh_peer.protocol.model.expressions import Expression
from rowmesh_peer.protocol.model.regression import Estimates, Model, Path, Tabulation
from rowmesh_peer.protocol.model.specification import (
    PLAIN,
    Errors,
    Family,
    Selection,
    Specification,
)
from rowmesh_peer.wire.arrays import finite
from rowmesh_protos.v1 import regression_pb2 as pb

# The fields that have the same name and type on the wire.
_IN_A_STUDY = ("rows", "dropped", "holders", "min_level_rows")
_IN_A_MODEL = (
    *_IN_A_STUDY,
    "intercept",
    "alpha",
    "l1_ratio",
    "standardize",
    "folds",
    "seed",
    "min_rows",
)
_IN_A_SPECIFICATION = ("offset", "exposure", "row_weights", "groups")

# A query's fields are vectors, but for the first of a `_NUMBERED` one, which is a whole number.
_QUERIES: dict[str, type[q.FitQuestion]] = {
    "moments": q.Moments,
    "prepare": q.Prepare,
    "fold gram": q.FoldGram,
    "constants": q.Constants,
    "step": q.Step,
    "deviance": q.Deviance,
    "information": q.Information,
    "scores": q.Scores,
    "cell counts": q.CellCounts,
    "cell moments": q.CellMoments,
}
_NUMBERED = (q.FoldGram, q.CellCounts)


def _named(source: object, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _vector(values: Sequence[float], length: int | None = None, *, gaps: bool = False) -> Vector:
    """With `gaps`, NaN is allowed."""
    vector = np.array(values, np.float64)
    if (
        length not in (None, vector.size)
        or not (np.isfinite(vector) | (gaps & np.isnan(vector))).all()
    ):
        raise WireError("a fit's vector has the wrong length, or a value that is not finite")
    return vector


def _pack_variable(variable: Variable) -> pb.Variable:
    return pb.Variable(**vars(variable) | {"role": variable.role.value})


def _unpack_variable(sent: pb.Variable) -> Variable:
    if sent.role not in set(Role):
        raise WireError("a column has a role that is not known here")
    return Variable(sent.name, Role(sent.role), tuple(sent.levels), tuple(sent.notes))


def _pack_expression(expression: Expression) -> pb.Expression:
    operands = map(_pack_expression, expression.operands)
    return pb.Expression(operands=operands, **_named(expression, ("operation", "text", "number")))


def _unpack_expression(sent: pb.Expression) -> Expression:
    operands = tuple(map(_unpack_expression, sent.operands))
    with errors_about("an expression is refused"):
        return Expression(sent.operation, operands, sent.text, sent.number)


def _pack_specification(asked: Specification) -> pb.Specification | None:
    if asked == PLAIN:
        return None
    return pb.Specification(
        family=asked.family.value,
        errors=asked.errors.value,
        has_formula=asked.effects is not None,
        effects=[pb.Specification.Effect(variables=each) for each in asked.effects or ()],
        derived=map(_pack_expression, asked.derived),
        where=_pack_expression(asked.where) if asked.where else None,
        **_named(asked, _IN_A_SPECIFICATION),
    )


def _unpack_specification(holder: pb.Model | pb.TabulateRequest) -> Specification:
    if not holder.HasField("specification"):
        return PLAIN
    sent = holder.specification
    if sent.family not in set(Family) or sent.errors not in set(Errors):
        raise WireError("a model has a family or errors that are not known here")
    return Specification(
        family=Family(sent.family),
        errors=Errors(sent.errors),
        effects=tuple(tuple(each.variables) for each in sent.effects) if sent.has_formula else None,
        derived=tuple(map(_unpack_expression, sent.derived)),
        where=_unpack_expression(sent.where) if sent.HasField("where") else None,
        **_named(sent, _IN_A_SPECIFICATION),
    )


def pack_model(model: Model) -> pb.Model:
    return pb.Model(
        outcome=_pack_variable(model.outcome),
        predictors=map(_pack_variable, model.predictors),
        complete_on=model.complete_on,
        specification=_pack_specification(model.specification),
        **_named(model, _IN_A_MODEL),
    )


def unpack_model(sent: pb.Model) -> Model:
    return Model(
        outcome=_unpack_variable(sent.outcome),
        predictors=tuple(map(_unpack_variable, sent.predictors)),
        complete_on=tuple(sent.complete_on),
        specification=_unpack_specification(sent),
        **_named(sent, _IN_A_MODEL),
    )


def pack_cohort(cohort: Cohort) -> pb.Cohort:
    return pb.Cohort(
        variables=map(_pack_variable, cohort.variables),
        by=_pack_variable(cohort.by) if cohort.by else None,
        where=_pack_expression(cohort.where) if cohort.where else None,
        complete_on=cohort.complete_on,
        **_named(cohort, _IN_A_STUDY),
    )


def unpack_cohort(sent: pb.Cohort) -> Cohort:
    return Cohort(
        variables=tuple(map(_unpack_variable, sent.variables)),
        by=_unpack_variable(sent.by) if sent.HasField("by") else None,
        where=_unpack_expression(sent.where) if sent.HasField("where") else None,
        complete_on=tuple(sent.complete_on),
        **_named(sent, _IN_A_STUDY),
    )


def pack_selection(selection: Selection) -> pb.TabulateRequest:
    return pb.TabulateRequest(
        specification=_pack_specification(selection.specification),
        **_named(selection, ("names", "categorical", "complete_on", "describes", "by")),
    )


def unpack_selection(sent: pb.TabulateRequest) -> Selection:
    columns = tuple(sent.names), tuple(sent.categorical), tuple(sent.complete_on)
    return Selection(*columns, _unpack_specification(sent), sent.describes, sent.by)


def pack_tabulation(account: Tabulation) -> pb.TabulateResponse:
    return pb.TabulateResponse(
        rows=account.rows,
        dropped=account.dropped,
        variables=map(_pack_variable, account.variables),
        min_rows=account.min_rows,
        min_level_rows=account.min_level_rows,
        empty=account.empty,
        unseen=account.unseen,
    )


def unpack_tabulation(sent: pb.TabulateResponse, names: Sequence[str]) -> Tabulation:
    variables = tuple(map(_unpack_variable, sent.variables))
    if sent.rows and [variable.name for variable in variables] != list(names):
        raise WireError("an owner described other columns than it was asked for")
    rules = sent.min_rows, sent.min_level_rows
    return Tabulation(
        sent.rows, sent.dropped, variables, *rules, tuple(sent.empty), tuple(sent.unseen)
    )


def pack_estimates(estimates: Estimates) -> pb.Estimates:
    path = None
    if estimates.path is not None:
        path = pb.Path(**{name: each.ravel() for name, each in vars(estimates.path).items()})
    covariance = None if estimates.covariance is None else estimates.covariance.ravel()
    packed: dict[str, Any] = vars(estimates) | {"path": path, "covariance": covariance}
    return pb.Estimates(**packed)


def unpack_estimates(sent: pb.Estimates, terms: int, tests: int) -> Estimates:
    """Earlier releases have stored estimates without any of the model's Wald `tests`."""
    if max(sent.collinear, default=0) >= terms:
        raise WireError("the estimates name a term that does not exist")
    path, count = None, len(sent.path.alphas)
    if count:
        each = sent.path.alphas, sent.path.errors, sent.path.stderr
        alphas, errors, stderr = (_vector(values, count) for values in each)
        coef = _vector(sent.path.coef, count * terms).reshape(count, terms)
        path = Path(alphas, errors, stderr, coef)
    return Estimates(
        coef=_vector(sent.coef, terms),
        stderr=_vector(sent.stderr, terms) if sent.stderr else None,
        collinear=tuple(sent.collinear),
        rank=sent.rank,
        sigma=finite(sent.sigma) if sent.HasField("sigma") else None,
        r2=finite(sent.r2) if sent.HasField("r2") else None,
        alpha=finite(sent.alpha),
        path=path,
        deviance=finite(sent.deviance) if sent.HasField("deviance") else None,
        aic=finite(sent.aic) if sent.HasField("aic") else None,
        groups=sent.groups,
        covariance=_vector(sent.covariance, terms**2).reshape(terms, -1)
        if sent.covariance
        else None,
        wald=_vector(sent.wald, tests, gaps=True) if sent.wald else None,
    )


def pack_cells(cells: Cells) -> pb.Cells:
    return pb.Cells(**{name: each.ravel() for name, each in vars(cells).items()})


def unpack_cells(sent: pb.Cells, cohort: Cohort) -> Cells:
    def matrix(values: Sequence[float], rows: int) -> Dense:
        return _vector(values, rows * (cohort.strata + 1), gaps=True).reshape(
            rows, cohort.strata + 1
        )

    means, deviations = (
        matrix(each, len(cohort.averaged)) for each in (sent.means, sent.deviations)
    )
    return Cells(matrix(sent.counts, cohort.line_count), means, deviations)


def pack_query(query: q.FitQuestion) -> pb.FitQuery:
    kind = next(name for name, known in _QUERIES.items() if isinstance(query, known))
    values = list(vars(query).values())
    number = values.pop(0) if isinstance(query, _NUMBERED) else 0
    return pb.FitQuery(kind=kind, number=number, vectors=[{"values": each} for each in values])


def unpack_query(sent: pb.FitQuery) -> q.FitQuestion:
    kind = _QUERIES.get(sent.kind)
    values: list[Any] = [sent.number] * (kind in _NUMBERED)
    values += (_vector(each.values) for each in sent.vectors)
    if kind is None or len(values) != len(fields(kind)):
        raise WireError("a fit's question is of no known kind")
    return kind(*values)
