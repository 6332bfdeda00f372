"""The options of a fit once they are checked, and the model and the job that they make."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

from pydantic import ConfigDict

from rowmesh.job.declarations import FitKeywords, TextKeywords
from rowmesh.job.options import Options, with_fields_of
from rowmesh.job.owners import Columns
from rowmesh_peer.errors import InputError, Option, notify
from rowmesh_peer.files import ReadOptions, listing
from rowmesh_peer.files.common.model import ANSWERS
from rowmesh_peer.files.common.names import is_identifier, matching
from rowmesh_peer.graph import Graph
from rowmesh_peer.owner.table.tabulation import pool
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import Model, Selection, Tabulation, check_penalty


@with_fields_of(FitKeywords)
class FitOptions(Options):
    """A fit is a solve by the method private, whose objective follows from the model."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    method: str = "private"

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> Self:
        for name in (name for name in given if name not in FitKeywords.__annotations__):
            raise InputError(f"a fit has no option {name!r}")
        if given.get("outcome") is None:
            raise InputError("give ", Option("outcome"), ", the column that is to be explained")
        options = super().parse(given)
        options._check_model()
        return options

    @property
    def reading(self) -> ReadOptions:
        """How to read the tables that are given."""
        given = self.model_dump(include=set(TextKeywords.__annotations__))
        # Messages advise --index no, so the word is understood too.
        given["index"] = ANSWERS.get(given["index"], given["index"])
        return ReadOptions(**given)

    def refuse_for_own_tables(self) -> None:
        """Refuse --missing where the peers have read their tables themselves."""
        self._refuse(
            ["missing"], " is for tables that are given here: an owner gives it to its peer"
        )

    def _check_model(self) -> None:
        """Refuse what is wrong with the model whatever the tables hold."""
        check_penalty(self.alpha or 0.0, self.l1_ratio or 0.0, self.cv)
        alpha, cv = Option("alpha"), Option("cv")
        if self.alpha is not None and self.cv is not None:
            raise InputError(cv, " chooses alpha, so give either ", alpha, " or ", cv)
        if self.alpha is None and self.cv is None:
            why = " is for a penalised model: give "
            self._refuse(["standardize", "l1_ratio"], why, alpha, " or ", cv)
        if self.seed >= 1 << 32:
            raise InputError(Option("seed"), f" must be below {1 << 32}")
        named = Counter((self.outcome, *(self.predictors or ())))
        if twice := [name for name, count in named.items() if count > 1]:
            repeated = f" name {listing(twice)} more than once"
            raise InputError(Option("outcome"), " and ", Option("predictors"), repeated)

    def selection(self, offered: Mapping[str, Sequence[str]]) -> Selection:
        """Choose the columns of the fit. `offered` has the names of each owner's columns."""
        predictors = self.predictors
        if predictors is None:
            predictors = self._all_others(offered)
            for name in filter(is_identifier, predictors):
                notify(
                    f"{listing([name])} is a predictor; if it only labels rows, give --predictors"
                )
        categorical = {name: matching(name, predictors) for name in self.categorical}
        if stray := [name for name, found in categorical.items() if found is None]:
            raise InputError(
                Option("categorical"), f" names {listing(stray)}, which is not a predictor"
            )
        names = (self.outcome, *predictors)
        others = (name for name in dict.fromkeys(self.complete_on) if not matching(name, names))
        return Selection(names, tuple(filter(None, categorical.values())), tuple(others))

    def _all_others(self, offered: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
        """The columns besides the outcome, as their first owner writes them. All must have them."""
        owners: dict[str, str] = {}
        for owner, names in offered.items():
            known = {matching(name, names) for name in (self.outcome, *owners)}
            owners |= {name: owner for name in names if name not in known}
        for owner, names in offered.items():
            lacking = [name for name in owners if matching(name, names) is None]
            if lacking and matching(self.outcome, names) is not None:
                others = ", ".join(dict.fromkeys(owners[name] for name in lacking))
                raise InputError(
                    f"{owner} has no column {listing(lacking)}, which another table has "
                    f"({others}); remove it there, or choose the columns with ",
                    Option("predictors"),
                )
        return tuple(owners)

    def model(self, selection: Selection, accounts: Mapping[str, Tabulation]) -> Model:
        """Make the model, from each owner's account of its rows and levels."""
        outcome, *predictors = pool(selection, accounts)
        holding = [account for account in accounts.values() if account.rows]
        return Model(
            outcome=outcome,
            predictors=tuple(predictors),
            complete_on=selection.complete_on,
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
            missing=self.missing,
        )

    def fit_job(
        self, name: str, roster: tuple[str, ...], graph: Graph, model: Model, *, own_rows: bool
    ) -> Job:
        """Make the job that fits a model. The model holds alpha, so the lasso's penalty is 1."""
        lasso = model.objective == "lasso"
        run = self.model_copy(
            update={"objective": model.objective, "penalty": 1.0 if lasso else None}
        )
        job = run.job(
            name, roster, graph, Columns(len(model.terms), model.terms), own_rows=own_rows
        )
        return replace(job, model=model)
