"""The result of a fit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from rowmesh.job.result import PeerSummary, Result, unhidden
from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import ReadOptions, listing, printable
from rowmesh_peer.protocol.model.regression import Estimates, Model, Role

_CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """For each alpha, the largest first: the mean squared error of prediction, and the fit."""

    folds: int
    seed: int
    alphas: Vector
    errors: Vector
    stderr: Vector
    coef: Dense


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult:
    """The fields of `rowmesh fit --json`. What a model lacks is None, or NaN within an array."""

    version: int = 1
    status: str
    message: str
    notes: list[str]
    outcome: str
    terms: list[str]
    coef: Vector | None = None
    stderr: Vector | None = None
    t: Vector | None = None
    p: Vector | None = None
    lower: Vector | None = None
    upper: Vector | None = None
    collinear: list[str] = field(default_factory=list)
    rows: int
    dropped: int
    rank: int | None = None
    sigma: float | None = None
    r2: float | None = None
    alpha: float | None = None
    l1_ratio: float | None
    cv: CrossValidation | None = None
    sums: int
    bytes: int
    seconds: float
    peers: list[PeerSummary]
    _model: Model

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists and numbers, ready for `json.dump`."""
        shown = (each.name for each in fields(self) if not each.name.startswith("_"))
        plain = {name: _plain(getattr(self, name)) for name in shown}
        plain["cv"] = self.cv and {name: _plain(each) for name, each in vars(self.cv).items()}
        plain["peers"] = [asdict(peer) for peer in self.peers]
        return plain

    def predict(self, table: object) -> Vector:
        """The fitted outcome for each row of a DataFrame or file; NaN where a value is missing."""
        from rowmesh_peer.files.records.sources import as_table
        from rowmesh_peer.owner.table.design import predictions

        if self.coef is None:
            raise InputError(f"this fit has no coefficients: {self.message}")
        # Every row gets a prediction, also one that looks like a summary.
        reading = ReadOptions(index=False, missing=self._model.missing)
        return predictions(as_table(table, reading), self._model, self.coef)

    def folds(self) -> Indices:
        """The fold of each row that cross-validation used, with the owners' rows in their order."""
        counts = [peer.rows for peer in self.peers if peer.rows is not None]
        if self.cv is None or len(counts) < len(self.peers):
            raise InputError("there are folds only after --cv, and if every peer has reported")
        return np.concatenate([self._model.folds_of(*each) for each in enumerate(counts)])

    def summary(self) -> str:
        """The table of coefficients, as the command prints it."""
        head = [f"{label:<10} {text}" for label, text in self._heading_lines()]
        notes = ["", *self.notes] if self.notes else []
        return "\n".join(head + self._coefficient_lines() + notes)

    def __repr__(self) -> str:
        return self.summary()

    def _heading_lines(self) -> Iterator[tuple[str, str]]:
        owners = f"{len(self.peers)} owner{'s' * (len(self.peers) != 1)}"
        yield "status", self.status
        yield "outcome", printable(self.outcome)
        yield "rows", f"{self.rows:,} of {owners}; {self.dropped:,} left out for missing values"
        if self.alpha is not None:
            chosen = f", chosen by {self.cv.folds}-fold cross-validation" if self.cv else ""
            yield "penalty", f"alpha {self.alpha:.6g}{chosen}; l1 ratio {self.l1_ratio:g}"
        if self.rank is not None:
            yield "rank", f"{self.rank:,} of {len(self.terms):,} terms"
        if self.sigma is not None:
            yield "sigma", f"{self.sigma:.6g}"
        if self.r2 is not None:
            yield "R squared", f"{self.r2:.6g}{'' if self._model.intercept else ' (uncentred)'}"

    def _coefficient_lines(self) -> list[str]:
        if self.coef is None:
            return []
        columns = [["term", *map(printable, self.terms)]]
        for name, values in columns_of(self).items():
            heading, digits = _HEADINGS[name]
            columns.append([heading, *("" if np.isnan(v) else f"{v:.{digits}g}" for v in values)])
        widths = [max(map(len, column)) for column in columns]
        lines = (
            "  ".join([term.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for term, *cells in zip(*columns, strict=True)
        )
        return ["", *lines]


_HEADINGS = {
    "coef": ("coef", 6),
    "stderr": ("std err", 6),
    "t": ("t", 4),
    "p": ("p", 3),
    "lower": ("95% from", 6),
    "upper": ("to", 6),
}


def columns_of(result: FitResult) -> dict[str, Vector]:
    """The figures that a model has for each term."""
    every = {name: getattr(result, name) for name in _HEADINGS}
    return {name: values for name, values in every.items() if values is not None}


def _plain(value: Any) -> Any:
    """Convert a value for JSON: arrays become lists, and NaN and infinity become None."""
    if isinstance(value, np.ndarray):
        return [_plain(each) for each in (value if value.ndim > 1 else value.tolist())]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _inference(estimates: Estimates, degrees_of_freedom: int) -> dict[str, Vector]:
    """Student's two-sided test of each coefficient, t = coef / stderr, and its 95% interval."""
    if estimates.stderr is None:
        return {}
    from scipy.special import stdtr, stdtrit

    coef, stderr = estimates.coef, estimates.stderr.copy()
    stderr[list(estimates.collinear)] = np.nan
    with np.errstate(all="ignore"):  # an exact fit has no error
        t = coef / stderr
    margin = stderr * stdtrit(degrees_of_freedom, (1 + _CONFIDENCE) / 2)
    p = 2 * stdtr(degrees_of_freedom, -np.abs(t))
    return {"stderr": stderr, "t": t, "p": p, "lower": coef - margin, "upper": coef + margin}


def _figures(estimates: Estimates, model: Model) -> dict[str, Any]:
    """The fields of FitResult that only a job with estimates has."""
    path = estimates.path
    return {
        "coef": estimates.coef,
        "collinear": [model.terms[place] for place in estimates.collinear],
        "rank": estimates.rank,
        "sigma": estimates.sigma,
        "r2": estimates.r2,
        "alpha": estimates.alpha if model.penalised else None,
        "cv": path and CrossValidation(model.folds, model.seed, **vars(path)),
        **_inference(estimates, model.rows - estimates.rank),
    }


def _notes(model: Model, estimates: Estimates | None, empty: Sequence[str]) -> Iterator[str]:
    """What a reader should know about this fit. `empty` names the tables with no usable row."""
    if empty:
        yield f"No rows of {', '.join(empty)} are used: each lacks a value that the model needs."
    if model.complete_on:
        yield f"Only rows that also have values in {listing(model.complete_on, 50)} are used."
    if warning := unhidden(model.holders):
        yield warning
    for role, unit in ((Role.DATES, "days since 1970-01-01 UTC"), (Role.DURATIONS, "days")):
        if names := [each.name for each in (model.outcome, *model.predictors) if each.role is role]:
            yield f"The {role} in {listing(names)} are counted in {unit}."
    for each in (model.outcome, *model.predictors):
        yield from (f"The column {listing([each.name])} {note}." for note in each.notes)
        if len(each.levels) == 1:
            yield f"The category {listing([each.name])} has one level, and so no term."
        elif each.levels and not model.intercept:
            level = f"{each.name}[{each.levels[0]}]"
            yield f"Without an intercept, the effect of the reference level {level} is fixed at 0."
    if estimates is None:
        return
    if names := [model.terms[place] for place in estimates.collinear]:
        yield (
            f"Collinear terms get no standard error: {listing(names, 50)}. The data do not "
            "determine their coefficients, so others would fit as well."
        )
    if estimates.sigma is None:
        yield "There are too few rows to estimate the error."
    if estimates.path is not None and estimates.alpha == estimates.path.alphas[-1]:
        yield "The least alpha on the path did best, so a smaller one, or none, may do better."


def fit_result(
    result: Result, model: Model, estimates: Estimates | None, labels: Sequence[str]
) -> FitResult:
    """Restate the result of a job as a regression. `labels` names each peer's table."""
    owners = zip(labels, result.peers, strict=False)
    empty = [label for label, peer in owners if label and peer.rows == 0]  # no label, no records
    notes = list(map(printable, _notes(model, estimates, empty)))
    return FitResult(
        status=result.status,
        message=" ".join([result.message, *notes]),
        notes=notes,
        outcome=model.outcome.name,
        terms=list(model.terms),
        rows=model.rows,
        dropped=model.dropped,
        l1_ratio=model.l1_ratio if model.penalised else None,
        sums=result.sums,
        bytes=result.bytes,
        seconds=result.seconds,
        peers=result.peers,
        _model=model,
        **({} if estimates is None else _figures(estimates, model)),
    )
