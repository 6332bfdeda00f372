"""The cluster file: what it accepts, and how it names each mistake."""

import random
import re
import subprocess
import sys
import tomllib

import pytest

from rowmesh_peer.errors import InputError
from rowmesh_peer.trust.cluster import load_cluster, split_address
from support.trust import mutate

TEXT = """version = 1

[peers.west]
address = "west.example.org:7001"
neighbors = ["north"]

[peers.north]
address = "192.0.2.1:7001"
neighbors = ["west", "east"]

[peers.east]
address = "[2001:db8::1]:7001"
neighbors = ["north"]
"""
PIN = "sha256:" + "ab" * 32


@pytest.fixture
def load(tmp_path):
    def load(data):
        path = tmp_path / "cluster.toml"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return load_cluster(path)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_peers_are_numbered_by_sorted_name(load, tmp_path, encoding, newline):
    cluster = load(TEXT.replace("\n", newline).encode(encoding))
    assert cluster.names == ("east", "north", "west")
    assert cluster.graph == ((1,), (0, 2), (1,))
    assert cluster.peers["east"].address == "[2001:db8::1]:7001"
    assert cluster.certs == tmp_path / "certs"


def test_one_peer_needs_no_neighbors(load):
    assert load('version = 1\n[peers.only]\naddress = "only:1"').graph == ((),)


COLONS = ":".join(["AB"] * 32)


@pytest.mark.parametrize("text", [PIN, COLONS, f"SHA256:{COLONS}", f"sha256 Fingerprint={COLONS}"])
def test_spellings_of_a_pin(load, text):
    assert load(f'{TEXT}fingerprint = "{text}"').pin("east") == PIN
    assert load(f'{TEXT}[orchestrator]\nfingerprint = "{text}"').pin("orchestrator") == PIN


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version = 1", "", "version is missing"),
        ("version = 1", "version = 2\nnovel = 1", "unknown version 2"),
        ("version = 1", "version = true", "unknown version True"),
        ("version = 1", "version = 1\ncolour = 1", "unknown key colour"),
        ("version = 1", "version = 1\nfingerprint = ''", "fingerprint belongs in another table"),
        ("version = 1", "version = 1\norchestrator = 1", "orchestrator must be a table"),
        ("version = 1", "version = 1\n[analysts.east]", "east is both a peer and an analyst"),
        ("version = 1", "version = 1\n[analysts.West]", "the same name but for case"),
        ("version = 1", "version = 1\n[analysts.ca]", "is reserved"),
        ("version = 1", "version = 1\n[analysts.a]\nallowed = 'no'", "must be true or false"),
        ("version = 1", "version = 1\n[analysts.a]\nalowed = false", "did you mean allowed?"),
        ("neighbors", "neighbours", "unknown key peers.west.neighbours; did you mean neighbors?"),
        ('address = "192.0.2.1:7001"', "", "peers.north.address is missing"),
        ('"192.0.2.1:7001"', "7001", "peers.north.address must be a string"),
        ('["north"]', '"north"', "peers.west.neighbors must be a list"),
        ('"west", "east"', '"west"', "east lists north, but north does not list east"),
        ('"west", "east"', '"west", "east", "south"', "north lists an unknown neighbor 'south'"),
        ('"west", "east"', '"west", "east", "north"', "north lists itself"),
        ('"west", "east"', '"west", "east", "east"', "north lists the neighbor east twice"),
        ("192.0.2.1", "WEST.example.org", "north and west have the same address"),
        ("192.0.2.1", "[2001:DB8:0::1]", "east and north have the same address"),
        ("192.0.2.1", "0.0.0.0", "cannot be dialled"),
        ("192.0.2.1:7001", "192.0.2.1:0", "cannot be dialled"),
        ('["north"]', f'["north"]\nfingerprint = "{PIN}"', "east and west have the same finger"),
        ('["north"]', '["north"]\nfingerprint = "sha256:ab"', "64 hexadecimal digits"),
        ("= 1", '= 1\n[peers.up]\naddress = "up:1"', "2 parts: {east, north, west} and {up}"),
        ("west", "East", "East and east have the same name but for case"),
        ("west", "orchestrator", "'orchestrator' is reserved"),
        ("west", "CA", "'CA' is reserved"),
        ("peers.west", 'peers."../west"', "'../west' cannot name a peer"),
        ("peers.west", "peers.east", "not valid TOML"),
        pytest.param("= 1", "= " + "[" * 5000, "not valid TOML", id="nested"),
        pytest.param(TEXT, "version = 1\n[peers]", "has 0 peers", id="empty"),
    ],
)
def test_each_mistake_is_named(load, old, new, words):
    with pytest.raises(InputError, match=r"(?s)cluster\.toml.*" + re.escape(words)):
        load(TEXT.replace(old, new))


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        load_cluster(tmp_path / "none")
    with pytest.raises(InputError, match="cannot read"):
        load_cluster(tmp_path)


def test_addresses():
    assert split_address("North_1.Example.org:7001") == ("north_1.example.org", 7001)
    assert split_address("[0:0::1]:65535") == ("::1", 65535)
    assert split_address("0.0.0.0:0") == ("0.0.0.0", 0)


@pytest.mark.parametrize(
    "text",
    [
        *["north", "north:", ":7001", "north:65536", "north:-1", "north:1\n", "a b:1", "a..b:1"],
        *["::1:7001", "[1.2.3.4]:1", "1.2.3.256:1", "127.1:1", "nörth:1", "a/b:1", "a@b:1"],
        *["unix:/tmp/s", "unix:7001", "UNIX:7001", "dns:///north:1", "ipv4:127.0.0.1:1"],
    ],
)
def test_only_host_and_port_is_an_address(text):
    with pytest.raises(InputError, match=re.escape(repr(text))):
        split_address(text)


def test_a_damaged_file_gives_its_own_graph_or_a_refusal(load):
    accepted = 0
    for seed in range(1000):
        data = mutate(TEXT.encode(), random.Random(seed))
        try:
            cluster = load(data)
        except InputError:
            continue
        accepted += 1
        written = tomllib.loads(data.decode().replace("\r", "\n"))["peers"]
        assert {
            name: [cluster.names[i] for i in neighbors]
            for name, neighbors in zip(cluster.names, cluster.graph, strict=True)
        } == {name: sorted(peer["neighbors"]) for name, peer in written.items()}, seed
    assert 50 < accepted < 950


def test_reading_it_does_not_import_cryptography():
    code = "import sys, rowmesh_peer.trust.cluster; sys.exit('cryptography' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
