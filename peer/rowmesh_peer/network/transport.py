"""The gRPC settings that long-lived streams on failing networks need."""

from rowmesh_peer.limits import MAX_MESSAGE_BYTES
from rowmesh_peer.protocol.job import Timing

# A link that swallows packets is given up after about ten seconds.
_PING_EVERY_MS = 3_000
_PING_TIMEOUT_MS = 7_000

_BOTH = (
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
    ("grpc.dns_min_time_between_resolutions_ms", 1_000),
)

# Streams lose nothing while they are up, so repeats are only a safety net.
TIMING = Timing(patience=0.02, idle=1.0, resend=15.0, wave=120.0)

# How long a call that should be answered at once may take.
CALL_SECONDS = 10.0
