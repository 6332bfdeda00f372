"""Crossover: from an interior point of the optimal set of min Σ w_j |x_j| to a vertex of it.

Each peer runs `vertex` on the columns that only it has. The root then runs `push_to_vertex` on all.
"""

from typing import Any

import numpy as np
from scipy import sparse

from rowmesh_peer.arrays import Dense, Sparse, Vector

# An entry that has shrunk to this share of its former size is set to zero.
_VANISHED = 1e-11
# Random vectors projected on a null space have a singular value above this for each dimension that
# they span. Smaller ones are errors of the projection.
_LEAST_SINGULAR_VALUE = 1e-3
# In a direction of unit length, smaller entries and slopes are errors of the projection.
_NOISE = 1e-9
# The tightest that HiGHS accepts, so that A x changes as little as possible.
_FEASIBILITY_TOLERANCE = 1e-10


def vertex(a: Sparse, x: Vector, weights: Vector) -> Vector:
    """Return a vector on independent columns with x's image A x and signs, and no greater norm.

    It is t ∘ x for a basic solution t of this linear program, or x itself if HiGHS fails:

        minimise Σ w_j |x_j| t_j   subject to   A diag(x) t = A x,  t ≥ 0
    """
    from scipy.optimize import linprog

    support = np.flatnonzero(x)
    if not support.size:
        return x
    # HiGHS's tolerances are absolute, so each row is divided by the size of its terms.
    terms: Any = a[:, support] @ sparse.diags_array(x[support])  # linprog's stubs lack sparse A_eq
    row_sizes: Vector = np.asarray(abs(terms).sum(axis=1))
    terms = sparse.diags_array(1 / row_sizes[row_sizes > 0]) @ terms[row_sizes > 0]
    cost = weights[support] * np.abs(x[support])
    found = linprog(
        cost / (cost.mean() or 1.0),
        A_eq=terms,
        b_eq=terms.sum(axis=1),
        method="highs-ds",
        options={"primal_feasibility_tolerance": _FEASIBILITY_TOLERANCE},
    )
    if found.status or found.x is None:
        return x
    moved = np.zeros_like(x)
    moved[support] = np.where(found.x > _VANISHED, found.x, 0.0) * x[support]
    return moved


def push_to_vertex(x: Vector, weights: Vector, null: Dense) -> tuple[Vector, int]:
    """Move x along null vectors of A, the rows of `null`, to zero an entry for each dimension.

    Each move goes in the direction in which Σ w_j |x_j| does not grow, until the first entry
    reaches zero, so no sign changes. Return the new x and the dimension of the rows' span.
    """
    # Work on |x|, with an orthonormal basis of the directions in which it may move.
    signs, sizes = np.sign(x), np.abs(x)
    _, singular_values, basis = np.linalg.svd(null * signs, full_matrices=False)
    basis = basis[singular_values > _LEAST_SINGULAR_VALUE]
    dimensions = len(basis)
    while len(basis):
        d = np.where(np.abs(basis[0]) > _NOISE, basis[0], 0.0)
        slope = weights @ d
        flat = abs(slope) <= _NOISE * (weights @ np.abs(d))
        # The entries that shrink as the norm falls. If it is flat, d and −d both serve, so all do.
        falling = np.flatnonzero(d if flat else d * slope > 0)
        # The ratio test: entry j is the first to reach zero.
        j = falling[np.argmin(sizes[falling] / np.abs(d[falling]))]
        sizes = np.maximum(sizes - sizes[j] / d[j] * d, 0.0)
        # After a Householder reflection only the first direction moves entry j, and it is dropped.
        v = basis[:, j].copy()
        v[0] += np.copysign(np.linalg.norm(v), v[0])
        basis = basis[1:] - np.outer(2 * v[1:] / (v @ v), v @ basis)
        sizes[j] = basis[:, j] = 0.0
    return signs * sizes * (sizes > _VANISHED * np.abs(x)), dimensions
