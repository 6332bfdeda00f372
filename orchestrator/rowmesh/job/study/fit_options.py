"""The options of a fit once they are checked, and the model and the job that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from rowmesh.job.declarations import FitKeywords
from rowmesh.job.options import with_fields_of
from rowmesh.job.owners import Columns
from rowmesh.job.study.options import Offered, Study, StudyOptions, counts_of, pooled_variables
from rowmesh_peer.errors import InputError, Option, notify
from rowmesh_peer.files import listing
from rowmesh_peer.files.common.names import is_identifier, matching, quote, tidy
from rowmesh_peer.graph import Graph
from rowmesh_peer.owner.table.asking.choices import ModelChoice
from rowmesh_peer.owner.table.levels import places_in
from rowmesh_peer.protocol.model.coding import Role, Variable
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import Model, Tabulation
from rowmesh_peer.protocol.model.specification import Selection, Specification

_REFERENCE = Option("reference")


def _with_reference(variable: Variable, level: str) -> Variable:
    """The category with this level first, and the others in their order."""
    name, levels = quote(variable.name), variable.levels
    if variable.role is not Role.CATEGORY:
        raise InputError(
            _REFERENCE,
            f" is for categories, and {name} holds {variable.role}: name it in ",
            Option("categorical"),
        )
    if (place := places_in(levels, [tidy(level)])[0]) is None:
        raise InputError(
            f"the reference {quote(level)} is no level of {name}, which has {listing(levels)}"
        )
    return replace(variable, levels=(levels[place], *levels[:place], *levels[place + 1 :]))


@with_fields_of(FitKeywords)
class FitOptions(StudyOptions):
    """The job's objective follows from the model."""

    KEYWORDS, NOUN, CHOOSING = FitKeywords, "fit", "predictors"

    @property
    def choice(self) -> ModelChoice:
        given = self.model_dump(include=set(ModelChoice.model_fields), exclude_none=True)
        return ModelChoice(**given | {"seed": self.seed if self.cv else None})

    def check(self) -> None:
        if self.seed >= 1 << 32:
            raise InputError(Option("seed"), f" must be below {1 << 32}")
        (choice := self.choice).outline()
        if self.alpha is None and self.cv is None:
            why = " is for a penalised model: give "
            self._refuse(["standardize", "l1_ratio"], why, Option("alpha"), " or ", Option("cv"))
        for pair in (pair for pair in self.reference if "=" not in pair):
            raise InputError(
                _REFERENCE, f" takes a column and a level, as in ward=B, not {quote(pair)}"
            )
        if choice.outlined_formula and choice.outlined_formula.idle_power:
            notify("in a formula, x**2 is only x: for its square, write I(x**2)")

    def _all_others(self, offered: Offered, used: Sequence[str]) -> Sequence[str]:
        others = super()._all_others(offered, used)
        for name in filter(is_identifier, others if self.formula is None else ()):
            notify(f"{listing([name])} is a predictor; if it only labels rows, give --predictors")
        return others

    def study(self, selection: Selection, accounts: Mapping[str, Tabulation]) -> Model:
        variables, choice = (
            {each.name: each for each in pooled_variables(selection, accounts)},
            self.choice,
        )
        references = dict(choice.outlined_formula.references if choice.outlined_formula else {})
        references |= (pair.split("=", 1) for pair in self.reference)
        for given, level in references.items():
            if (name := matching(f"C({given})", variables) or matching(given, variables)) is None:
                raise InputError(_REFERENCE, f" names {quote(given)}, which is not in the model")
            variables[name] = _with_reference(variables[name], level)
        outcome, *predictors = variables.values()
        return Model(
            outcome=outcome,
            predictors=tuple(predictors),
            complete_on=selection.complete_on,
            specification=selection.specification,
            intercept=choice.intercept,
            alpha=self.alpha or 0.0,
            l1_ratio=1.0 if self.l1_ratio is None else self.l1_ratio,
            standardize=self.standardize,
            folds=self.cv or 0,
            seed=self.seed,
            min_rows=max(account.min_rows for account in accounts.values()),
            min_level_rows=max(account.min_level_rows for account in accounts.values()),
            missing=self.missing,
            **counts_of(accounts),
        )

    def stand_in(self, holders: int) -> Model:
        outline = self.choice.outline()
        return Model(
            outcome=Variable(outline.names[0], Role.BINARY),
            predictors=(),
            specification=Specification(family=outline.specification.family),
            rows=1,
            holders=holders,
        )

    def study_job(
        self, name: str, roster: tuple[str, ...], graph: Graph, study: Study, *, own_rows: bool
    ) -> Job:
        """The model holds alpha and the row weights, so the lasso's penalty is 1."""
        assert isinstance(study, Model)
        penalty = 1.0 if study.objective == "lasso" else None
        posed = {"objective": study.objective, "penalty": penalty, "row_weights": None}
        columns = Columns(len(study.terms), study.terms)
        job = self.model_copy(update=posed).job(name, roster, graph, columns, own_rows=own_rows)
        return replace(job, model=study)
