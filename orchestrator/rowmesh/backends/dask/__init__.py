"""A peer on each worker of a Dask cluster. Dask places the rows, and the peers talk directly.

In the client, `mesh` runs a job: `peers` starts the peers, and `sources` has each worker pass its
chunks or files to its own peer, both through `scheduler`. `shuffles` tells whether the rows of A
and b are in one order. On a worker, `worker` looks after a child process, which runs `peer` and
collects the rows in a `store`.
"""


def is_collection(value: object) -> bool:
    """Whether this is a Dask collection, such as an array or a DataFrame. It imports no Dask."""
    return hasattr(type(value), "__dask_postpersist__")
