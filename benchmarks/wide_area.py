"""Hops and bytes of the timed jobs, and what they would cost between distant hosts."""

from benchmarks import systems
from benchmarks.measuring import heading, row, warm_peers

_SECONDS_PER_HOP = 0.025
_BYTES_PER_SECOND = 100e6 / 8


def wide_area() -> None:
    heading("Job", "On loopback", "Hops", "Bytes", "Estimate at 25 ms a hop and 100 Mbit/s")
    large = systems.gaussian(2000, 8000, 200)
    jobs = [
        ("500 × 2000", systems.gaussian(500, 2000, 50), "gossip"),
        ("2000 × 8000", large, "gossip"),
        ("2000 × 8000, private", large, "private"),
        ("Sparse 20,000 × 100,000", systems.sparse(20_000, 100_000, 8, 1_000), "gossip"),
    ]
    with warm_peers() as peers:
        for what, system, method in jobs:
            result = system.accept(peers.solve(system.a, system.b, method=method))
            links = result.hops * _SECONDS_PER_HOP + result.bytes / _BYTES_PER_SECOND
            row(
                what,
                f"{result.seconds:.1f} s",
                str(result.hops),
                f"{result.bytes / 1e6:.1f} MB",
                f"{result.seconds + links:.1f} s",
            )
