"""The Python interface. docs/python.md describes it; options are those of `rowmesh solve`."""

import asyncio
import contextlib
import os
from collections.abc import Coroutine
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from typing import TYPE_CHECKING, Any, Self

from rowmesh import launch
from rowmesh.background import submit
from rowmesh.options import Options
from rowmesh.outputs import check_outputs, write_outputs
from rowmesh.progress import Watcher
from rowmesh.result import Report, Result
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import as_system

if TYPE_CHECKING:
    from rowmesh.mesh import Mesh


class _Solve:
    """One job in the background. Whatever interrupts the wait for it cancels it first."""

    def __init__(self, a: object, b: object, given: dict[str, Any], mesh: "Mesh | None") -> None:
        self._options, self._watcher = Options.parse(given), Watcher()
        check_outputs(self._options)
        work: Coroutine[Any, Any, Report]
        if mesh is None:
            work = launch.solve_here(as_system(a, b), self._options, self._watcher)
        else:
            self._options.refuse_for_cluster()
            system = None if a is None and b is None else as_system(a, b)
            work = mesh.solve(system, self._options, self._watcher)
        self._future: Future[Report] = submit(work)

    def wait(self) -> Result:
        report = _wait(self._future, self._watcher)
        write_outputs(self._options, report)
        return report.result

    async def wait_async(self) -> Result:
        waiting = asyncio.wrap_future(self._future)
        try:
            await asyncio.shield(waiting)
        except asyncio.CancelledError:
            self._watcher.cancel.set()
            with contextlib.suppress(Exception):
                await asyncio.shield(waiting)
            raise
        return await asyncio.to_thread(self.wait)


def _wait(future: Future[Report], watcher: Watcher) -> Report:
    try:
        return future.result()
    except KeyboardInterrupt:
        watcher.cancel.set()
        future.exception()
        raise


def solve(A: object, b: object, **options: Any) -> Result:
    """Solve A x = b on peers that are started for this call. By default x has the least l1 norm.

    A may be a NumPy array, a SciPy sparse matrix, a DataFrame or a list of rows. Bad input raises
    InputError. A job that runs but does not solve raises nothing: look at the result's `status`.
    """
    return _Solve(A, b, options, None).wait()


async def solve_async(A: object, b: object, **options: Any) -> Result:
    """`solve`, without blocking the caller's event loop. Cancelling it cancels the job."""
    return await _Solve(A, b, options, None).wait_async()


class Cluster:
    """Running peers, which take one job at a time. `local_cluster` and `connect` make one."""

    def __init__(self, opening: AbstractAsyncContextManager["Mesh"]) -> None:
        self._stack = AsyncExitStack()
        self._open: Mesh | None = submit(self._stack.enter_async_context(opening)).result()

    def solve(self, A: object = None, b: object = None, **options: Any) -> Result:
        """Hand out the rows of A and b and solve; without them, each peer uses its own."""
        return _Solve(A, b, options, self._mesh).wait()

    async def solve_async(self, A: object = None, b: object = None, **options: Any) -> Result:
        return await _Solve(A, b, options, self._mesh).wait_async()

    def result(self, job: str | None = None) -> Result:
        """Wait for a job, by default the latest, and gather its result."""
        return submit(self._mesh.result(job, Watcher())).result().result

    def close(self) -> None:
        """Stop the peers of a local cluster, or hang up on those of a cluster file."""
        self._open = None
        submit(self._stack.aclose()).result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _mesh(self) -> "Mesh":
        if self._open is None:
            raise InputError("this cluster has been closed")
        return self._open


def local_cluster(
    peers: int | None = None, *, topology: str | os.PathLike[str] = "ring", seed: int = 0
) -> Cluster:
    """Start peer processes on this machine once, to solve many times."""
    options = Options.parse({"peers": peers, "topology": topology, "seed": seed})
    return Cluster(launch.local_mesh(launch.graph_for(options)))


def connect(cluster: str | os.PathLike[str], *, insecure: bool = False) -> Cluster:
    """Act as the orchestrator of the running peers that a cluster file names."""
    return Cluster(launch.remote_mesh(cluster, insecure=insecure))
