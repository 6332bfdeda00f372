"""A peer as a child process, of the orchestrator or of a Dask worker.

The parent starts it and calls its methods through `process`. The child runs `peer`. Calls and their
results travel by `pipe`, over the child's standard input and output, and never over a network.
"""
