"""Make up a power grid, and write its equations: `python make_grid.py [BUSES]`.

Buses cluster in towns. Lines join neighbouring buses, about 1.4 for each bus, as in real grids.
Each of the three files holds an A and a b:

    flow.mat     A row for each bus and a column for each line: what leaves a bus is its injection.
    angles.mat   The DC power flow, whose unknowns are voltage angles. The first bus's is 0.
    state.mat    Noisy meters on every bus and line, from which to estimate those angles.

operators.csv gives the number of each bus's operator, and so of each row of flow.mat. lower.csv and
upper.csv limit the flow on each line. meters.csv has other readings for the rows of state.mat, from
named meters of three accuracies. A few on lines are grossly wrong, and their names are printed.
"""

import sys
from dataclasses import dataclass

import numpy as np
from scipy import io, sparse, spatial
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spsolve

# Each operator runs the buses that are nearest to its control room, placed here on a unit square.
OPERATORS = {"east": (0.85, 0.45), "north": (0.55, 0.8), "south": (0.4, 0.2), "west": (0.15, 0.6)}


@dataclass(frozen=True)
class Grid:
    places: np.ndarray  # each bus's east and north
    ends: np.ndarray  # each line's two buses
    susceptance: np.ndarray  # of each line
    injection: np.ndarray  # each bus's generation, less its load

    def operators(self):
        """The number of each bus's operator, from 1."""
        rooms = np.sqrt(len(self.places)) * np.array(list(OPERATORS.values()))
        return 1 + spatial.distance.cdist(self.places, rooms).argmin(axis=1)

    def flow(self):
        lines = len(self.ends)
        entries = np.tile([1.0, -1.0], lines), (self.ends.ravel(), np.repeat(np.arange(lines), 2))
        return sparse.csr_array(entries, (len(self.places), lines)), self.injection

    def angles(self):
        return self._meters()[1 : len(self.places)], self.injection[1:]

    def state(self, noise=0.01):
        meters = self._meters()
        readings = meters @ spsolve(*self.angles())
        return meters, readings + np.random.default_rng(0).normal(0, noise, readings.size)

    def limits(self):
        """Each line's rating: the next whole number above 1.2 times its DC power flow."""
        flows = self._meters()[len(self.places) :] @ spsolve(*self.angles())
        return 1 + np.floor(1.2 * np.abs(flows))

    def faulty_meters(self, faults=4):
        """The meters' names, readings and weights, and the places of those that read 1 too much."""
        random, meters = np.random.default_rng(0), self._meters()
        names = [f"injection{bus + 1}" for bus in range(len(self.places))]
        names += [f"flow{line + 1}" for line in range(len(self.ends))]
        deviations = random.choice([0.005, 0.01, 0.02], len(names))
        readings = random.normal(meters @ spsolve(*self.angles()), deviations)
        wrong = len(self.places) + np.sort(random.choice(len(self.ends), faults, replace=False))
        readings[wrong] += 1
        return np.array(names), readings, 1 / deviations, wrong

    def _meters(self):
        """From the angles to the buses' injections, and then to the lines' flows."""
        incidence, _ = self.flow()
        flows = sparse.diags_array(self.susceptance) @ incidence.T
        return sparse.vstack([incidence @ flows, flows], format="csr")[:, 1:]


def make_grid(buses=3000, seed=0):
    random = np.random.default_rng(seed)
    side = np.sqrt(buses)
    towns = side * random.random((buses // 50 + 1, 2))
    places = random.choice(towns, buses) + random.normal(0, 2.5, (buses, 2))

    # Of the pairs of neighbours, take a shortest spanning tree, and then mostly short ones.
    triangles = spatial.Delaunay(places).simplices
    sides = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    near = sparse.coo_array((np.ones(triangles.size), sides), (buses, buses))
    near = sparse.triu(near + near.T, format="coo")
    near.data = np.linalg.norm(places[near.row] - places[near.col], axis=1)
    tree = minimum_spanning_tree(near)
    cost = near.data**0.5 * random.exponential(size=near.nnz) + near.data // 5
    cost[(tree + tree.T)[near.coords] > 0] = 0
    built = np.sort(np.argsort(cost)[: int(1.4 * buses)])

    load = random.lognormal(-2, 1, buses) * (random.random(buses) < 0.6)
    plants = random.choice(buses, buses // 10 + 1, replace=False)
    share = random.lognormal(0, 1, plants.size)
    injection = -load
    injection[plants] += load.sum() * share / share.sum()
    susceptance = 50 * random.lognormal(0, 0.5, built.size) / near.data[built]
    return Grid(places, np.column_stack(near.coords)[built], susceptance, injection)


if __name__ == "__main__":
    grid = make_grid(*map(int, sys.argv[1:2]))
    np.savetxt("operators.csv", grid.operators(), "%d")
    for equations in (grid.flow, grid.angles, grid.state):
        a, b = equations()
        io.savemat(f"{equations.__name__}.mat", {"A": a, "b": b})
    np.savetxt("lower.csv", -grid.limits(), "%g")
    np.savetxt("upper.csv", grid.limits(), "%g")
    names, readings, weights, wrong = grid.faulty_meters()
    table = np.column_stack([names, readings, weights])
    np.savetxt("meters.csv", table, "%s", ",", header="meter,reading,weight", comments="")
    print("The bad meters are", *names[wrong])
