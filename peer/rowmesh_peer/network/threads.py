"""How many threads a peer's linear algebra may use in a job.

A fit works through its rows in slabs that fit in the cache. Threads gain nothing on so narrow a
slab, and they spin while they wait for each other. If the host's cores are busy, as when several
peers share it, that makes a fit ten times slower.
"""

from typing import Any

from rowmesh_peer.protocol.model.job import Job

# A fit of at least this many terms has slabs that are worth sharing out.
_WIDE = 300

_limits: list[Any] = []  # the one that is in force, if any


def suit(job: Job) -> None:
    """Use one thread for a narrow fit, and as many as at the start for any other job."""
    while _limits:
        _limits.pop().restore_original_limits()
    if job.study is not None and job.columns < _WIDE:
        import scipy.linalg  # noqa: F401  (it loads a BLAS of its own, to be limited too)
        from threadpoolctl import threadpool_limits

        _limits.append(threadpool_limits(1, "blas"))
