"""The systems that are timed, and the check that every answer must pass."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import rowmesh
from rowmesh_peer.arrays import Matrix, Vector

SEED = int(os.environ.get("ROWMESH_BENCH_SEED", "0"))
CORPUS = Path(os.environ["ROWMESH_CORPUS"]) if os.environ.get("ROWMESH_CORPUS") else None


class WrongAnswer(Exception):
    pass


@dataclass(frozen=True)
class Planted:
    a: Matrix
    b: Vector
    x: Vector

    def check(self, who: str, x: Vector) -> None:
        error = np.linalg.norm(x - self.x) / np.linalg.norm(self.x)
        if not error <= 1e-7:
            raise WrongAnswer(f"{who} is {error:.1e} from the planted solution")

    def accept(self, result: rowmesh.Result) -> rowmesh.Result:
        if result.status != "solved":
            raise WrongAnswer(f"rowmesh ended {result.status}: {result.message}")
        self.check("rowmesh", result.x)
        return result


def _plant(a: Matrix, nonzeros: int, random: np.random.Generator) -> Planted:
    x = np.zeros(a.shape[1])
    x[random.choice(x.size, nonzeros, replace=False)] = random.standard_normal(nonzeros)
    return Planted(a, a @ x, x)


def gaussian(rows: int, columns: int, nonzeros: int) -> Planted:
    random = np.random.default_rng(SEED)
    return _plant(random.standard_normal((rows, columns)), nonzeros, random)


def sparse(rows: int, columns: int, per_column: int, nonzeros: int) -> Planted:
    random = np.random.default_rng(SEED)
    where = [random.choice(rows, per_column, replace=False) for _ in range(columns)]
    places = np.concatenate(where), np.repeat(np.arange(columns), per_column)
    values = random.standard_normal(per_column * columns)
    return _plant(scipy.sparse.csr_array((values, places), (rows, columns)), nonzeros, random)


def public(name: str) -> tuple[Matrix, Vector]:
    assert CORPUS is not None
    a, b = (scipy.io.mmread(CORPUS / "problems" / name / f"{part}.mtx") for part in "Ab")
    return a, (b.toarray() if scipy.sparse.issparse(b) else b).ravel()
