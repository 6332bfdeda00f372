"""`rowmesh peer --operator`: calling the owner's own function, which returns A and b."""

import argparse
import contextlib
import importlib
import importlib.util
import logging
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

from rowmesh.commands.reading import read_options
from rowmesh_peer.errors import InputError, Option, errors_about
from rowmesh_peer.files import as_system, printable
from rowmesh_peer.files.reading import read_row_weights
from rowmesh_peer.operators import NEEDS_ENTRIES, Operator, Values
from rowmesh_peer.owner.data import Data

log = logging.getLogger("rowmesh")

# No job's tolerance is known at the start, so only an adjoint that is plainly wrong is refused.
_LOOSE_TOL = 1e-2


def refuse_beside_operator(args: argparse.Namespace) -> None:
    """If --operator is given, refuse the flags that cannot go with it."""
    if args.operator is None:
        return
    if args.A is not None or args.table is not None:
        other = "--table" if args.A is None else "the files of A and b"
        raise InputError(f"give either --operator or {other}, not both")
    if args.rhs is not None:
        raise InputError("--rhs is not for --operator, whose function returns b")
    if args.reload:
        raise InputError("--reload is not for --operator, whose function is called once: restart")
    if args.keep_local:
        raise InputError(Option("keep_local"), NEEDS_ENTRIES)


def called_data(args: argparse.Namespace) -> Data:
    """The rows that the function of --operator returns, with any --row-weights."""
    with errors_about(f"--operator {printable(args.operator)}"):
        function = _function(args.operator)
        with _owners_code("the function"):
            returned = function()
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            kind = type(returned).__name__
            if isinstance(returned, tuple | list):
                kind = f"{len(returned)} values"
            raise InputError(f"the function must return (A, b), not {kind}")
        system = as_system(*returned)
        if isinstance(a := system.a, Operator):
            a.check_adjoint(_LOOSE_TOL, real_x=True)
            if args.private:
                a = replace(a, matvec=_discreet(a.matvec), rmatvec=_discreet(a.rmatvec))
                system = replace(system, a=a)
    if args.row_weights is not None:
        system = read_row_weights(system, "--operator", args.row_weights, read_options(args))
    return Data(system)


def _function(spec: str) -> Callable[[], object]:
    place, _, name = spec.rpartition(":")
    is_file = place.endswith(".py")
    if not (name.isidentifier() and (is_file or all(map(str.isidentifier, place.split("."))))):
        raise InputError("write it as module:function, or as path/to/file.py:function")
    if is_file and not os.path.isfile(place):
        raise InputError(f"there is no file {printable(place)}")
    # As for `python -m` and for a script, so that it finds the modules beside it.
    sys.path.insert(0, os.path.dirname(os.path.abspath(place)) if is_file else os.getcwd())
    with _owners_code(f"importing {printable(place)}"):
        module = _module_in(place) if is_file else importlib.import_module(place)
        function: Callable[[], object] | None = getattr(module, name, None)
    if not callable(function):
        raise InputError(f"{printable(repr(module))} has no function {name}")
    return function


def _module_in(path: str) -> ModuleType:
    """Run a file as a module, under its own name unless another module has that."""
    name = Path(path).stem
    spec = importlib.util.spec_from_file_location(name + "_" * (name in sys.modules), path)
    assert spec is not None and spec.loader is not None
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@contextlib.contextmanager
def _owners_code(what: str) -> Iterator[None]:
    """Turn whatever the owner's code raises into a refusal that gives its line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        ours = __file__, contextlib.__file__, importlib.__file__
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [f for f in frames if f.filename not in ours and not f.filename.startswith("<")]
        where = f" ({theirs[0].filename}, line {theirs[0].lineno})" if theirs else ""
        cause = printable(f"{type(error).__name__}: {error}{where}")
        raise InputError(f"{what} raised {cause}") from None


def _discreet(product: Callable[[Values], Any]) -> Callable[[Values], Any]:
    """The same function, whose errors are told in full only to the log: they may quote data."""

    def apply(vector: Values) -> Any:
        try:
            return product(vector)
        except (Exception, SystemExit) as error:
            kind = type(error).__name__
            log.error("its operator raised %s: %s", kind, printable(str(error)))
            raise InputError(f"its operator raised {kind}, and the peer's log says why") from None

    return apply
