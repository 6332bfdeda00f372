"""Answers from solvers that share no code with ours."""

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog, lsq_linear

from support.systems import dense


def least_l1(a, b, weights=None, nonnegative=False):
    """HiGHS's x of least weighted l1 norm, or None if it finds no solution."""
    a = dense(a)
    rows = np.maximum(np.linalg.norm(a, axis=1), 1e-300)
    a, b = a / rows[:, None], b / rows
    unit = np.abs(b).max() or 1.0
    cost = np.ones(a.shape[1]) if weights is None else weights
    if not nonnegative:
        a, cost = np.hstack([a, -a]), np.tile(cost, 2)
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(cost, A_eq=a, b_eq=b / unit, method="highs", options=tight)
    if found.status != 0:
        return None
    return unit * (found.x if nonnegative else np.subtract(*found.x.reshape(2, -1)))


def least_l1_norm(a, b, weights=None, nonnegative=False):
    x = least_l1(a, b, weights, nonnegative)
    return None if x is None else float(np.sum(np.abs(x) * (1 if weights is None else weights)))


def conic(a, b, *, sigma=0.0, penalty=None, weights=None, nonnegative=False):
    """Clarabel's least l1 norm with ‖A x − b‖ ≤ sigma, or its lasso value. A may be complex.

    None if it finds no solution. The variables are the bounds t, then x, then the residual.
    """
    a, (count, width) = sparse.csr_array(a), a.shape
    parts = 2 if np.iscomplexobj(a) or np.iscomplexobj(b) else 1
    if parts == 2:
        a = sparse.block_array([[a.real, -a.imag], [a.imag, a.real]])
        b = np.concatenate([b.real, b.imag])
    t, x, r = np.split(np.arange(width + parts * (width + count)), [width, (1 + parts) * width])
    pick = sparse.eye_array(r[-1] + 1, format="csr")
    rows = [a @ pick[x] + pick[r], -pick[np.column_stack([t, *x.reshape(parts, -1)]).ravel()]]
    right = [b, np.zeros(t.size + x.size)]
    cones = [clarabel.ZeroConeT(b.size), *[clarabel.SecondOrderConeT(1 + parts)] * width]
    if nonnegative:
        rows, right = [*rows, -pick[x]], [*right, np.zeros(width)]
        cones.append(clarabel.NonnegativeConeT(width))
    if penalty is None:
        rows, right = [*rows, 0 * pick[[0]], -pick[r]], [*right, [sigma], 0 * b]
        cones.append((clarabel.SecondOrderConeT if sigma else clarabel.ZeroConeT)(1 + b.size))
    cost = (np.ones(width) if weights is None else weights) * (penalty or 1.0) @ pick[t]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    square = sparse.csc_matrix(pick[r].T @ pick[r] * (penalty is not None))
    constraints = sparse.csc_matrix(sparse.vstack(rows)), np.concatenate(right), cones
    found = clarabel.DefaultSolver(square, cost, *constraints, settings).solve()
    assert str(found.status).endswith(("Solved", "PrimalInfeasible")), found.status
    return found.obj_val if str(found.status).endswith("Solved") else None


def objective_at(a, b, x, objective, row_weights=1.0, weights=1.0, penalty=None, **options):
    """The value of x, as the manual defines each objective."""
    r, l1 = row_weights * (b - a @ x), np.sum(weights * np.abs(x))
    tau, c = options.get("quantile", 0.5), options.get("threshold", 1.0)
    return {
        "l1": l1,
        "l2": np.linalg.norm(x),
        "any": 0.0,
        "least-squares": np.linalg.norm(r),
        "lasso": r @ r / 2 + (penalty or 0) * l1,
        "least-absolute": np.abs(r).sum(),
        "quantile": np.maximum(tau * r, (tau - 1) * r).sum(),
        "huber": np.where(np.abs(r) <= c, r**2 / 2, c * np.abs(r) - c**2 / 2).sum(),
    }[objective]


def bounded_optimum(a, b, objective, lower=-np.inf, upper=np.inf, **options):
    """The best x within bounds, by HiGHS for a linear program and else by Clarabel or SciPy.

    None if no x is feasible. The variables are x, bounds t on |x|, the linear parts u and v of the
    weighted residual, and its squared part e. They have A x + u − v + e = b.
    """
    w = options.get("row_weights", 1.0) * np.ones(b.size)
    a, b, sigma = sparse.csr_array(sparse.diags_array(w) @ a), w * b, options.get("sigma", 0.0)
    if objective == "least-squares" and a.shape[1] < 100:  # Clarabel strays along null vectors
        lower, upper = (np.broadcast_to(each, a.shape[1]).astype(float) for each in (lower, upper))
        x, free = lower.copy(), lower < upper
        left, limits = b - a[:, ~free] @ x[~free], (lower[free], upper[free])
        x[free] = lsq_linear(dense(a)[:, free], left, limits, "bvls", tol=1e-15, max_iter=10_000).x
        return x
    (count, width), tau = a.shape, options.get("quantile")
    slopes = {"least-absolute": (1, 1), "huber": (options.get("threshold"),) * 2}
    slopes = (tau, 1 - tau) if tau else slopes.get(objective)
    squared = objective in ("least-squares", "lasso", "huber") or sigma
    sizes = [width, width * (objective in ("l1", "lasso")), *[count * bool(slopes)] * 2]
    sizes.append(count * bool(squared))
    pick = sparse.eye_array(sum(sizes), format="csr")
    x, t, u, v, e = (pick[each] for each in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]))
    equations = a @ x + (u - v if slopes else 0) + (e if squared else 0)
    lower, upper = (np.broadcast_to(each, width).astype(float) for each in (lower, upper))
    rows = [-x[np.isfinite(lower)], x[np.isfinite(upper)], -u, -v]
    cost = np.zeros(sum(sizes))
    if t.shape[0]:
        rows += [x - t, -x - t]
        cost += options.get("penalty", 1.0) * options.get("weights", np.ones(width)) @ t
    if slopes:
        cost += slopes[0] * u.sum(axis=0) + slopes[1] * v.sum(axis=0)
    rows = sparse.vstack(rows)
    right = np.concatenate([-lower[np.isfinite(lower)], upper[np.isfinite(upper)]])
    right = np.pad(right, (0, rows.shape[0] - right.size))
    if not squared and objective != "l2":
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        found = linprog(cost, rows, right, equations, b, bounds=(None, None), options=tight)
        assert found.status in (0, 2), found.message
        return np.clip(found.x[:width], lower, upper) if found.status == 0 else None
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(right.size)]
    rows, right = [equations, rows], [b, right]
    if sigma:
        rows, right = [*rows, 0 * pick[[0]], -e], [*right, [sigma], 0 * b]
        cones.append(clarabel.SecondOrderConeT(1 + count))
    square = x.T @ x if objective == "l2" else e.T @ e * (not sigma)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    constraints = sparse.csc_matrix(sparse.vstack(rows)), np.concatenate(right), cones
    found = clarabel.DefaultSolver(sparse.csc_matrix(square), cost, *constraints, settings).solve()
    assert str(found.status).endswith(("Solved", "PrimalInfeasible")), found.status
    return np.clip(found.x[:width], lower, upper) if str(found.status).endswith("Solved") else None
