"""A set of peers on this machine, as child processes that listen on loopback."""

import os
import secrets
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rowmesh.backends.child.pipe import Code
from rowmesh.backends.child.process import ChildProcess, thread_limits, usable_cores
from rowmesh_peer.arrays import Matrix
from rowmesh_peer.errors import InputError, errors_about
from rowmesh_peer.graph import Graph
from rowmesh_peer.operators import Operator

_HOST = "127.0.0.1"


def local_names(count: int) -> tuple[str, ...]:
    return tuple(f"peer{number}" for number in range(1, count + 1))


class PeerProcesses:
    """One child peer for each node of the graph. They admit only callers who know `secret`."""

    def __init__(self, graph: Graph) -> None:
        self.secret = secrets.token_hex(32)
        self._graph, self._roster = graph, local_names(len(graph))
        self._children: dict[str, ChildProcess] = {}
        # Peers that share cores lose more to each other's BLAS threads than they gain from theirs.
        # A limit that the user has set is kept.
        environment = {**thread_limits(usable_cores() // len(graph)), **os.environ}
        try:
            for name in self._roster:
                self._children[name] = ChildProcess("rowmesh.backends.child.peer", environment)
        except OSError as error:
            self.stop()
            raise InputError(f"cannot start {len(graph)} peers: {error.strerror}") from error

    def connect(self) -> dict[str, str]:
        """Wait until all listen, introduce the neighbours, and return the addresses."""

        def listen(name: str) -> str:
            port = self._call(name, "listen", name, self._roster, self._graph, self.secret, _HOST)
            return f"{_HOST}:{port}"

        with ThreadPoolExecutor(usable_cores()) as pool:
            addresses = dict(zip(self._roster, pool.map(listen, self._roster), strict=True))
            list(pool.map(lambda name: self._call(name, "dial", addresses), self._roster))
        return addresses

    def place(self, job: str, by_peer: Mapping[str, "Matrix | Operator"]) -> None:
        """Give each of these peers its own A for a job, through its pipe."""

        def give(name: str) -> None:
            with errors_about(name):
                a = by_peer[name]
                try:
                    self._children[name].call(
                        "keep", job, Code(a) if isinstance(a, Operator) else a
                    )
                except EOFError:
                    raise InputError("its process has died: start a new cluster") from None

        with ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(give, by_peer))

    def dead(self) -> list[str]:
        return [name for name, child in self._children.items() if not child.is_running]

    def stop(self) -> None:
        for child in self._children.values():
            child.process.kill()  # all first, so that they end side by side
        for child in self._children.values():
            child.stop()

    def _call(self, name: str, method: str, *args: object) -> Any:
        try:
            return self._children[name].call(method, *args)
        except EOFError:
            raise InputError(f"the process of {name} did not start") from None
