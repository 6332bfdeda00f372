"""The options of a fit, and the job that they make of what the owners tell."""

import csv
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Required, Self, TypedDict

from pydantic import BeforeValidator, ConfigDict, Field

from rowmesh.job.keywords import File
from rowmesh.job.options import Options
from rowmesh.job.topology import Topology
from rowmesh_peer.errors import InputError, notify
from rowmesh_peer.files import ReadOptions, listing
from rowmesh_peer.files.common.names import is_identifier
from rowmesh_peer.graph import Graph
from rowmesh_peer.owner.table.tabulation import pool
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import Model, Selection, Tabulation, check_penalty


class FitKeywords(TypedDict, total=False):
    """The options that a fit takes. The docstring of `rowmesh.fit` explains them."""

    outcome: Required[str]
    predictors: Iterable[str] | None
    categorical: Iterable[str] | None
    no_intercept: bool | None
    alpha: float | None
    l1_ratio: float | None
    standardize: bool | None
    nonnegative: bool | None
    cv: int | None
    seed: int | None
    tol: float | None
    timeout: float | None
    grace: float | None
    peers: int | None
    topology: Topology | None
    transport: str | None
    out: File | None
    plot: File | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    skip: int | None


def name_list(given: Any) -> Any:
    """A list, or names between commas, where one that holds a comma itself is put in quotes."""
    if isinstance(given, str):
        cells = next(csv.reader([" ".join(given.splitlines())], skipinitialspace=True), [])
        return tuple(cell.strip() for cell in cells if cell.strip())
    return tuple(map(str, given)) if hasattr(given, "__iter__") else given


_Names = Annotated[tuple[str, ...], BeforeValidator(name_list)]


class FitOptions(Options):
    """A fit is a solve by the method private, whose objective follows from the model."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    method: str = "private"
    outcome: str
    predictors: _Names | None = None
    categorical: _Names = ()
    no_intercept: bool = False
    alpha: float | None = None
    l1_ratio: float | None = None
    standardize: bool = False
    cv: int | None = None
    delimiter: Literal[",", ";", "\t", " ", "|"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    skip: Annotated[int, Field(ge=0)] = 0

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> Self:
        for name in (name for name in given if name not in FitKeywords.__annotations__):
            raise InputError(f"a fit has no option {name!r}")
        if given.get("outcome") is None:
            raise InputError("give --outcome, the column that is to be explained")
        options = super().parse(given)
        options._check()
        return options

    @property
    def reading(self) -> ReadOptions:
        return ReadOptions(**self.model_dump(include={"delimiter", "decimal", "encoding", "skip"}))

    def _check(self) -> None:
        check_penalty(self.alpha or 0.0, self.l1_ratio or 0.0, self.cv)
        if self.alpha is not None and self.cv is not None:
            raise InputError("--cv chooses alpha, so give either --alpha or --cv")
        plain = self.alpha is None and self.cv is None
        if plain and (self.standardize or self.l1_ratio is not None):
            which = "--standardize" if self.standardize else "--l1-ratio"
            raise InputError(f"{which} is for a penalised model: give --alpha or --cv")
        if self.seed >= 1 << 32:
            raise InputError(f"--seed must be below {1 << 32}")
        named = Counter((self.outcome, *(self.predictors or ())))
        if twice := [name for name, count in named.items() if count > 1]:
            raise InputError(f"--outcome and --predictors name {listing(twice)} more than once")

    def selection(self, offered: Mapping[str, Sequence[str]]) -> Selection:
        """`offered` has the names of each owner's columns."""
        predictors = self.predictors
        if predictors is None:
            every = dict.fromkeys(name for names in offered.values() for name in names)
            predictors = tuple(name for name in every if name != self.outcome)
            for owner, names in offered.items():
                if self.outcome in names and (lacking := [n for n in predictors if n not in names]):
                    raise InputError(
                        f"{owner} has no column {listing(lacking)}, which another table has; "
                        "choose the columns with --predictors"
                    )
            for name in filter(is_identifier, predictors):
                notify(
                    f"{listing([name])} is a predictor; if it only labels rows, give --predictors"
                )
        if stray := [name for name in self.categorical if name not in predictors]:
            raise InputError(f"--categorical names {listing(stray)}, which is not a predictor")
        return Selection((self.outcome, *predictors), self.categorical)

    def model(self, selection: Selection, accounts: Mapping[str, Tabulation]) -> Model:
        outcome, *predictors = pool(selection, accounts)
        holding = [account for account in accounts.values() if account.rows]
        return Model(
            outcome=outcome,
            predictors=tuple(predictors),
            intercept=not self.no_intercept,
            alpha=self.alpha or 0.0,
            l1_ratio=1.0 if self.l1_ratio is None else self.l1_ratio,
            standardize=self.standardize,
            folds=self.cv or 0,
            seed=self.seed,
            rows=sum(account.rows for account in holding),
            dropped=sum(account.dropped for account in accounts.values()),
            holders=len(holding),
            min_rows=max(account.min_rows for account in accounts.values()),
            min_level_rows=max(account.min_level_rows for account in accounts.values()),
        )

    def fit_job(
        self, name: str, roster: tuple[str, ...], graph: Graph, model: Model, *, own_rows: bool
    ) -> Job:
        lasso = model.objective == "lasso"
        run = self.model_copy(
            update={"objective": model.objective, "penalty": 1.0 if lasso else None}
        )
        job = run.job(name, roster, graph, len(model.terms), model.terms, own_rows=own_rows)
        return replace(job, model=model)
