"""The errors that users see. Each message names the cause and what to do next."""

import contextlib
import importlib
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType


@dataclass(frozen=True)
class Option:
    """An option that a message mentions, perhaps with a value. A switch has the value True."""

    name: str
    value: object = None
    quoted: bool = False  # whether the flag shows its value in quotes, as it does an unknown one

    @property
    def flag(self) -> str:
        """As a command takes it: `--delta-bar`, `--no-finish` or `--method flow`."""
        flag = "--" + self.name.replace("_", "-")
        if self.value is None or self.value is True:
            return flag
        return f"{flag} {self.value!r}" if self.quoted else f"{flag} {self.value}"

    @property
    def keyword(self) -> str:
        """As Python takes it: `delta_bar`, `no_finish=True` or `method='flow'`."""
        return self.name if self.value is None else f"{self.name}={self.value!r}"


class InputError(ValueError):
    """Bad input, bad usage or a refusal.

    The message is given in parts, each a text or an Option. It shows an Option as a flag, until
    the Python interface rewrites it with keywords.
    """

    def __init__(self, *parts: str | Option) -> None:
        message = "".join(p.flag if isinstance(p, Option) else str(p) for p in parts)
        # Other values, as a user's own code might pass, stay as they are in `args`.
        is_message = parts and all(isinstance(part, str | Option) for part in parts)
        super().__init__(*([message] if is_message else parts))
        self.parts = parts


class Refusal(InputError):
    """A peer will not go on with a running job, which breaks the protocol or an owner's rule."""


class TrustError(InputError):
    """A certificate, key or signature that cannot be accepted."""


class WireError(InputError):
    """The other side sent something that the protocol does not allow."""


class InputWarning(UserWarning):
    """Input that is accepted, but perhaps not in the way that its author expects."""


@contextlib.contextmanager
def errors_about(label: str | Option) -> Iterator[None]:
    """Put `label`, such as a file's name, before the message of an InputError in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(label, ": ", *error.parts) from None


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
