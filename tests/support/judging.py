"""Whether a result on a large sparse system is true, by HiGHS, SuperLU and weak duality."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import norm as sparse_norm
from scipy.sparse.linalg import splu

from support.solving import TOL

EPSILON = np.finfo(float).eps
# HiGHS meets the equations only to its own tolerance, and its norm is off by as much.
HIGHS_ERROR = 1e-6


def reference(a, b, nonnegative=False, seconds=60):
    """The least l1 norm and its relative error, or None if neither solver finds it."""
    if a.shape[0] == a.shape[1] and a.sum(axis=0).any():
        lu = splu(sparse.csc_array(a))
        x = lu.solve(b)
        change = lu.solve(b - a @ x)
        if np.abs(change).sum() <= 1e-6 * np.abs(x).sum():  # else A is singular
            return np.abs(x).sum(), 2 * TOL + 100 * np.abs(change).sum() / np.abs(x).sum()
    parts = a if nonnegative else sparse.hstack([a, -a])
    options = {"time_limit": seconds, "primal_feasibility_tolerance": 1e-9}
    found = linprog(np.ones(parts.shape[1]), A_eq=parts, b_eq=b, method="highs-ds", options=options)
    return (found.fun, HIGHS_ERROR) if found.status == 0 else None


def assert_rows_met(a, b, x, tol=TOL):
    """The manual's two tests of the equations, in extended precision."""
    long = sparse.csr_array(a, dtype=np.longdouble)
    r = np.abs(b - long @ x.astype(np.longdouble))
    rounding = 2 * EPSILON * sparse_norm(a, axis=1) * np.linalg.norm(x)
    assert np.sqrt(r @ r) <= 1.01 * tol * np.linalg.norm(b)
    assert (r <= 1.01 * (tol * (abs(a) @ np.abs(x) + np.abs(b)) + 2 * rounding)).all()


def _slopes(a, y, nonnegative):
    return a.T @ y if nonnegative else np.abs(a.T @ y)


def assert_true(a, b, result, objective="l1", nonnegative=False, sigma=0.0, penalty=None):
    """For a `solved` result. All but least squares are checked by a bound on the objective."""
    x, r = result.x, b - a @ result.x
    assert not nonnegative or x.min() >= 0
    if objective == "least-squares":
        slopes = np.where(x == 0, _slopes(a, r, nonnegative), np.abs(a.T @ r))
        assert (slopes <= 2 * TOL * sparse_norm(a, axis=0) * np.linalg.norm(b)).all()
    elif objective == "lasso":
        value = r @ r / 2 + penalty * np.abs(x).sum()
        rounding = 2 * EPSILON * (abs(a).T @ (abs(a) @ np.abs(x)))
        y = r / max(1.0, (_slopes(a, r, nonnegative) - rounding).max() / penalty)
        # Here y comes from x, so the error in x counts in full and not by its square.
        assert value - (b @ y - y @ y / 2) <= (1e-6 if result.polished else 1e-3) * value
    elif sigma:
        assert np.linalg.norm(r) <= sigma * (1 + 2 * TOL)
    else:
        assert_rows_met(a, b, x)
    if objective == "l1" and result.dual is not None:
        y = result.dual / max(1.0, _slopes(a, result.dual, nonnegative).max())
        assert np.abs(x).sum() * (1 - 2 * TOL) <= b @ y - sigma * np.linalg.norm(y)
    if objective == "l2" and result.dual is not None:
        bound = b @ result.dual / np.linalg.norm(a.T @ result.dual)
        assert np.linalg.norm(x) * (1 - 2 * TOL) <= bound
