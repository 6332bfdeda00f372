"""The options of a solve once they are checked, and the job that they make."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, create_model

from rowmesh.job.declarations import SolveKeywords, declarations
from rowmesh.job.owners import Columns, Pooled
from rowmesh_peer.arrays import Indices
from rowmesh_peer.errors import InputError, Option
from rowmesh_peer.files import System, as_bounds, as_weights, single_number
from rowmesh_peer.graph import Graph, centre
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.objectives import OBJECTIVES, those_taking

_TOL, _FLOW_TOL = 1e-9, 1e-6
_FLOW_OPTIONS = ("step", "delta_bar", "delta")
_BOUNDS = ("lower", "upper")
OWNERS_KEEP_RESIDUALS = (
    " is for rows that were handed out: the residuals of an owner's own rows stay with it, in "
    "results/JOB.json of its peer's --state"
)

M = TypeVar("M", bound=BaseModel)


def with_fields_of(keywords: type) -> Callable[[type[M]], type[M]]:
    """Give a pydantic model a field for each option that `keywords` declares."""
    fields: dict[str, Any] = {
        name: (spec.check or annotation, spec.default)
        for name, annotation, spec in declarations(keywords)
    }
    return lambda cls: create_model(cls.__name__, __base__=cls, __module__=cls.__module__, **fields)


@with_fields_of(SolveKeywords)
class Options(BaseModel):
    """The value of each option, as an attribute.

    Types are checked here. The ranges and combinations that peers check too are left to Job.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    if TYPE_CHECKING:  # a type checker cannot see the fields that the decorator adds

        def __getattr__(self, name: str) -> Any: ...

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> Self:
        """Check the options that a user gave, among which None stands for the default."""
        known = {k: v for k, v in given.items() if v is not None or k not in cls.model_fields}
        try:
            options = cls.model_validate(known)
        except ValidationError as error:
            first = error.errors()[0]
            name, wanted = str(first["loc"][0]), first["msg"].removeprefix("Input ")
            if first["type"] == "extra_forbidden":
                raise InputError(f"there is no option {name!r}") from None
            raise InputError(Option(name), f" {wanted}, not {first['input']!r}") from None
        if options.method != "flow":
            options._refuse(_FLOW_OPTIONS, " is for ", Option("method", "flow"))
        else:
            gossip = Option("method", "gossip")
            options._refuse(["no_finish"], " is for ", gossip, ": the flow never has a finish")
        if options.transport != "memory":
            simulated = ["loss", "delay", "period", "start", "record"]
            options._refuse(simulated, " is for ", Option("transport", "memory"))
        elif options.method == "private":
            why = " is for gossip and the flow: private has no states"
            options._refuse(["start", "record"], why)
        return options

    def _refuse(self, names: Iterable[str], *why: str | Option) -> None:
        """Raise an error about the first of these options that the user gave, if there is one."""
        for name in names:
            default = type(self).model_fields[name].default
            if getattr(self, name) is not default:
                raise InputError(Option(name, True if default is False else None), *why)

    def refuse_for_cluster(self) -> None:
        """Refuse the options that only a job which starts its own peers can have."""
        self._refuse(["peers", "topology"], " is set by the cluster, not by a job on it")
        if self.transport == "memory":
            raise InputError(
                Option("transport", "memory"), " simulates its own peers, so it takes no cluster"
            )

    def refuse_without_cluster(self) -> None:
        """Refuse the options that only a job on running peers can have."""
        self._refuse(["without"], " is for peers that run already, and not on Dask")

    def refuse_for_owners(self) -> None:
        """Refuse the options that would divide the rows, when they come from several owners."""
        self._refuse(["peers", "partition"], " is set by the owners, each of whom gets one peer")

    @property
    def input_files(self) -> list[str]:
        """The files that options name for rows and columns, which no output may overwrite."""
        bounds = (each for each in (self.lower, self.upper) if single_number(each) is None)
        given = (self.weights, self.row_weights, *bounds)
        return [os.fspath(each) for each in given if isinstance(each, str | os.PathLike)]

    def job_for(
        self,
        system: System,
        name: str,
        roster: tuple[str, ...],
        graph: Graph,
        row_peers: Indices | None,
    ) -> Job:
        """Make the job for a system whose rows are to be handed out."""
        shared = system.shared if isinstance(system, Pooled) else None
        columns = Columns(system.a.shape[1], system.names, shared)
        return self.job(
            name,
            roster,
            graph,
            columns,
            row_peers=row_peers,
            is_complex=system.is_complex,
            matrix_free=system.matrix_free,
        )

    def job(
        self,
        name: str,
        roster: tuple[str, ...],
        graph: Graph,
        unknowns: Columns,
        *,
        own_rows: bool = False,
        row_peers: Indices | None = None,
        is_complex: bool = False,
        matrix_free: bool = False,
    ) -> Job:
        """Make the settings that every peer is told, for a system with these columns."""
        columns, names, shared, receipts, untouched = unknowns
        paired = is_complex and not self.real
        if own_rows:
            why = " divides A, but none is given: the peers use their own rows"
            self._refuse(["partition"], why)
            self._refuse(
                ["row_weights"],
                " is for rows that are given here, and the peers use their own: each owner gives "
                "its weights to `rowmesh peer`",
            )
            self._refuse(["residuals"], OWNERS_KEEP_RESIDUALS)
        if shared is None:
            self._refuse(["union"], " is for several owners' rows, not for one A that is divided")
        if receipts:
            self._refuse(
                ["weights"],
                " cannot name the columns that an owner keeps local: let each owner divide its "
                "columns by their weights instead",
            )
            self._refuse(
                [name for name in _BOUNDS if single_number(getattr(self, name)) is None],
                " cannot name the columns that an owner keeps local: give one number for all",
            )
        lower, upper = (as_bounds(getattr(self, name), name, columns, names) for name in _BOUNDS)
        flow = self.model_dump(include=set(_FLOW_OPTIONS), exclude_none=True)
        default_tol = _FLOW_TOL if self.method == "flow" else _TOL
        weights = None if self.weights is None else as_weights(self.weights, columns, names)
        job = Job(
            id=name,
            peers=roster,
            graph=graph,
            root=centre(graph),
            columns=columns * (1 + paired),
            paired=paired,
            real=is_complex and self.real,
            matrix_free=matrix_free,
            sigma=self.sigma or 0.0,
            objective=self.objective,
            method=self.method,
            penalty=self.penalty,
            weights=None if weights is None else weights.repeat(1 + paired),
            quantile=self.quantile,
            threshold=self.threshold,
            nonnegative=self.nonnegative,
            lower=lower,
            upper=upper,
            finish=not self.no_finish,
            tol=default_tol if self.tol is None else self.tol,
            timeout=self.timeout,
            grace=self.grace,
            own_rows=own_rows,
            names=names,
            shared=shared,
            keep_local=bool(receipts),
            receipts=receipts,
            untouched=untouched,
            row_peers=row_peers,
            **flow,
        )
        if "sigma" not in OBJECTIVES[job.objective].takes:  # to a Job, a σ of 0 is none at all
            self._refuse(["sigma"], " is for ", those_taking("sigma"), f", not {job.objective}")
        if not job.weighs_rows:
            served = [name for name, row in OBJECTIVES.items() if not row.loss(0.5).enforced]
            self._refuse(
                ["row_weights"],
                f" is for {', '.join(served)} and ",
                Option("sigma"),
                f": under {job.objective} every equation holds exactly, whatever its weight",
            )
        return job
