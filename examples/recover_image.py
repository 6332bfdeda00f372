"""Recover a picture of 1,024 pixels from 480 measurements that are spread over eight peers.

    python examples/recover_image.py [recovery.png]

Most of the picture is black, so it is the solution of Ax = b with the least l1 norm.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import rowmesh

SIDE, PEERS, ROWS_EACH = 32, 8, 60


def ringed_planet() -> NDArray[np.float64]:
    down, across = np.indices((SIDE, SIDE)) - (SIDE - 1) / 2
    radius = np.hypot(across, down)
    along, above = 0.94 * across - 0.34 * down, -0.34 * across - 0.94 * down
    ring = np.abs(np.hypot(along / 14.5, above / 4) - 1) < 0.11
    image = np.where(np.abs(radius - 8) < 0.5, 0.65, 0.0)
    image[ring & ((above < 0) | (radius > 8.5))] = 1.0
    image[[3, 6, 2, 27, 29, 24], [4, 9, 25, 5, 20, 28]] = 0.85  # stars
    return image


def main(path: str) -> None:
    image = ringed_planet()
    A = np.random.default_rng(0).normal(size=(PEERS * ROWS_EACH, image.size))
    b = A @ image.ravel()

    # Without transport="memory", each peer is a process of its own.
    alone = rowmesh.solve(A[:ROWS_EACH], b[:ROWS_EACH], peers=1, transport="memory")
    together = rowmesh.solve(A, b, peers=PEERS, transport="memory")
    print(f"{together.status}, with pixels off by at most", abs(together.x - image.ravel()).max())

    panels = {
        f"The picture\n{image.size:,} pixels": image,
        f"One peer alone, least l1 norm\n{ROWS_EACH} measurements": alone.x,
        f"Pooled, least l2 norm\n{len(b)} measurements": np.linalg.lstsq(A, b)[0],
        f"{PEERS} peers together, least l1 norm\n{ROWS_EACH} measurements each": together.x,
    }
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(pixels.reshape(image.shape), cmap="magma", vmin=0, vmax=1)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "recovery.png")
