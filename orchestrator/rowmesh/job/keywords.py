"""The options as Python's keywords: in `help()`, and in the messages of errors."""

import contextlib
import inspect
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from rowmesh.job.declarations import TRANSPORTS, Declaration, declarations
from rowmesh.job.options import Options
from rowmesh.job.partition import PARTITIONS
from rowmesh.job.topology import TOPOLOGIES
from rowmesh_peer.errors import InputError, Option
from rowmesh_peer.protocol.model.job import METHODS
from rowmesh_peer.protocol.model.objectives import OBJECTIVES
from rowmesh_peer.protocol.model.specification import Errors, Family

F = TypeVar("F", bound=Callable[..., Any])

_NAMED_VALUES = (*OBJECTIVES, *METHODS, *TOPOLOGIES, *PARTITIONS, *TRANSPORTS, *Family, *Errors)
_OPENING_MARKS, _CLOSING_MARKS = "(`", ")`.,:;"


def showing_options(keywords: type) -> Callable[[F], F]:
    """Let `help()` and notebooks list what a function's `**options` stands for.

    The options join its signature, and also its docstring if that ends in a section `Args:`.
    """
    options = declarations(keywords)

    def decorate(function: F) -> F:
        signature, docstring = inspect.signature(function), inspect.getdoc(function) or ""
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        parameters = [*own, *map(_parameter, options)]
        function.__dict__["__signature__"] = signature.replace(parameters=parameters)
        if "Args:" in docstring:
            function.__doc__ = "\n".join([docstring, *map(_docstring_entry, options)])
        return function

    return decorate


def _parameter(option: Declaration) -> inspect.Parameter:
    annotation = option.annotation
    if "numpy" in repr(annotation):  # NumPy would spell ArrayLike out over several lines
        annotation = "ArrayLike | str | os.PathLike[str] | None"
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=option.spec.default,
        annotation=annotation,
    )


def _docstring_entry(option: Declaration) -> str:
    spec = option.spec
    choices = f"One of {', '.join(map(repr, spec.choices))}. " if spec.choices else ""
    entry = f"{option.name}: {spec.description}. {choices}{spec.python}"
    return textwrap.fill(entry, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)


@contextlib.contextmanager
def python_errors(options: type[Options] = Options) -> Iterator[None]:
    """Let an error that leaves this block name options as keywords, and not as flags."""
    try:
        yield
    except InputError as error:
        if any(isinstance(part, Option) for part in error.parts):
            words = (part.keyword if isinstance(part, Option) else part for part in error.parts)
            error.args = ("".join(words),)
        else:
            error.args = (in_python(str(error), options),)
        raise


def in_python(text: str, options: type[Options] = Options) -> str:
    """Write the flags in a plain text as keywords: `--method flow` becomes `method='flow'`.

    This is for messages that hold no Option. Above all, a peer sends its refusals and verdicts as
    text, and may be of an earlier release. Flags that are not among `options` stay as they are.
    """
    names = {Option(name).flag: name for name in options.model_fields}
    words, written = text.split(" "), []
    while words:
        word = words.pop(0)
        flag = word.lstrip(_OPENING_MARKS).rstrip(_CLOSING_MARKS)
        if name := names.get(flag):
            value = words[0].rstrip(_CLOSING_MARKS) if words and word.endswith(flag) else ""
            if options.model_fields[name].default is False:
                word = word.replace(flag, Option(name, True).keyword)
            elif value in _NAMED_VALUES:
                word = word.replace(flag, words.pop(0).replace(value, Option(name, value).keyword))
            elif value[:1].isdigit() or value.startswith("'"):  # written as in Python already
                word = word.replace(flag, f"{name}={words.pop(0)}")
            else:
                word = word.replace(flag, name)
        written.append(word)
    return " ".join(written).replace("this side is --insecure", "insecure=True is given")
