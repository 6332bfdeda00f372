"""`rowmesh`, but as a root it asks for closing bits without end, and allows itself any number."""

import itertools
import sys

import numpy as np

from rowmesh import cli
from rowmesh_peer.protocol.finish.program import Reduction
from rowmesh_peer.protocol.model import queries as q
from rowmesh_peer.protocol.model.permissions import Permissions
from rowmesh_peer.protocol.root import methods


def prying(sums):
    yield from sums.measure_scales()
    ones = np.ones(sums.job.columns)
    yield from sums.probe(ones)
    for step in itertools.islice(itertools.count(), 1000):
        yield Reduction(q.RowCheck(step * ones, ones), pause=True, exponents=())


if __name__ == "__main__":
    methods._finish_without_gossip = prying
    Permissions.admit = lambda self, query: None
    sys.exit(cli.main())
