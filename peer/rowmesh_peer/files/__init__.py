"""Users' files and arrays, turned into checked systems; and solutions, written back.

Start at `reading` for a system, and at `records` for a fit's table. To add a format, write a module
with a function `read`, as in `matrices.npy`, and recognise it in `opening._format`. `output` holds
the writers.
"""

from rowmesh_peer.files.callers import as_array, as_bounds, as_system, as_weights, single_number
from rowmesh_peer.files.common.coerce import as_vector
from rowmesh_peer.files.common.model import ReadOptions, System
from rowmesh_peer.files.common.names import align, listing, printable
from rowmesh_peer.files.output import (
    atomic_write,
    check_output,
    check_writable,
    write_rows,
    write_solution,
)
from rowmesh_peer.files.reading import Description, describe, read_system, read_vector

__all__ = [
    "Description",
    "ReadOptions",
    "System",
    "align",
    "as_array",
    "as_bounds",
    "as_system",
    "as_vector",
    "as_weights",
    "atomic_write",
    "check_output",
    "check_writable",
    "describe",
    "listing",
    "printable",
    "read_system",
    "read_vector",
    "single_number",
    "write_rows",
    "write_solution",
]
