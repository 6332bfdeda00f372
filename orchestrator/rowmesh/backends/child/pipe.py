"""Pickled values between a process and its own child. Arrays are written without a copy."""

import contextlib
import pickle
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from rowmesh_peer.errors import InputError
from rowmesh_peer.files import printable

# The child's first words. What its interpreter has printed before them, such as a site's banner, is
# no pickle, and the parent skips it.
GREETING = b"rowmesh: the child's results follow\n"


@contextlib.contextmanager
def failures_reported(action: str) -> Iterator[None]:
    """Turn a library's error about a user's values into a refusal. Any other would end the peer."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = printable(f"{type(error).__name__}: {error}"[:200])
        advice = "convert the values to plain numbers, dates or text"
        raise InputError(f"a peer cannot {action} ({cause}); {advice}") from None


def send(pipe: IO[bytes], value: object) -> None:
    buffers: list[pickle.PickleBuffer] = []
    body = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    views = [buffer.raw() for buffer in buffers]
    pickle.dump((body, [view.nbytes for view in views]), pipe)
    for view in views:
        pipe.write(view)
    pipe.flush()


def receive(pipe: Any) -> Any:
    """The next value. Raises EOFError once the other process has gone."""
    try:
        body, sizes = pickle.load(pipe)
    except pickle.UnpicklingError:
        raise EOFError from None
    buffers = [np.empty(size, np.uint8) for size in sizes]
    if any(pipe.readinto(buffer) < buffer.size for buffer in buffers):
        raise EOFError
    with failures_reported("unpickle what it was sent"):
        return pickle.loads(body, buffers=buffers)
