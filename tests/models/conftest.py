from dataclasses import replace

import pytest

from rowmesh_peer.protocol.runtime.masked_party import MaskedParty


@pytest.fixture
def from_summaries(monkeypatch):
    """Simulated peers answer as `rowmesh peer --table` does."""
    start = MaskedParty.__init__

    def summarising(self, *given):
        start(self, *given[:-1], replace(given[-1], summarise=True))

    monkeypatch.setattr(MaskedParty, "__init__", summarising)
