"""One system cut into regions, each with only the named columns that it touches."""

import csv
import os

import numpy as np
import pytest
from scipy import sparse

from rowmesh.backends.simulation import Simulation
from rowmesh.job.partition import assign
from rowmesh_peer.files import System, as_system, read_system, write_rows
from rowmesh_peer.files.common.names import places_among, spread
from rowmesh_peer.protocol.model.permissions import Safeguards
from support.solving import make_job
from support.systems import lattice

PEGASE = {"flow_9241_pegase": "l1", "state_9241_pegase": "least-squares"}
_LEAST_FLOW = 15220.2799467  # as the public data's manifest lists it


def name_of(column):
    return f"unknown-{column:06d}"


def regions(a, b, owners=4, how="in-order"):
    """Each owner's (A, b, names), with its columns in a shuffled order."""
    a, random = sparse.csr_array(a), np.random.default_rng(0)
    peers = assign(as_system(a, b), owners, how)
    peers = np.arange(b.size) * owners // b.size if peers is None else peers
    parts = []
    for rows in (np.flatnonzero(peers == owner) for owner in range(owners)):
        columns = random.permutation(np.unique(a[rows].nonzero()[1]))
        parts.append((a[rows][:, columns], b[rows], list(map(name_of, columns))))
    return parts


def public_regions(corpus, name):
    """A large public system, and its four regions."""
    system = read_system(str(corpus / "large" / f"{name}.npz"))
    return system.a, system.b, regions(system.a, system.b, how="graph")


def assert_pooled_answer(a, b, objective, fields, x):
    """A flow has many optima, so its value is compared with the known one. A fit has Aᵀr = 0."""
    assert fields["status"] == "solved", fields["message"]
    if objective == "l1":
        assert np.abs(a @ x - b).max() <= 1e-9 * np.abs(b).max()
        assert np.abs(x).sum() == pytest.approx(_LEAST_FLOW, rel=1e-8)
        assert fields["objective_value"] == pytest.approx(np.abs(x).sum(), rel=1e-12)
    else:
        assert (np.abs(a.T @ (b - a @ x)) <= 1e-12 * (abs(a.T) @ (abs(a) @ np.abs(x)))).all()


def meters(side, seed=0):
    """Noisy meters on the buses and lines of a square grid, less its first bus's angle."""
    incidence, _ = lattice(side)
    random = np.random.default_rng(seed)
    flows = sparse.diags_array(random.uniform(1, 3, incidence.shape[1])) @ incidence.T
    a = sparse.vstack([incidence @ flows, flows], format="csr")[:, 1:]
    a = a[np.argsort(a.indices[a.indptr[:-1]], kind="stable")]  # so that rows in order are regions
    return a, a @ random.standard_normal(a.shape[1]) + random.normal(0, 0.01, a.shape[0])


def save(path, a, b, names):
    """As .npz or as a table with the column `reading`, and whole at once."""
    temporary = path.with_suffix(".new")
    if path.suffix == ".npz":
        with temporary.open("wb") as file:
            write_rows(file, System(sparse.csr_array(a), b, tuple(names)))
    else:
        with temporary.open("w", newline="") as file:
            rows = np.column_stack([a.toarray(), b]).tolist()
            csv.writer(file, lineterminator="\n").writerows([[*names, "reading"], *rows])
    os.replace(temporary, path)
    return path


def in_order(columns, *results):
    """The x that these results make together. An unknown that none of them has is NaN."""
    found = {}
    for fields in (each if isinstance(each, dict) else each.to_dict() for each in results):
        x = np.array(fields["x"]) + (1j * np.array(fields["x_imag"]) if "x_imag" in fields else 0)
        for name, value in zip(fields["names"], x, strict=True):
            assert found.setdefault(name, value) == value
    return np.array([found.get(name_of(j), np.nan) for j in range(columns)])


def shared_names(parts):
    names, counts = np.unique(np.concatenate([part[2] for part in parts]), return_counts=True)
    return tuple(names[counts > 1].tolist())


def keeping_local(parts, seed=0, faults=None, *, kept=None, tap=None, **settings):
    """Simulate owners that all keep their own columns local. Gives the result, and x by name."""
    names, paired = shared_names(parts), any(np.iscomplexobj(part[1]) for part in parts)
    fixed = {"own_rows": True, "keep_local": True, "shared": len(names), "names": names or None}
    job = make_job(len(names) * (1 + paired), len(parts), paired=paired, **fixed | settings)
    blocks = [System(spread(a, *places_among(own, names)), b) for a, b, own in parts]
    guards = [Safeguards(keep_local=True)] * len(parts)
    simulation = Simulation(job, blocks, seed, faults, safeguards=guards, kept=kept, tap=tap)
    result = simulation.run().result
    x = dict(zip(names, result.x, strict=True))
    for peer, (_, _, own) in enumerate(parts):
        station = simulation._stations.get(peer)
        if station and station.outcome and (local := station.outcome.local):
            values = local.x.view(complex) if paired else local.x
            x |= zip([name for name in own if name not in names], values, strict=True)
    return result, x


def as_vector(x, columns):
    return np.array([x.get(name_of(j), np.nan) for j in range(columns)])
