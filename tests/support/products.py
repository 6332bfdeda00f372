"""Ways to bring a system to the first-order finish, and the test that an operator's rows pass."""

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from rowmesh_peer.protocol.root import products
from rowmesh_peer.protocol.root.choice import Choice
from support.exact import exact, length
from support.solving import TOL, solve
from support.wild import EPSILON


def multiply_first(monkeypatch):
    """Send a matrix to the first-order finish, however small it is, and polish nothing."""

    def too_dear(self, work, seed):
        yield from ()

    monkeypatch.setattr(Choice, "_working_set_for", too_dear)


def as_owners(a, b, peers):
    """Consecutive blocks of rows, each as an operator."""
    blocks = np.array_split(np.arange(b.size), peers)
    return [(aslinearoperator(a[rows]), b[rows]) for rows in blocks]


def solve_as_operators(a, b, peers=3, **options):
    return solve(None, None, owners=as_owners(a, b, peers), **options)


def blocks_are_met(a, b, x, r, peers):
    """What `solved` proves of an operator's equations. The vectors may hold only moduli.

    An operator's norm is estimated, so its allowance for rounding may be a few times the true one.
    """
    a, b, x, r = (np.abs(exact(each)) for each in (a, b, x, r))
    return length(r) <= 1.01 * TOL * length(b) and all(
        length(r[rows])
        <= 1.01 * TOL * (length(a[rows] @ x) + length(b[rows]))
        + 8 * EPSILON * length(a[rows].ravel()) * length(x)
        for rows in np.array_split(np.arange(b.size), peers)
    )


def give_up_early(monkeypatch):
    """For sweeps of tiny systems. It changes no proof, only how soon the working set takes over."""
    monkeypatch.setattr(products, "_STRETCH", 60)
    monkeypatch.setattr(products, "_BUDGET", 150)
