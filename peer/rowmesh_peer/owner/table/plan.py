"""The file of `rowmesh peer --plan`: the only models that an owner's table may be used for."""

import json
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, Strict, ValidationError

from rowmesh_peer.errors import InputError, errors_about
from rowmesh_peer.files import atomic_write
from rowmesh_peer.files.common.names import listing, matching, printable
from rowmesh_peer.files.records.table import Kind, Table
from rowmesh_peer.protocol.model.regression import Selection, check_penalty
from rowmesh_peer.trust.text import read_text

VERSION = 1

_Names = Annotated[tuple[str, ...], Strict(False)]  # TOML gives a list


class PlannedModel(BaseModel):
    """One model, under the names of a fit's options. Without `predictors`, it takes all others."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    outcome: str
    predictors: _Names | None = None
    categorical: _Names = ()
    complete_on: _Names = ()
    no_intercept: bool = False
    alpha: float | None = None
    l1_ratio: float | None = None
    standardize: bool = False
    nonnegative: bool = False
    cv: int | None = None
    seed: int | None = Field(None, ge=0, lt=1 << 32)

    @property
    def settings(self) -> dict[str, object]:
        """All but the columns, with the defaults written out and what has no effect left out."""
        settings = self.model_dump(include={"no_intercept", "nonnegative"})
        settings |= {"alpha": self.alpha or 0.0, "cv": self.cv}
        if self.alpha or self.cv:
            settings["l1_ratio"] = 1.0 if self.l1_ratio is None else self.l1_ratio
            settings["standardize"] = self.standardize
        return settings | ({"seed": self.seed or 0} if self.cv else {})

    def check(self) -> None:
        """Refuse a model that no fit could match."""
        check_penalty(self.alpha or 0.0, self.l1_ratio or 0.0, self.cv)
        if self.alpha is not None and self.cv is not None:
            raise InputError("cv chooses alpha, so give only one of them")
        if self.outcome in (self.predictors or ()):
            raise InputError("the outcome is among the predictors")
        predictors = self.categorical if self.predictors is None else self.predictors
        if stray := [name for name in self.categorical if matching(name, predictors) is None]:
            raise InputError(f"categorical names {listing(stray)}, which is not a predictor")

    def selection(self, table: Table) -> Selection:
        others = (name for name in table.names if name != matching(self.outcome, table.names))
        predictors = others if self.predictors is None else self.predictors
        return Selection((self.outcome, *predictors), self.categorical, self.complete_on)


def _columns(selection: Selection, table: Table) -> tuple[object, ...]:
    """What two selections share if they are the same on this table, whatever their order and case.

    Text is a category whether or not it is named as one, and an empty column could be anything.
    """

    def own(names: Iterable[str]) -> set[str]:
        return {matching(name, table.names) or name for name in names}

    def needs_no_naming(name: str) -> bool:
        if name not in table.names or (column := table.column(name)).fault:
            return False
        return column.kind is Kind.TEXT or column.declared or bool(np.isnan(column.values).all())

    categorical = {name for name in own(selection.categorical) if not needs_no_naming(name)}
    return own(selection.names[:1]), own(selection.names[1:]), categorical, own(selection.needed)


def _distance(one: Mapping[str, object], other: Mapping[str, object]) -> int:
    """In how many settings two models differ, counting those that only one of them has."""
    return len({name for name, _ in one.items() ^ other.items()})


@dataclass(frozen=True)
class Plan:
    """Each check raises InputError for what the plan does not list."""

    models: tuple[PlannedModel, ...]

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls(_parse(read_text(path, "the plan"), path))

    def check(
        self, table: Table, selection: Selection, settings: Mapping[str, Any] | None = None
    ) -> None:
        """Refuse columns that no model has, or a job's `fit_settings` that none has with them."""
        wanted = _columns(selection, table)
        alike = [each for each in self.models if _columns(each.selection(table), table) == wanted]
        if not alike:
            raise self._refusal(
                f"no model of {listing(selection.names[:1])} with just these predictors, "
                "categories and --complete-on"
            )
        if settings is not None:
            asked = PlannedModel(**settings).settings
            nearest = min(
                (each.settings for each in alike), key=lambda listed: _distance(listed, asked)
            )
            if differing := [name for name in nearest if nearest[name] != asked.get(name)]:
                flags = " and ".join(
                    f"--{name.replace('_', '-')}" for name in differing if name in asked
                )
                raise self._refusal(f"these columns, but with another choice of {flags}")

    def unknown_columns(self, table: Table) -> list[str]:
        """The columns that the plan names, and that the table does not offer."""
        named = (name for each in self.models for name in each.selection(table).needed)
        return [name for name in dict.fromkeys(named) if matching(name, table.names) is None]

    @staticmethod
    def _refusal(what: str) -> InputError:
        return InputError(
            f"its --plan lists {what}: have the model approved, as `rowmesh fit --add-to-plan` "
            "writes it"
        )


def _parse(text: str, path: Path) -> tuple[PlannedModel, ...]:
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {printable(str(error))}") from None
    version, entries = document.pop("version", VERSION), document.pop("models", [])
    if type(version) is not int or version != VERSION:
        raise InputError(f"{path}: the version must be the number {VERSION}, not {version!r}")
    if document or not isinstance(entries, list):
        found = f", and no {listing(document)}" if document else ""
        raise InputError(f"{path}: a plan has a table [[models]] for each model{found}")
    models = []
    for number, entry in enumerate(entries, 1):
        with errors_about(f"{path}, model {number}"):
            models.append(model := _validated(entry))
            model.check()
    return tuple(models)


def _validated(entry: object) -> PlannedModel:
    try:
        return PlannedModel.model_validate(entry)
    except ValidationError as error:
        first = error.errors()[0]
        key = printable(str(next(iter(first["loc"]), "it")))
        known = ", ".join(PlannedModel.model_fields)
        problems = {
            "extra_forbidden": f"is no key of a model, which has {known}",
            "missing": "is missing",
            "tuple_type": 'must be a list, as in ["age", "sex"]',
        }
        problem = problems.get(first["type"], first["msg"].removeprefix("Input "))
        raise InputError(f"{key} {problem}") from None


def _toml(value: object) -> str:
    """A value in TOML. Whatever a reader of the plan could not see is written as an escape."""
    written = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in written)


def add_to_plan(path: Path, model: PlannedModel) -> tuple[int, bool]:
    """Append a model unless the plan has it. Gives its number there, and whether it is new."""
    text = read_text(path, "the plan") if os.path.lexists(path) else ""
    if model in (models := _parse(text, path)):
        return models.index(model) + 1, False
    keys = model.model_dump(exclude_defaults=True).items()
    lines = [text.rstrip() or f"version = {VERSION}", "", "[[models]]"]
    text = "\n".join([*lines, *(f"{key} = {_toml(value)}" for key, value in keys), ""])
    _parse(text, path)  # a list `models = [...]` cannot be added to in this way
    with atomic_write(str(path)) as file:
        file.write(text.encode())
    return len(models) + 1, True
