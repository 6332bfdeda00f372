"""A block of rows as a stream of chunks, which land straight in the receiver's arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer import limits
from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.errors import WireError
from rowmesh_protos.v1 import control_pb2

# Up to this many entries, rows cost less to send than a call of their own does.
_FEW_ENTRIES = 2_000


def are_few(a: Matrix, b: Vector) -> bool:
    """Whether these rows should travel with their job."""
    return b.size + (a.size if isinstance(a, np.ndarray) else int(a.nnz)) <= _FEW_ENTRIES


def _kind(header: control_pb2.RowsHeader) -> str:
    return "<c16" if header.is_complex else "<f8"


def upload(
    job: str, a: Matrix, b: Vector, row_weights: Vector | None = None
) -> Iterator[control_pb2.UploadRequest]:
    header = control_pb2.RowsHeader(job=job, rows=b.size, is_complex=np.iscomplexobj(b))
    kind = _kind(header)
    parts: list[tuple[NDArray[Any], str]] = [(b, kind)]
    if isinstance(a, np.ndarray):
        parts.append((a, kind))
    else:
        header.nonzeros = a.nnz
        parts += [(a.indptr, "<i4"), (a.indices, "<i4"), (a.data, kind)]
    if row_weights is not None:
        header.weighted = True
        parts.append((row_weights, "<f8"))
    yield control_pb2.UploadRequest(header=header)
    for array, dtype in parts:
        # A design is stored by columns, so it is put in the order of rows a slab at a time.
        height = max(1, limits.CHUNK_BYTES // max(1, array[:1].nbytes))
        for top in range(0, len(array), height):
            data = np.ascontiguousarray(array[top : top + height], dtype).tobytes()
            for start in range(0, len(data), limits.CHUNK_BYTES):
                yield control_pb2.UploadRequest(data=data[start : start + limits.CHUNK_BYTES])


class Download:
    """Rows as they arrive. Once `finish` has given A and b, any `row_weights` are checked too."""

    def __init__(self, header: control_pb2.RowsHeader, columns: int, fewest: int = 1) -> None:
        rows, self._sparse = header.rows, header.HasField("nonzeros")
        entries = header.nonzeros if self._sparse else rows * columns
        if not fewest <= rows <= limits.MAX_ROWS:
            raise WireError(f"{rows:,} rows: a peer takes 1 to {limits.MAX_ROWS:,}")
        if entries > limits.MAX_ENTRIES:
            raise WireError(f"{entries:,} entries: a peer takes at most {limits.MAX_ENTRIES:,}")
        self._shape = rows, columns
        structure = [(rows + 1, "<i4"), (entries, "<i4")] if self._sparse else []
        layout = [(rows, _kind(header)), *structure, (entries, _kind(header))]
        self._arrays: list[NDArray[Any]] = [np.empty(size, dtype) for size, dtype in layout]
        self.row_weights: Vector | None = np.empty(rows, "<f8") if header.weighted else None
        arrays = self._arrays + ([] if self.row_weights is None else [self.row_weights])
        self._unfilled = [array.view(np.uint8) for array in arrays if array.size]

    def add(self, data: bytes) -> None:
        chunk = np.frombuffer(data, np.uint8)
        while chunk.size:
            if not self._unfilled:
                raise WireError("more rows arrived than their header announced")
            room = self._unfilled[0]
            size = min(room.size, chunk.size)
            room[:size], chunk = chunk[:size], chunk[size:]
            self._unfilled[:1] = [room[size:]] if size < room.size else []

    def finish(self) -> tuple[Matrix, Vector]:
        if self._unfilled:
            raise WireError("the rows were cut off")
        b, values = self._arrays[0], self._arrays[-1]
        for array in (b.view("<f8"), values.view("<f8")):
            low, high = array.min(initial=0.0), array.max(initial=0.0)
            if not -limits.MAX_MAGNITUDE <= low <= high <= limits.MAX_MAGNITUDE:
                raise WireError("the rows hold a value that is not finite, or is too large")
        if (w := self.row_weights) is not None and not (
            (w > 0) & (w <= limits.MAX_MAGNITUDE)
        ).all():
            raise WireError("a row's weight is not above 0, or is too large")
        if not self._sparse:
            return values.reshape(self._shape), b
        from scipy.sparse import csr_array

        starts, places = self._arrays[1:3]
        ordered = starts[0] == 0 and starts[-1] == values.size and (starts[:-1] <= starts[1:]).all()
        if not ordered or places.min(initial=0) < 0 or places.max(initial=0) >= self._shape[1]:
            raise WireError("the sparse rows are malformed")
        a = csr_array((values, places, starts), shape=self._shape)
        a.sum_duplicates()
        return a, b
