"""Mutated files give the right data or our own error, and nothing else."""

import gzip
import io
import random
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from file_samples import HARWELL_BOEING, OCTAVE, A, mat73

from rowmesh_peer.errors import InputError, InputWarning
from rowmesh_peer.files import ReadOptions, System, write_rows
from rowmesh_peer.files.opening import opened
from rowmesh_peer.files.records.sources import as_table

pytestmark = pytest.mark.filterwarnings("error")

SPARSE = scipy.sparse.csr_array(A)
FRAME = pd.DataFrame(A, columns=list("pqrs"))
NESTED = {"s": {"A": SPARSE, "b": A[:, 0]}, "dense": A}


def written(write, *arguments, **options):
    held = io.BytesIO()
    write(held, *arguments, **options)
    return held.getvalue()


SAMPLES = {
    "csv": FRAME.to_csv().encode(),
    "semicolons": FRAME.to_csv(sep=";", decimal=",", quoting=2).encode("utf-16"),
    "spaces": written(np.savetxt, A, "%g", header="p q r s"),
    "column": b"b\n1,5\n2\n-3,25\n",
    "coordinate": written(scipy.io.mmwrite, SPARSE),
    "array": written(scipy.io.mmwrite, A @ A.T),
    "harwell-boeing": HARWELL_BOEING.encode(),
    "octave": OCTAVE.encode(),
    "npy": written(np.save, A),
    "mat4": written(scipy.io.savemat, {"A": SPARSE, "b": A}, format="4"),
    "mat5": written(scipy.io.savemat, NESTED),
    "mat7": written(scipy.io.savemat, NESTED, do_compression=True),
    "gzip": gzip.compress(FRAME.to_csv().encode(), mtime=0),
    "npz": written(scipy.sparse.save_npz, SPARSE),
    "rows": written(write_rows, System(SPARSE, A[:, 0], tuple("pqrs"))),
    "xlsx": written(FRAME.to_excel),
    "mat73": mat73(),
    "parquet": written(FRAME.to_parquet),
    "complex csv": (FRAME * (1 + 2j)).set_axis(["% a", "b", "c"]).to_csv().encode(),
    "complex mtx": written(scipy.io.mmwrite, SPARSE * 1j),
    "complex mat4": written(scipy.io.savemat, {"A": SPARSE * 1j, "b": A * 1j}, format="4"),
    "complex mat5": written(scipy.io.savemat, {"A": SPARSE * 1j, "b": A * 1j}),
}
CHECKSUMMED = {"mat7", "gzip", "npz", "rows", "xlsx"}
TRIALS = {"xlsx": 100, "parquet": 100, "mat73": 4}
PIECES = [*(bytes([c]) for c in b'\n\r\t ,;"#%-.e09()\0\xff'), b"nan", b"9" * 30, b"\xff" * 4]


def mutate(data, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(data) + 1)
        piece = rng.choice([*PIECES, rng.randbytes(1), rng.randbytes(1)])
        data = rng.choice(
            [
                data[:at] + piece + data[at + len(piece) :],
                data[:at] + piece + data[at + len(piece) :],
                data[:at] + piece + data[at:],
                data[:at] + data[at + rng.randint(1, 9) :],
                data[:at],
            ]
        )
    return data


def arrays(path):
    """Every array that can be read from the file, as its shape and its nonzero entries."""
    found = {}
    try:
        with opened(path, ReadOptions()) as file:
            for name, read in file.contents.variables.items():
                try:
                    matrix = scipy.sparse.coo_array(read().values)
                except InputError:
                    continue
                assert (
                    matrix.dtype in (np.float64, np.complex128) and np.isfinite(matrix.data).all()
                )
                found[name] = matrix.shape, list(zip(*matrix.coords, matrix.data, strict=True))
    except InputError as error:
        assert path in str(error) and str(error).isprintable()
    return found


@pytest.mark.parametrize("kind", SAMPLES)
def test_mutations_raise_only_our_error(save, kind):
    original = arrays(save(SAMPLES[kind]))
    assert original
    for seed in range(TRIALS.get(kind, 300)):
        found = arrays(save(mutate(SAMPLES[kind], random.Random(seed))))
        if kind in CHECKSUMMED:
            assert all(found[name] == original[name] for name in found.keys() & original), seed


RECORDS = (
    b'Title\nid,ward,x,seen\n,,(mm),\np1,"a,b",1.5,2024-01-01\np2,042,NA,\nSum,,1.5,\n* a b c\n'
)


@pytest.mark.parametrize("kind", ["records", "csv", "semicolons", "spaces", "xlsx", "parquet"])
def test_mutated_records_raise_only_our_error(save, kind):
    read = 0
    for seed in range(TRIALS.get(kind, 300)):
        path = save(mutate(SAMPLES.get(kind, RECORDS), random.Random(seed)))
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                table = as_table(path, ReadOptions())
            assert all(table.column(name).values.size == table.rows for name in table.names)
            read += 1
        except InputError as error:
            assert str(error).isprintable()
    assert read


@pytest.mark.parametrize("kind", ["harwell-boeing", "octave", "npy", "mat4", "mat5", "gzip"])
def test_a_file_cut_anywhere_never_gives_other_values(save, kind):
    original = arrays(save(SAMPLES[kind]))
    # Before the end of its signature, a file is just a short text.
    for end in range({"harwell-boeing": 154, "mat5": 19}.get(kind, 0), len(SAMPLES[kind])):
        found = arrays(save(SAMPLES[kind][:end]))
        assert all(found[name] == original.get(name) for name in found), end
