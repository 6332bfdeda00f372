"""Reading a fit's result back from its JSON."""

import json
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from rowmesh.job.fit_result import CrossValidation, FitResult, WaldTest
from rowmesh.job.result import PeerSummary
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import printable
from rowmesh_peer.protocol.model.coding import Role, Variable
from rowmesh_peer.protocol.model.regression import Model
from rowmesh_peer.trust.text import read_text

_ARRAYS = ("coef", "stderr", "t", "z", "p", "lower", "upper", "covariance")
_RATIOS = ("ratio", "ratio_lower", "ratio_upper")


def _array(values: object) -> Any:
    """null within a list is NaN."""
    return None if values is None else np.array(values, np.float64)


def _model_of_numbers(stored: dict[str, Any]) -> Model | None:
    """The model of a file that has only its terms, if each of those is a column of numbers."""
    terms, in_days = stored["terms"], ("The dates in ", "The durations in ")
    intercept = terms[0] == "intercept"
    names = terms[intercept:]
    if any(name.endswith("]") or name.startswith("intercept.") for name in names):
        return None
    if any(note.startswith(in_days) for note in stored["notes"]):
        return None
    outcome, *predictors = (Variable(name, Role.NUMBERS) for name in (stored["outcome"], *names))
    counts = {"rows": stored["rows"], "holders": len(stored["peers"])}
    return Model(outcome=outcome, predictors=tuple(predictors), intercept=intercept, **counts)


def _restored(stored: dict[str, Any]) -> FitResult:
    """Fields that only a later release knows are left out."""

    def known(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
        return {each.name: given[each.name] for each in fields(kind) if each.name in given}

    values = known(FitResult, stored)
    values |= {name: _array(stored.get(name)) for name in (*_ARRAYS, *_RATIOS)}
    values["peers"] = [PeerSummary(**known(PeerSummary, each)) for each in stored["peers"]]
    tests = ({k: np.nan if v is None else v for k, v in t.items()} for t in stored.get("wald", ()))
    values["wald"] = [WaldTest(**known(WaldTest, each)) for each in tests]
    if cv := stored["cv"]:
        arrays = {name: _array(cv[name]) for name in ("alphas", "errors", "stderr", "coef")}
        values["cv"] = CrossValidation(cv["folds"], cv["seed"], **arrays)
    if "family" not in stored:  # it is from a release that had only linear models
        return FitResult(**values, _model=_model_of_numbers(stored))
    model = stored["model"] and TypeAdapter(Model).validate_python(stored["model"])
    return FitResult(**values, _model=model or None)


def _check(result: FitResult) -> None:
    """Raise an error of some kind unless the fields fit each other."""
    result.summary()  # which fails unless each term has each figure
    model, covariance = result._model, result.covariance
    if model and (list(model.terms), model.family) != (result.terms, result.family):
        raise ValueError
    if covariance is not None and covariance.shape != (len(result.terms),) * 2:
        raise ValueError


def load(path: str | os.PathLike[str]) -> FitResult:
    """The result of a fit, from the JSON that `--out` or `--json` wrote. It can `predict`."""
    name, advice = printable(os.fspath(path)), "write it with `rowmesh fit --out model.json`"
    try:
        stored = json.loads(read_text(Path(path), "the result"))
    except (json.JSONDecodeError, RecursionError):
        raise InputError(f"{name} is not JSON, and so lacks the model: {advice}") from None
    if not isinstance(stored, dict) or "terms" not in stored:
        raise InputError(f"{name} is not the result of a fit: {advice}")
    if stored.get("version") != FitResult.version:
        raise InputError(f"{name} has a version that this rowmesh cannot read: upgrade rowmesh")
    try:
        _check(result := _restored(stored))
    except KeyError as error:
        raise InputError(f"{name} lacks the field {printable(str(error))}") from None
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
        raise InputError(f"{name} is damaged: its fields do not fit each other") from None
    return result
