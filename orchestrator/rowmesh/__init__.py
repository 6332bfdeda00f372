"""Solve linear equations whose rows belong to different parties.

The names here are the public interface. Every submodule, and `rowmesh_peer`, is internal.
"""

from rowmesh.api import Cluster, connect, local_cluster, solve, solve_async
from rowmesh.result import Result
from rowmesh_peer.errors import InputError

__all__ = ["Cluster", "InputError", "Result", "connect", "local_cluster", "solve", "solve_async"]
