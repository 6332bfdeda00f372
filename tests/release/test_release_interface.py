"""Every released command, flag, Python name and parameter is kept, and new ones are optional."""

import argparse

import pytest
from released_interface import broken, describe_command, describe_function, listing


def test_the_released_interface_is_kept(later_release):
    released = (later_release.stored / "interface.txt").read_text().splitlines()
    assert broken(released, listing()) == []


@pytest.mark.parametrize(
    ("changed", "compatible"),
    [
        (lambda a, b=1, *, c=None, new=0: 0, True),
        (lambda a=0, b=1, c=None: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, b=2, *, c=None: 0, False),
        (lambda a, b=1, *, c: 0, False),
        (lambda a, b=1, *, c=None, new: 0, False),
        (lambda a, new=0, b=1, *, c=None: 0, False),
        (lambda a, *, b=1, c=None: 0, False),
        (lambda a, /, b=1, *, c=None: 0, False),
    ],
)
def test_the_check_tells_an_addition_to_a_function_from_a_break(changed, compatible):
    released = describe_function("f", lambda a, b=1, *, c=None: 0)
    assert (broken(released, describe_function("f", changed)) == []) == compatible


def command_with(arguments):
    parser = argparse.ArgumentParser()
    for name, settings in arguments.items():
        if settings is not None:
            parser.add_argument(name, **settings)
    return describe_command("command", parser)


@pytest.mark.parametrize(
    ("change", "compatible"),
    [
        ({"--new": {}}, True),
        ({"--how": {"choices": ["a", "b", "c"]}}, True),
        ({"--how": {"choices": ["a"]}}, False),
        ({"--json": None}, False),
        ({"--json": {}}, False),
        ({"--new": {"required": True}}, False),
        ({"files": {"nargs": "+"}}, False),
        ({"files": {"nargs": "?"}}, False),
    ],
)
def test_the_check_tells_an_addition_to_a_command_from_a_break(change, compatible):
    arguments = {
        "files": {"nargs": "*"},
        "--how": {"choices": ["a", "b"]},
        "--json": {"action": "store_true"},
    }
    assert (broken(command_with(arguments), command_with(arguments | change)) == []) == compatible
