"""rowmesh inspect and rowmesh split."""

import json
import lzma
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from file_samples import A
from numpy.testing import assert_array_equal

from rowmesh.cli import main
from rowmesh.job.partition import partition
from rowmesh_peer.errors import InputError
from rowmesh_peer.files import System, read_system

TABLE = "p,q,y\n1.5,0,7\n2,3,8\n0,4,9\n"


def test_inspect_json(save, capsys):
    assert main(["inspect", save(TABLE), "--json", "--rhs", "y", "--delimiter", ","]) == 0
    expected = {"rows": 3, "columns": 2, "nonzeros": 4, "sum": 10.5, "names": ["p", "q"]}
    assert expected.items() <= json.loads(capsys.readouterr().out).items()


def test_inspect_keeps_names_from_the_terminal(save, capsys):
    assert main(["inspect", save("p\x1b[2J,q\n1,5\n")]) == 0
    assert "'p\\x1b[2J'" in capsys.readouterr().out


def test_a_missing_file_is_a_refusal(tmp_path, capsys):
    assert main(["inspect", str(tmp_path / "absent.csv")]) == 2
    assert "absent.csv: No such file" in capsys.readouterr().err


def test_a_piped_table_needs_only_numpy():
    script = (
        "import sys; from rowmesh_peer.files import describe; print(describe('/dev/stdin').sum, "
        "*{'scipy', 'h5py', 'openpyxl', 'pandas', 'pydantic'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], input=TABLE, text=True)
    assert output == "34.5\n"


def test_inspect_shows_a_piped_table_with_text():
    command = [sys.executable, "-m", "rowmesh", "inspect", "/dev/stdin", "--json"]
    output = subprocess.check_output(command, input="x,ward\n1,A\n5,B\n2,A\n", text=True)
    assert [column["levels"] for column in json.loads(output)["table"]] == [None, {"A": 2, "B": 1}]


def test_an_array_is_read_without_the_detector_of_layouts(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((2, 3)))
    script = (
        "import sys; from rowmesh_peer.files import describe; "
        "print(describe(sys.argv[1]).sum, 'rowmesh_peer.files.tables.layout' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.npy"], text=True)
    assert output == "6.0 False\n"


@pytest.mark.parametrize("peers", range(1, 8))
def test_partition_follows_array_split(peers):
    a = np.arange(14.0).reshape(7, 2)
    parts = partition(System(a, a[:, 0], None), peers)
    assert [part.a.tolist() for part in parts] == [p.tolist() for p in np.array_split(a, peers)]
    assert all(np.shares_memory(p.a, a) and np.array_equal(p.b, p.a[:, 0]) for p in parts)


@pytest.mark.parametrize("peers", [0, 4])
def test_every_peer_needs_a_row(peers):
    with pytest.raises(InputError, match="peers"):
        partition(System(A, A[:, 0], None), peers)


def test_split_keeps_rows_and_names_and_never_overwrites(tmp_path, save, capsys):
    command = ["split", save(TABLE), "--rhs", "y", "--peers", "2", "--out", str(tmp_path / "out")]
    assert main(command) == 0
    second = read_system(str(tmp_path / "out" / "peer2.npz"))
    assert (second.a.tolist(), second.b.tolist(), second.names) == ([[0, 4]], [9], ("p", "q"))
    assert main(command) == 2
    assert "--force" in capsys.readouterr().err
    assert main([*command, "--force"]) == 0


def test_split_names_sparse_files_after_a_clusters_peers(tmp_path, save):
    cluster = save(
        'version = 1\n[peers.north]\naddress = "localhost:7001"\nneighbors = ["south"]\n'
        '[peers.south]\naddress = "localhost:7002"\nneighbors = ["north"]\n',
        "cluster.toml",
    )
    scipy.sparse.save_npz(a := str(tmp_path / "a.npz"), scipy.sparse.csr_array(A))
    assert main(["split", a, save("4\n5\n6\n"), "--cluster", cluster, "--out", str(tmp_path)]) == 0
    parts = [read_system(str(tmp_path / f"{name}.npz")).a for name in ("north", "south")]
    assert_array_equal(scipy.sparse.vstack(parts).toarray(), A)


def test_the_documented_version_1_layout_opens(tmp_path):
    path = str(tmp_path / "rows.npz")
    arrays = {"A_data": [2.5], "A_indices": [1], "A_indptr": [0, 1], "A_shape": [1, 2], "b": [3.0]}
    np.savez(path, rowmesh_version=1, names=["p", "q"], **arrays)
    system = read_system(path)
    assert (system.a.toarray().tolist(), system.names) == ([[0, 2.5]], ("p", "q"))
    np.savez(path, rowmesh_version=3, **arrays)
    with pytest.raises(InputError, match="upgrade"):
        read_system(path)


def test_a_notice_reaches_the_terminal_once(save, capsys):
    table, weights = save("gene,p,q,y\na,1,1,2\n"), save("q,1\np,5\n", "w.csv")
    command = ["solve", table, f"{table}:y", "--weights", weights, "--transport", "memory"]
    assert main([*command, "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["x"] == pytest.approx([0, 2])
    assert err.startswith("rowmesh: note: ") and err.count("'gene', labels the rows") == 1


def test_a_python_without_lzma_gives_no_traceback(save, monkeypatch, capsys):
    path = save(lzma.compress(b"1,2\n3,4\n"))
    monkeypatch.setitem(sys.modules, "lzma", None)
    assert main(["inspect", path]) == 2
    assert "lzma" in capsys.readouterr().err


def test_a_doubtful_number_is_not_blamed_on_a_label_that_is_spelled_alike(save, capsys):
    assert main(["inspect", save("id;p;y\n1,234;5;6\n2;7;1,234\n"), "--index", "id", "--rhs", "y"])
    assert "line 3, column 3: '1,234' could have a decimal mark" in capsys.readouterr().err
