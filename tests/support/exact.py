"""Small problems solved in rational arithmetic, by enumeration. Arrays hold Fractions."""

import itertools
import math
from fractions import Fraction

import numpy as np

exact = np.vectorize(Fraction, otypes=[object])


def length(v):
    return math.sqrt(v @ v)


def basic_solution(a, b):
    """Some x with A x = b, or None; and the columns that Gauss-Jordan elimination pivots on."""
    table, pivots = np.column_stack([a, b]), []
    for column in range(a.shape[1]):
        top = len(pivots)
        if (found := np.flatnonzero(table[top:, column])).size:
            table[[top, top + found[0]]] = table[[top + found[0], top]]
            table[top] /= table[top, column]
            for row in np.flatnonzero(table[:, column]):
                if row != top:
                    table[row] -= table[row, column] * table[top]
            pivots.append(column)
    if table[len(pivots) :, -1].any():
        return None, pivots
    x = exact(np.zeros(a.shape[1]))
    x[pivots] = table[: len(pivots), -1]
    return x, pivots


def least_squares(a, b):
    return basic_solution(a.T @ a, a.T @ b)[0]


def least_l2(a, b):
    y, _ = basic_solution(a @ a.T, b)
    return None if y is None else a.T @ y


def least_l1_norm(a, b, weights, nonnegative):
    """The best over all bases, or None if there is no solution."""
    some, pivots = basic_solution(a, b)
    if some is None or not pivots:
        return None if some is None else 0
    values = []
    for columns in map(list, itertools.combinations(range(a.shape[1]), len(pivots))):
        x, _ = basic_solution(a[:, columns], b)
        if x is not None and not (nonnegative and x.min() < 0):
            values.append(weights[columns] @ np.abs(x))
    return min(values, default=None)


def lasso(a, b, weights, nonnegative, likely):
    """A minimiser of ½‖A x − b‖² + Σ w|x|. Signs are tried in order of distance from `likely`."""
    gram, pull = a.T @ a, a.T @ b
    patterns = itertools.product((0, 1) if nonnegative else (0, 1, -1), repeat=weights.size)
    for signs in sorted(map(np.array, patterns), key=lambda s: np.abs(s - np.sign(likely)).sum()):
        on, x = np.flatnonzero(signs), exact(np.zeros(weights.size))
        if on.size:
            part, _ = basic_solution(gram[np.ix_(on, on)], (pull - signs * weights)[on])
            if part is None:
                continue
            x[on] = part
        g = pull - gram @ x
        if (x * signs >= 0).all() and ((g if nonnegative else np.abs(g)) <= weights).all():
            return x
    raise AssertionError("every lasso has a minimiser")


def _lemke(m, q):
    """A z ≥ 0 with m z + q ≥ 0 and zᵀ(m z + q) = 0, for a monotone m; or None if there is none.

    The tableau is kept in integers by Bareiss's rule, and ties are broken lexicographically.
    """
    size = q.size
    if min(q) >= 0:
        return 0 * q
    rows = np.column_stack([q, -m])
    rows = [row * max(each.denominator for each in row) for row in rows]  # all are powers of two
    rows = np.array([[int(each) for each in row] for row in rows], dtype=object)
    one = np.eye(size, dtype=int).astype(object)
    table = np.column_stack([rows[:, 0], one, rows[:, 1:], -one.sum(axis=1)])
    basis, last, artificial = list(range(size)), 1, 2 * size
    entering, row = artificial, min(range(size), key=lambda i: tuple(table[i, : size + 1]))
    while True:
        pivot, column = table[row].copy(), table[:, 1 + entering].copy()
        table = (table * column[row] - np.outer(column, pivot)) // last
        table[row], last = pivot, column[row]
        leaving, basis[row] = basis[row], entering
        if leaving == artificial:
            values = {
                name: Fraction(value, last) for name, value in zip(basis, table[:, 0], strict=True)
            }
            return np.array([values.get(size + j, Fraction(0)) for j in range(size)], dtype=object)
        entering = (leaving + size) % artificial
        tied = [i for i in range(size) if table[i, 1 + entering] * last > 0]
        if not tied:
            return None
        for place in range(size + 1):
            ratios = {i: Fraction(table[i, place], table[i, 1 + entering]) for i in tied}
            if len(tied := [i for i in tied if ratios[i] == min(ratios.values())]) == 1:
                break
        row = tied[0]


def bounded_optimum(a, b, objective, lower, upper, weights, slopes):
    """The best x within bounds, given as floats, or None if no x is feasible.

    It is a quadratic program in z ≥ 0, with G z ≥ h. z holds the two signs' parts of x, and under a
    loss on single rows the parts of the residual that cost the two `slopes`.
    """
    (count, width), extra = a.shape, a.shape[0] * 2 * bool(slopes)
    pick = exact(np.eye(2 * width + extra))
    x = pick[:width] - pick[width : 2 * width]
    fitted = a @ x + (pick[2 * width :][:count] - pick[2 * width :][count:] if slopes else 0)
    cost = np.concatenate([weights, weights, exact(np.repeat(slopes or (), count))])
    rows, right = (
        [x[np.isfinite(lower)], -x[np.isfinite(upper)]],
        [
            exact(lower[np.isfinite(lower)]),
            -exact(upper[np.isfinite(upper)]),
        ],
    )
    if objective in ("least-squares", "lasso", "huber"):
        square, cost = fitted.T @ fitted, cost - b @ fitted
    else:
        square, rows, right = (
            x.T @ x * (objective == "l2"),
            [*rows, fitted, -fitted],
            [*right, b, -b],
        )
    g, h = np.vstack(rows), np.concatenate(right)
    z = _lemke(np.block([[square, -g.T], [g, exact(np.zeros((h.size,) * 2))]]), np.append(cost, -h))
    return None if z is None else x @ z[: cost.size]
