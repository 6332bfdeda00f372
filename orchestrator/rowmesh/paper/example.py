"""The system of the paper's simulations: four agents, each with two of eight equations."""

import numpy as np

from rowmesh.paper.network import Network

A = np.array(
    [
        [0.63, 0.58, 0.65, 0.33, 0.68, 0.22, 0.49, 0.21, 0.62, 0.57, 0.71, 0.28],
        [0.04, 0.60, 0.50, 0.81, 0.01, 0.51, 0.23, 0.29, 0.25, 0.21, 0.66, 0.90],
        [0.80, 0.25, 0.53, 0.79, 0.13, 0.79, 0.34, 0.45, 0.10, 0.94, 0.78, 0.70],
        [0.99, 0.65, 0.38, 0.12, 0.76, 0.52, 0.55, 0.24, 0.55, 0.51, 0.58, 0.85],
        [0.44, 0.06, 0.77, 0.16, 0.84, 0.62, 0.74, 0.26, 0.44, 0.28, 0.50, 0.38],
        [0.34, 0.94, 0.28, 0.41, 0.75, 0.56, 0.41, 0.89, 0.69, 0.23, 0.88, 0.63],
        [0.05, 0.09, 0.65, 0.69, 0.94, 0.73, 0.51, 0.59, 0.76, 0.95, 0.39, 0.03],
        [0.23, 0.33, 0.92, 0.66, 0.92, 0.06, 0.13, 0.94, 0.40, 0.69, 0.24, 0.92],
    ]
)
b = np.array([0.47, 0.52, 0.77, 0.34, 0.63, 0.33, 0.31, 0.65])
ROWS = (2, 2, 2, 2)
# An assumption: the paper gives its graph only as a picture, which its source does not include.
RING = ((1, 3), (0, 2), (1, 3), (0, 2))


def ring() -> Network:
    return Network.split(A, b, rows=ROWS, graph=RING)


def alone() -> Network:
    return Network.alone(A, b)
