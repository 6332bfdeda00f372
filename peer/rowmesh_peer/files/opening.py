"""Open a file, unpack it, and recognise its format by its content."""

import collections
import contextlib
import importlib
import io
import itertools
import os
import re
import shutil
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, cast

from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common import text
from rowmesh_peer.files.common.damage import MAX_DEFLATE_RATIO, MAX_UNPACKED_BYTES, damage_reported
from rowmesh_peer.files.common.model import Contents, ReadOptions, Source
from rowmesh_peer.files.common.names import printable
from rowmesh_peer.files.tables import statistics, survey
from rowmesh_peer.limits import MAX_COLUMNS, MAX_ROWS

_CHUNK_BYTES = 1 << 20

# So much is unpacked into memory before the whole is known to be within the limit.
_UNMEASURED_BYTES = 64 << 20

# How files start, as patterns. The digit in that of bzip2 is its block size.
_COMPRESSIONS = {b"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", b"\xfd7zXZ\x00": "lzma"}

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as .xlsx or CSV",
    b"Octave-1-": "in Octave's binary format; save it with -v7 or -text",
    b"\x89HDF\r\n": "a plain HDF5 file; save the array as .npy or as a MATLAB file",
    b"\x80[\x02-\x05]": "a pickle, which could run code; save the array with numpy.save",
    b"ARROW1\0": "an Arrow or Feather file; save it as Parquet",
    b"RDX3\n|X\n\0\0\0": "an R data file; save it with write.csv",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}

# What else a zip archive of one table may hold: folders, a system's own files and documents.
_BESIDE_TABLE = re.compile(r"(?i)/$|(^|/)(__MACOSX/|\.|readme|licen[cs]e|thumbs\.db)|\.(md|pdf)$")

_MATRIX_MARKET = re.compile(r"\s*%+\s*MatrixMarket\s+(matrix|vector)\b", re.IGNORECASE)
_OCTAVE = re.compile(r"^[#%] name: .*\n[#%] type: ", re.MULTILINE)
_HARWELL_BOEING = re.compile(r".*\n( +\d+|\d+)( +\d+){3,4} *\n[RCPIQ][SUHZR][AE] ", re.IGNORECASE)


@dataclass(frozen=True)
class File:
    """An open file that a user named as FILE or FILE:VARIABLE."""

    path: str
    variable: str | None
    label: str  # the path, for messages
    spec: str  # the path and the variable, for messages
    options: ReadOptions
    contents: Contents


def split_spec(spec: str) -> tuple[str, str | None]:
    """FILE:VARIABLE, where the name of a file that exists may hold colons itself."""
    if not os.path.exists(spec):
        for colon in range(len(spec) - 1, 0, -1):
            if spec[colon] == ":" and os.path.exists(spec[:colon]):
                return spec[:colon], spec[colon + 1 :]
    return spec, None


def _chunks(stream: BinaryIO, label: str, held: BinaryIO, room: int) -> Iterator[bytes]:
    """The stream up to the limit, of which a little more than `room` bytes go into `held`."""
    size = 0
    while chunk := stream.read(_CHUNK_BYTES):
        if size <= room:
            held.write(chunk)
        if (size := size + len(chunk)) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{label} yields more than the limit of {MAX_UNPACKED_BYTES:,} bytes; "
                "give it as a plain file"
            )
        yield chunk


def _survey(chunks: Iterator[bytes], label: str, options: ReadOptions) -> None:
    """If these are a text table's bytes, stop as soon as it passes a limit."""
    head = next(chunks, b"")
    try:
        kind = _format(Source(label, io.BytesIO(head), len(head), options))
    except InputError:
        return  # it is judged as a whole, later
    if kind == "tables.delimited" and not _compression(head):
        survey.check_limits(itertools.chain([head], chunks), label, options)


def _into_memory(stream: BinaryIO, label: str, options: ReadOptions, room: int) -> BinaryIO:
    """A stream that is longer than `room` is first measured to its end, and then read again."""
    held = io.BytesIO()
    chunks = _chunks(stream, label, held, room)
    _survey(chunks, label, options)
    collections.deque(chunks, maxlen=0)
    if held.tell() > room:
        stream.seek(held.tell())
        shutil.copyfileobj(stream, held)
    held.seek(0)
    return held


def _compression(head: bytes) -> str | None:
    return next((name for magic, name in _COMPRESSIONS.items() if re.match(magic, head)), None)


def _only_table(stream: BinaryIO, label: str) -> BinaryIO | None:
    """The one file in a zip archive that may be a table, unless the archive is a format itself."""
    import zipfile

    with damage_reported(label, "zip archive"):
        archive = zipfile.ZipFile(stream)
        names = [name for name in archive.namelist() if not _BESIDE_TABLE.search(name)]
        alone = len(names) == 1 and not names[0].endswith(".npy")
        return cast(BinaryIO, archive.open(names[0])) if alone else None


def _unpacked(file: BinaryIO, label: str, options: ReadOptions, on_disk: bool) -> BinaryIO:
    stream = file if on_disk else _into_memory(file, label, options, MAX_UNPACKED_BYTES)
    head, size = stream.read(8), stream.seek(0, os.SEEK_END)
    stream.seek(0)
    if module := _compression(head):
        with (
            damage_reported(label, "compressed file"),
            importlib.import_module(module).open(stream) as packed,
        ):
            return _into_memory(packed, label, options, _UNMEASURED_BYTES)
    if head.startswith(b"PK\x03\x04") and (member := _only_table(stream, label)) is not None:
        with damage_reported(label, "zip archive"), member:
            return _into_memory(member, label, options, _UNMEASURED_BYTES)
    # No smaller table can pass a limit, since a cell and its delimiter take two bytes.
    if on_disk and size >= 2 * min(MAX_COLUMNS, MAX_ROWS):
        stream.seek(0)
        if survey.may_pass_limits(iter(lambda: stream.read(_CHUNK_BYTES), b"")):
            stream.seek(0)
            _survey(iter(lambda: stream.read(_CHUNK_BYTES), b""), label, options)
    return stream


def _zip_format(source: Source) -> str:
    import zipfile

    with damage_reported(source.label, "zip archive"), zipfile.ZipFile(source.stream) as archive:
        members = archive.infolist()
    for member in members:
        if member.file_size > MAX_DEFLATE_RATIO * min(member.compress_size + 1, source.size):
            raise InputError(f"{source.label} claims to unpack to more than it can hold")
    if any(member.filename == "xl/workbook.xml" for member in members):
        if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{source.label} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes"
            )
        return "tables.xlsx"
    if any(member.filename.endswith(".npy") for member in members):
        return "matrices.npz"
    raise InputError(
        f"{source.label} is a zip archive, but neither .npz nor .xlsx, and holds "
        f"{len(members)} files, not one table; unpack it, or save the table as .xlsx or CSV"
    )


def _is_mat4(head: bytes) -> bool:
    """MATLAB v4 has no signature, only a header of five small integers and a name."""
    for order, machine in (("<", 0), (">", 1)):
        kind, _, _, imaginary, length = struct.unpack(order + "5I", head[:20].ljust(20, b"\xff"))
        if kind // 1000 == machine and kind % 1000 < 53 and imaginary < 2 and 1 < length < 65:
            return True
    return False


def _format(source: Source) -> str:
    """The module that reads this file."""
    head = source.read(1 << 14)
    if not head:
        raise InputError(f"{source.label} is empty")
    if head.startswith(b"\x93NUMPY"):
        return "matrices.npy"
    if re.match(rb"PAR1[\x00-\x08\x15-\x1f]", head):
        return "tables.parquet"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_format(source)
    if statistics.reader_of(head):
        return "tables.statistics"
    if head[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        return "matlab.v73"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "matlab.v5"
    if re.match(rb"MATLAB \d\.\d MAT-file", head):
        raise InputError(f"{source.label} is a damaged or cut-off MATLAB file")
    if _is_mat4(head):
        return "matlab.v4"
    if head[257:262] == b"ustar":
        raise InputError(f"{source.label} is a tar archive; unpack it and give the file inside")
    for magic, kind in _UNSUPPORTED.items():
        if re.match(magic, head):
            raise InputError(f"{source.label} is {kind}")
    start = text.preview(head, source.options.encoding)
    if _MATRIX_MARKET.match(start):
        return "matrices.matrix_market"
    if _OCTAVE.search(start):
        return "matlab.octave"
    if _HARWELL_BOEING.match(start):
        return "matrices.harwell_boeing"
    if source.label.lower().removesuffix(".gz").endswith(".mtx"):
        # Read as a table, a list of entries would pass for a matrix of three columns.
        raise InputError(
            f"{source.label}, line 1: the %%MatrixMarket banner is missing; "
            "add it, or rename the file if it is a plain table"
        )
    return "tables.delimited"


@contextlib.contextmanager
def opened(
    spec: str,
    options: ReadOptions,
    vector: bool = False,
    length: int | None = None,
    alone: bool = False,
) -> Iterator[File]:
    """The file, whose arrays and tables can be loaded until the block ends.

    With `alone`, the columns beside the one that FILE:NAME picks may hold anything.
    """
    path, variable = split_spec(spec)
    label, vector = printable(path), vector and variable is None
    try:
        with open(path, "rb") as file:
            stream = _unpacked(file, label, options, os.path.isfile(path))
            size, column = stream.seek(0, os.SEEK_END), variable if alone else None
            source = Source(label, stream, size, options, vector, length, column=column)
            # Only the format at hand is imported, to keep start-up short.
            reader = importlib.import_module(f"rowmesh_peer.files.{_format(source)}")
            yield File(path, variable, label, printable(spec), options, reader.read(source))
    except OSError as error:
        raise InputError(f"cannot read {label}: {error.strerror or error}") from error
