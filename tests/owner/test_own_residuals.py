"""Real peers whose owners weigh their own rows, and alone see their residuals."""

import json

import numpy as np
import pytest

import rowmesh
from rowmesh_peer.files import System
from rowmesh_peer.owner.data import Data
from rowmesh_peer.wire.jobs import decode_outcome
from support.sites import NAMES, Site, run
from support.weighing import LABELS, SQUARES, TABLE, A, B, W, least_squares

# East alone touches a fourth unknown, and keeps it local.
OWN = np.r_[1.0, -2, 3, 0.5, np.zeros(8)]
WHOLE = np.column_stack([A, OWN])
PARTS = dict(zip(NAMES, (slice(0, 4), slice(4, 8), slice(8, 12)), strict=True))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The peers use plaintext, so that their relays see every byte."""
    with Site(folder := tmp_path_factory.mktemp("weights"), insecure=True) as site:
        TABLE.assign(own=OWN)[:4].to_csv(folder / "east.csv")
        TABLE[4:8].to_csv(folder / "north.csv")
        TABLE[8:].drop(columns="w").to_csv(folder / "west.csv")
        TABLE.w[8:][::-1].to_csv(folder / "w.csv")
        flags = {"east": ["w", "--keep-local"], "north": ["w"], "west": [folder / "w.csv"]}
        for name in NAMES:
            site.arguments[name] = (
                *(folder / f"{name}.csv", "--rhs", "y", "--reload", "--state", folder / name),
                *("--row-weights", *flags[name]),
            )
        yield site.ready()


def assert_owners_have_their_residuals(site, weights):
    result = site.client.solve(union=True, **SQUARES)
    assert (result.status, result.residuals) == ("solved", None)
    expected = B - WHOLE @ least_squares(WHOLE, B, weights)
    streams = [bytes(s) for relay in site.relays.values() for s in relay.inbound + relay.outbound]
    for name, rows in PARTS.items():
        fields = json.loads(max((site.folder / name / "results").iterdir()).read_text())
        np.testing.assert_allclose(fields["residuals"], expected[rows], atol=1e-9)
        assert fields["row_labels"] == LABELS[rows]
        # These are the bytes that any analyst is sent.
        sent = max((site.folder / name / "outcomes").iterdir()).read_bytes().partition(b"\n")[2]
        assert decode_outcome(sent)[1].residuals is None
        assert result.x[0].tobytes() in sent
        for secret in np.r_[fields["residuals"], weights[rows]]:
            assert not any(secret.tobytes() in data for data in (sent, *streams))
        assert not any(label.encode() in sent for label in LABELS)


def test_owners_alone_get_their_residuals_also_after_new_weights(site):
    assert_owners_have_their_residuals(site, W)
    (7 * TABLE.w[8:]).to_csv(site.folder / "w.csv")
    assert_owners_have_their_residuals(site, np.r_[W[:8], 7 * W[8:]])


def test_the_analyst_neither_gives_weights_nor_gets_residuals(site):
    path = site.folder / "r.csv"
    with pytest.raises(rowmesh.InputError, match="gives its weights to `rowmesh peer`"):
        site.client.solve(union=True, row_weights=W, **SQUARES)
    with pytest.raises(rowmesh.InputError, match=r"results/JOB\.json of its peer's --state"):
        site.client.solve(union=True, residuals=path, **SQUARES)
    site.client.solve(union=True, **SQUARES)
    late = run("result", *site.flags, "--residuals", path)
    assert (late.returncode, "--state" in late.stderr, path.exists()) == (2, True, False)


def test_other_weights_are_other_data():
    assert len({Data(System(A, B, row_weights=w)).digest for w in (None, W, 2 * W)}) == 3
