"""Write results so that a file is either whole or absent, and reads back exactly."""

import contextlib
import errno
import io
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.errors import InputError
from rowmesh_peer.files.common.model import ROWS_VERSION, WEIGHTED_ROWS_VERSION, System
from rowmesh_peer.files.common.names import printable

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _refusal(path: str, reason: str) -> InputError:
    return InputError(f"cannot write {printable(path)}: {reason}")


def _is_stream(path: str) -> bool:
    """Pipes and devices, such as /dev/stdout, must be written to and never replaced."""
    if path.startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/")):
        return True  # even when the shell has pointed it at a file
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _scratch_beside(target: str) -> str:
    return os.path.join(os.path.dirname(target), f".rowmesh-{os.urandom(6).hex()}.tmp")


def check_writable(path: str) -> None:
    """Refuse now a path that `atomic_write` would fail on later."""
    if not os.path.basename(path) or os.path.isdir(path):
        raise _refusal(path, "it is a folder; give a file's name")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise _refusal(path, "the file is read-only")
    if _is_stream(path):
        return
    try:
        target = os.path.realpath(path)
        if not os.path.isdir(os.path.dirname(target)):
            raise _refusal(path, "its folder does not exist; create it first")
        with contextlib.suppress(FileNotFoundError):
            os.stat(target)  # fails on a name that is too long
        scratch = _scratch_beside(target)
        open(scratch, "xb").close()
        os.unlink(scratch)
    except OSError as error:
        raise _refusal(path, error.strerror or str(error)) from error


def sync_folder(folder: str | os.PathLike[str]) -> None:
    """Put a folder's list of names on the disk, so that a new name outlasts a power cut.

    Windows cannot open a folder, nor can a user who may not list it, and some file systems cannot
    sync one. Any other failure is raised.
    """
    with contextlib.suppress(PermissionError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
                raise
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def _replacing(target: str) -> Iterator[BinaryIO]:
    scratch = _scratch_beside(target)
    try:
        with open(scratch, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                os.chmod(scratch, stat.S_IMODE(os.stat(target).st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
        sync_folder(os.path.dirname(target))
    finally:
        with contextlib.suppress(OSError):
            os.unlink(scratch)


@contextlib.contextmanager
def atomic_write(path: str) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an error."""
    try:
        with open(path, "ab") if _is_stream(path) else _replacing(os.path.realpath(path)) as file:
            yield file
    except OSError as error:
        raise _refusal(path, error.strerror or str(error)) from error


def text_cell(name: str) -> str:
    text = printable(name)
    guard = "'" if text.lstrip().startswith(_FORMULA_STARTS) else ""
    return '"' + guard + text.replace('"', '""') + '"'


def _numeral(value: complex) -> str:
    """The shortest spelling that reads back exactly. NumPy and MATLAB both read 1+2j."""
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(value)


def _write_csv(file: BinaryIO, x: Vector, names: Sequence[str] | None, title: str) -> None:
    if names is None:
        file.write("".join(f"{_numeral(value)}\n" for value in x.tolist()).encode())
        return
    rows = (
        f"{text_cell(name)},{_numeral(value)}\n"
        for name, value in zip(names, x.tolist(), strict=True)
    )
    text = f"name,{title}\n" + "".join(rows)
    # Without a byte-order mark, Excel reads UTF-8 in the local code page.
    file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _write_npy(file: BinaryIO, x: Vector, names: Sequence[str] | None, title: str) -> None:
    np.save(file, x, allow_pickle=False)


def _write_mtx(file: BinaryIO, x: Vector, names: Sequence[str] | None, title: str) -> None:
    field = "complex" if np.iscomplexobj(x) else "real"
    file.write(f"%%MatrixMarket matrix array {field} general\n{len(x)} 1\n".encode())
    if field == "real":
        _write_csv(file, x, None, title)
    else:
        file.write("".join(f"{z.real!r} {z.imag!r}\n" for z in x.tolist()).encode())


def _write_mat(file: BinaryIO, x: Vector, names: Sequence[str] | None, title: str) -> None:
    from scipy.io import savemat

    cells = {} if names is None else {"names": np.array(list(map(printable, names)), dtype=object)}
    held = io.BytesIO()  # savemat seeks, which a pipe cannot
    savemat(held, {title: x, **cells}, oned_as="column")  # type: ignore[arg-type]
    file.write(held.getvalue())


_Writer = Callable[[BinaryIO, Vector, Sequence[str] | None, str], None]
_WRITERS: dict[str, _Writer] = {
    ".csv": _write_csv,
    ".npy": _write_npy,
    ".mtx": _write_mtx,
    ".mat": _write_mat,
}


def _writer(path: str) -> _Writer:
    writer = _WRITERS.get(os.path.splitext(path)[1].lower())
    if writer is None:
        raise _refusal(path, f"the name must end in one of {', '.join(_WRITERS)}")
    return writer


def check_output(path: str) -> None:
    """Refuse now a path that `write_solution` would fail on after the solve."""
    check_writable(path)
    _writer(path)


def write_solution(path: str, x: Vector, names: Sequence[str] | None, title: str = "x") -> None:
    """Write x in the format that the extension names, with the names where it has room.

    The `title` heads the values in CSV, and is their variable in a MATLAB file.
    """
    writer = _writer(path)
    with atomic_write(path) as file:
        writer(
            file, np.asarray(x, np.complex128 if np.iscomplexobj(x) else np.float64), names, title
        )


def write_rows(file: BinaryIO, system: System) -> None:
    """Store one peer's rows, in the layout that docs/reference/formats.md describes."""
    arrays: dict[str, Any] = {"rowmesh_version": ROWS_VERSION, "b": system.b}
    if isinstance(a := system.matrix, np.ndarray):
        arrays["A"] = a
    else:
        arrays |= {"A_data": a.data, "A_indices": a.indices, "A_indptr": a.indptr}
        arrays["A_shape"] = a.shape
    if system.names is not None:
        arrays["names"] = np.array(system.names, dtype=np.str_)
    if system.labels is not None:
        arrays["labels"] = np.array(system.labels, dtype=np.str_)
    if system.row_weights is not None:
        arrays |= {"rowmesh_version": WEIGHTED_ROWS_VERSION, "row_weights": system.row_weights}
    np.savez(file, **arrays)
