"""A peer without rows relays and adds zeros, whether or not it is the root."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import rowmesh
from rowmesh.backends.simulation import Faults, Simulation
from rowmesh.job import topology
from rowmesh.job.options import Options
from rowmesh.job.owners import Columns
from rowmesh_peer.files import System
from support.systems import planted

A, B, _ = planted(8, 16, 2)


@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize(
    "options",
    [
        *(
            {"objective": objective, "method": method}
            for objective in ("l1", "l2", "least-squares")
            for method in ("gossip", "private")
        ),
        {"objective": "lasso", "penalty": 0.1},
        {"no_finish": True},
        {"method": "flow", "objective": "any"},
    ],
    ids=str,
)
def test_peers_without_rows_change_nothing(form, options):
    parts = [slice(0, 3), slice(0), slice(3, 8), slice(0)]
    job = Options.parse(options).job(
        "idle", tuple("abcd"), topology.build("path", 4), Columns(16, None)
    )
    blocks = [System(form(A[part]), B[part]) for part in parts]
    result = Simulation(job, blocks, 0, Faults()).run().result
    assert result.status == "solved", result.message
    expected = rowmesh.solve(A, B, peers=2, transport="memory", **options)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-7 if job.method != "flow" else 1e-4)
