"""Write each operator's own file for the made-up grid: `python read_meters.py [HOUR]`.

A file such as east.csv has a row for each of the operator's meters, which are on its buses and on
the lines that start from them. Its columns are the angles that those meters depend on, and then the
`reading`. Bus 1 is the reference, so its angle is 0 and has no column. Loads change with the hour.
"""

import os
import sys

import numpy as np
from make_grid import OPERATORS, make_grid
from scipy.sparse.linalg import spsolve

hour, grid = int(sys.argv[1]) if sys.argv[1:] else 0, make_grid()
meters, _ = grid.state()
angles = spsolve(*grid.angles()) * (1 + 0.3 * np.sin(np.pi * hour / 12))
readings = meters @ angles + np.random.default_rng(hour).normal(0, 0.01, meters.shape[0])
owners = grid.operators()[np.append(np.arange(len(grid.places)), grid.ends[:, 0])]

for number, operator in enumerate(OPERATORS, 1):
    rows = meters[owners == number]
    columns = np.unique(rows.indices)
    table = np.column_stack([rows[:, columns].toarray(), readings[owners == number]])
    header = ",".join([*(f"bus{column + 2}" for column in columns), "reading"])
    # The file takes its name only when it is whole, since a peer may read it at any time.
    np.savetxt(f"{operator}.new", table, "%.17g", ",", header=header, comments="")
    os.replace(f"{operator}.new", f"{operator}.csv")
