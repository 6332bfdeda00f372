"""SHA-256 of an owner's data as it was read, whatever the file's format."""

import hashlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.operators import Operator

if TYPE_CHECKING:
    from rowmesh_peer.files.records.table import Table


def digest_rows(
    a: "Matrix | Operator",
    b: Vector,
    names: Sequence[str] | None = None,
    row_weights: Vector | None = None,
) -> str:
    digest = hashlib.sha256(repr((a.shape, names and list(names))).encode())
    values = "<c16" if np.iscomplexobj(b) else "<f8"
    if isinstance(a, Operator):  # two that differ have different products with a random vector
        digest.update(np.ascontiguousarray(a.sample(), values).data)
    elif isinstance(a, np.ndarray):
        # In blocks, since a matrix that is stored by columns would be copied whole.
        step = max(1, (1 << 20) // a.shape[1])
        for start in range(0, len(a), step):
            digest.update(np.ascontiguousarray(a[start : start + step], values).data)
    else:
        for part, kind in ((a.indptr, "<i8"), (a.indices, "<i4"), (a.data, values)):
            digest.update(np.ascontiguousarray(part, kind).data)
    digest.update(np.ascontiguousarray(b, values).data)
    if row_weights is not None:
        digest.update(np.ascontiguousarray(row_weights, "<f8").data)
    return f"sha256:{digest.hexdigest()}"


def digest_table(table: "Table") -> str:
    digest = hashlib.sha256()
    for name in sorted(table.names):
        column = table.column(name)
        digest.update(repr((name, table.rows, column.kind.value, column.labels)).encode())
        digest.update(np.ascontiguousarray(column.values, "<f8").data)
        # Spellings count only where they change a fit, so that 1 and 1.0 have one digest.
        levels = column.category
        numbers = np.unique(column.values[~np.isnan(column.values)]).size if levels else 0
        if levels and (column.declared or len(levels.labels) > numbers):
            digest.update(repr(levels.labels).encode())
    return f"sha256:{digest.hexdigest()}"
