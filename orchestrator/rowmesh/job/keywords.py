"""The options as Python's keywords: their types for editors, and their spelling in errors."""

import contextlib
import inspect
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypedDict, TypeVar, get_args, get_origin, get_type_hints

from numpy.typing import ArrayLike
from pydantic import BaseModel

from rowmesh.job.options import Options
from rowmesh.job.partition import PARTITIONS
from rowmesh.job.topology import TOPOLOGIES, Topology
from rowmesh_peer.errors import InputError
from rowmesh_peer.protocol.model.job import METHODS
from rowmesh_peer.protocol.model.objectives import OBJECTIVES

F = TypeVar("F", bound=Callable[..., Any])
File = str | os.PathLike[str]


class SolveOptions(TypedDict, total=False):
    """One key for each field of Options. The docstring of `rowmesh.solve` explains them."""

    objective: str | None
    penalty: float | None
    sigma: float | None
    weights: ArrayLike | File | None
    nonnegative: bool | None
    method: str | None
    no_finish: bool | None
    step: float | None
    delta_bar: float | None
    delta: float | None
    tol: float | None
    timeout: float | None
    grace: float | None
    peers: int | None
    partition: ArrayLike | File | None
    topology: Topology | None
    transport: str | None
    seed: int | None
    loss: float | None
    delay: float | None
    period: float | None
    start: ArrayLike | File | None
    record: bool | None
    out: File | None
    trace: File | None
    plot: File | None


def showing_options(
    function: F, typed: type = SolveOptions, options: type[BaseModel] = Options
) -> F:
    """Let `help()` and notebooks list what `**options` stands for, as type checkers do."""
    fields = options.model_fields
    signature = inspect.signature(function)
    keywords = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=inspect.Parameter.empty if fields[name].is_required() else fields[name].default,
            annotation=_shown(kind),
        )
        for name, kind in get_type_hints(typed).items()
    ]
    others = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    function.__dict__["__signature__"] = signature.replace(parameters=[*others, *keywords])
    return function


def _shown(kind: object) -> object:
    """NumPy spells ArrayLike out over several lines."""
    return "ArrayLike | str | os.PathLike[str] | None" if "numpy" in repr(kind) else kind


_FLAG = re.compile(
    r"(?<![^\s(`])--(?P<name>[a-z][a-z0-9]*(?:-[a-z]+)*)\b"
    r"(?: (?:(?P<literal>'[^']*'|[0-9.]*[0-9](?:e[-+]?[0-9]+)?\b)|(?P<word>[a-z][a-z0-9-]*)))?"
)


def in_python(message: str, options: type[BaseModel] = Options) -> str:
    """`--no-finish` becomes `no_finish=True`, and `--method flow` becomes `method='flow'`.

    Flags that are no options here, such as those of a peer's command, stay as they are.
    """

    def spell(found: re.Match[str]) -> str:
        name, word = found["name"].replace("-", "_"), found["word"]
        if name not in options.model_fields:
            return found[0]
        kind, rest = options.model_fields[name].annotation, found[0][2 + len(name) :]
        if kind is bool and word != "should":
            return f"{name}=True{rest}"
        if found["literal"]:
            return f"{name}={found['literal']}"
        if word in (*OBJECTIVES, *METHODS, *TOPOLOGIES, *PARTITIONS, *_choices(kind)):
            return f"{name}={word!r}"
        return name + rest

    return _FLAG.sub(spell, message).replace("this side is --insecure", "insecure=True is given")


def _choices(kind: object) -> list[object]:
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [choice for part in get_args(kind) for choice in _choices(part)]


@contextlib.contextmanager
def python_errors(options: type[BaseModel] = Options) -> Iterator[None]:
    """Errors are written with the command's flags. Those that leave this block are respelled."""
    try:
        yield
    except InputError as error:
        error.args = (in_python(str(error), options),)
        raise
