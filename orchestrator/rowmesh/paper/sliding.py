"""The velocity of  ẏ ∈ M F[sgn](Dy)  where entries of Dy are zero, for any M and D.

A sign φ_k whose entry is zero must agree with what that entry does next: it is +1 if the entry
rises, −1 if it falls, and anywhere between if the path slides along the zero. Since the rates
D M φ depend on φ in turn, this is a linear complementarity problem, solved by Lemke's method.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from rowmesh.paper.shortest import PASSES_PER_ENTRY, ROUNDING, shortest
from rowmesh_peer.arrays import Dense, Indices, Vector

# Below this share of its column, an entry of Lemke's tableau is rounding and no pivot.
SMALLEST_PIVOT = 1e-11
# Pivoting may leave an error of this share of the largest term, in a rate or in a velocity.
ACCURACY = 1e-9
# How many directions from a point are tried, to find the velocities of the regions that meet there.
DIRECTIONS = 500


def sliding_velocity(M: Dense, D: Dense, phi: Vector, *, open_: NDArray[np.bool_]) -> Vector | None:
    """Mφ, with the open signs chosen to agree with it.

    If there are several, this is the shortest of all Mφ if that is a solution, and otherwise None.
    The signs that are not open keep the values that they have in phi. The largest entry in each
    row of D must be ±1, unless the row is zero.
    """
    if (velocity := _only_velocity(M, D, phi, open_)) is not None:
        return velocity
    _, velocity = shortest(M, phi, open_=open_)
    return velocity if _is_filippov(velocity, M, D, phi, open_) else None


def _is_filippov(
    velocity: Vector, M: Dense, D: Dense, phi: Vector, open_: NDArray[np.bool_]
) -> bool:
    """Whether a velocity is shown to be a mean of those in the regions beside the way it leads.

    Signs that agree with it are not enough. Round a cycle of agents, for one, no region has them
    all positive.
    """
    rates, size = D @ velocity, np.abs(M).max()
    leaving = open_ & (np.abs(rates) > ACCURACY * size)
    beside = np.sign(np.random.default_rng(0).normal(size=(DIRECTIONS, len(M))) @ D.T)
    fixed = np.where(leaving, np.sign(rates), phi)
    signs = np.where(open_ & ~leaving, np.vstack([beside, -beside]), fixed)
    corners = np.vstack([M @ signs.T / size, np.ones(len(signs))])
    return bool(nnls(corners, np.append(velocity / size, 1.0))[1] <= ACCURACY)


def _only_velocity(M: Dense, D: Dense, phi: Vector, open_: NDArray[np.bool_]) -> Vector | None:
    """A velocity that agrees with its signs, or None if two are found."""
    velocity: Vector = M[:, ~open_] @ phi[~open_]
    if not open_.any():
        return velocity
    noise = ROUNDING * np.abs(M).max()

    def denoised(values: Dense) -> Dense:
        return np.where(np.abs(values) > noise, values, 0.0)

    M, D = _share_signs(M[:, open_], D[open_])
    coupling = denoised(D @ M)
    for group in _groups(coupling):
        rates = denoised(D[group] @ velocity)
        if not rates.any():
            continue  # Nothing moves these entries, so sgn(0) = 0 holds as the equation is written.
        # Opposite starts lead to opposite ends of a range of solutions.
        one, other = (
            M[:, group] @ _lemke(coupling[np.ix_(group, group)], rates, start) for start in (1, -1)
        )
        if np.abs(one - other).max() > max(noise, ACCURACY * np.abs(M[:, group]).max()):
            return None
        velocity = velocity + one
    return denoised(velocity)


def _share_signs(M: Dense, D: Dense) -> tuple[Dense, Dense]:
    """Merge the rows of D that are equal or opposite, since they have one sign between them.

    For two agents that follow each other, this is the paper's Assumption 1: φ_ij = −φ_ji.
    """
    equal, opposite = (cdist(D, sign * D, "chebyshev") <= ROUNDING for sign in (1, -1))
    kept = np.unique((equal | opposite).argmax(axis=1))
    return M @ (equal[:, kept].astype(float) - opposite[:, kept]), D[kept]


def _groups(coupling: Dense) -> list[Indices]:
    """The sets of signs that act on each other's rates, each after all those that act on it."""
    depends = np.isfinite(shortest_path(coupling != 0, unweighted=True))
    firsts = np.unique((depends & depends.T).argmax(axis=1))
    order = firsts[np.argsort(depends[firsts].sum(axis=1))]
    return [np.flatnonzero(depends[first] & depends[:, first]) for first in order]


def _lemke(coupling: Dense, rates: Vector, start: int) -> Vector:
    """A φ in F[sgn](rates + coupling φ), by Lemke's method from φ = start, which is 1 or −1.

    With φ = start (1 − x), the standard form asks for x ≥ 0 and μ ≥ 0 such that

        start (rates + coupling φ) + μ + t d ≥ 0,  with equality where x > 0,
        2 − x ≥ 0,                                 with equality where μ > 0.

    A large t makes x = 0 a solution, and pivots bring t down to 0. The covering vector d is
    irregular, so that symmetries of the graph cause no ties on the way.
    """
    n = len(rates)
    sizes = np.maximum(np.abs(coupling).max(axis=1), np.abs(rates))
    sizes[sizes == 0] = 1.0
    coupling, rates = coupling / sizes[:, None], rates / sizes
    d = np.random.default_rng(0).uniform(1, 2, n)
    at_start = start * rates + coupling.sum(axis=1)
    if at_start.min() >= 0:
        return np.full(n, float(start))

    # The columns are the 2n slacks, their complements x and μ, then t, then the right-hand side.
    identity, t = np.eye(n), 4 * n
    tableau = np.column_stack(
        [
            np.eye(2 * n),
            np.block([[coupling, -identity], [identity, np.zeros((n, n))]]),
            np.append(-d, np.zeros(n)),
            np.append(at_start, np.full(n, 2.0)),
        ]
    )
    basis = np.arange(2 * n)
    row = row_of_t = int((at_start / d).argmin())
    entering = t
    for _ in range(PASSES_PER_ENTRY * (n + 1)):
        pivot_row = tableau[row] / tableau[row, entering]
        tableau -= np.outer(tableau[:, entering], pivot_row)
        tableau[row] = pivot_row
        leaving, basis[row] = basis[row], entering
        if leaving == t or tableau[row_of_t, -1] <= ROUNDING:
            break
        entering = (leaving + 2 * n) % (4 * n)
        column = tableau[:, entering]
        falling = np.flatnonzero(column > SMALLEST_PIVOT * np.abs(column).max())
        if not falling.size:
            break
        row = int(falling[(tableau[falling, -1] / column[falling]).argmin()])

    values = np.zeros(4 * n + 1)
    values[basis] = tableau[:, -1]
    phi = start * (1 - values[2 * n : 3 * n])
    if not np.abs(np.clip(phi + rates + coupling @ phi, -1, 1) - phi).max() <= ACCURACY:
        raise ArithmeticError("rounding hides the flow's direction")
    return phi
