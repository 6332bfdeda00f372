"""The options of a solve, as the command line and Python both give them."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from rowmesh_peer import limits
from rowmesh_peer.arrays import Indices
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import as_weights
from rowmesh_peer.graph import Graph, centre
from rowmesh_peer.protocol.model.job import DEFAULT_GRACE, Job
from rowmesh_peer.protocol.model.objectives import OBJECTIVES, those_taking

DEFAULT_PEERS = 4
DEFAULT_PERIOD = 10.0  # in milliseconds
_TOL, _FLOW_TOL = 1e-9, 1e-6

_Text = Annotated[str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, Path) else v)]


def _flag(option: object) -> str:
    return "--" + str(option).replace("_", "-")


class Options(BaseModel):
    """Types are checked here. The ranges and combinations that peers check too are left to Job."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    peers: Annotated[int, Field(ge=1, le=limits.MAX_PEERS)] | None = None
    topology: Any = None
    partition: Any = None
    objective: str = "l1"
    penalty: float | None = None
    sigma: float | None = None
    weights: Any = None
    nonnegative: bool = False
    method: str = "gossip"
    no_finish: bool = False
    step: float | None = None
    delta_bar: float | None = None
    delta: float | None = None
    tol: float | None = None
    timeout: float | None = None
    grace: float = DEFAULT_GRACE
    transport: Literal["grpc", "memory"] = "grpc"
    seed: Annotated[int, Field(ge=0)] = 0
    loss: Annotated[float, Field(ge=0, lt=1)] | None = None
    delay: Annotated[float, Field(ge=0, le=60_000)] | None = None
    period: Annotated[float, Field(ge=0.001, le=60_000)] | None = None
    start: Any = None
    record: bool = False
    out: _Text | None = None
    trace: _Text | None = None
    plot: _Text | None = None

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> Self:
        """None stands for the default."""
        known = {k: v for k, v in given.items() if v is not None or k not in cls.model_fields}
        try:
            options = cls.model_validate(known)
        except ValidationError as error:
            first = error.errors()[0]
            if first["type"] == "extra_forbidden":
                raise InputError(f"there is no option {first['loc'][0]!r}") from None
            wanted = first["msg"].removeprefix("Input ")
            raise InputError(f"{_flag(first['loc'][0])} {wanted}, not {first['input']!r}") from None
        if options.method != "flow":
            options._refuse("is for --method flow", "step", "delta_bar", "delta")
        elif options.no_finish:
            raise InputError("--no-finish is for --method gossip: the flow never has a finish")
        if options.transport != "memory":
            options._refuse(
                "is for --transport memory", "loss", "delay", "period", "start", "record"
            )
        elif options.method == "private":
            options._refuse("is for gossip and the flow: private has no states", "start", "record")
        return options

    def _refuse(self, why: str, *options: str) -> None:
        for option in options:
            if getattr(self, option) is not type(self).model_fields[option].default:
                raise InputError(f"{_flag(option)} {why}")

    def refuse_for_cluster(self) -> None:
        self._refuse("is set by the cluster, not by a job on it", "peers", "topology")
        if self.transport == "memory":
            raise InputError("--transport memory simulates its own peers, so it takes no cluster")

    def job(
        self,
        name: str,
        roster: tuple[str, ...],
        graph: Graph,
        columns: int,
        names: tuple[str, ...] | None,
        *,
        own_rows: bool = False,
        row_peers: Indices | None = None,
        paired: bool = False,
    ) -> Job:
        if own_rows:
            self._refuse("divides A, but none is given: the peers use their own rows", "partition")
        flow = self.model_dump(include={"step", "delta_bar", "delta"}, exclude_none=True)
        default_tol = _FLOW_TOL if self.method == "flow" else _TOL
        weights = None if self.weights is None else as_weights(self.weights, columns, names)
        job = Job(
            id=name,
            peers=roster,
            graph=graph,
            root=centre(graph),
            columns=columns * (1 + paired),
            paired=paired,
            sigma=self.sigma or 0.0,
            objective=self.objective,
            method=self.method,
            penalty=self.penalty,
            weights=None if weights is None else weights.repeat(1 + paired),
            nonnegative=self.nonnegative,
            finish=not self.no_finish,
            tol=default_tol if self.tol is None else self.tol,
            timeout=self.timeout,
            grace=self.grace,
            own_rows=own_rows,
            names=names,
            **flow,
        )
        if "sigma" not in OBJECTIVES[job.objective].takes:  # to a Job, a σ of 0 is none at all
            self._refuse(f"is for {those_taking('sigma')}, not {job.objective}", "sigma")
        return replace(job, row_peers=row_peers) if job.shares_dual else job
