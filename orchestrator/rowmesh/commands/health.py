"""`rowmesh health`: the standard gRPC health check, made with the peer's own certificate."""

import argparse
import asyncio

from rowmesh.commands import running


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the peer, whose key must be on this host")
    running.add_cluster_arguments(parser, as_peer=True)


def run(args: argparse.Namespace) -> int:
    serving = asyncio.run(_serving(args))
    print("serving" if serving else "not serving")
    return 0 if serving else 1


async def _serving(args: argparse.Namespace) -> bool:
    import grpc
    from grpc_health.v1 import health_pb2, health_pb2_grpc

    from rowmesh_peer.network.tls_gate import gate_of
    from rowmesh_peer.network.transport import CALL_SECONDS
    from rowmesh_peer.trust.cluster import load_cluster

    cluster = load_cluster(args.cluster)
    address = cluster.peer(args.name).address
    gate = gate_of(cluster, args.name, insecure=args.insecure)
    try:
        async with await gate.dial(args.name, address) as channel:
            check = health_pb2_grpc.HealthStub(channel).Check
            answer = await check(health_pb2.HealthCheckRequest(), timeout=CALL_SECONDS)
    except (OSError, grpc.aio.AioRpcError):
        return False
    return bool(answer.status == health_pb2.HealthCheckResponse.SERVING)
