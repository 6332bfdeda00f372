"""The files of Stata, SPSS and SAS, through pyreadstat, as Arrow tables.

A damaged file can crash the library, so this module runs in a process of its own. A value that the
file declares missing is null, and a column's value labels are in its field's metadata.
"""

import io
import json
import re
import sys
from typing import Any

from rowmesh_peer.errors import require
from rowmesh_peer.files.common import numerals
from rowmesh_peer.files.common.coerce import check_size
from rowmesh_peer.files.common.damage import damage_reported, in_own_process
from rowmesh_peer.files.common.model import Contents, Source
from rowmesh_peer.files.tables.parquet import contents_of

_FORMAT = "Stata, SPSS or SAS file"

# How each kind of file starts, by the name of its reader in pyreadstat.
_SIGNATURES = {
    "read_dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "read_sav": rb"\$FL[23]@\(#\)",
    "read_por": rb"(?s:.{40,500}?)SPSS PORT FILE",
    "read_sas7bdat": rb"\x00{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "read_xport": rb"HEADER RECORD\*{7}LIB",
}


def reader_of(head: bytes) -> str | None:
    return next((name for name, start in _SIGNATURES.items() if re.match(start, head)), None)


def _load(source: Source) -> Any:
    purpose = f"Reading the {_FORMAT} {source.label}"
    _, arrow = (require(name, "statistics", purpose) for name in ("pyreadstat", "pyarrow"))
    with damage_reported(source.label, _FORMAT):
        answer = in_own_process(source, __name__, source.options.encoding or "")
        table = arrow.ipc.open_stream(answer).read_all()
    check_size(source.label, table.num_rows, table.num_columns)
    return table


def read(source: Source) -> Contents:
    return contents_of(_FORMAT, _load, source)


def _convert(data: bytes, encoding: str) -> Any:
    import pyarrow
    import pyreadstat

    reader = getattr(pyreadstat, reader_of(data) or "")
    how = {"encoding": encoding} if encoding else {}
    columns, about = reader(io.BytesIO(data), output_format="dict", **how)
    table = pyarrow.table(dict(columns))
    fields = []
    for field in table.schema:
        pairs = about.variable_value_labels.get(field.name, {}).items()
        labels = {v if isinstance(v, str) else numerals.label(float(v)): name for v, name in pairs}
        fields.append(field.with_metadata({"value_labels": json.dumps(labels)}))
    return table.cast(pyarrow.schema(fields))


if __name__ == "__main__":
    from pyarrow import ipc

    if sys.stdin.seekable():
        sys.stdin.seek(0)
    converted = _convert(sys.stdin.buffer.read(), sys.argv[1])
    with ipc.new_stream(sys.stdout.buffer, converted.schema) as writer:
        writer.write_table(converted)
