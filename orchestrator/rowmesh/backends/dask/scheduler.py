"""A Dask client's calls, awaited on rowmesh's event loop. Each can be cancelled."""

import asyncio
import concurrent.futures
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

from rowmesh_peer.errors import InputError, require

_POLL_SECONDS = 0.02


class Scheduler:
    def __init__(self, client: Any) -> None:
        self.client = client

    async def workers(self) -> list[str]:
        return sorted(await self._await(self.client.nthreads, "Dask's scheduler does not answer"))

    async def run(self, worker: str, function: Callable[..., Any], *args: object) -> Any:
        """Call a function on a worker's event loop, at once, however busy its threads are."""
        answers = await self._await(
            lambda: self.client.run(function, *args, workers=[worker]),
            f"the Dask worker {worker} failed",
        )
        return answers[worker]

    async def ask(self, function: Callable[..., Any], *args: object) -> Any:
        """Call a function on the scheduler's event loop."""
        failure = "Dask's scheduler failed"
        return await self._await(lambda: self.client.run_on_scheduler(function, *args), failure)

    async def holders(self, futures: Sequence[Any]) -> list[Sequence[str]]:
        """Wait until they are computed, and give the workers that have each."""
        for future in futures:
            while not future.done():
                self._check()
                await asyncio.sleep(_POLL_SECONDS)
            if future.status != "finished":
                await self.gather([future])  # raises its error, and has no data to fetch
        found = await self._await(lambda: self.client.who_has(futures), "Dask lost the rows")
        return [found.get(future.key, ()) for future in futures]

    async def gather(self, futures: Sequence[Any]) -> list[Any]:
        failure = "Dask could not compute the rows"
        return list(await self._await(lambda: self.client.gather(list(futures)), failure))

    def _check(self) -> None:
        if self.client.status != "running":
            raise InputError("the Dask client has been closed, or has lost its scheduler")

    async def _await(self, call: Callable[[], Any], failure: str) -> Any:
        """Await a call on the client's own loop, where its methods give coroutines.

        Any error becomes an InputError that begins with `failure`.
        """

        async def there() -> Any:
            try:
                return await call()
            except InputError as error:
                raise InputError(str(error)) from None
            except (Exception, concurrent.futures.CancelledError) as error:
                missing = isinstance(error, ImportError) and "rowmesh" in str(error)
                advice = "; install the same rowmesh[dask] on every host" * missing
                raise InputError(f"{failure}: {type(error).__name__}: {error}{advice}") from error

        self._check()
        running = asyncio.run_coroutine_threadsafe(there(), self.client.loop.asyncio_loop)
        waiting = asyncio.wrap_future(running)
        try:
            while not (await asyncio.wait([waiting], timeout=0.5))[0]:
                self._check()  # a closed client's loop may never finish it
            return waiting.result()
        finally:
            with contextlib.suppress(RuntimeError):
                waiting.cancel()


@contextlib.asynccontextmanager
async def scheduler_of(given: Any) -> AsyncIterator[Scheduler]:
    """`given` is a client, which stays open; or the address of a scheduler, or a Dask cluster."""
    distributed = require("distributed", "dask", "A Dask cluster")
    if isinstance(given, distributed.Client):
        yield Scheduler(given)
        return
    if not isinstance(address := getattr(given, "scheduler_address", given), str):
        raise InputError(
            f"give a Dask client or the address of a scheduler, not a {type(given).__name__}"
        )
    try:
        client = await asyncio.to_thread(distributed.Client, given, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        yield Scheduler(client)
    finally:
        await asyncio.to_thread(client.close)
