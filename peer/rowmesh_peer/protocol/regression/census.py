"""The counts and roles that a fit's safety rests on, which every peer checks for itself.

The job says how many owners have rows, and which columns hold only zeros and ones. Those are the
orchestrator's words. So each owner signs a *declaration* of its own part, and all compare.

Some rules need the rows in each level, pooled over the owners. In a *census* each owner signs its
masked counts, and every peer adds them all up. No peer has to trust the root's total.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rowmesh_peer.arrays import Indices
from rowmesh_peer.errors import Refusal, TrustError
from rowmesh_peer.protocol.model.coding import Role, Variable
from rowmesh_peer.protocol.model.cohort import Cohort
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.regression import Model
from rowmesh_peer.protocol.regression.concentration import unusual_rows
from rowmesh_peer.protocol.regression.terms import FitTerms

_COUNT = np.dtype("<u8")
# A fold needs so many rows that are not the root's, or none. The sums of two give both away.
_BESIDES_THE_ROOT = 3


@dataclass(frozen=True)
class Declaration:
    """What one owner states of its own part in a fit."""

    rows: int
    pooled_level_rows: int  # the fewest rows of all owners that it asks of a level; 1 for no rule
    binary: tuple[bool, ...]  # for each variable: does it hold only 0 and 1 here?
    # For each level in a cohort's table: has this owner enough rows of it to name it?
    named: tuple[bool, ...] = ()

    def encode(self) -> bytes:
        return np.array(
            [self.rows, self.pooled_level_rows, *self.binary, *self.named], "<u4"
        ).tobytes()

    @classmethod
    def decode(cls, data: bytes, study: Model | Cohort) -> Self:
        count = len(study.variables)
        if len(data) != 4 * (2 + count + (study.level_count if isinstance(study, Cohort) else 0)):
            raise TrustError("an owner's declaration does not fit the model")
        rows, pooled_level_rows, *numbers = np.frombuffer(data, "<u4").tolist()
        flags = tuple(map(bool, numbers))
        return cls(rows, pooled_level_rows, flags[:count], flags[count:])


def needs_census(model: Model, declarations: Sequence[Declaration]) -> bool:
    """Whether some owner's rule counts the levels of all owners, in all rows or in each fold."""
    in_folds = bool(model.folds) and model.min_level_rows > 1
    return in_folds or any(each.pooled_level_rows > 1 for each in declarations)


def check_signed(study: Model | Cohort, declarations: Sequence[Declaration]) -> None:
    """Refuse a job whose counts or roles are not those that the owners have signed."""
    holding = [each for each in declarations if each.rows]
    if len(holding) < study.holders:
        raise Refusal(
            f"it says that {study.holders} owners have rows, but only {len(holding)} have "
            "signed that they do"
        )
    if sum(each.rows for each in holding) != study.rows:
        raise Refusal("its number of rows is not the owners' own: a table may have changed")
    # The count of a level that the analyst has guessed would tell whether some record has it.
    if not all(map(any, zip(*(each.named for each in holding), strict=True))):
        raise Refusal("it lists a level that no owner has named")
    for place, variable in enumerate(study.variables):
        role = Role.BINARY if all(each.binary[place] for each in holding) else Role.NUMBERS
        if variable.role in (Role.BINARY, Role.NUMBERS) and variable.role is not role:
            raise Refusal(
                f"it says that {variable.name!r} holds {variable.role}, but the owners have "
                f"signed that it holds {role}"
            )


class Census:
    """One peer's checks of a fit. Each raises Refusal, whose message holds no value of the data.

    `pooled_level_rows` is its owner's --min-level-rows under --pooled-levels, and otherwise 1.
    """

    def __init__(self, job: Job, fit: FitTerms, pooled_level_rows: int) -> None:
        assert job.model is not None
        self._job, self._model, self._fit = job, job.model, fit
        variables = job.model.variables
        binary = tuple(fit.is_binary(place) for place in range(len(variables)))
        self._counted = [*zip(range(len(variables))), *job.model.crossings()]
        self.declaration = Declaration(fit.rows, pooled_level_rows, binary)
        self._strictest = 1  # of the owners' `pooled_level_rows`

    def check_declarations(self, declarations: Sequence[Declaration]) -> None:
        """Refuse a job whose counts or roles are not the owners' own, or whose folds are small."""
        check_signed(self._model, declarations)
        if self._model.folds:
            self._check_fold_sizes([each.rows for each in declarations])
        self._strictest = max(each.pooled_level_rows for each in declarations)

    def _check_fold_sizes(self, rows: Sequence[int]) -> None:
        model = self._model
        sizes = np.array([model.fold_sizes(owner, count) for owner, count in enumerate(rows)])
        pooled = sizes.sum(axis=0)
        if (fewest := int(pooled.min())) < model.smallest_fold:
            raise Refusal(*model.small_fold(fewest).parts)
        # The root sees each fold's total, and can take its own rows out of it, or invent some.
        others = pooled - sizes[self._job.root]
        if model.min_rows > 1 and ((others > 0) & (others < _BESIDES_THE_ROOT)).any():
            raise Refusal(
                f"--cv {model.folds} leaves a fold with fewer than {_BESIDES_THE_ROOT} rows "
                f"besides those of {self._job.peers[self._job.root]}, which leads the sums and "
                "could work them out: use fewer folds, or give --alpha"
            )

    def counts(self) -> bytes:
        """This peer's term of the census, before its mask."""
        return np.concatenate([each.ravel() for each in self._own()]).astype(_COUNT).tobytes()

    def check_totals(self, data: bytes) -> None:
        """Refuse if the pooled counts break this owner's rule, or the job's rule for folds."""
        model, least = self._model, self.declaration.pooled_level_rows
        totals, start = np.frombuffer(data, _COUNT), 0
        for places, own in zip(self._counted, self._own(), strict=True):
            variables = [model.variables[place] for place in places]
            pooled, start = totals[start : start + own.size].reshape(own.shape), start + own.size
            # A level in which this owner has no rows is for the others to judge.
            if ((own.sum(axis=1) > 0) & (pooled.sum(axis=1) < least)).any():
                raise Refusal(
                    f"its rule --min-level-rows {least} is not met by all owners together: "
                    f"{_rarity(variables)}; leave the column out, or have rare values merged"
                )
            grouped = places != (0,) and variables[0].level_count
            if model.folds and grouped and ((pooled > 0) & (pooled < model.min_level_rows)).any():
                raise Refusal(
                    f"--cv {model.folds} leaves a fold in which a level of {_name(variables)} has "
                    f"too few rows for an owner's rule --min-level-rows {model.min_level_rows}, so "
                    "its statistics could expose a record: use fewer folds, or leave the column out"
                )

    def _own(self) -> Iterator[Indices]:
        """The counts of each thing counted, with a row for each level and a column for each fold.

        Other numbers have a single count: the rows that differ from the owner's usual value. It
        stops at the strictest rule, since more would tell more and decide nothing.
        """
        for places in self._counted:
            if self._model.variables[places[0]].level_count:
                yield self._fit.level_counts(places)
            else:
                unusual = unusual_rows(self._fit.values(places[0])) if self._strictest > 1 else 0
                yield np.array([[min(unusual, self._strictest)]])


def _name(variables: Sequence[Variable]) -> str:
    return repr(":".join(each.name for each in variables))


def _rarity(variables: Sequence[Variable]) -> str:
    if variables[0].level_count:
        return f"a level of {_name(variables)} has fewer rows"
    return f"in {_name(variables)} fewer rows differ from all the others"
