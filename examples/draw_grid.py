"""Draw the regions of make_grid.py, and a flow within its limits: `python draw_grid.py X PICTURE`.

X is the flow, as a .npy file.
"""

import sys

import numpy as np
from make_grid import OPERATORS, make_grid
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

COLOURS = np.array(["#0072b2", "#009e73", "#e69f00", "#cc79a7"])
RED = "#c00000"

flow, picture = np.abs(np.load(sys.argv[1])), sys.argv[2]
grid = make_grid(round(flow.size / 1.4))
operator, lines = grid.operators() - 1, grid.places[grid.ends]
first, second = operator[grid.ends].T
shared = first != second
colours = COLOURS[first]

figure = Figure(figsize=(11, 6), layout="constrained")
regions, flows = figure.subplots(1, 2, sharex=True, sharey=True)
for number, name in enumerate(OPERATORS):
    own = operator == number
    label = f"{name.title()}, {own.sum():,} buses"
    regions.scatter(*grid.places[own].T, s=3, color=COLOURS[number], label=label)
regions.add_collection(LineCollection(lines[~shared], colors=colours[~shared], linewidths=0.6))
regions.add_collection(LineCollection(lines[shared], colors="k", lw=2.2, label="Shared lines"))
regions.set_title(f"The operators share {shared.sum():,} of {shared.size:,} lines")
widths, full = 4 * np.sqrt(flow / flow.max()), flow == grid.limits()
flows.add_collection(LineCollection(lines[~full], colors="0.65", lw=widths[~full]))
flows.add_collection(LineCollection(lines[full], colors=RED, lw=widths[full], label="At its limit"))
flows.set_title(f"The least total flow has {full.sum():,} lines at their limit; wider is more")
for axes in (regions, flows):
    axes.set_aspect("equal")
    axes.set_axis_off()
figure.legend(loc="outside lower center", ncols=6, frameon=False, markerscale=4)
figure.savefig(picture, dpi=110)
