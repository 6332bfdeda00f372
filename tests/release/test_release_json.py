"""The comparison of JSON that the other tests rely on allows additions, and nothing else."""

import pytest
from released_json import answer_differences

OLD = {"x": [1.0, None], "rounds": 4, "peers": [{"name": "east"}]}


@pytest.mark.parametrize(
    ("change", "count"),
    [
        ({"new": True, "peers": [{"name": "east", "new": 1}]}, 0),
        ({"rounds": 5, "x": [1 + 1e-12, None]}, 0),
        ({"rounds": 4.0}, 1),
        ({"x": [1 + 1e-6, None]}, 1),
        ({"x": [1.0, 0.0]}, 1),
        ({"x": [1.0]}, 1),
        ({"peers": [{}]}, 1),
        ({"peers": [{"name": "west"}]}, 1),
    ],
)
def test_what_counts_as_a_difference(change, count):
    assert len(answer_differences(OLD | change, OLD)) == count
