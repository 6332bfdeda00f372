"""An owner without names is matched by position, and the orchestrator says so."""

import pytest

from rowmesh import InputWarning
from rowmesh.client.owners import own_columns
from rowmesh.job.owners import common_columns
from rowmesh_protos.v1.control_pb2 import DescribeResponse


def test_an_owner_without_names_is_named():
    north = DescribeResponse(name="north", own_rows={"columns": 2, "names": ["p", "q"]})
    south = DescribeResponse(name="south", own_rows={"columns": 2})
    with pytest.warns(InputWarning, match="south .* by position to those of north: 'p', 'q'"):
        assert common_columns(own_columns([south, north]), union=False)[:2] == (2, ("p", "q"))
