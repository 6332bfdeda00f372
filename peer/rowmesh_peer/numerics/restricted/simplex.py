"""The simplex method for the least l1 norm, for costs too far apart for an interior-point method.

Its tableau holds unit columns and no costs, so it is as accurate whatever they are. Without it,
four in ten problems whose costs span twenty orders of magnitude stay unproved. HiGHS proves those
too, but its tolerances are absolute, so it loses some problems in wilder units that this proves.
Nor can it be stopped when a job is cancelled.
"""

from collections.abc import Callable

import numpy as np

from rowmesh_peer.arrays import Vector
from rowmesh_peer.numerics.gram import Gram
from rowmesh_peer.numerics.problem.regulariser import Regulariser
from rowmesh_peer.numerics.row_space import Basis

# The rounding in a reduced cost, as a fraction of its terms.
_ROUNDING = 1e-12
# Zeros in the basis are perturbed by this fraction of x, so that the method cannot cycle.
_PERTURBATION = 1e-40
# The limit on pivots, in case rounding makes the method cycle all the same.
_PIVOTS_PER_COLUMN = 20


def optimal_vertex(
    gram: Gram, x: Vector, regulariser: Regulariser, poll: Callable[[], None]
) -> tuple[Vector, Vector]:
    """Minimise Σ w_j |z_j| subject to A z = A x and the bounds, by pivoting from the vertex x.

    Gives the optimal z, and the signs of Aᵀν on its basis for the optimal multipliers ν, with 0
    elsewhere. `gram` is AᵀA. After too many pivots, the vertex that has been reached is returned.

    The column of the steepest edge enters. The ratio test is Barrodale and Roberts's: it goes on
    through entries that change sign, for as long as the norm still falls. With x ≥ 0, when the
    bounds are not `free`, it stops at the first entry that reaches zero.

    The work is done on columns of unit length, for which A[:, nonbasic] = A[:, basic] · table.
    `basis.pivot` updates that table in place. `values` are the entries of z on the basis.
    """
    norms, basis, bounds = gram.norms, Basis(gram, np.arange(x.size)), regulariser.bounds
    costs, x, table = regulariser.weights / norms, x * norms, basis.tableau
    for place in map(int, np.flatnonzero(x[basis.nonbasic])):  # bring all of x into the basis
        pivots = np.abs(table[:, place]) * (x[basis.basic] == 0)  # only a zero entry may leave
        if pivots.any():
            basis.pivot(int(pivots.argmax()), place)
    values = bounds.project(x[basis.basic] + table @ x[basis.nonbasic])
    # A different tiny value for each row of the basis, to stand in for a zero there.
    tiny = _PERTURBATION * np.abs(x).max()
    stand_ins = tiny * (1 + np.cos(np.arange(values.size)) / 2)
    values = np.where(values == 0, stand_ins, values)
    for _ in range(_PIVOTS_PER_COLUMN * x.size):
        poll()
        # g is Aᵀν on the nonbasic columns. `gains` are their reduced costs negated, less rounding:
        # the rate at which the norm falls as each enters. `pull` is |g|, or g itself if x ≥ 0.
        prices = costs[basis.basic]
        g = (np.sign(values) * prices) @ table
        gains = bounds.pull(g) - costs[basis.nonbasic]
        gains -= _ROUNDING * prices @ np.abs(table)
        if not gains.max(initial=0.0) > 0:
            break
        place = int(np.argmax(gains / np.sqrt(1 + np.einsum("ij,ij->j", table, table))))
        # As the entering entry grows by 1 with the sign of its g, the basic ones fall by `rates`.
        rates = np.sign(g[place]) * table[:, place]
        shrinking = np.flatnonzero(rates * np.sign(values) > 0)
        if not shrinking.size:  # a norm cannot fall without end, so a cost has underflowed
            raise FloatingPointError("the weights are too far apart")
        shrinking = shrinking[np.argsort(values[shrinking] / rates[shrinking])]
        # Each basic entry that passes through zero takes twice its cost's rate from that gain.
        lost_gain = np.cumsum(2 * prices[shrinking] * np.abs(rates[shrinking]))
        row = shrinking[np.argmax(lost_gain >= gains[place]) if bounds.free else 0]
        length, before = values[row] / rates[row], values
        values = values - length * rates
        # Entries that reach zero together with the leaving one are perturbed, and keep their sign.
        tied = np.abs(values) <= _ROUNDING * np.abs(before)
        values[tied] = (np.sign(before) * stand_ins)[tied]
        values[row] = np.sign(g[place]) * length
        basis.pivot(int(row), place)
    x, signs = np.zeros(x.size), np.zeros(x.size)
    # What is left of the perturbation goes back to zero. Pivots may have magnified it, so the cut
    # is far above `tiny`, though still far below the rounding of the largest entry.
    x[basis.basic] = np.where(np.abs(values) > 1e15 * tiny, values, 0.0)
    signs[basis.basic] = np.sign(values)
    return x / norms, signs
