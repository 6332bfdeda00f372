"""The result of a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rowmesh.job.result import PeerSummary, aligned, plain, public_fields, rows_line
from rowmesh_peer.arrays import Dense, Indices, Vector
from rowmesh_peer.errors import InputError, require
from rowmesh_peer.files import ReadOptions, printable
from rowmesh_peer.protocol.model.regression import Model, deal

RATIOS = {"binomial": "odds ratio", "poisson": "rate ratio"}
# For each figure that a term may have: its heading in the summary, and its significant digits.
_HEADINGS = {
    "coef": ("coef", 6),
    "stderr": ("std err", 6),
    "t": ("t", 4),
    "z": ("z", 4),
    "p": ("p", 3),
    "lower": ("95% from", 6),
    "upper": ("to", 6),
    "ratio": ("ratio", 4),
    "ratio_lower": ("95% from", 4),
    "ratio_upper": ("to", 4),
}


@dataclass(frozen=True)
class WaldTest:
    """The test that all terms of one predictor or interaction are 0. NaN if there can be none."""

    effect: str
    distribution: str  # "F" beside t tests, and "chi2" beside z tests
    statistic: float
    df: int
    p: float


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
    family: str = "gaussian"
    event: str | None = None  # the value of a binomial outcome whose probability is modelled
    formula: str | None = None
    where: str | None = None
    errors: str = "classical"
    groups: int | None = None
    terms: list[str]
    coef: Vector | None = None
    stderr: Vector | None = None
    t: Vector | None = None
    z: Vector | None = None  # the same as t, if p comes from the normal distribution
    p: Vector | None = None
    lower: Vector | None = None
    upper: Vector | None = None
    ratio: Vector | None = None
    ratio_lower: Vector | None = None
    ratio_upper: Vector | None = None
    covariance: Dense | None = None
    wald: Sequence[WaldTest] = ()  # a plain default, which results pickled without it can use
    collinear: list[str] = field(default_factory=list)
    rows: int
    dropped: int
    rank: int | None = None
    sigma: float | None = None
    r2: float | None = None
    deviance: float | None = None
    aic: float | None = None
    alpha: float | None = None
    l1_ratio: float | None
    cv: CrossValidation | None = None
    sums: int
    bytes: int
    seconds: float
    peers: list[PeerSummary]
    _model: Model | None  # None if it was loaded from a file that lacks the model

    def to_dict(self) -> dict[str, Any]:
        """The result as plain lists and numbers, ready for `json.dump`."""
        return {**public_fields(self), "model": plain(self._model)}

    def to_frame(self) -> Any:
        """The table of coefficients as a pandas DataFrame, with a row for each term."""
        pandas = require("pandas", "formula", "to_frame()")
        self._coefficients()
        return pandas.DataFrame(columns_of(self), index=pandas.Index(self.terms, name="term"))

    def predict(self, table: object) -> Vector:
        """The fitted outcome for each row of a DataFrame or file; NaN where a value is missing.

        For a logistic model that is the event's probability, and for a Poisson model the count.
        """
        from rowmesh_peer.files.records.sources import as_table
        from rowmesh_peer.owner.table.design import predictions

        coef = self._coefficients()
        if self._model is None:
            raise InputError(
                "this result lacks its model, as those of earlier releases do, and predict needs "
                "each category's reference level, and which columns are dates: fit it again"
            )
        # Every row gets a prediction, also one that looks like a summary.
        reading = ReadOptions(index=False, missing=self._model.missing)
        return predictions(as_table(table, reading), self._model, coef)

    def folds(self) -> Indices:
        """The fold of each row that cross-validation used, with the owners' rows in their order."""
        counts = [peer.rows for peer in self.peers if peer.rows is not None]
        if self.cv is None or len(counts) < len(self.peers):
            raise InputError("there are folds only after --cv, and if every peer has reported")
        return np.concatenate(
            [deal(self.cv.folds, self.cv.seed, *each) for each in enumerate(counts)]
        )

    def summary(self) -> str:
        """The table of coefficients, as the command prints it."""
        head = [f"{label:<10} {printable(text)}" for label, text in self._heading_lines()]
        parts = head, self._coefficient_lines(), self._wald_lines(), self.notes
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def __repr__(self) -> str:
        return self.summary()

    def _coefficients(self) -> Vector:
        if self.coef is None:
            raise InputError(f"this fit has no coefficients: {self.message}")
        return self.coef

    def _heading_lines(self) -> Iterator[tuple[str, str]]:
        yield "status", self.status
        yield "outcome", self.outcome + (f"; the event is {self.event}" if self.event else "")
        settings = self._model.specification.settings if self._model else {}
        if self.groups:
            settings["groups"] = f"{self.groups:,}, by {settings.get('groups')}"
        yield from ((name.removeprefix("row_"), text) for name, text in settings.items())
        yield "rows", rows_line(self.rows, self.dropped, len(self.peers))
        if self.alpha is not None:
            chosen = f", chosen by {self.cv.folds}-fold cross-validation" if self.cv else ""
            yield "penalty", f"alpha {self.alpha:.6g}{chosen}; l1 ratio {self.l1_ratio:g}"
        if self.rank is not None:
            yield "rank", f"{self.rank:,} of {len(self.terms):,} terms"
        if self.sigma is not None:
            yield "sigma", f"{self.sigma:.6g}"
        if self.r2 is not None:
            centred = self._model.spans_constant if self._model else self.terms[0] == "intercept"
            yield "R squared", f"{self.r2:.6g}{'' if centred else ' (uncentred)'}"
        if self.deviance is not None and self.family in RATIOS:
            yield "deviance", f"{self.deviance:.6g}"
        if self.aic is not None and self.family in RATIOS:
            yield "AIC", f"{self.aic:.6g}"

    def _coefficient_lines(self) -> list[str]:
        if self.coef is None:
            return []
        columns = [["term", *self.terms]]
        for name, values in columns_of(self).items():
            heading, digits = _HEADINGS[name]
            heading = RATIOS[self.family] if name == "ratio" else heading
            # Where there are ratios, their intervals are the ones that a reader wants.
            if self.ratio is None or name not in ("lower", "upper"):
                columns.append([heading, *(_figure(value, digits) for value in values)])
        return aligned(zip(*columns, strict=True))

    def _wald_lines(self) -> list[str]:
        if not self.wald:
            return []
        rows = (
            (test.effect, _figure(test.statistic, 4), str(test.df), _figure(test.p, 3))
            for test in self.wald
        )
        return aligned([("Wald test", self.wald[0].distribution, "df", "p"), *rows])


def _figure(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}g}"


def columns_of(result: FitResult) -> dict[str, Vector]:
    """The figures that a model has for each term. Of t and z, only one is given."""
    every = {name: getattr(result, name) for name in _HEADINGS if name != "t" or result.z is None}
    return {name: values for name, values in every.items() if values is not None}
