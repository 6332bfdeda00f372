"""The systems that are timed, and the check that every answer must pass."""

import csv
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from examples.make_grid import make_grid

import rowmesh
from rowmesh_peer.arrays import Matrix, Vector
from rowmesh_peer.files import read_system

SEED = int(os.environ.get("ROWMESH_BENCH_SEED", "0"))
CORPUS = Path(os.environ["ROWMESH_CORPUS"]) if os.environ.get("ROWMESH_CORPUS") else None
# The relative residual and gap that rowmesh proves by default, and that rivals are stopped at.
ACCURACY = 1e-9


class WrongAnswer(Exception):
    pass


def check_value(
    who: str, a: Matrix, b: Vector, x: Vector, objective: str, optimum: float | None
) -> None:
    """x meets the equations, unless it is a fit, and has the optimal value, where that is known."""
    residual = np.linalg.norm(a @ x - b)
    if objective != "least-squares" and not residual <= ACCURACY * np.linalg.norm(b):
        raise WrongAnswer(f"{who} misses the equations by {residual / np.linalg.norm(b):.1e}")
    value = {"l1": np.abs(x).sum(), "least-squares": residual}.get(objective)
    if value is not None and optimum is not None and not np.isclose(value, optimum, 1e-8, 0):
        raise WrongAnswer(f"{who} has the value {value}, not {optimum}")


def dual_bound(a: Matrix, b: Vector, dual: Vector) -> float:
    """A lower bound on every solution's l1 norm. It holds for any vector, whoever found it."""
    return float(b @ dual / max(1.0, np.abs(a.T @ dual).max()))


def check_dual(a: Matrix, b: Vector, result: rowmesh.Result) -> None:
    """The result's dual bounds every solution's l1 norm from below by that of its x."""
    bound = dual_bound(a, b, result.dual)
    if not np.abs(result.x).sum() <= (1 + 2 * ACCURACY) * bound:
        raise WrongAnswer(f"rowmesh's dual proves only {bound}, not {result.objective_value}")


@dataclass(frozen=True)
class Planted:
    a: Matrix
    b: Vector
    x: Vector

    @property
    def norm(self) -> float:
        return float(np.abs(self.x).sum())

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


def large(name: str) -> tuple[Matrix, Vector, str, float]:
    """A large public system, with its objective and its optimal value."""
    assert CORPUS is not None
    with (CORPUS / "large" / "manifest.tsv").open() as file:
        listed = {line["file"]: line for line in csv.DictReader(file, delimiter="\t")}
    system, about = read_system(str(CORPUS / "large" / f"{name}.npz")), listed[f"{name}.npz"]
    return system.a, system.b, about["objective"], float(about["value"])


def grid_flow(buses: int) -> tuple[Matrix, Vector]:
    """The balance at each bus of a generated power grid, whose buses are in no useful order."""
    return make_grid(buses, SEED).flow()


def poisson(side: int) -> tuple[Matrix, Vector]:
    """The five-point Laplacian on a square, with zeros on its boundary, and a random source."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    source = np.random.default_rng(SEED).random(side * side)
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line)), source
