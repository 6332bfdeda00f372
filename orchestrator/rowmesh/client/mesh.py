"""A set of running peers, as the orchestrator sees them: it hands out jobs, and never solves."""

import asyncio
import copy
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rowmesh.client.handout import Handout
from rowmesh.client.new_b import Handed, NewB
from rowmesh.client.owners import offered_columns, own_columns, shared_columns
from rowmesh.client.remote import Forgotten, Remote
from rowmesh.client.supervision import Supervisor
from rowmesh.job.options import Options
from rowmesh.job.owners import UNION, Columns, common_columns
from rowmesh.job.partition import divide, rows_to_peers
from rowmesh.job.progress import Watcher
from rowmesh.job.report import Report
from rowmesh_peer.arrays import Matrix
from rowmesh_peer.errors import InputError, Option
from rowmesh_peer.files import System, listing
from rowmesh_peer.files.common.names import quote
from rowmesh_peer.graph import Graph, among, describe_parts, parts
from rowmesh_peer.network.gates import Gate
from rowmesh_peer.operators import Operator
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.wire.version import upgrade_advice, version_of
from rowmesh_protos.v1 import control_pb2

if TYPE_CHECKING:
    from rowmesh.job.study.options import StudyOptions
    from rowmesh.job.study.tables import Designs

# How long peers that are still starting are waited for, unless --grace or --timeout is shorter.
STARTUP_SECONDS = 20.0
# How long `cancel` waits to see the job end on a peer.
_CANCEL_SECONDS = 10.0
# A matrix with more entries reaches this process's own peers sooner by their pipes than by gRPC.
_MANY_ENTRIES = 1 << 22

# Gives each of the named peers its A for a job's id, by a way that is no network.
Place = Callable[[str, Mapping[str, "Matrix | Operator"]], None]


def job_name() -> str:
    """Later jobs sort after earlier ones."""
    return f"{time.time_ns() // 1_000_000:011x}{secrets.token_hex(4)}"


def _answers(
    abouts: list[control_pb2.DescribeResponse | InputError],
) -> list[control_pb2.DescribeResponse]:
    answers = [about for about in abouts if not isinstance(about, InputError)]
    if not answers:
        raise InputError("; ".join(map(str, abouts)))
    return answers


class Mesh:
    """`dead()` names peers that are known to be gone for good. Use it on one event loop.

    Only peers that this process has started have a `place`, and so can be given operators.
    """

    def __init__(
        self,
        addresses: Mapping[str, str],
        graph: Graph,
        gate: Gate,
        dead: Callable[[], list[str]] | None = None,
        place: Place | None = None,
    ) -> None:
        self.roster, self.graph, self._gate, self._dead = tuple(addresses), graph, gate, dead
        self.remotes = [Remote(name, address, gate) for name, address in addresses.items()]
        self._handed: Handed | None = None  # the last job's A, if the peers were handed one
        self._place, self._placing = place, asyncio.Lock()

    async def close(self) -> None:
        await asyncio.gather(*(remote.close() for remote in self.remotes))

    async def survey(self) -> list[control_pb2.DescribeResponse | InputError]:
        """What each peer says of itself, or why it says nothing."""

        async def ask(remote: Remote) -> control_pb2.DescribeResponse | InputError:
            try:
                return await remote.describe()
            except InputError as error:
                return error

        return await asyncio.gather(*map(ask, self.remotes))

    async def solve(
        self,
        given: System | NewB | None,
        options: Options,
        watcher: Watcher,
        *,
        placed: bool = False,
    ) -> Report:
        """Hand out a system, or a new b for the last one. With neither, peers use their own rows.

        Those are `placed` if the orchestrator put them there, as on Dask. It then gets their dual,
        and their residuals if `options` ask for them.
        """
        mesh = self._without(options.without)
        if isinstance(given, NewB):
            return await mesh._solve_again(self._handed, given, options, watcher)
        if given is None:
            self._handed = None
            return await mesh._solve_own(options, watcher, placed=placed)
        if given.matrix_free and self._place is None:
            raise InputError(
                "an operator is code, which is never sent over a network: start each peer with "
                "`rowmesh peer NAME --operator module:function`, and solve without A and b"
            )
        row_peers = rows_to_peers(given, len(mesh.roster), options.partition)
        handout, _ = await mesh._meet(options, watcher, own_data=False)
        job = options.job_for(given, job_name(), mesh.roster, mesh.graph, row_peers)
        self._handed = Handed.of(job, given, row_peers, options.partition)
        by_pipe = given.matrix_free or (mesh._place and given.matrix.size > _MANY_ENTRIES)
        run = mesh._place_and_run if by_pipe else mesh._run
        report = await run(job, divide(given, len(mesh.roster), row_peers), handout, watcher)
        return replace(report, row_labels=given.labels)

    async def _place_and_run(
        self, job: Job, blocks: list[System], handout: Handout, watcher: Watcher
    ) -> Report:
        """Each peer keeps its A as if from an earlier job, so that gRPC carries only b."""
        assert self._place is not None
        if self._placing.locked():
            raise InputError("the cluster is busy with another job")
        async with self._placing:
            by_peer = {name: block.a for name, block in zip(self.roster, blocks, strict=True)}
            await asyncio.to_thread(self._place, job.id, by_peer)
            only_b = [replace(block, a=np.zeros((block.b.size, 0))) for block in blocks]
            try:
                return await self._run(replace(job, base=job.id), only_b, handout, watcher)
            except InputError:
                self._refuse_dead()  # an operator may crash its process while it is tested
                raise

    def _refuse_dead(self) -> None:
        if self._dead and (dead := self._dead()):
            raise InputError(f"the process of {', '.join(dead)} has died: start a new cluster")

    async def _solve_own(self, options: Options, watcher: Watcher, *, placed: bool) -> Report:
        handout, abouts = await self._meet(options, watcher, own_data=True)
        owners, matrix_free = own_columns(abouts), any(each.own_rows.operator for each in abouts)
        job_on = partial(
            options.job,
            job_name(),
            self.roster,
            self.graph,
            own_rows=not placed,
            is_complex=any(about.own_rows.is_complex for about in abouts),
            matrix_free=matrix_free,
        )
        if local := [about.name for about in abouts if about.own_rows.keep_local]:
            if not (options.union or matrix_free):
                raise InputError(f"--keep-local at {', '.join(local)} needs ", UNION)
            job_on(Columns(0, None, 0, (b"",)))  # refuses bad options before any name is matched
            columns = await shared_columns(abouts, self.remotes, handout)
        else:
            columns = common_columns(
                owners, union=options.union, quiet=placed, matrix_free=matrix_free
            )
        # Placed rows may be far too many for this process, so it takes their residuals on request.
        job = replace(job_on(columns), keep_residuals=placed and options.residuals is None)
        return await self._run(job, None, handout, watcher)

    async def _solve_again(
        self, handed: Handed | None, b: NewB, options: Options, watcher: Watcher
    ) -> Report:
        if handed is None:
            raise InputError(
                "b alone is for the A of this cluster's last job, which must have been a solve "
                "that handed out its rows: give A too. An owner gives its own new b in its file "
                "(see rowmesh peer --reload)"
            )
        if handed.roster != self.roster:
            raise InputError(f"the last job's A is held by {', '.join(handed.roster)}: give A too")
        if not handed.was_divided_by(options.partition):
            raise InputError(
                Option("partition"), " cannot move rows that the peers keep: give A too"
            )
        system = handed.checked(b, options.row_weights)
        handout, _ = await self._meet(options, watcher, own_data=False)
        job = options.job(
            job_name(),
            self.roster,
            self.graph,
            handed.columns,
            row_peers=handed.row_peers,
            is_complex=handed.is_complex or system.is_complex,
            matrix_free=handed.matrix_free,
        )
        blocks = divide(system, len(self.roster), handed.row_peers)
        report = await self._run(replace(job, base=handed.job), blocks, handout, watcher)
        return replace(report, row_labels=system.labels)

    async def fit(
        self, designs: "Designs | None", options: "StudyOptions", watcher: Watcher
    ) -> Report:
        """Run a fit, or make a cohort's table. Without `designs`, each peer uses its own table."""
        self._handed = None
        return await self._without(options.without)._fit(designs, options, watcher)

    def _without(self, absent: Sequence[str]) -> "Mesh":
        """The same mesh, less these peers and their links."""
        if not absent:
            return self
        for name in (name for name in absent if name not in self.roster):
            known = listing(self.roster)
            raise InputError(Option("without"), f" names {quote(name)}, but the peers are {known}")
        places = [place for place, name in enumerate(self.roster) if name not in absent]
        if not places:
            raise InputError(Option("without"), " leaves no peer")
        rest = copy.copy(self)
        rest.remotes, rest.graph = [self.remotes[p] for p in places], among(self.graph, places)
        rest.roster = tuple(remote.name for remote in rest.remotes)
        if len(components := parts(rest.graph)) > 1:
            raise InputError(
                f"without {', '.join(absent)} the other peers are not connected, but fall into "
                f"{describe_parts(components, rest.roster)}: leave out all parts but one"
            )
        if dead := self._dead:
            rest._dead = lambda: [name for name in dead() if name not in absent]
        return rest

    async def _fit(
        self, designs: "Designs | None", options: "StudyOptions", watcher: Watcher
    ) -> Report:
        handout, abouts = await self._meet(options, watcher, own_data=designs is None)
        if designs is None:
            selection = options.selection(offered_columns(abouts))
            accounts = await handout.each(lambda i: self.remotes[i].tabulate(selection))
            study = options.study(selection, dict(zip(self.roster, accounts, strict=True)))
            blocks, labels = None, self.roster
        else:
            (study, blocks), labels = designs.among(len(self.roster)), tuple(designs.blocks)
        job = options.study_job(job_name(), self.roster, self.graph, study, own_rows=not blocks)
        return (await self._run(job, blocks, handout, watcher)).of_fit(labels)

    async def _meet(
        self, options: Options, watcher: Watcher, *, own_data: bool
    ) -> tuple[Handout, list[control_pb2.DescribeResponse]]:
        """Wait until every peer is up, and check that they can work together.

        What they say of themselves is needed only for a job on their `own_data`. For any other,
        peers that have passed this check and are still connected are not asked again.
        """
        self._refuse_dead()
        patience = min(STARTUP_SECONDS, options.grace, options.timeout or STARTUP_SECONDS)
        handout = Handout(self.remotes, patience, watcher)
        if not own_data and all(remote.is_current for remote in self.remotes):
            return handout, []
        abouts = await handout.each(lambda i: self.remotes[i].describe(with_names=own_data))
        if advice := upgrade_advice({about.name: version_of(about.protocol) for about in abouts}):
            raise InputError(advice)
        return handout, abouts

    async def _run(
        self, job: Job, blocks: list[System] | None, handout: Handout, watcher: Watcher
    ) -> Report:
        began = asyncio.get_running_loop().time()
        start = await handout.prepare(job, blocks, self._gate)
        if self._dead is None:
            watcher.note(f"starting job {job.id}")
        supervisor = Supervisor(
            self.remotes, job.id, job, watcher, rejoin=start, dead=self._dead or list
        )
        return await supervisor.report(began)

    async def cancel(self, name: str | None, watcher: Watcher) -> tuple[list[str], bool]:
        """End that job, or any that holds a peer. Gives their ids, and whether all peers heard."""
        abouts = await self.survey()
        known = [(about.name, job) for about in _answers(abouts) for job in about.jobs]
        if name is not None and not (known := [each for each in known if each[1].id == name]):
            raise InputError(f"no peer knows of job {name!r}")
        held = {peer: job.id for peer, job in known if job.state in ("configured", "running")}
        failures = [about for about in abouts if isinstance(about, InputError)]

        async def end(remote: Remote, job: str) -> None:
            try:
                await remote.cancel(job, for_good=True)
                await asyncio.wait_for(remote.watch(job, lambda _: None), _CANCEL_SECONDS)
            except TimeoutError:
                watcher.note(f"{remote.name} will stop once its present computation ends")
            except Forgotten:
                pass
            except InputError as error:
                failures.append(error)

        await asyncio.gather(*(end(r, held[r.name]) for r in self.remotes if r.name in held))
        for failure in failures:
            watcher.note(str(failure))
        return sorted(set(held.values())), not failures

    async def result(self, name: str | None, watcher: Watcher) -> Report:
        answers = _answers(await self.survey())
        started = [[job.id for job in each.jobs if job.state != "configured"] for each in answers]
        known = {job for jobs in started for job in jobs}
        if not known or (name is not None and name not in known):
            which = "any job" if name is None else f"job {name!r}"
            raise InputError(
                f"no peer knows of {which}: peers keep their latest results, but only those "
                "with --state keep them through a restart"
            )
        # The peers' own order counts first, since orchestrators' clocks may differ.
        latest = max(jobs[-1] for jobs in started if jobs)
        return await Supervisor(self.remotes, name or latest, None, watcher).report(None)
