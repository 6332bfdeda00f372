"""Systems with the structure of real work: stencils, convolutions, chains, graphs, dictionaries.

Random entries hide what these show: an x that fades over hundreds of orders of magnitude, ties
between columns, and rows that depend on each other. Each family takes about n unknowns.
"""

import math

import numpy as np
from scipy import fft, sparse, spatial

GAUSSIAN = np.exp(-(np.arange(-4, 5) ** 2) / 4)


def band(n, taps):
    """The n × n matrix with these taps centred on its diagonal."""
    offsets = np.arange(len(taps)) - len(taps) // 2
    return sparse.diags_array(
        [float(tap) for tap in taps], offsets=offsets.tolist(), shape=(n, n), format="csr"
    )


def _mesh(n, *stencils):
    """The Kronecker sum of a stencil for each dimension."""
    side = round(n ** (1 / len(stencils)))
    a = band(side, stencils[0])
    for taps in stencils[1:]:
        a = sparse.kronsum(a, band(side, taps))
    return a


def _ricker(n):
    """A seismic trace: a wavelet that may start at twice as many times as there are samples."""
    t = np.arange(-8, 9) / 2.5
    return band(n, (1 - t**2) * np.exp(-(t**2) / 2))[::2]


def _photograph(n):
    line = band(math.isqrt(n), (1, 2, 1))[::2]
    return sparse.kron(line, line)


def _echo(n):
    """A full convolution, which has more rows than columns."""
    return band(n + 4, (0.2, -0.5, 1, 0.6, 0.3))[:, 2:-2]


def _control(n, motion, push):
    """The states and the control of each step, with s[t] − motion s[t − 1] − push u[t] = b[t]."""
    size = len(motion)
    steps = n // (size + 1)
    now = np.hstack([np.eye(size), -np.reshape(push, (size, 1))])
    before = np.hstack([-np.array(motion), np.zeros((size, 1))])
    return sparse.kron(sparse.eye_array(steps), now) + sparse.kron(
        sparse.eye_array(steps, k=-1), before
    )


def trend(n):
    """Trend filtering of a random walk, with third differences that cost a thousand times more."""
    third = band(n, (0, 0, 0, -1, 3, -3, 1))[:-3]
    walk = np.cumsum(np.random.default_rng(0).standard_normal(n))
    return sparse.hstack([third, sparse.eye_array(n - 3) / 1000], format="csr"), third @ walk


def _incidence(starts, ends):
    """A row for each node and a column for each edge, so the rows add up to zero."""
    edges = np.arange(len(starts))
    places = np.concatenate([starts, ends]), np.tile(edges, 2)
    return sparse.csr_array((np.repeat([1.0, -1.0], edges.size), places))


def _streets(n):
    nodes = np.arange(math.isqrt(n // 2) ** 2).reshape(math.isqrt(n // 2), -1)
    return _incidence(np.append(nodes[:-1], nodes[:, :-1]), np.append(nodes[1:], nodes[:, 1:]))


def _ring(n):
    """Each node is joined to the next and to the seventh."""
    nodes = np.arange(n // 2)
    return _incidence(np.tile(nodes, 2), np.append(nodes + 1, nodes + 7) % nodes.size)


def _tree(n):
    children = np.arange(1, n + 1)
    return _incidence((children - 1) // 2, children)


def _roads(n):
    """The Delaunay graph of towns that are numbered from west to east."""
    towns = np.random.default_rng(n).random((n // 3, 2))
    corners = spatial.Delaunay(towns[np.argsort(towns[:, 0])]).simplices
    edges = np.sort(np.column_stack([corners.ravel(), np.roll(corners, 1, axis=1).ravel()]))
    return _incidence(*np.unique(edges, axis=0).T)


def _page_rank(n):
    links = abs(_roads(3 * n))
    links = links @ links.T
    return sparse.eye_array(n) - 0.85 * links @ sparse.diags_array(1 / links.sum(axis=0))


def _with_spikes(atoms):
    return sparse.hstack([sparse.eye_array(atoms.shape[0]), atoms])


def _haar(n):
    atoms = np.ones((1, 1))
    for _ in range(5):
        atoms = np.hstack([np.kron(atoms, [[1], [1]]), np.kron(np.eye(len(atoms)), [[1], [-1]])])
        atoms /= math.sqrt(2)
    return _with_spikes(sparse.kron(sparse.eye_array(n // 64), atoms))


def _cosines(n, length):
    atoms = fft.idct(np.eye(length), axis=0, norm="ortho")
    return _with_spikes(sparse.kron(sparse.eye_array(n // (2 * length)), atoms))


def _hats(n):
    """Hat functions of three widths."""
    rows = 4 * n // 7
    hats = [band(rows, np.bartlett(2 * width + 1)[1:-1])[:, ::width] for width in (2, 4)]
    return _with_spikes(sparse.hstack(hats))


FAMILIES = {
    # Stencils
    "rod": lambda n: band(n, (-1, 2.5, -1)),
    "spline": lambda n: band(n, (1, 4, 1)),
    "string": lambda n: band(n, (-1, 2, -1)),
    "upwind": lambda n: band(n, (-2, 3.1, -1)),
    "beam": lambda n: band(n, (1, -4, 6.01, -4, 1)),
    "plate": lambda n: _mesh(n, *[(-1, 2.05, -1)] * 2),
    "layers": lambda n: _mesh(n, (-1, 2, -1), (-0.01, 0.02, -0.01)),
    "waves": lambda n: _mesh(n, *[(-1, 1.87, -1)] * 2),
    "cube": lambda n: _mesh(min(n, 10_000), *[(-1, 2.1, -1)] * 3),
    "curvature": lambda n: band(n, (1, -2, 1))[1:-1],
    # Convolutions
    "blur": lambda n: band(n, GAUSSIAN)[::2],
    "coarse blur": lambda n: band(n, GAUSSIAN)[::3],
    "moving average": lambda n: band(n, [0.2] * 5)[::2],
    "afterglow": lambda n: band(n, np.append(0.6 ** np.arange(10, -1, -1), np.zeros(10)))[::2],
    "seismic": _ricker,
    "photograph": _photograph,
    "echo": _echo,
    # Chains in time
    "autoregression": lambda n: band(n, (-0.9, 1, 0)),
    "storage": lambda n: _control(n, [[0.95]], [1]),
    "cart": lambda n: _control(n, [[1, 0.1], [0, 1]], [0.005, 0.1]),
    "spring": lambda n: _control(n, [[0.98, 0.1], [-0.1, 0.97]], [0, 0.1]),
    # Graphs
    "streets": _streets,
    "ring": _ring,
    "tree": _tree,
    "roads": _roads,
    "resistors": lambda n: (edges := _roads(3 * n)) @ edges.T,
    "page rank": _page_rank,
    # Dictionaries
    "wavelets": _haar,
    "block cosines": lambda n: _cosines(n, 16),
    "cosines": lambda n: _cosines(min(n, 1_000), min(n, 1_000) // 2),
    "hats": _hats,
}


def _spiky(count, random, share):
    values = np.zeros(count)
    places = random.choice(count, max(2, round(share * count)), replace=False)
    values[places] = random.standard_normal(places.size)
    return values


SIGNALS = {
    "smooth": lambda count, random: 1.5 + np.sin(7 * np.arange(count) / count),
    "spiky": lambda count, random: _spiky(count, random, 0.01),
    "fading": lambda count, random: np.exp(-(((np.arange(count) / count - 0.5) / 0.05) ** 2)),
    "impulse": lambda count, random: np.eye(1, count, count // 3)[0],
    "planted": lambda count, random: _spiky(count, random, 0.1),
}


def system(family, n, signal, seed=0, *, nonnegative=False):
    """A and a b that can be met: the signal itself, or else the image of the signal as x."""
    a, random = sparse.csr_array(FAMILIES[family](n)), np.random.default_rng(seed)
    a.eliminate_zeros()
    rows, columns = a.shape
    if signal == "planted" or nonnegative or family == "echo":
        x = SIGNALS[signal](columns, random)
        return a, a @ (np.abs(x) if nonnegative else x)
    b = SIGNALS[signal](rows, random)
    if not a.sum(axis=0).any():  # what flows into a graph must leave it
        b[0] -= math.fsum(b)
    return a, b


def _blurred(n):
    a, random = band(n, GAUSSIAN)[::2], np.random.default_rng(0)
    return a, a @ (random.standard_normal(n) * (random.random(n) < 0.1))


# Six systems from textbooks, which the benchmark times too.
TEXTBOOK = {
    "Sources on a rod": lambda: (band(20_000, (-1, 2.5, -1)), 1.0 * (np.arange(20_000) % 100 == 0)),
    "Heat step": lambda: (band(20_000, (-1, 3, -1)), SIGNALS["fading"](20_000, None)),
    "Spline": lambda: system("spline", 20_000, "spiky"),
    "Plate": lambda: (sparse.csr_array(FAMILIES["plate"](120**2)), np.eye(1, 120**2)[0]),
    "Blur, 3,000": lambda: _blurred(3_000),
    "Blur, 30,000": lambda: _blurred(30_000),
}
