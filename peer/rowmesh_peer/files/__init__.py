"""Users' files and arrays, turned into checked float64 systems; and solutions, written back."""

from rowmesh_peer.files.coerce import as_system, as_vector
from rowmesh_peer.files.model import ReadOptions, System
from rowmesh_peer.files.names import align, printable
from rowmesh_peer.files.output import atomic_write, check_output, check_writable, write_solution
from rowmesh_peer.files.reading import Description, describe, read_system, read_vector

__all__ = [
    "Description",
    "ReadOptions",
    "System",
    "align",
    "as_system",
    "as_vector",
    "atomic_write",
    "check_output",
    "check_writable",
    "describe",
    "printable",
    "read_system",
    "read_vector",
    "write_solution",
]
