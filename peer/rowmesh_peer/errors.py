"""The errors that users see. Each message names the cause and what to do next."""

import contextlib
import importlib
import sys
import warnings
from collections.abc import Iterator
from types import ModuleType


class InputError(ValueError):
    """Bad input, bad usage or a refusal."""


class TrustError(InputError):
    """A certificate, key or signature that cannot be accepted."""


class WireError(InputError):
    """The other side sent something that the protocol does not allow."""


class InputWarning(UserWarning):
    """Input that is accepted, but perhaps not in the way that its author expects."""


@contextlib.contextmanager
def errors_about(label: str) -> Iterator[None]:
    """Put `label`, such as a file's name, before the message of an InputError in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def notify(text: str) -> None:
    """Tell the user: by a warning at their own line in Python, and by a note in a terminal."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rowmesh"):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, InputWarning, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}: "
            f"run pip install 'rowmesh[{extra}]'"
        ) from error
