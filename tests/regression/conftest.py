from dataclasses import replace

import pytest

from rowmesh_peer.protocol.runtime.masked_party import MaskedParty


@pytest.fixture
def save(tmp_path):
    """Write each text to a file of its own, with a slash between lines, and give their paths."""

    def write(*texts):
        paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text.replace(" / ", "\n") + "\n", encoding="utf-8")
        return paths

    return write


@pytest.fixture(params=["records", "summaries"])
def from_records_or_summaries(request, monkeypatch):
    """Run a test again with simulated peers that answer as `rowmesh peer --table` does."""
    if request.param == "summaries":
        start = MaskedParty.__init__

        def summarising(self, *given):
            start(self, *given[:-1], replace(given[-1], summarise=True))

        monkeypatch.setattr(MaskedParty, "__init__", summarising)
