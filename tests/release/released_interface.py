"""The command line and the Python interface, as one line for each fact. Run it to list them.

A line is `SUBJECT: FACT`. A fact that begins with "requires" is something that a caller must give.
Any other fact is something that a caller may rely on.
"""

import argparse
import dataclasses
import inspect
from unittest import mock

from release_support import here, output

import rowmesh
from rowmesh import paper

# Users get these from functions, so their constructors are not public.
NOT_CONSTRUCTED = ("Cluster", "FitResult", "InputError", "InputWarning", "Network")
# The classes of rowmesh.paper have further members, which the manual does not make public.
PAPER_MEMBERS = {
    "Gain": ("delta_bar", "delta", "mean"),
    "Network": ("split", "alone", "agents", "start", "projector", "incidence"),
    "Term": ("matrix", "sign_of", "gain"),
    "Trajectory": ("times", "states", "at", "consensus", "arrival", "vanishes"),
}
NOT_IN_THE_MANUAL = ("rowmesh.paper.Term: takes network ",)


def listing():
    lines = []
    for command in _commands():
        lines += describe_command(f"rowmesh {command}", _parser_of(command))
    for module in (rowmesh, paper):
        for name in module.__all__:
            lines += _describe_name(module, name)
    return [line for line in lines if not line.startswith(NOT_IN_THE_MANUAL)]


def broken(released, current):
    """The facts that have been lost, and the new requirements of what was already released."""
    subjects = {line.partition(": ")[0] for line in released}
    lost = [line for line in set(released) - set(current) if ": requires " not in line]
    demanded = [
        line
        for line in set(current) - set(released)
        if ": requires " in line and line.partition(": ")[0] in subjects
    ]
    return sorted(lost + demanded)


def describe_command(subject, parser):
    facts, place = [], 0
    for action in parser._actions:  # argparse has no public way to list them
        names = action.option_strings
        if not names:
            place += 1
            names = [f"argument {place}"]
        for name in names:
            facts.append(f"takes {name}{'' if action.nargs == 0 else ' with a value'}")
            facts += [f"takes {name} with several values"] * (action.nargs in ("*", "+"))
            facts += [f"takes {name} {choice}" for choice in action.choices or ()]
            facts += _default(name, action.default) if action.nargs != 0 else []
        # Python before 3.12 calls a positional argument required even if it may be empty.
        facts += [f"requires {names[0]}"] * (action.required and action.nargs != "*")
    return [f"{subject}: {fact}" for fact in facts]


def describe_function(subject, function):
    facts = ["is awaited" if inspect.iscoroutinefunction(function) else "is called"]
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters, 1):
        name = parameter.name
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            facts.append(f"takes {name} as argument {place}")
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            facts.append(f"takes {name} by name")
        if parameter.default is not parameter.empty:
            facts += _default(name, parameter.default)
        elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            facts.append(f"requires {name}")
    return [f"{subject}: {fact}" for fact in facts]


def _parser_of(*words):
    """The parser that answers `rowmesh WORDS --help`, in whichever internal module it is built."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        output(here(*words, "--help"))
    return print_help.call_args.args[0]


def _commands():
    return next(each.choices for each in _parser_of()._actions if each.nargs == argparse.PARSER)


def _default(name, value):
    """Only plain values are listed. None means that the code chooses one later."""
    return [f"{name} is {value!r} by default"] * isinstance(value, str | int | float)


def _describe_name(module, name):
    subject, found = f"{module.__name__}.{name}", getattr(module, name)
    lines = [f"{module.__name__}: has {name}"]
    if name not in NOT_CONSTRUCTED:
        lines += describe_function(subject, found)
    if inspect.isclass(found):
        fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
        members = {*dir(found), *(field.name for field in fields)} - set(dir(Exception))
        for member in sorted(members & set(PAPER_MEMBERS.get(name, members))):
            if not member.startswith("_"):
                lines.append(f"{subject}: has {member}")
                if inspect.isroutine(method := getattr(found, member, None)):
                    lines += describe_function(f"{subject}.{member}", method)
    return lines


if __name__ == "__main__":
    print(*listing(), sep="\n")
