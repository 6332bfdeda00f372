"""From Dask's collections, or from files, to tasks that pass each piece to the peer beside it.

Only shapes and names come back to the client.
"""

import asyncio
import itertools
import os
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from rowmesh.backends.dask import folders, is_collection, shuffles, worker
from rowmesh.backends.dask.peers import WorkerPeers, gather_or_cancel
from rowmesh.job.study.options import StudyOptions
from rowmesh_peer.errors import InputError, notify
from rowmesh_peer.files import as_vector, printable
from rowmesh_peer.files.common.names import matching

# A peer's number, and the arguments of a task on its worker.
Call = tuple[Any, ...]
# The first row of each run of chunks, and the row after its last.
Spans = Sequence[tuple[int, int]]


class Load:
    """The tasks that bring one job's rows to the peers, and the chunks that they hold on to."""

    def __init__(self, peers: WorkerPeers) -> None:
        self.number, self.peers = peers.load, peers
        self._client = peers.scheduler.client
        self._futures: list[Any] = []
        self._shares = [0] * len(peers.workers)

    async def persist(self, *collections: Any) -> list[list[Any]]:
        """The futures of each collection's chunks, in order. Work that they share is done once."""
        try:
            persisted = await asyncio.to_thread(self._client.persist, list(collections))
        except Exception as error:  # planning a DataFrame may read its files
            raise InputError(f"Dask could not compute the rows: {error!r}") from error
        found = [sorted(self._client.futures_of(p), key=lambda f: f.key[1:]) for p in persisted]
        self._futures += itertools.chain(*found)
        return found

    def choose(self, holders: Sequence[str], size: int = 1) -> int:
        """The peer whose worker is most often in `holders`; of equals, the least loaded so far."""
        workers, shares = self.peers.workers, self._shares
        index = min(range(len(workers)), key=lambda i: (-holders.count(workers[i]), shares[i]))
        shares[index] += size
        return index

    async def homes(self, chunks: Sequence[Any], across: int = 1) -> list[int]:
        """The peer for each run of `across` chunks, which lie side by side."""
        holders = await self.peers.scheduler.holders(chunks)
        runs = (holders[start : start + across] for start in range(0, len(chunks), across))
        return [self.choose([*itertools.chain(*run)]) for run in runs]

    def submit(self, function: Callable[..., Any], calls: Iterable[Call]) -> list[Any]:
        """A future for each call. One batch for each worker spares the scheduler much time."""
        batches: dict[int, dict[int, Sequence[object]]] = {}
        for number, (home, *args) in enumerate(calls):
            batches.setdefault(home, {})[number] = args
        futures: dict[int, Any] = {}
        for home, batch in batches.items():
            columns, where = zip(*batch.values(), strict=True), [self.peers.workers[home]]
            sent = self._client.map(function, *columns, workers=where, pure=False)
            self._futures += sent
            futures |= zip(batch, sent, strict=True)
        return [futures[number] for number in range(len(futures))]

    def feed(self, function: Callable[..., None], calls: Iterable[Call]) -> list[Any]:
        """Submit a function that passes rows to a peer. Each future gives a refusal, or None."""
        keys = self.peers.keys
        attempts = ((home, function, keys[home], self.number, *args) for home, *args in calls)
        return self.submit(worker.refusal_of, attempts)

    async def shapes(self, chunks: Sequence[Any], homes: Sequence[int]) -> list[tuple[int, ...]]:
        """The chunks' shapes, measured on the workers: a collection may lack them, or be wrong."""
        tasks = self.submit(worker.shape_of, zip(homes, chunks, strict=True))
        return await self.peers.scheduler.gather(tasks)

    async def have_unique_labels(self, chunks: Sequence[Any]) -> bool:
        calls = zip(await self.homes(chunks), chunks, strict=True)
        return all(await self.peers.scheduler.gather(self.submit(worker.has_unique_labels, calls)))

    def release(self) -> None:
        """Release the futures, so that Dask drops every chunk that the user does not hold too."""
        while self._futures:
            self._futures.pop().release()


class Source:
    """Rows that the workers have, or can get."""

    async def tasks(self, load: Load) -> list[Any]:
        """For each piece, a future of why its peer has refused it, or of None."""
        raise NotImplementedError

    @property
    def columns(self) -> int | None:
        return None


def _dimensions(collection: Any) -> int:
    """The number of dimensions, or 0 for a Delayed, whose `ndim` is just another Delayed."""
    count = getattr(collection, "ndim", None)
    return count if isinstance(count, int) else 0


@dataclass(frozen=True, eq=False)
class Arrays(Source):
    """A as a Dask array or DataFrame. b is a collection too, or else in the client's memory."""

    a: Any
    b: Any

    def __post_init__(self) -> None:
        if self.b is None:
            raise InputError("give b as well as A")
        if any(hasattr(type(each), "dims") for each in (self.a, self.b)):
            raise InputError("in place of an xarray object, give its .data")
        if _dimensions(self.a) != 2:
            raise InputError("A must be a Dask array with two dimensions, or a Dask DataFrame")
        if is_collection(self.b) and _dimensions(self.b) not in (1, 2):
            raise InputError("b must be a Dask array or Series with one value for each row")

    @property
    def columns(self) -> int | None:
        width = self.a.shape[1]
        return width if isinstance(width, int) else None

    async def tasks(self, load: Load) -> list[Any]:
        chunks, *of_b = await load.persist(*filter(is_collection, (self.a, self.b)))
        across = 1 if hasattr(self.a, "columns") else self.a.numblocks[1]
        homes = await load.homes(chunks, across)
        shapes = await load.shapes(chunks, [home for home in homes for _ in range(across)])
        bounds = _bounds(_heights(shapes, across))
        spans = list(itertools.pairwise(bounds))
        parts = await _chunked(load, of_b[0], spans) if of_b else _in_memory(self.b, spans)
        await self._check_order(load, chunks, of_b[0] if of_b else [])
        calls = (
            (homes[i], start, chunks[i * across : (i + 1) * across], parts[i])
            for i, (start, end) in enumerate(spans)
            if start < end
        )
        return load.feed(worker.pass_rows, calls)

    async def _check_order(self, load: Load, of_a: list[Any], of_b: list[Any]) -> None:
        """Refuse computed chunks of A and b whose rows Dask may have put in different orders."""
        scheduler = load.peers.scheduler

        async def survey(*futures: list[Any]) -> Any:
            return await scheduler.ask(shuffles.survey, *([f.key for f in fs] for fs in futures))

        behind_a, behind_b, repeated = await survey(of_a, of_b)
        if behind_a == behind_b and not repeated:
            return
        # A b from memory, as it is or through `from_array`, can follow the order of a persisted A.
        if all(future.key[0].startswith("array-") for future in of_b):
            held = await asyncio.to_thread(scheduler.client.futures_of, self.a)
            persisted, _, _ = await survey(held, [])
            if behind_a <= persisted:
                return
        # The peers pair a DataFrame and a Series by their labels, in whatever order.
        is_labelled = bool(of_b) or worker.has_unique_labels(self.b)
        if not (is_labelled and await load.have_unique_labels(of_a + of_b)):
            raise shuffles.refusal()


def _bounds(lengths: Sequence[int]) -> list[int]:
    return [0, *itertools.accumulate(lengths)]


def _heights(shapes: Sequence[tuple[int, ...]], across: int) -> list[int]:
    """The number of rows in each run of `across` chunks, which must fit together as a matrix."""
    for number, shape in enumerate(shapes):
        left, top = shapes[number - number % across], shapes[number % across]
        if len(shape) != 2 or shape != (left[0], top[1]):
            place = divmod(number, across)
            raise InputError(f"chunk {place} of A has the shape {shape}, which fits no matrix")
    return [shape[0] for shape in shapes[::across]]


def _check_length(length: int, spans: Spans) -> None:
    if length != (rows := spans[-1][1]):
        raise InputError(f"b has {length} values, but A has {rows} rows")


def _in_memory(b: Any, spans: Spans) -> list[list[Any]]:
    """The parts of b that go with each span of rows."""
    values = b if hasattr(b, "iloc") else as_vector(b, "b")
    _check_length(len(values), spans)
    return [[worker.cut(values, start, end)] for start, end in spans]


async def _chunked(load: Load, chunks: list[Any], spans: Spans) -> list[list[Any]]:
    """Futures of the parts of b that go with each span of rows.

    Each chunk is cut where it lies, so only the values that another worker needs travel.
    """
    homes = await load.homes(chunks)
    shapes = await load.shapes(chunks, homes)
    if not all(shape[1:] in ((), (1,)) and shape for shape in shapes):
        raise InputError("b must be one column of values: pass b.ravel() for a row")
    bounds = _bounds([shape[0] for shape in shapes])
    _check_length(bounds[-1], spans)
    calls = [
        [
            (homes[j], chunks[j], max(0, start - bounds[j]), end - bounds[j])
            for j in range(bisect_right(bounds, start) - 1, bisect_right(bounds, end - 1))
        ]
        for start, end in spans
    ]
    cuts = iter(load.submit(worker.cut, itertools.chain(*calls)))
    return [[next(cuts) for _ in span] for span in calls]


@dataclass(frozen=True, eq=False)
class Frame(Source):
    """A Dask DataFrame, for a fit."""

    frame: Any
    options: StudyOptions

    def __post_init__(self) -> None:
        if not (is_collection(self.frame) and hasattr(type(self.frame), "columns")):
            raise InputError("a fit takes one Dask DataFrame: join several with dask's concat")

    async def tasks(self, load: Load) -> list[Any]:
        frame, used = self.frame, self.options.named_columns
        labels = {str(label): label for label in frame.columns}
        if used and set(used) <= set(labels):  # so that Dask reads no other column
            frame = frame[[labels[name] for name in used]]
        groups = self.options.choice.outline().specification.groups
        if name := groups and matching(groups, labels):  # a group must lie within one partition
            key = max(labels, key=len) + " group"  # no column has this name
            frame = frame.assign(
                **{key: frame[labels[name]].map_partitions(worker.group_keys, meta=(key, "int64"))}
            )
            frame = frame.shuffle(key, shuffle_method="tasks").drop(columns=key)
        (chunks,) = await load.persist(frame)
        calls = [
            (home, "add_table", place, chunks[place], used, self.options.reading)
            for place, home in enumerate(await load.homes(chunks))
        ]
        return load.feed(worker.call_store, calls)


@dataclass(frozen=True)
class Files(Source):
    """Folders or globs. Each file is read once, by a peer whose host has it."""

    patterns: Sequence[str]
    method: str  # of the peer's `Store`, which reads one file
    args: tuple[object, ...]

    async def tasks(self, load: Load) -> list[Any]:
        sizes: dict[str, int] = {}
        holders: dict[str, list[str]] = {}
        for pattern in self.patterns:
            for path, size, workers in await _listed(load.peers, os.path.abspath(pattern)):
                if path in sizes:
                    raise InputError(f"{path} is given twice, so its rows would count twice")
                sizes[path], holders[path] = size, workers
        largest_first = sorted(sizes, key=lambda path: -sizes[path])
        homes = {path: load.choose(holders[path], sizes[path]) for path in largest_first}
        calls = ((homes[path], self.method, i, path, *self.args) for i, path in enumerate(sizes))
        return load.feed(worker.call_store, calls)


async def _listed(peers: WorkerPeers, pattern: str) -> list[tuple[str, int, list[str]]]:
    """Each file in order, with its size and the workers that see it."""
    seen = await gather_or_cancel(
        peers.scheduler.run(w, folders.signatures, pattern) for w in peers.workers
    )
    if not (paths := sorted(set().union(*seen), key=folders.natural_key)):
        raise InputError(f"no Dask worker finds a file at {printable(pattern)}")
    shared = len(os.path.commonpath(paths))
    if parted := [path for path in paths if "=" in os.path.dirname(path)[shared:]]:
        folder = printable(os.path.basename(os.path.dirname(parted[0])))
        notify(f"the names of folders, such as {folder}, are not read as columns")
    listed = []
    for path in paths:
        found = {
            w: files[path] for w, files in zip(peers.workers, seen, strict=True) if path in files
        }
        if len(versions := {tuple(each): w for w, each in found.items()}) > 1:
            raise InputError(
                f"{printable(path)} differs between the workers {' and '.join(versions.values())}: "
                "give each host's own file a name of its own"
            )
        listed.append((path, next(iter(versions))[0], list(found)))
    return listed
