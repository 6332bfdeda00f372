"""Pickled values between a process and its own child. Arrays are written without a copy."""

import pickle
from typing import IO, Any

import numpy as np

# The child's first words. What its interpreter has printed before them, such as a site's banner, is
# no pickle, and the parent skips it.
GREETING = b"rowmesh: the child's results follow\n"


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
    return pickle.loads(body, buffers=buffers)
