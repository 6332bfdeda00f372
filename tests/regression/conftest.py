from dataclasses import replace

import pytest

from rowmesh_peer.protocol.runtime.masked_party import MaskedParty


@pytest.fixture(params=["records", "summaries"])
def from_records_or_summaries(request, monkeypatch):
    """Run a test again with simulated peers that answer as `rowmesh peer --table` does."""
    if request.param == "summaries":
        start = MaskedParty.__init__

        def summarising(self, *given):
            start(self, *given[:-1], replace(given[-1], summarise=True))

        monkeypatch.setattr(MaskedParty, "__init__", summarising)
