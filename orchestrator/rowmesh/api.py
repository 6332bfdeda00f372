"""The Python interface. Its options are those of `rowmesh solve`, `fit` and `describe`."""

import asyncio
import os
import weakref
from collections.abc import Callable, Coroutine
from concurrent.futures import CancelledError, Future
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, Self, TypeGuard, TypeVar, Unpack, cast

from rowmesh.backends import launch
from rowmesh.backends.dask import is_collection
from rowmesh.client.background import submit
from rowmesh.client.new_b import NewB
from rowmesh.job.declarations import DescribeKeywords, FitKeywords, SolveKeywords
from rowmesh.job.describe_result import DescribeResult
from rowmesh.job.fit_result import FitResult
from rowmesh.job.keywords import python_errors, showing_options
from rowmesh.job.options import Options
from rowmesh.job.owners import pool_callers
from rowmesh.job.progress import Cancelled, Watcher
from rowmesh.job.report import Report
from rowmesh.job.result import Result
from rowmesh.job.study.describe_options import DescribeOptions
from rowmesh.job.study.fit_options import FitOptions
from rowmesh.job.study.options import StudyOptions
from rowmesh.job.study.tables import designs_of, paths_among
from rowmesh.job.topology import Topology
from rowmesh.output.files import check_outputs, write_outputs
from rowmesh_peer.errors import InputError, Option
from rowmesh_peer.files import System, as_system

if TYPE_CHECKING:
    from rowmesh.backends.dask.mesh import DaskMesh
    from rowmesh.client.mesh import Mesh

    AnyMesh = Mesh | DaskMesh

_CLOSED = "this cluster has been closed"
R = TypeVar("R")


class _Job(Generic[R]):
    """One job in the background. Whatever interrupts the wait for it cancels it first."""

    def __init__(self, options: Options, work: Callable[[Watcher], Coroutine[Any, Any, Report]]):
        self._options, self._watcher = options, Watcher()
        self._future: Future[Report] = submit(work(self._watcher))

    def wait(self) -> R:
        with python_errors(type(self._options)):
            try:
                report = self._future.result()
            except Cancelled:
                raise InputError(_CLOSED) from None
            finally:
                self.cancel()
            write_outputs(self._options, report)
        return cast(R, report.answer)

    def cancel(self) -> None:
        """Cancel the job if it still runs, and wait until it is over."""
        self._watcher.cancel.set()
        self._future.exception()

    async def wait_async(self) -> R:
        waiting = asyncio.wrap_future(self._future)
        waiting.add_done_callback(lambda done: done.exception())  # keeps asyncio from logging it
        try:
            await asyncio.wait([waiting])
        except asyncio.CancelledError:
            self._watcher.cancel.set()
            await asyncio.wait([waiting])
            raise
        return await asyncio.to_thread(self.wait)


def _on_dask(mesh: "AnyMesh") -> "TypeGuard[DaskMesh]":
    from rowmesh.backends.dask.mesh import DaskMesh

    return isinstance(mesh, DaskMesh)


def _system(a: object, b: object, options: Options) -> System:
    if is_collection(a) or is_collection(b):
        from rowmesh.backends.dask.shuffles import computed_together

        a, b = computed_together(a, b)
    return as_system(a, b, options.row_weights)


@python_errors()
def _start_solve(
    a: object, b: object, owners: object, given: SolveKeywords, mesh: "AnyMesh | None"
) -> _Job[Result]:
    options = Options.parse(given)
    check_outputs(options)
    if is_collection(options.row_weights):
        raise InputError(Option("row_weights"), " cannot be a Dask collection: compute it first")
    if mesh is not None:
        options.refuse_for_cluster()
    solve_on = launch.solve_here if mesh is None else mesh.solve
    if owners is not None:
        if a is not None or b is not None:
            raise InputError("give either A and b or owners, not both")
        options.refuse_for_owners()
        pooled = pool_callers(owners, options.row_weights, union=options.union)
        return _Job(options, partial(solve_on, pooled, options))
    if mesh is None:
        if a is None and b is None:
            raise InputError("give A and b, or owners=[(A, b), ...]")
        return _Job(options, partial(solve_on, _system(a, b, options), options))
    if is_collection(a) and _on_dask(mesh):
        from rowmesh.backends.dask.sources import Arrays

        if options.row_weights is not None:
            raise InputError(
                Option("row_weights"),
                " is not for a Dask collection: multiply each row of A and b by its weight instead",
            )
        return _Job(options, partial(mesh.solve, Arrays(a, b), options))
    if a is None:
        return _Job(options, partial(mesh.solve, None if b is None else NewB(b), options))
    return _Job(options, partial(mesh.solve, _system(a, b, options), options))


@python_errors(FitOptions)
def _start_fit(tables: object, given: FitKeywords, mesh: "AnyMesh | None") -> _Job[FitResult]:
    return _start_study(tables, FitOptions.parse(given), mesh)


@python_errors(DescribeOptions)
def _start_describe(
    tables: object, given: DescribeKeywords, mesh: "AnyMesh | None"
) -> _Job[DescribeResult]:
    return _start_study(tables, DescribeOptions.parse(given), mesh)


def _start_study(tables: object, options: StudyOptions, mesh: "AnyMesh | None") -> _Job[Any]:
    check_outputs(options, paths_among(tables), fit=True)
    if mesh is None:
        designs = designs_of(tables, options, options.reading)
        return _Job(options, partial(launch.fit_here, designs, options))
    options.refuse_for_cluster()
    listed = tables if isinstance(tables, list | tuple) else [tables]
    if any(map(is_collection, listed)) and _on_dask(mesh):
        from rowmesh.backends.dask.sources import Frame

        return _Job(options, partial(mesh.fit, Frame(tables, options), options))
    if tables is None:
        options.refuse_for_own_tables()
    handed = None if tables is None else designs_of(tables, options, options.reading)
    return _Job(options, partial(mesh.fit, handed, options))


@showing_options(SolveKeywords)
def solve(
    A: object = None, b: object = None, *, owners: object = None, **options: Unpack[SolveKeywords]
) -> Result:
    """Solve A x = b on peers that are started for this call. By default x has the least l1 norm.

    Bad input raises InputError. A job that runs but does not solve raises nothing, so look at the
    result's `status`. For every option, None stands for the default.

    Args:
        A: A NumPy array, a SciPy sparse matrix, a DataFrame or a list of rows; or an operator with
            `shape`, `matvec` and `rmatvec`, such as SciPy's LinearOperator or one of PyLops'.
        b: One value for each row of A. If either is complex, so is x, unless `real` is given.
        owners: In place of A and b, a list with (A, b) or (A, b, names) for each owner, who gets
            one peer. Columns are matched by those names, or by a DataFrame's.
    """
    return _start_solve(A, b, owners, options, None).wait()


@showing_options(SolveKeywords)
async def solve_async(
    A: object = None, b: object = None, *, owners: object = None, **options: Unpack[SolveKeywords]
) -> Result:
    """`solve`, without blocking the caller's event loop. Cancelling it cancels the job."""
    return await _start_solve(A, b, owners, options, None).wait_async()


@showing_options(FitKeywords)
def fit(tables: object, **options: Unpack[FitKeywords]) -> FitResult:
    """Fit a regression on peers that are started for this call, one for each table.

    Bad input raises InputError. A job that runs but does not solve raises nothing, so look at the
    result's `status`. For every option, None stands for the default.

    Args:
        tables: A list of DataFrames, paths or dictionaries of columns; or one, to be split.
    """
    return _start_fit(tables, options, None).wait()


@showing_options(DescribeKeywords)
def describe(tables: object, **options: Unpack[DescribeKeywords]) -> DescribeResult:
    """Make the table of a cohort: its counts, means and standard deviations, without small cells.

    Peers are started for this call, one for each table. Bad input raises InputError.

    Args:
        tables: A list of DataFrames, paths or dictionaries of columns; or one, to be split.
    """
    return _start_describe(tables, options, None).wait()


class Cluster:
    """Peers that take one job at a time: see `local_cluster`, `dask_cluster`, `connect`."""

    @python_errors()
    def __init__(self, opening: AbstractAsyncContextManager["AnyMesh"]) -> None:
        self._stack = AsyncExitStack()
        self._jobs: weakref.WeakSet[_Job[Any]] = weakref.WeakSet()
        self._waits: weakref.WeakSet[Future[Report]] = weakref.WeakSet()
        starting = submit(self._stack.enter_async_context(opening))
        try:
            self._open: AnyMesh | None = starting.result()
        finally:
            starting.cancel()  # after Ctrl-C, this stops the peers that have started

    @showing_options(SolveKeywords)
    def solve(
        self,
        A: object = None,
        b: object = None,
        *,
        owners: object = None,
        **options: Unpack[SolveKeywords],
    ) -> Result:
        """Hand out the rows of A and b and solve; without them, each peer uses its own.

        Given only b, it solves with the A of the last job, and the peers use their factors again.
        The options are those of `rowmesh.solve`, but the cluster fixes the peers and their links.
        """
        return self._track(_start_solve(A, b, owners, options, self._mesh)).wait()

    @showing_options(SolveKeywords)
    async def solve_async(
        self,
        A: object = None,
        b: object = None,
        *,
        owners: object = None,
        **options: Unpack[SolveKeywords],
    ) -> Result:
        """`solve`, without blocking the caller's event loop."""
        return await self._track(_start_solve(A, b, owners, options, self._mesh)).wait_async()

    @showing_options(FitKeywords)
    def fit(self, tables: object = None, **options: Unpack[FitKeywords]) -> FitResult:
        """Fit a regression to the tables that the peers offer, or else hand these out.

        The options are those of `rowmesh.fit`, but the cluster fixes the peers and their links.
        """
        return self._track(_start_fit(tables, options, self._mesh)).wait()

    @showing_options(DescribeKeywords)
    def describe(
        self, tables: object = None, **options: Unpack[DescribeKeywords]
    ) -> DescribeResult:
        """Describe the tables that the peers offer, or else hand these out.

        The options are those of `rowmesh.describe`, but the cluster fixes its peers and links.
        """
        return self._track(_start_describe(tables, options, self._mesh)).wait()

    @python_errors()
    def result(self, job: str | None = None) -> Result | FitResult | DescribeResult:
        """Wait for a job, by default the latest, and gather its result."""
        waiting = submit(self._mesh.result(job, Watcher()))
        self._waits.add(waiting)
        try:
            return waiting.result().answer
        except CancelledError:
            raise InputError(_CLOSED) from None
        finally:
            waiting.cancel()  # after Ctrl-C the job goes on, but nothing watches it

    @python_errors()
    def cancel(self, job: str | None = None) -> list[str]:
        """End a job, by default the one that runs, whoever started it. Gives the ids that ended."""
        return submit(self._mesh.cancel(job, Watcher())).result()[0]

    def close(self) -> None:
        """Cancel any `solve` in progress; then stop the peers that it started, or hang up."""
        self._open = None
        for waiting in list(self._waits):
            waiting.cancel()
        for job in list(self._jobs):
            job.cancel()
        submit(self._stack.aclose()).result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _track(self, job: _Job[R]) -> _Job[R]:
        """Remember a job, so that `close` can cancel it."""
        self._jobs.add(job)
        return job

    @property
    def _mesh(self) -> "AnyMesh":
        if self._open is None:
            raise InputError(_CLOSED)
        return self._open


@python_errors()
def local_cluster(
    peers: int | None = None, *, topology: Topology = "ring", seed: int = 0
) -> Cluster:
    """Start peer processes on this machine once, to solve many times."""
    options = Options.parse({"peers": peers, "topology": topology, "seed": seed})
    return Cluster(launch.local_mesh(launch.graphs_for(options)[0]))


@python_errors()
def dask_cluster(client: object, *, topology: Topology | None = None, seed: int = 0) -> Cluster:
    """Start a peer on each worker of a Dask client, a Dask cluster or a scheduler's address.

    Its jobs also take Dask's arrays and DataFrames, and each peer then takes the rows
    that lie on its worker. The peers are linked as a "grid" by default.
    """
    from rowmesh.backends.dask.mesh import dask_mesh

    if getattr(client, "asynchronous", False):
        raise InputError("give a client that was not made with asynchronous=True, or an address")
    return Cluster(dask_mesh(client, Options.parse({"topology": topology, "seed": seed})))


def connect(
    cluster: str | os.PathLike[str], *, insecure: bool = False, analyst: str | None = None
) -> Cluster:
    """Act as the orchestrator of the running peers that a cluster file names.

    An `analyst` of that file calls with their own certificate, in place of the orchestrator's.
    """
    return Cluster(launch.remote_mesh(cluster, insecure=insecure, analyst=analyst))
