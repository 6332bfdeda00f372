"""Making a peer's process give back the memory that it has freed.

Left alone, glibc keeps a separate heap for each thread and serves arrays of up to 32 MB from them,
so the peaks of the upload, of gossip and of the finish add up. Other allocators need no such help.
"""

import ctypes
import errno
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
# From this size NumPy asks for huge pages, which make fresh memory cheap.
_OWN_MAPPING_BYTES = 4 << 20
_LARGEST_IN_HEAP = 32 << 20  # glibc allows no more

_glibc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def share_one_heap() -> None:
    """Make all threads use one heap, and map large arrays apart. Call it before they start."""
    if _glibc is not None:
        _glibc.mallopt(_M_ARENA_MAX, 1)
        reuse_freed(False)


def reuse_freed(wanted: bool) -> None:
    """Choose whether freed arrays stay in the heap, until `release_freed`, or go back at once.

    A job that makes and drops the same long vectors in every step takes half the time if they stay.
    """
    if _glibc is not None:
        _glibc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_IN_HEAP if wanted else _OWN_MAPPING_BYTES)
        _glibc.mallopt(
            _M_TRIM_THRESHOLD, 8 * _LARGEST_IN_HEAP if wanted else 2 * _OWN_MAPPING_BYTES
        )


def is_exhausted(error: Exception) -> bool:
    """Whether an error means that memory ran out, which may be while a library is loaded."""
    if isinstance(error, ImportError):
        return "failed to map segment" in str(error) or "allocate memory" in str(error)
    return isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM


def release_freed() -> None:
    """Collect garbage, and return free memory to the system. A job's rows are held in cycles."""
    gc.collect()
    if _glibc is not None:
        _glibc.malloc_trim(0)
