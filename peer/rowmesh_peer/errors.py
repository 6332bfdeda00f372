"""The errors that users see. Each message names the cause and what to do next."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad input, bad usage or a refusal."""


class TrustError(InputError):
    """A certificate, key or signature that cannot be accepted."""


class WireError(InputError):
    """The other side sent something that the protocol does not allow."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}: "
            f"run pip install 'rowmesh[{extra}]'"
        ) from error
