"""A fit's model, questions and estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import WireError
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.regression import (
    Estimates,
    Model,
    Path,
    Role,
    Tabulation,
    Variable,
)
from rowmesh_peer.wire.arrays import finite
from rowmesh_protos.v1 import regression_pb2 as pb

_SAME_IN_BOTH = (
    "intercept",
    "alpha",
    "l1_ratio",
    "standardize",
    "folds",
    "seed",
    "rows",
    "dropped",
    "holders",
    "min_rows",
    "min_level_rows",
)


def _vector(values: Sequence[float], length: int | None = None) -> Vector:
    vector = np.array(values, np.float64)
    if length not in (None, vector.size) or not np.isfinite(vector).all():
        raise WireError("a fit's vector has the wrong length, or a value that is not finite")
    return vector


def _pack_variable(variable: Variable) -> pb.Variable:
    return pb.Variable(**vars(variable) | {"role": variable.role.value})


def _unpack_variable(sent: pb.Variable) -> Variable:
    if sent.role not in set(Role):
        raise WireError("a column has a role that is not known here")
    return Variable(sent.name, Role(sent.role), tuple(sent.levels), tuple(sent.notes))


def pack_model(model: Model) -> pb.Model:
    return pb.Model(
        outcome=_pack_variable(model.outcome),
        predictors=map(_pack_variable, model.predictors),
        complete_on=model.complete_on,
        **{field: getattr(model, field) for field in _SAME_IN_BOTH},
    )


def unpack_model(sent: pb.Model) -> Model:
    return Model(
        outcome=_unpack_variable(sent.outcome),
        predictors=tuple(map(_unpack_variable, sent.predictors)),
        complete_on=tuple(sent.complete_on),
        **{field: getattr(sent, field) for field in _SAME_IN_BOTH},
    )


def pack_tabulation(account: Tabulation) -> pb.TabulateResponse:
    return pb.TabulateResponse(
        rows=account.rows,
        dropped=account.dropped,
        variables=map(_pack_variable, account.variables),
        min_rows=account.min_rows,
        min_level_rows=account.min_level_rows,
        empty=account.empty,
    )


def unpack_tabulation(sent: pb.TabulateResponse, names: Sequence[str]) -> Tabulation:
    variables = tuple(map(_unpack_variable, sent.variables))
    if sent.rows and [variable.name for variable in variables] != list(names):
        raise WireError("an owner described other columns than it was asked for")
    rules = sent.min_rows, sent.min_level_rows
    return Tabulation(sent.rows, sent.dropped, variables, *rules, tuple(sent.empty))


def pack_estimates(estimates: Estimates) -> pb.Estimates:
    path = None
    if estimates.path is not None:
        path = pb.Path(**{name: each.ravel() for name, each in vars(estimates.path).items()})
    fields: dict[str, Any] = vars(estimates) | {"path": path}
    return pb.Estimates(**fields)


def unpack_estimates(sent: pb.Estimates, terms: int) -> Estimates:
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
    )


def pack_query(query: q.FitQuestion) -> pb.FitQuery:
    def packed(kind: str, number: int, *vectors: Vector) -> pb.FitQuery:
        values = [pb.FitQuery.Values(values=vector) for vector in vectors]
        return pb.FitQuery(kind=kind, number=number, vectors=values)

    match query:
        case q.Moments(about):
            return packed("moments", 0, about)
        case q.Prepare(mean, rest, scale, ridge):
            return packed("prepare", 0, mean, rest, scale, ridge)
        case q.FoldGram(fold, norms):
            return packed("fold gram", fold, norms)


def unpack_query(sent: pb.FitQuery) -> q.FitQuestion:
    match sent.kind, [_vector(each.values) for each in sent.vectors]:
        case "moments", [about]:
            return q.Moments(about)
        case "prepare", [mean, rest, scale, ridge]:
            return q.Prepare(mean, rest, scale, ridge)
        case "fold gram", [norms]:
            return q.FoldGram(sent.number, norms)
    raise WireError("a fit's question is of no known kind")
