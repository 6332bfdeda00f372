import pytest

import rowmesh


@pytest.fixture(scope="module")
def local():
    with rowmesh.local_cluster(peers=3) as cluster:
        yield cluster
