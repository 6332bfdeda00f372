"""The gRPC settings that long-lived streams on failing networks need."""

import os
import re
import socket
from typing import Any

import grpc

from rowmesh_peer.limits import MAX_MESSAGE_BYTES
from rowmesh_peer.network.addresses import join_address, locate
from rowmesh_peer.protocol.model.job import Timing

# A link that swallows packets is given up after about ten seconds.
_PING_EVERY_MS = 3_000
_PING_TIMEOUT_MS = 7_000
# A ping waits its turn behind the data, so on a slow link it would time out. But gRPC pings only
# after hearing nothing, so each end says something this often, and only a dead link is pinged.
HEARTBEAT_SECONDS = 1.0

# What may be on its way on one stream. Left to itself, gRPC widens this until a peer's whole upload
# sits in its buffers, and measures it with a ping for nearly every message. This fills a link of
# 80 MB/s with a round trip of 50 ms.
_WINDOW_BYTES = 4 << 20

_BOTH = (
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", _WINDOW_BYTES),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.keepalive_time_ms", _PING_EVERY_MS),
    ("grpc.keepalive_timeout_ms", _PING_TIMEOUT_MS),
    ("grpc.http2.ping_timeout_ms", _PING_TIMEOUT_MS),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.keepalive_permit_without_calls", 1),
)

SERVER_OPTIONS = (
    *_BOTH,
    ("grpc.so_reuseport", 0),  # or a second peer would silently share the port
    ("grpc.http2.min_ping_interval_without_data_ms", _PING_EVERY_MS // 3),
)

# A channel that fails is closed and made anew, which also looks the host up again. So it must not
# share a connection, or its back-off, with the one before.
CHANNEL_OPTIONS = (
    *_BOTH,
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_retries", 0),
)

# Streams lose nothing while they are up, so repeats are only a safety net.
TIMING = Timing(patience=0.02, idle=1.0, resend=15.0, reduction=120.0)

# How long a call that should be answered at once may take.
CALL_SECONDS = 10.0
# A call that carries much data gets the time that it would take at 32 kbit/s.
SLOWEST_BYTES_PER_SECOND = 4_000

# In the response headers of an upload whose sizes have been accepted.
GO_AHEAD_KEY = "rowmesh-go-ahead"

# A refusal travels in a header, and gRPC drops a call whose headers pass 8 KiB.
_LONGEST_REASON = 600

_REFUSALS = (
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.FAILED_PRECONDITION,
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.UNIMPLEMENTED,
)
# All that a client hears of a handshake that the server broke off.
_HUNG_UP = ("Socket closed", "reset by peer", "Broken pipe", "End of TCP stream")
# gRPC's account of a failure ends with the cause, after a status or a target or two.
_PREAMBLE = re.compile(r".*(last error: |[A-Z_]{7,}: |ipv[46]:\S+ )")


async def route(address: str) -> tuple[str, str, tuple[tuple[str, Any], ...]]:
    """A peer's IP address, and the target and options of a channel that goes there."""
    host, _, port = address.rpartition(":")
    ip = await locate(host.strip("[]"), int(port))
    target = f"ipv{6 if ':' in ip else 4}:{join_address(ip.replace('%', '%25'), int(port))}"
    return ip, target, (*CHANNEL_OPTIONS, ("grpc.default_authority", address))


def one_line(reason: object) -> str:
    """Shorten untrusted text and replace its control characters, for a log, terminal or header."""
    return "".join(c if c.isprintable() else "?" for c in str(reason)[:_LONGEST_REASON])


def is_refusal(error: grpc.aio.AioRpcError) -> bool:
    """Whether the peer itself said no, so that asking again would not help."""
    return error.code() in _REFUSALS


def explain(error: grpc.aio.AioRpcError | OSError) -> str:
    """What a failed call or connection says about the peer, to follow its name."""
    if isinstance(error, OSError):
        return _explain_connection(error)
    details = error.details() or ""
    if is_refusal(error):
        return f"refused: {one_line(details)}"
    if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
        return "did not answer in time"
    reason = one_line(_PREAMBLE.sub("", details) or error.code().name)
    if "failed to connect" in details and any(words in details for words in _HUNG_UP):
        causes = "it needs TLS and this side is --insecure, or its ca.pem is another"
        return f"hung up ({reason}): {causes}, or by its clock this side's certificate is not valid"
    return f"cannot be reached ({reason})"


def _explain_connection(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "did not answer in time"
    if isinstance(error, ConnectionRefusedError):
        return "takes no connections, so it cannot be reached"
    if isinstance(error, socket.gaierror):
        silent = error.errno == socket.EAI_AGAIN
        reason = "no name server answered" if silent else "its host name is unknown"
    else:
        reason = os.strerror(error.errno) if error.errno else str(error)
    return f"cannot be reached ({reason})"
