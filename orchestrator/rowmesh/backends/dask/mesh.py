"""Jobs on a Dask cluster, whose workers may come and go between them."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from rowmesh.backends.dask.peers import WorkerPeers
from rowmesh.backends.dask.scheduler import Scheduler, scheduler_of
from rowmesh.backends.dask.sources import Load, Source
from rowmesh.backends.dask.store import Layout, Piece
from rowmesh.client.background import end_tasks
from rowmesh.client.new_b import NewB
from rowmesh.client.supervision import death_of
from rowmesh.job import topology
from rowmesh.job.options import Options
from rowmesh.job.owners import UNION, Columns
from rowmesh.job.progress import Cancelled, Watcher
from rowmesh.job.report import Report, assemble
from rowmesh.job.study.options import StudyOptions
from rowmesh.job.study.tables import Designs
from rowmesh_peer.arrays import Indices
from rowmesh_peer.errors import InputError, notify
from rowmesh_peer.files import System, listing
from rowmesh_peer.files.common.names import matching
from rowmesh_peer.network.peer import KEPT_RESULTS
from rowmesh_peer.protocol.model.job import Job

T = TypeVar("T")

# Its radius grows only with the square root of the number of workers.
DEFAULT_TOPOLOGY = "grid"
_POLL_SECONDS = 0.1
# After a loss, the time that the remaining peers get to report their best estimate.
_REPORT_SECONDS = 5.0
_STARTS = 3


class _Lost(Exception):
    """A worker or its peer has died, and no peer has a result to give."""


class DaskMesh:
    """A `Mesh`'s methods, on peers that are started anew whenever the workers have changed."""

    def __init__(self, scheduler: Scheduler, options: Options) -> None:
        self._scheduler, self._options = scheduler, options
        self._peers: WorkerPeers | None = None
        self._busy = False
        self._pieces: dict[str, list[Piece]] = {}  # by job: its pieces, peer after peer

    async def ready(self) -> WorkerPeers:
        """The peers of the present workers. If a worker leaves while they start, it tries again."""
        if self._peers is not None:
            if await self._peers.are_intact():
                return self._peers
            await self.close()
        for tries_left in reversed(range(_STARTS)):
            if not (workers := await self._scheduler.workers()):
                raise InputError("the Dask cluster has no workers: see client.wait_for_workers")
            given, seed = self._options.topology, self._options.seed
            graph = topology.build(DEFAULT_TOPOLOGY if given is None else given, len(workers), seed)
            peers = WorkerPeers(self._scheduler, workers, graph)
            try:
                await peers.start()
                break
            except BaseException as error:
                await peers.stop()
                again = tries_left and isinstance(error, InputError)
                if not again or set(workers) <= set(await self._scheduler.workers()):
                    raise
        self._peers = peers
        return peers

    async def close(self) -> None:
        peers, self._peers = self._peers, None
        if peers is not None:
            await peers.stop()

    async def solve(
        self, given: System | Source | NewB | None, options: Options, watcher: Watcher
    ) -> Report:
        if given is None:
            raise InputError("the peers on Dask's workers have no rows of their own: give A and b")
        if isinstance(given, Source) and options.partition is not None:
            raise InputError("--partition has no meaning here: a peer takes its Dask worker's rows")
        if isinstance(given, Source) and options.union:
            raise InputError(UNION, " is not for rows on Dask, whose pieces have the same columns")
        options.refuse_without_cluster()

        def outline(peers: WorkerPeers) -> Job:
            columns = given.a.shape[1] if isinstance(given, System) else None
            columns = given.columns if isinstance(given, Source) else columns
            by_column = dict.fromkeys(("weights", "lower", "upper"))  # no name is known yet
            plain = options.model_copy(update={**by_column, "union": False})
            return plain.job(
                "lost", peers.mesh.roster, peers.mesh.graph, Columns(columns or 1, None)
            )

        async def work(peers: WorkerPeers) -> Report:
            if not isinstance(given, Source):
                return await _unless_lost(peers, peers.mesh.solve(given, options, watcher))
            shares = await _unless_lost(peers, _load_rows(peers, given), watcher)
            pieces = [piece for share in shares for piece in share]
            layout = _common_layout(pieces)
            await _unless_lost(peers, peers.call_stores("join_rows", layout), watcher)
            solving = peers.mesh.solve(None, options, watcher, placed=True)
            report = await _unless_lost(peers, solving)
            self._pieces = dict([*self._pieces.items(), (report.job.id, pieces)][-KEPT_RESULTS:])
            return self._with_rows_in_order(report)

        return await self._job(outline, work, watcher)

    async def fit(
        self, given: Designs | Source | None, options: StudyOptions, watcher: Watcher
    ) -> Report:
        if given is None:
            raise InputError("the peers on Dask's workers have no tables of their own: give one")
        options.refuse_without_cluster()

        def outline(peers: WorkerPeers) -> Job:
            study, mesh = options.stand_in(len(peers.workers)), peers.mesh
            return options.study_job("lost", mesh.roster, mesh.graph, study, own_rows=True)

        async def work(peers: WorkerPeers) -> Report:
            if not isinstance(given, Source):
                return await _unless_lost(peers, peers.mesh.fit(given, options, watcher))
            shares = await _unless_lost(peers, _load_rows(peers, given), watcher)
            offered = {p.label: p.layout.names or () for share in shares for p in share}
            selected = options.selection(offered).needed
            for label, names in offered.items():
                if lacking := [name for name in selected if matching(name, names) is None]:
                    wanted = listing(lacking)
                    raise InputError(f"{label} has no column {wanted}; it has {listing(names)}")
            await _unless_lost(peers, peers.call_stores("join_tables", selected), watcher)
            report = await _unless_lost(peers, peers.mesh.fit(None, options, watcher))
            used = [any(piece.rows for piece in share) for share in shares]
            labels = zip(peers.mesh.roster, used, strict=True)
            return replace(report, labels=tuple(name * has_rows for name, has_rows in labels))

        return await self._job(outline, work, watcher)

    async def result(self, name: str | None, watcher: Watcher) -> Report:
        return self._with_rows_in_order(await self._running.mesh.result(name, watcher))

    async def cancel(self, name: str | None, watcher: Watcher) -> tuple[list[str], bool]:
        return await self._running.mesh.cancel(name, watcher)

    @property
    def _running(self) -> WorkerPeers:
        if self._peers is None:
            raise InputError("no peers are running on the Dask cluster, so they know of no job")
        return self._peers

    async def _job(
        self,
        outline: Callable[[WorkerPeers], Job],
        work: Callable[[WorkerPeers], Awaitable[Report]],
        watcher: Watcher,
    ) -> Report:
        """Run `work` on the peers, and drop their rows afterwards.

        `outline` makes a stand-in for the job, which checks the options before any rows are loaded,
        and fills the result if a worker is lost.
        """
        if self._busy:
            raise InputError("the cluster is busy with another job")
        self._busy, clock = True, asyncio.get_running_loop().time
        try:
            peers, began = await _unless_lost(None, self.ready(), watcher), clock()
            job = outline(peers)
            try:
                async with peers.watched():
                    return await work(peers)
            except _Lost:
                verdict = death_of(peers.dead())
                return assemble(job, [None] * len(job.peers), clock() - began, verdict)
            finally:
                await peers.drop_rows()
        finally:
            self._busy = False

    def _with_rows_in_order(self, report: Report) -> Report:
        """Put all that the report has for each row in the order of the user's rows."""
        if (pieces := self._pieces.get(report.job.id)) is None:
            return report
        order, result = _row_order(pieces), report.result
        dual, residuals, weights = (
            None if each is None else each[order]
            for each in (result.dual, result.residuals, report.row_weights)
        )
        result = replace(result, dual=dual, residuals=residuals)
        return replace(report, result=result, row_weights=weights)


async def _unless_lost(
    peers: WorkerPeers | None, work: Coroutine[Any, Any, T], watcher: Watcher | None = None
) -> T:
    """Await `work`, and raise _Lost if a worker or its peer dies meanwhile.

    With a `watcher`, the user can cancel it too. Work without one is a running job, which cancels
    itself and gets a few seconds after a loss to report its best estimate.
    """
    task = asyncio.create_task(work)
    try:
        while not (await asyncio.wait([task], timeout=_POLL_SECONDS))[0]:
            if watcher and watcher.cancel.is_set():
                raise Cancelled
            if peers and peers.dead():
                await asyncio.wait([task], timeout=0 if watcher else _REPORT_SECONDS)
                if not task.done():
                    raise _Lost
        return task.result()
    except InputError:
        if peers:
            await peers.find_lost()
            if peers.dead():
                raise _Lost from None
        raise
    finally:
        await end_tasks([task])


async def _load_rows(peers: WorkerPeers, source: Source) -> list[list[Piece]]:
    """Bring the rows to the peers, and give the pieces that each has."""
    load = Load(peers)
    try:
        await peers.call_all("begin_load", load.number)
        for refusal in filter(None, await peers.scheduler.gather(await source.tasks(load))):
            raise InputError(refusal)
    finally:
        load.release()
    shares, notices = zip(*await peers.call_stores("contents"), strict=True)
    for notice in {kind: text for each in notices for kind, text in each.items()}.values():
        notify(notice)
    if not any(piece.rows for share in shares for piece in share):
        raise InputError("the data is empty: it has no rows")
    return list(shares)


def _common_layout(pieces: Sequence[Piece]) -> Layout:
    """The columns to which all pieces are aligned: those of the first piece that has names."""
    pieces = sorted(pieces, key=lambda piece: piece.place)
    model = next((piece for piece in pieces if piece.layout.names), pieces[0])
    for piece in pieces:
        if piece.layout.columns != model.layout.columns:
            raise InputError(
                f"{piece.label} has {piece.layout.columns} columns, "
                f"but {model.label} has {model.layout.columns}"
            )
    orders = {piece.layout.names for piece in pieces}
    if None in orders and len(orders) > 1:
        bare = next(piece.label for piece in pieces if piece.layout.names is None)
        if len(orders) > 2:
            raise InputError(
                f"the files list their columns in different orders, and those of {bare} have no "
                "names to align them by: add a header"
            )
        notify(f"the columns of {bare} have no names, and are matched by position")
    return replace(model.layout, sparse=any(piece.layout.sparse for piece in pieces))


def _row_order(pieces: Sequence[Piece]) -> Indices:
    """For each of the user's rows, where it stands among the peers' rows, laid end to end."""
    places = np.repeat([piece.place for piece in pieces], [piece.rows for piece in pieces])
    return np.argsort(places, kind="stable")


@contextlib.asynccontextmanager
async def dask_mesh(client: object, options: Options) -> AsyncIterator[DaskMesh]:
    async with scheduler_of(client) as scheduler:
        mesh = DaskMesh(scheduler, options)
        try:
            await mesh.ready()
            yield mesh
        finally:
            await mesh.close()
