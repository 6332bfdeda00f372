"""No field or call of rowmesh.v1 is ever removed, renumbered or given another type."""

import pytest
from released_protocol import installed, listing


def lost(release, files):
    released = (release.stored / "rowmesh.v1.txt").read_text().splitlines()
    return sorted(set(released) - set(listing(files)))


def test_every_released_field_and_call_is_kept(release):
    assert lost(release, installed()) == []


def named(items, name):
    return next(each for each in items if each.name == name)


def message(files, name):
    return named([each for file in files for each in file.message_type], name)


def calls(files):
    return named([each for file in files for each in file.service], "Control").method


@pytest.mark.parametrize(
    "damage",
    [
        lambda files: message(files, "JobState").field.pop(0),
        lambda files: setattr(message(files, "JobState").field[0], "number", 99),
        lambda files: setattr(message(files, "JobState").field[0], "type", 1),
        lambda files: calls(files).remove(named(calls(files), "Describe")),
        lambda files: setattr(named(calls(files), "Describe"), "server_streaming", True),
    ],
)
def test_the_check_notices_a_loss(release, damage):
    files = installed()
    damage(files)
    assert len(lost(release, files)) == 1


def test_the_check_allows_a_new_field_and_a_new_call(release):
    files = installed()
    message(files, "JobState").field.add(name="new", number=99, type=1)
    calls(files).add(name="New")
    assert len(listing(files)) == len(listing(installed())) + 2
    assert lost(release, files) == []


def test_the_check_reaches_into_nested_messages(later_release):
    files = installed()
    regression = next(file for file in files if file.name.endswith("regression.proto"))
    outer = next(message for message in regression.message_type if message.name == "FitQuery")
    outer.nested_type[0].field[0].number = 99
    assert len(lost(later_release, files)) == 1
