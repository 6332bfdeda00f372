"""Pickled values between a process and its own child. Arrays are written without a copy."""

import contextlib
import os
import pickle
import sys
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from rowmesh_peer.errors import InputError, Option
from rowmesh_peer.files import printable
from rowmesh_peer.operators import Operator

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
        advice = "convert the values to plain numbers, dates or text"
        raise InputError(f"a peer cannot {action} ({_cause(error)}); {advice}") from None


class Code:
    """An operator on its way to a child, with any closures and any classes of a notebook."""

    def __init__(self, operator: Operator) -> None:
        import cloudpickle

        # What was imported travels by name, perhaps from a path that is newer than the child.
        self._path = list(map(os.path.abspath, sys.path))
        with self._failures_reported("pickled for its process"):
            self._pickled: bytes = cloudpickle.dumps(operator)

    def load(self) -> Operator:
        sys.path += [each for each in self._path if each not in sys.path]
        with self._failures_reported("unpickled in its process"):
            operator: Operator = pickle.loads(self._pickled)
        return operator

    @staticmethod
    @contextlib.contextmanager
    def _failures_reported(action: str) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            raise InputError(
                f"its operator cannot be {action} ({_cause(error)}): give ",
                Option("transport", "memory"),
                ", or let the peer build it, with `rowmesh peer NAME --operator module:function`",
            ) from None


def _cause(error: BaseException) -> str:
    return printable(f"{type(error).__name__}: {error}"[:200])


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
