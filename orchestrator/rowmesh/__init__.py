"""Solve linear equations whose rows belong to different parties.

The names here are the public interface. Every submodule, and `rowmesh_peer`, is internal.
"""

import importlib
from typing import TYPE_CHECKING

from rowmesh_peer.errors import InputError, InputWarning

__all__ = [
    "Cluster",
    "DescribeResult",
    "FitResult",
    "InputError",
    "InputWarning",
    "Result",
    "connect",
    "dask_cluster",
    "describe",
    "fit",
    "load",
    "local_cluster",
    "solve",
    "solve_async",
]

if TYPE_CHECKING:
    from rowmesh.api import (
        Cluster,
        connect,
        dask_cluster,
        describe,
        fit,
        local_cluster,
        solve,
        solve_async,
    )
    from rowmesh.job.describe_result import DescribeResult
    from rowmesh.job.fit_result import FitResult
    from rowmesh.job.result import Result
    from rowmesh.output.loading import load
else:
    # Imported on first use, so that each command pays only for what it needs.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'rowmesh' has no attribute {name!r}")
        homes = {
            "Result": "job.result",
            "FitResult": "job.fit_result",
            "DescribeResult": "job.describe_result",
            "load": "output.loading",
        }
        home = f"rowmesh.{homes.get(name, 'api')}"
        globals()[name] = found = getattr(importlib.import_module(home), name)
        return found

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
