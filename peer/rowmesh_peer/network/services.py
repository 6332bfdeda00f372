"""The gRPC services. Every call first establishes who is calling, and whether they may."""

import asyncio
import base64
import contextlib
import hashlib
from collections.abc import AsyncIterator
from urllib.parse import unquote

import grpc

from rowmesh_peer.errors import InputError, TrustError, WireError
from rowmesh_peer.network.gates import Context, Gate
from rowmesh_peer.network.peer import JobRecord, Peer, UnknownJob
from rowmesh_peer.network.transport import GO_AHEAD_KEY, HEARTBEAT_SECONDS, one_line
from rowmesh_peer.owner import matching
from rowmesh_peer.owner.state.folder import Request
from rowmesh_peer.wire import arrays, regression
from rowmesh_peer.wire.jobs import encode_outcome, pack_sample
from rowmesh_peer.wire.rows import Download
from rowmesh_peer.wire.version import PROTOCOL, refuse_unknown
from rowmesh_protos.v1 import control_pb2 as pb
from rowmesh_protos.v1 import control_pb2_grpc, mesh_pb2, mesh_pb2_grpc, regression_pb2

_PROGRESS_SECONDS = 0.25
_CODES = {
    TrustError: grpc.StatusCode.PERMISSION_DENIED,
    WireError: grpc.StatusCode.INVALID_ARGUMENT,
    UnknownJob: grpc.StatusCode.NOT_FOUND,
}


def _identify(request: Request, context: Context) -> Request:
    """Add where a call comes from, and the fingerprint of the certificate that it came with."""
    request.address = unquote(context.peer()).partition(":")[2]
    for pem in context.auth_context().get("x509_pem_cert", ()):
        der = base64.b64decode(pem.split(b"-----")[2])
        request.fingerprint = f"sha256:{hashlib.sha256(der).hexdigest()}"
    return request


@contextlib.asynccontextmanager
async def _refusals(
    peer: Peer, context: Context, request: Request, *, link: bool = False
) -> AsyncIterator[None]:
    """Record an InputError or a lack of memory as a refusal, and end the call with its reason."""
    try:
        yield
    except InputError as error:
        reason = one_line(error)
        if not isinstance(error, UnknownJob):
            peer.refusals.add(_identify(request, context), reason, link=link)
        await context.abort(_CODES.get(type(error), grpc.StatusCode.FAILED_PRECONDITION), reason)
    except MemoryError:
        reason = "it has too little memory for that"
        peer.refusals.add(_identify(request, context), reason, link=link)
        await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, reason)


def _rows_header(peer: Peer, first: pb.UploadRequest | None) -> pb.RowsHeader:
    if not peer.owner.data.is_empty:
        raise InputError("it has its own rows and takes none from outside")
    if first is None or not first.HasField("header"):
        raise WireError("rows must begin with a header")
    refuse_unknown(first, "the header of the rows")
    return first.header


def _download(record: JobRecord, header: pb.RowsHeader) -> Download:
    if header.is_complex and not record.job.complex_rows:
        raise WireError("complex rows came for a real job")
    job = record.job
    if job.study:
        return Download(header, job.study.width, fewest=0)
    return Download(header, 0 if job.base else job.unknowns)


def _matched(peer: Peer, request: pb.MatchRequest) -> pb.MatchResponse:
    """The sealed names and keys that are asked for; or if none are, the tags of all names."""
    names = peer.owner.data.touched_names()
    tagged = matching.Tagged(names, request.salt, peer.name)
    if not (request.to_seal or request.to_unlock):
        assert peer.owner.data.system is not None
        zeros = set(peer.owner.data.system.names or ()) - set(names)
        return pb.MatchResponse(
            tags=tagged.tags,
            untouched=matching.Tagged([*zeros], request.salt, peer.name).tags,
            receipt=matching.receipt(request.salt, names),
        )
    keys = {sealer: tagged.keys(tags, sealer) for sealer, tags in request.to_unlock.items()}
    return pb.MatchResponse(sealed=tagged.sealed(request.to_seal), keys=keys)


class MeshService(mesh_pb2_grpc.MeshServicer):
    def __init__(self, peer: Peer, gate: Gate) -> None:
        self._peer, self._gate = peer, gate

    async def Link(self, requests: AsyncIterator[mesh_pb2.Frame], context: Context) -> None:
        asked = Request()
        async with _refusals(self._peer, context, asked, link=True):
            asked.caller = caller = self._gate.caller(context)[:80]
            links = [link for link in self._peer.links.values() if link.name == caller]
            if not links:
                raise TrustError(f"{caller!r} is not a neighbour of {self._peer.name}")
            try:
                with contextlib.suppress(TimeoutError, grpc.aio.BaseError):
                    # Left to go with the first write, it could be in flight when a refusal sends
                    # it again. gRPC would fail the refusal then, and the call would hang.
                    await context.send_initial_metadata(())
                    await links[0].carry(context)
            except WireError as error:
                raise WireError(f"a message from {caller}: {error}") from None


class ControlService(control_pb2_grpc.ControlServicer):
    def __init__(self, peer: Peer, gate: Gate) -> None:
        self._peer, self._gate = peer, gate

    @contextlib.asynccontextmanager
    async def _orchestrator(
        self, context: Context, asked: Request | None = None
    ) -> AsyncIterator[Peer]:
        """Give the peer to a call from an analyst whom it allows, and refuse any other caller."""
        asked = asked or Request()
        async with _refusals(self._peer, context, asked):
            asked.caller = self._gate.caller(context)[:80]
            self._peer.owner.policy.check_analyst(asked.caller)
            yield self._peer

    async def Describe(self, request: pb.DescribeRequest, context: Context) -> pb.DescribeResponse:
        async with self._orchestrator(context) as peer:
            if request.with_names:  # so a job on the owners' data is about to be made
                await peer.reloader.before_job()
            own, keep_local = None, peer.owner.policy.keep_local
            if (system := peer.owner.data.system) is not None:
                names = system.names if request.with_names and not keep_local else None
                own = pb.OwnRows(
                    rows=system.a.shape[0],
                    columns=system.a.shape[1],
                    names=names,
                    is_complex=system.is_complex,
                    keep_local=keep_local,
                    operator=system.matrix_free,
                )
            offer = peer.owner.data.offer
            expires, folder = peer.owner.expires, peer.owner.folder
            return pb.DescribeResponse(
                name=peer.name,
                protocol=PROTOCOL,
                private=peer.owner.policy.private,
                own_rows=own,
                own_table=regression_pb2.OwnTable(names=offer.names) if offer else None,
                links_up=[link.name for link in peer.links.values() if link.up],
                jobs=peer.jobs(),
                certificate_expires=int(expires.timestamp()) if expires else None,
                state_error=folder.error if folder else "",
            )

    async def Tabulate(
        self, request: regression_pb2.TabulateRequest, context: Context
    ) -> regression_pb2.TabulateResponse:
        asked = Request()
        async with self._orchestrator(context, asked) as peer, peer.reloader.lock:
            refuse_unknown(request, "the fit")
            asked.selection = selection = regression.unpack_selection(request)
            tabulation = await asyncio.to_thread(peer.owner.data.offered().tabulate, selection)
            if peer.owner.folder:
                peer.owner.folder.tabulated(_identify(asked, context))
            return regression.pack_tabulation(tabulation)

    async def Match(self, request: pb.MatchRequest, context: Context) -> pb.MatchResponse:
        asked = Request()
        async with self._orchestrator(context, asked) as peer, peer.reloader.lock:
            if peer.owner.policy.private or peer.owner.data.system is None:
                raise InputError("it runs with --private or has no rows, so it matches no names")
            if peer.owner.data.system.matrix_free:
                raise InputError("it has an operator, so it matches no names")
            response = await asyncio.to_thread(_matched, peer, request)
            if peer.owner.folder:
                keys = sum(map(len, response.keys.values())) // matching.KEY_BYTES
                peer.owner.folder.matched(_identify(asked, context), len(response.sealed), keys)
            return response

    async def Configure(
        self, request: pb.ConfigureRequest, context: Context
    ) -> pb.ConfigureResponse:
        asked = Request()
        async with self._orchestrator(context, asked) as peer:
            refuse_unknown(request, "the job")
            async with peer.reloader.lock:
                stale = await peer.reloader.is_stale()
                record = peer.configure(request.job, _identify(asked, context))
            record.stale = stale
            record.versions_compared |= bool(request.protocol)
            if record.adjoint_test:
                await asyncio.shield(record.adjoint_test)
            # An orchestrator of version 1 has seen every peer up by now, or else by its upload.
            if record.job.own_rows:
                await peer.compare_versions(record)
            if request.rows:
                download = _download(record, _rows_header(peer, request.rows[0]))
                for chunk in request.rows[1:]:
                    download.add(chunk.data)
                record.load(download)
            return pb.ConfigureResponse(protocol=PROTOCOL)

    async def Upload(
        self, requests: AsyncIterator[pb.UploadRequest], context: Context
    ) -> pb.UploadResponse:
        async with self._orchestrator(context) as peer:
            header = _rows_header(peer, await anext(aiter(requests), None))
            record = peer.record(header.job)
            await peer.compare_versions(record)
            download = _download(record, header)
            await context.send_initial_metadata(((GO_AHEAD_KEY, "1"),))
            record.uploads += 1  # on a slow link one chunk can outlast a reservation
            try:
                async for request in requests:
                    peer.record(record.job.id)  # refuses a job that has been given up meanwhile
                    download.add(request.data)
            finally:
                record.uploads -= 1
            record.load(download)
            return pb.UploadResponse()

    async def Start(self, request: pb.StartRequest, context: Context) -> pb.StartResponse:
        async with self._orchestrator(context) as peer:
            record = peer.record(request.job)
            peer.note_starts(record, request.attendance)
            peer.start(record)
            return pb.StartResponse(attendance=record.attendance)

    async def Watch(
        self, request: pb.WatchRequest, context: Context
    ) -> AsyncIterator[pb.WatchResponse]:
        async with self._orchestrator(context) as peer:
            record = peer.record(request.job)
            while not record.done.is_set():
                peer.renew(record)
                latest = peer.node.latest if record.started and peer.node else None
                sample = None if latest is None else pack_sample(latest)
                yield pb.WatchResponse(rounds=peer.rounds_of(record), latest=sample)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(record.done.wait(), _PROGRESS_SECONDS)
            if request.with_outcome and record.outcome is not None:
                for piece in arrays.pieces(encode_outcome(record.job, record.outcome)):
                    yield pb.WatchResponse(piece=piece)

    async def Gather(
        self, request: pb.GatherRequest, context: Context
    ) -> AsyncIterator[pb.GatherResponse]:
        async with self._orchestrator(context) as peer:
            record = peer.record(request.job)
            if record.outcome is None:
                await context.abort(grpc.StatusCode.UNAVAILABLE, "the job has not ended here")
            for piece in arrays.pieces(encode_outcome(record.job, record.outcome)):
                yield pb.GatherResponse(piece=piece)

    async def Cancel(self, request: pb.CancelRequest, context: Context) -> pb.CancelResponse:
        async with self._orchestrator(context) as peer:
            peer.cancel(peer.record(request.job), for_good=request.for_good)
            return pb.CancelResponse()

    async def Heartbeat(self, requests: AsyncIterator[pb.Beat], context: Context) -> None:
        async def listen() -> None:
            with contextlib.suppress(grpc.aio.BaseError):
                async for _ in requests:
                    pass

        async with self._orchestrator(context) as peer:
            ends = [asyncio.create_task(listen()), asyncio.create_task(peer.closing.wait())]
            try:
                with contextlib.suppress(grpc.aio.BaseError):
                    while not any(end.done() for end in ends):
                        await context.write(pb.Beat())
                        await asyncio.wait(
                            ends, timeout=HEARTBEAT_SECONDS, return_when=asyncio.FIRST_COMPLETED
                        )
            finally:
                for end in ends:
                    end.cancel()
